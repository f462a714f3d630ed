"""The link under real clients: ffmpeg players that start when they like, a seek, and a browser."""

import http.client
import random
import shutil
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

import codec
from sim._report.model import Cell

from . import films, link_peers, network
from .browser import BROWSER
from .cliques import Rows
from .deployment import FFMPEG, RECEIVERS, Link, memory_mib, running, write_manifest_and_key
from .harness import random_bytes
from .hosts import missed_by_lfu, process
from .relays import timing

_STARTING_SECONDS = 12
_PROMPT_SECONDS = 0.1
_SEGMENT_TYPES = (".ts", ".m4s")
_IMAGES = 30
_LARGE_FILM = 1_250_000_000
_MIB = 1 << 20


class _Case(NamedTuple):
    packaging: str
    players: int = RECEIVERS
    loss: int = 0
    options: str = ""


_CASES = [
    *map(_Case, films.PACKAGINGS),
    _Case("HLS", players=6),
    _Case("HLS", loss=5),
    _Case("HLS", options="--read-ahead 0"),
]


def players(folder: Path) -> Rows:
    for case in _CASES:
        yield _row(films.packaged(folder, case.packaging), case)


def _row(place: Path, case: _Case, seed: int = 0) -> dict[str, Cell]:
    entry = films.PACKAGINGS[case.packaging].entry
    entries = [f"film{film}/{entry}" for film in range(case.players)]
    waits: list[tuple[str, float]] = []
    with running(place, RECEIVERS, receiver_options=case.options) as link, ExitStack() as relays:
        urls = link.receivers
        if not entry.endswith(".mp4"):  # A relay's buffers would take an MP4's parts too early.
            urls = [relays.enter_context(timing(url, waits)) for url in urls]
        network.set_loss(RECEIVERS, case.loss)
        before = network.server_bytes()
        seen = play_all([f"{url}/{name}" for url, name in zip(urls, entries, strict=False)], seed)
        sent = network.server_bytes() - before
    for name, playing in zip(entries, seen, strict=True):
        if playing.frames != films.play(str(place / "library" / name), options="").frames:
            raise AssertionError(f"ffmpeg saw other frames of {name} than from disk")
    by_lfu, delivered = _with_lfu(place, case.players)
    prompt = [wait <= _PROMPT_SECONDS for path, wait in waits if path.endswith(_SEGMENT_TYPES)]
    return {
        "films": f"{case.packaging} {case.options}".strip(),
        "players": case.players,
        "loss %": case.loss,
        "link over delivered": sent / delivered,
        "with LFU": by_lfu / delivered,
        "slowest start, s": max(playing.start for playing in seen),
        "latest frame, s": max(playing.stall for playing in seen),
        "segments within 100 ms": statistics.fmean(prompt) if prompt else "",
    }


def play_all(sources: list[str], seed: int, output_options: str = "") -> list[films.Playing]:
    """Play each source, from a moment that the seed picks within the first 12 s."""
    rng = random.Random(seed)

    def play(source: str, delay: float) -> films.Playing:
        time.sleep(delay)
        return films.play(source, output_options=output_options)

    delays = [rng.uniform(0, _STARTING_SECONDS) for _ in sources]
    with ThreadPoolExecutor(len(sources)) as pool:
        return list(pool.map(play, sources, delays))


def _with_lfu(place: Path, players: int) -> tuple[int, int]:
    """The link's bytes for plain HTTP with LFU caches, and the bytes of the films played.

    The caches know beforehand which films are played.
    """
    manifest = codec.Manifest.create(codec.Library.open(place / "library"), "25%")
    played = [manifest.names_under(f"film{film}") for film in range(players)]
    names = [name for own in played for name in own]
    missed = set(missed_by_lfu(manifest, names))
    sent = link_peers.plain_http(place / "library", [sorted(missed & {*own}) for own in played])
    sizes = manifest.sizes
    return sent, sum(sizes[name] for name in names)


