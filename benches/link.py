"""`make bench-link`: twelve receivers in network namespaces, each of which plays another film.

It needs ffmpeg, and what `network` does. `python -m benches.link bytes` runs one part: bytes,
peers, pace or steady.
"""

import hmac
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import codec
from sim._report.model import Cell, Table

from . import link_peers, network
from .cliques import Rows
from .harness import machine, random_bytes, save, show
from .hosts import (
    codedcache,
    fetch,
    fetch_and_compare,
    metric,
    missed_by_lfu,
    process,
    url_when_ready,
)

RECEIVERS = 12
SEGMENTS = 16
LOSSES = (0, 5, 20)
_KEY = b"a key for this benchmark"
_LARGE_FILE = 20_000_000
_SAMPLE_SECONDS = 0.1
_FFMPEG = "ffmpeg -nostdin -loglevel error"


def make_films(folder: Path) -> None:
    """Write a library of HLS films, in segments of 2 s and about 390 kB, with its manifest."""
    for film in range(RECEIVERS):
        (place := folder / "library" / f"film{film}").mkdir(parents=True)
        picture = f"testsrc2=size=320x180:rate=25,noise=alls=30:allf=t:all_seed={film}"
        line = (
            f"{_FFMPEG} -f lavfi -i {picture} -t {2 * SEGMENTS} -c:v libx264 -preset ultrafast "
            "-b:v 1500k -maxrate 1500k -bufsize 300k -g 50 -f hls -hls_time 2 "
            "-hls_playlist_type vod -hls_segment_filename %02d.ts index.m3u8"
        )
        subprocess.run(line.split(), cwd=place, check=True)
    _write_manifest_and_key(folder)


def _write_manifest_and_key(folder: Path) -> None:
    library = codec.Library.open(folder / "library")
    codec.Manifest.create(library, "25%", users=RECEIVERS, design="auto").save(folder / "manifest")
    (folder / "key").write_bytes(_KEY)


def files_of(film: int) -> list[str]:
    return [f"film{film}/index.m3u8", *(f"film{film}/{part:02}.ts" for part in range(SEGMENTS))]


class Link(NamedTuple):
    server: str
    receivers: list[str]
    process_ids: list[int]

    def metric(self, name: str) -> float:
        token = hmac.digest(_KEY, b"metrics", "sha256").hex()
        return metric(
            next(fetch(self.server, ["metrics"], Authorization=f"Bearer {token}")).decode(), name
        )


@contextmanager
def running(folder: Path, receivers: int, options: str = "", apart: bool = True) -> Iterator[Link]:
    """Run a server and receivers: each on a host of its own if `apart`, else on loopback."""
    with ExitStack() as stack:

        def start(host: int, line: str) -> subprocess.Popen[str]:
            line += f" --key-file key --listen {network.address(host) if apart else '127.0.0.1'}:0"
            command = network.on(host, codedcache(line)) if apart else codedcache(line)
            return stack.enter_context(process(command, folder, quiet=True))

        network.set_loss(RECEIVERS, 0)
        line = f"serve manifest --library library {options}"
        if apart:
            line += f" --group {network.GROUP}:8750"
        url = url_when_ready(server := start(network.SERVER, line))
        started = [
            start(host, f"receive {url} --user u{host} --cache u{host}.cache")
            for host in range(1, receivers + 1)
        ]
        urls = [url_when_ready(receiver) for receiver in started]
        yield Link(url, urls, [one.pid for one in (server, *started)])


def link_bytes(folder: Path) -> Rows:
    with running(folder, RECEIVERS) as link:
        clients = [(url, files_of(film)) for film, url in enumerate(link.receivers)]
        for loss in LOSSES:
            network.set_loss(RECEIVERS, loss)
            names = "broadcast_bytes_total", 'link_bytes_total{kind="http'
            before = list(map(link.metric, names))
            bytes_before = network.server_bytes()
            delivered = fetch_and_compare(clients, folder / "library")
            sent = network.server_bytes() - bytes_before
            broadcast, by_http = (link.metric(n) - b for n, b in zip(names, before, strict=True))
            yield {
                "loss %": loss,
                "over broadcast bytes": sent / broadcast,
                "over bytes delivered": sent / delivered,
                "MB delivered": delivered / 1e6,
                "of those by HTTP": by_http / 1e6,
            }


