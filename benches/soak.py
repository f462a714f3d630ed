"""`make soak`: a server and four receivers under seeded faults. Clients check every byte.

    python -m benches.soak [SECONDS [SEED]]

The link is encrypted. It needs what `network` does. It fails on wrong bytes, on a request that
hangs, on a process that ends or prints a traceback, and if the link does not return to its gain.
"""

import http.client
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

import codec

from . import certificates, network
from .deployment import metric_of, write_manifest_and_key
from .hosts import codedcache, fetch_and_compare

_RECEIVERS = range(1, 5)
_FILLS = {1: "first", 2: "first", 3: "background", 4: "listen"}
_FAULTS = (
    "server restart",
    "receiver restart",
    "loss",
    "rate",
    "manifest",
    "overwritten files",
    "kill during a change",
    "renewed certificate",
    "reload",
)
_FILMS = 6
_SEGMENTS = 8
_SEGMENT_BYTES = 300_000
_PORT = 8750
_HANG_SECONDS = 60
_STOP_SECONDS = 10
_RECOVERY_SECONDS = 90
_EMPTY_SECONDS = 0.002
_WATCH_SECONDS = 0.0005
# About how long a store takes to follow a manifest.
_CHANGE_SECONDS = 0.02
# The link is back at its gain once it carries at most this many times what it did before any fault.
_RECOVERED = 1.1
# The design sends a sixth of what four receivers take, and packets add a little.
_CODED_RATIO = 0.2


def _url(host: int) -> str:
    scheme = "https" if host == network.SERVER else "http"
    return f"{scheme}://{network.address(host)}:{_PORT}"


def _film(number: int) -> list[str]:
    return [f"film{number % _FILMS}/{segment}.ts" for segment in range(_SEGMENTS)]