def seeks(folder: Path) -> Rows:
    """Open an MP4 film in its middle: while six others play, and then on a quiet link."""
    with running(films.packaged(folder, "MP4 in parts"), RECEIVERS) as link:
        sources = [f"{url}/film{film}/film.mp4" for film, url in enumerate(link.receivers)]
        with ThreadPoolExecutor(1) as pool:
            others = pool.submit(play_all, sources[:6], 0, "-t 20")
            time.sleep(_STARTING_SECONDS)
            seconds = max(map(_seek, sources[6:11]))
            others.result()
        yield {"check": "slowest of five seeks into an unopened film, s", "found": seconds}
        time.sleep(2)  # Until the last broadcast for the others is through.
        before = network.server_bytes()
        _seek(sources[11])
        time.sleep(2)
        sent = network.server_bytes() - before
        yield {"check": "link's bytes for one such seek, in parts", "found": sent / _MIB}


def _seek(source: str) -> float:
    return films.play(source, f"-ss {films.SECONDS // 2}", "-frames:v 1").start


def page(folder: Path) -> Rows:
    """Load a page of images in Chromium, through one of two receivers and from a plain server."""
    if BROWSER is None:
        yield {"check": "a page of images", "found": "Chromium is not installed"}
        return
    place = folder / "page"
    _write_page(place)
    host = network.address(network.SERVER)
    plain = f"{sys.executable} -u -m http.server 8000 --bind {host} --protocol HTTP/1.1"
    with (
        running(place, 2) as link,
        process(network.on(network.SERVER, plain.split()), place / "library", quiet=True) as server,
    ):
        assert server.stdout is not None
        server.stdout.readline()
        urls = {"directly": f"http://{host}:8000", "through a receiver": link.receivers[0]}
        seconds: dict[str, list[float]] = {way: [] for way in urls}
        for _ in range(5):
            for way, url in urls.items():
                seconds[way].append(_load(BROWSER, f"{url}/index.html", place))
    for way, own in seconds.items():
        yield {"check": f"Chromium's run for the page {way}, s", "found": statistics.median(own)}


def _write_page(place: Path) -> None:
    (place / "library").mkdir(parents=True)
    picture = "testsrc2=size=480x270,noise=alls=20:allf=t"
    line = f"{FFMPEG} -f lavfi -i {picture} -frames:v {_IMAGES} -q:v 3 photo%d.jpg"
    subprocess.run(line.split(), cwd=place / "library", check=True)
    images = "".join(f'<img src="photo{number}.jpg">' for number in range(1, _IMAGES + 1))
    count = "document.title = [...document.images].filter(image => image.naturalWidth).length"
    (place / "library" / "index.html").write_text(f'<body onload="{count}">{images}</body>')
    write_manifest_and_key(place)


def _load(browser: str, url: str, place: Path) -> float:
    flags = f"--headless --no-sandbox --incognito --user-data-dir={place / 'profile'} --dump-dom"
    start = time.perf_counter()
    shown = subprocess.run([browser, *flags.split(), url], capture_output=True, timeout=60).stdout
    if f"<title>{_IMAGES}</title>".encode() not in shown:
        raise AssertionError(f"Chromium did not show all images of {url}")
    return time.perf_counter() - start


def large_films(folder: Path) -> Rows:
    """The most memory in use, from an empty cache until two large films have been taken."""
    place = folder / "large films"
    (place / "library").mkdir(parents=True)
    for film in range(2):
        with open(place / "library" / f"{film}.mp4", "wb") as file:
            for piece in range(50):
                file.write(random_bytes(_LARGE_FILM // 50, 50 * film + piece).data)
    write_manifest_and_key(place, films.PART_SIZE, users=2)
    with running(place, 2, "--rate 400Mbit") as link:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda film: _download(link, place, film), range(2)))
        server, *receivers = (memory_mib(one, "VmHWM") for one in link.process_ids)
    shutil.rmtree(place)
    yield {"check": "server's peak memory with films of 1.25 GB, MiB", "found": server}
    yield {"check": "a receiver's, MiB", "found": max(receivers)}


def _download(link: Link, place: Path, film: int) -> None:
    """Take a whole film as a player would, with a range, and compare it with the library's."""
    connection = http.client.HTTPConnection(urlsplit(link.receivers[film]).netloc, timeout=60)
    with closing(connection), open(place / "library" / f"{film}.mp4", "rb") as file:
        connection.request("GET", f"/{film}.mp4", headers={"Range": "bytes=0-"})
        response = connection.getresponse()
        while expected := file.read(_MIB):
            if response.read(len(expected)) != expected:
                raise AssertionError("a receiver gave wrong bytes of a large film")


def other_clients(folder: Path) -> Rows:
    for check in seeks, page, large_films:
        yield from check(folder)