def peers(folder: Path) -> Rows:
    (file := folder / "payload").write_bytes(random_bytes(20_000_000, 0).data)
    manifest = codec.Manifest.load(folder / "manifest")
    films = [files_of(film) for film in range(RECEIVERS)]
    missed = set(missed_by_lfu(manifest, [name for film in films for name in film]))
    by_http = partial(
        link_peers.plain_http, folder / "library", [sorted(missed & {*f}) for f in films]
    )
    udpcast = partial(link_peers.udpcast, file, RECEIVERS)
    ways: list[tuple[str, str, Callable[[], int | None], int]] = [
        ("UFTP", "uftp", partial(link_peers.uftp, file, RECEIVERS), file.stat().st_size),
        ("udpcast", "udp-sender", udpcast, file.stat().st_size),
        (
            "udpcast, parity for 5%",
            "udp-sender",
            partial(udpcast, "--fec 1x12/128"),
            file.stat().st_size,
        ),
        (
            "HTTP with LFU, over bytes delivered",
            sys.executable,
            by_http,
            sum(manifest.sizes.values()),
        ),
    ]
    for name, program, send, size in ways:
        row: dict[str, Cell] = {"peer": name}
        for loss in LOSSES:
            network.set_loss(RECEIVERS, loss)
            sent = send() if shutil.which(program) else 0
            row[f"{loss}% loss"] = "failed" if sent is None else sent / size or "not installed"
        yield row


def pace(folder: Path) -> Rows:
    """Measure the link's rate while all receivers fetch large files.

    The first and the last tenth of the bytes are left out.
    """
    (large := folder / "large" / "library").mkdir(parents=True)
    for number in range(RECEIVERS):
        (large / str(number)).write_bytes(random_bytes(_LARGE_FILE, number).data)
    _write_manifest_and_key(large.parent)
    cases = product([False, True], [(RECEIVERS, 100, 1), (1, 500, RECEIVERS)])
    for apart, (receivers, megabits, files) in cases:
        with running(large.parent, receivers, f"--rate {megabits}Mbit", apart) as link:
            clients = [
                (url, [str((host + turn) % RECEIVERS)])
                for turn in range(files)
                for host, url in enumerate(link.receivers)
            ]
            with ThreadPoolExecutor(1) as pool:
                fetching = pool.submit(fetch_and_compare, clients, large)
                counts = []
                while not wait([fetching], _SAMPLE_SECONDS).done:
                    counts.append((link.metric("link_bytes_total"), time.perf_counter()))
            sent = link.metric("link_bytes_total")
            (low, start), *_, (high, end) = (c for c in counts if 0.1 < c[0] / sent < 0.9)
            yield {
                "on": "a bridge" if apart else "loopback",
                "receivers": receivers,
                "--rate": megabits,
                "Mbit/s on the link": 8e-6 * (high - low) / (end - start),
                "MB delivered": fetching.result() / 1e6,
                "share of repair": link.metric('link_bytes_total{kind="repair') / sent,
                "share by HTTP": link.metric('link_bytes_total{kind="http') / sent,
            }


def steady(folder: Path) -> Rows:
    with running(folder, 2, "--window 200ms") as link:
        waits = []
        for name in files_of(0):
            start = time.perf_counter()
            fetch_and_compare([(link.receivers[0], [name])], folder / "library")
            waits.append(time.perf_counter() - start)
        yield {
            "check": "longest wait beyond the window, alone, ms",
            "found": 1000 * (max(waits) - 0.2),
        }

        network.set_loss(RECEIVERS, 5)
        through, from_disk = (
            subprocess.check_output(f"{_FFMPEG} -i {source}/film1/index.m3u8 -f framemd5 -".split())
            for source in (link.receivers[0], folder / "library")
        )
        if through != from_disk:
            raise AssertionError("ffmpeg saw other frames")
        frames = sum(not line.startswith(b"#") for line in through.splitlines())
        yield {"check": "frames that ffmpeg plays at 5% loss, as from disk", "found": frames}

    with running(folder, 1, "--rate 1Gbit") as link:
        small = [
            name
            for film in range(RECEIVERS)
            for name in files_of(film)[:1] * 8 + files_of(film)[1:2]
        ]
        for windows in 1000, 11_000:
            while (done := link.metric("broadcasts_total")) < windows:
                fetch_and_compare([(link.receivers[0], small)], folder / "library")
                if link.metric("broadcasts_total") == done:
                    raise AssertionError("no file went by broadcast")
            for who, process_id in zip(("server", "receiver"), link.process_ids, strict=True):
                (heap,) = re.findall(
                    r"RssAnon:\s*(\d+)", Path(f"/proc/{process_id}/status").read_text()
                )
                yield {
                    "check": f"{who}'s heap after {windows:,} windows, MiB",
                    "found": int(heap) / 1024,
                }


_PARTS = {
    "bytes": (link_bytes, "Bytes on the server's interface"),
    "peers": (peers, "The same for peers, over the 20 MB that they send"),
    "pace": (pace, "Keeping up"),
    "steady": (steady, "Waiting, playing and memory"),
}


def main() -> None:
    network.enter_own_network("benches.link")
    network.build(RECEIVERS)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if sys.argv[1:] != ["pace"]:
            make_films(folder)
        parts = (_PARTS[name] for name in sys.argv[1:] or _PARTS)
        tables = [show(Table.of(title, list(part(folder)))) for part, title in parts]
    save(machine(), tables, Path("out", "bench", "link.json"))


if __name__ == "__main__":
    main()