class Site:
    """The library and the five processes. `contents` has every content that each file has had."""

    def __init__(self, folder: Path, rng: random.Random) -> None:
        self._folder = folder
        self._rng = rng
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._started_at: dict[int, int] = {}  # Where each one's latest run begins in its log.
        self.contents: dict[str, list[bytes]] = {}
        for film in range(_FILMS):
            for name in _film(film):
                self._write(name)
        write_manifest_and_key(folder, users=len(_RECEIVERS))
        self.publish("subsets:4,2")
        self.renew_certificate()

    def renew_certificate(self) -> None:
        certificates.write_certificate(self._folder, [network.address(network.SERVER)])

    def reload(self, host: int) -> None:
        self.wait_until_ready(host)
        self._processes[host].send_signal(signal.SIGHUP)

    def _write(self, name: str) -> None:
        data = self._rng.randbytes(_SEGMENT_BYTES)
        self.contents.setdefault(name, []).append(data)
        path = self._folder / "library" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        with codec.atomic_output(path, force=True) as file:
            file.write(data)

    def change_a_file(self) -> None:
        self._write(self._rng.choice(list(self.contents)))

    def overwrite_files(self, seconds: float) -> None:
        """Keep writing files over themselves as `cp` does, which empties each first."""
        end_at = time.monotonic() + seconds
        while time.monotonic() < end_at:
            name = self._rng.choice(list(self.contents))
            with open(self._folder / "library" / name, "wb") as file:
                time.sleep(_EMPTY_SECONDS)
                file.write(self.contents[name][-1])

    def publish(self, design: str, whole_film: int | None = None) -> None:
        """Replace the manifest. It codes all films, or holds one whole and leaves one out."""
        library = codec.Library.open(self._folder / "library")
        manifest = codec.Manifest.create(library, "50%", design=design)
        if whole_film is not None:
            whole = [name in _film(whole_film) for name in manifest.names]
            cached = [name not in _film(whole_film + 1) for name in manifest.names]
            coded = np.logical_xor(cached, whole)
            manifest = manifest.with_tiers(codec.Tiers(design, whole, coded))
        manifest.save(self._folder / "manifest", force=True)

    def kill_during_a_change(self, host: int) -> bool:
        """Replace the manifest, and kill a receiver once it writes. Returns whether it did."""
        index = self._folder / f"u{host}.index"
        written_at = index.stat().st_mtime_ns
        self.change_a_file()
        self.publish("subsets:4,2", whole_film=self._rng.randrange(_FILMS))
        give_up_at = time.monotonic() + _STOP_SECONDS
        while index.stat().st_mtime_ns == written_at and time.monotonic() < give_up_at:
            time.sleep(_WATCH_SECONDS)
        time.sleep(self._rng.uniform(0, _CHANGE_SECONDS))
        self.stop(host, signal.SIGKILL)
        return index.stat().st_mtime_ns != written_at

    def require_manifest(self, host: int) -> None:
        """Fail unless a receiver that is not running could start without the server."""
        codec.inspect(self._folder / f"u{host}")

    def start(self, host: int) -> None:
        line = f"serve manifest --library library --group {network.GROUP}:{_PORT}"
        line += f" {certificates.SERVE_OPTIONS}"
        if host != network.SERVER:
            line = f"receive {_url(network.SERVER)} --user u{host} --cache u{host}"
            line += f" --fill {_FILLS[host]} {certificates.RECEIVE_OPTIONS}"
        command = codedcache(f"{line} --key-file key --listen {network.address(host)}:{_PORT}")
        with open(self._folder / f"log{host}", "ab") as log:
            self._started_at[host] = len(self._log(host))
            self._processes[host] = subprocess.Popen(
                network.on(host, command), cwd=self._folder, stdout=log, stderr=log
            )

    def wait_until_ready(self, host: int) -> None:
        give_up_at = time.monotonic() + _RECOVERY_SECONDS
        while self._log(host).rfind("ready http") < self._started_at[host]:
            self.check()
            if time.monotonic() > give_up_at:
                raise AssertionError(f"host {host} does not start: {self._log(host)}")
            time.sleep(0.1)

    def stop(self, host: int, how: signal.Signals) -> None:
        stopped = self._processes.pop(host)
        stopped.send_signal(how)
        try:
            stopped.wait(_STOP_SECONDS)
        finally:
            stopped.kill()

    def close(self) -> None:
        for host in list(self._processes):
            self.stop(host, signal.SIGKILL)

    def _log(self, host: int) -> str:
        return (self._folder / f"log{host}").read_text()

    def check(self) -> None:
        for host, running in self._processes.items():
            log = self._log(host)
            if "Traceback" in log:
                raise AssertionError(f"host {host} printed {log[log.index('Traceback') :][:4000]}")
            if running.poll() is not None:
                raise AssertionError(f"host {host} has ended: {log[-2000:]}")

    def link_over_delivered(self) -> float:
        """What the link carries while the receivers fetch one film each, in step."""
        before = metric_of(_url(network.SERVER), "link_bytes_total")
        delivered = 0
        for names in zip(*map(_film, _RECEIVERS), strict=True):
            clients = [(_url(host), [name]) for host, name in zip(_RECEIVERS, names, strict=True)]
            delivered += fetch_and_compare(clients, self._folder / "library")
        return (metric_of(_url(network.SERVER), "link_bytes_total") - before) / delivered

    def best_gain(self, enough: float) -> float:
        """Measure `link_over_delivered` until it is at most `enough`, or the time is up."""
        give_up_at = time.monotonic() + _RECOVERY_SECONDS
        while (ratio := self.link_over_delivered()) > enough and time.monotonic() < give_up_at:
            time.sleep(1)
        return ratio


class Client:
    """Plays films from one receiver, and counts how its requests end."""

    def __init__(self, host: int, site: Site, seed: int) -> None:
        self._host = host
        self._site = site
        self._rng = random.Random(f"{seed} {host}")
        self.outcomes = Counter[str]()
        self.longest_seconds = 0.0

    def play(self, has_ended: threading.Event) -> None:
        while not has_ended.is_set():
            for name in _film(self._rng.randrange(_FILMS)):
                began = time.monotonic()
                self.outcomes[self._fetch(name)] += 1
                self.longest_seconds = max(self.longest_seconds, time.monotonic() - began)
                if has_ended.wait(0.2):
                    return

    def _fetch(self, name: str) -> str:
        address = network.address(self._host)
        with closing(http.client.HTTPConnection(address, _PORT, _HANG_SECONDS)) as connection:
            try:
                connection.request("GET", f"/{name}")
                response = connection.getresponse()
                data = response.read()
            except TimeoutError:
                raise AssertionError(f"a request for {name} to {address} hangs") from None
            except http.client.IncompleteRead:
                return "ended short"
            except OSError:
                return "the receiver was down"
        if response.status >= 500:
            return f"status {response.status}"
        if response.status != 200 or data not in self._site.contents[name]:
            raise AssertionError(f"{address} gave {response.status} and wrong bytes for {name}")
        return "right"


def _cause_a_fault(site: Site, rng: random.Random) -> str:
    kind = rng.choice(_FAULTS)
    if kind.endswith("restart"):
        host = network.SERVER if kind == "server restart" else rng.choice(_RECEIVERS)
        site.stop(host, rng.choice([signal.SIGKILL, signal.SIGTERM]))
        time.sleep(rng.uniform(0, 4))
        site.start(host)
    elif kind == "kill during a change":
        host = rng.choice(_RECEIVERS)
        if not site.kill_during_a_change(host):
            kind = "receiver restart"
        site.require_manifest(host)
        site.start(host)
    elif kind == "overwritten files":
        site.publish(rng.choice(["subsets:4,2", "grid:2,1"]), whole_film=rng.randrange(_FILMS))
        site.overwrite_files(seconds=3)  # Meanwhile the receivers fetch their new sections.
    elif kind == "renewed certificate":
        site.renew_certificate()
    elif kind == "reload":
        site.reload(rng.choice([network.SERVER, *_RECEIVERS]))
    elif kind == "loss":
        network.set_loss(len(_RECEIVERS), rng.choice([0, 1, 5, 20]))
    elif kind == "rate":
        network.set_rate(_RECEIVERS, None)
        network.set_rate(rng.choice([[], [1], _RECEIVERS, _RECEIVERS]), rng.choice([5, 20, 50]))
    else:
        site.change_a_file()
        time.sleep(rng.uniform(0, 3))  # Meanwhile the library differs from the manifest.
        site.publish(rng.choice(["subsets:4,2", "subsets:4,2", "grid:2,1"]))
    return kind


def soak(folder: Path, seconds: float, seed: int) -> None:
    rng = random.Random(seed)
    with ExitStack() as stack:
        site = stack.enter_context(closing(Site(folder, rng)))
        for host in network.SERVER, *_RECEIVERS:
            site.start(host)
            site.wait_until_ready(host)
        before = site.best_gain(enough=_CODED_RATIO)
        print(f"before any fault, the link carries {before:.3f} of the bytes delivered", flush=True)

        has_ended = threading.Event()
        clients = [Client(host, site, seed) for host in _RECEIVERS]
        pool = stack.enter_context(ThreadPoolExecutor(len(clients)))
        stack.callback(has_ended.set)
        playing = [pool.submit(client.play, has_ended) for client in clients]
        faults = Counter[str]()
        end_at = time.monotonic() + seconds
        while time.monotonic() < end_at and not any(one.done() for one in playing):
            faults[_cause_a_fault(site, rng)] += 1
            time.sleep(rng.uniform(2, 10))
            site.check()
        network.set_loss(len(_RECEIVERS), 0)
        network.set_rate(_RECEIVERS, None)
        site.publish("subsets:4,2")
        time.sleep(_STOP_SECONDS)
        has_ended.set()
        for one in playing:
            one.result()
        after = site.best_gain(enough=_RECOVERED * before)
        site.check()

    print("faults:", dict(faults))
    print("answers:", dict(sum((client.outcomes for client in clients), Counter[str]())))
    print(f"the longest took {max(client.longest_seconds for client in clients):.1f} s")
    print(f"at the end, the link carries {after:.3f} of the bytes delivered")
    if before > _CODED_RATIO or after > _RECOVERED * before:
        raise AssertionError("the link is not at its gain")


def main() -> None:
    network.enter_own_network("benches.soak")
    network.build(len(_RECEIVERS))
    seconds = float(sys.argv[1]) if sys.argv[1:] else 600
    seed = int(sys.argv[2]) if sys.argv[2:] else 0
    with tempfile.TemporaryDirectory() as scratch:
        soak(Path(scratch), seconds, seed)


if __name__ == "__main__":
    main()
