"""Caches that start empty: every byte on the link, how soon they serve, and what filling delays."""

import random
import shutil
import time
from collections.abc import Sequence
from pathlib import Path

import codec

from . import films, network, players
from .cliques import Rows
from .deployment import RECEIVERS, Link, afresh, memory_mib, running, write_manifest_and_key
from .harness import random_bytes
from .hosts import fetch_and_compare, sent_by_listening_lfu

_LISTENERS = 10
_FILES = 100
_FILE_BYTES = 400_000
_SLOTS = 60
_LARGE_LIBRARY_FILMS = 30
_LARGE_LIBRARY_FILM_BYTES = 10**9
_MANY_FILES = 100_000
_POLL_SECONDS = 0.2
_FILL_SECONDS = 600


def _wait_until_lacking(link: Link, size: float) -> None:
    give_up_at = time.monotonic() + _FILL_SECONDS
    while link.metric("lacking_bytes") > size:
        if time.monotonic() > give_up_at:
            raise AssertionError("the caches do not fill")
        time.sleep(_POLL_SECONDS)


def every_byte(folder: Path) -> Rows:
    """The kernel's count from before the server starts, so manifests and control are in it."""
    place = films.packaged(folder, "HLS")
    library_bytes = sum(codec.Library.open(place / "library").sizes.values())
    for fill, loss in ("first", 0), ("background", 0), ("background", 5):
        before = network.server_bytes()
        with running(afresh(place), RECEIVERS, receiver_options=f"--fill {fill}") as link:
            network.set_loss(RECEIVERS, loss)
            _wait_until_lacking(link, 0)
            sent = network.server_bytes() - before
        case = f"twelve caches of 25% fill at {loss}% loss; over the library"
        yield {"case": case, "--fill": fill, "link": sent / library_bytes, "LFU, listening": ""}
    afresh(place)

    place = folder / "equally popular"
    (place / "library").mkdir(parents=True)
    names = [f"{number}.bin" for number in range(_FILES)]
    for number, name in enumerate(names):
        (place / "library" / name).write_bytes(random_bytes(_FILE_BYTES, number).data)
    write_manifest_and_key(place, users=_LISTENERS, memory="30%")
    rng = random.Random(0)
    repeating = [rng.choices(names, k=_LISTENERS) for _ in range(_SLOTS)]
    rng.shuffle(names)
    once = [names[start : start + _LISTENERS] for start in range(0, _FILES, _LISTENERS)]
    for case, fill, slots in [
        ("600 requests for 100 files", "first", repeating),
        ("600 requests for 100 files", "listen", repeating),
        ("no file is asked for twice", "listen", once),
    ]:
        sent, delivered = _in_step(place, fill, slots)
        by_lfu = sent_by_listening_lfu(codec.Manifest.load(place / "manifest"), slots)
        yield {
            "case": f"ten caches of 30%, {case}; over delivered",
            "--fill": fill,
            "link": sent / delivered,
            "LFU, listening": by_lfu / delivered,
        }


def _in_step(place: Path, fill: str, slots: Sequence[Sequence[str]]) -> tuple[int, int]:
    """The bytes on the link and those delivered, if receiver k takes the k-th name of each slot."""
    before = network.server_bytes()
    with running(afresh(place), _LISTENERS, receiver_options=f"--fill {fill}") as link:
        clients = list(zip(link.receivers, zip(*slots, strict=True), strict=True))
        delivered = fetch_and_compare(clients, place / "library")
        return network.server_bytes() - before, delivered


def while_filling(folder: Path) -> Rows:
    for check in _delay, _players, _ready, _memory:
        yield from check(folder)


def _delay(folder: Path) -> Rows:
    """Time the requests of one receiver while twelve caches fill, and when they are full."""
    place = afresh(films.packaged(folder, "HLS"))
    manifest = codec.Manifest.load(place / "manifest")
    segments = [name for name in manifest.names if name.endswith(".ts")]
    random.Random(0).shuffle(segments)

    def seconds_for(name: str) -> float:
        time.sleep(_POLL_SECONDS)
        start = time.perf_counter()
        fetch_and_compare([(link.receivers[0], [name])], place / "library")
        return time.perf_counter() - start

    with running(place, RECEIVERS, receiver_options="--fill background --read-ahead 0") as link:
        seconds_for(segments.pop())  # The first request of all waits a moment for others.
        _wait_until_lacking(link, 0.98 * RECEIVERS * manifest.budget_bytes)
        during = []
        while link.metric("lacking_bytes"):
            during.append(seconds_for(segments.pop()))
        after = [seconds_for(segments.pop()) for _ in range(20)]
    afresh(place)
    yield {"check": "slowest segment during a background fill, ms", "found": 1000 * max(during)}
    yield {"check": "fastest segment after it, ms", "found": 1000 * min(after)}


def _players(folder: Path) -> Rows:
    place = afresh(films.packaged(folder, "HLS"))
    with running(place, RECEIVERS, receiver_options="--fill background") as link:
        sources = [f"{url}/film{film}/index.m3u8" for film, url in enumerate(link.receivers)]
        seen = players.play_all(sources, seed=0, output_options="-t 40")
    afresh(place)
    start = max(playing.start for playing in seen)
    stall = max(playing.stall for playing in seen)
    yield {"check": "twelve players during a background fill: slowest start, s", "found": start}
    yield {"check": "their latest frame, s", "found": stall}


def _ready(folder: Path) -> Rows:
    """Time one receiver's start. The films have only zeros, and so take no disk."""
    place = folder / "large library"
    (place / "library").mkdir(parents=True)
    for film in range(_LARGE_LIBRARY_FILMS):
        with open(place / "library" / f"{film}.mp4", "wb") as file:
            file.truncate(_LARGE_LIBRARY_FILM_BYTES)
    write_manifest_and_key(place, films.PART_SIZE)
    for fill in "background", "listen":
        with running(afresh(place), 1, receiver_options=f"--fill {fill}") as link:
            check = f"--fill {fill} is ready, with a library of 30 GB, s"
            yield {"check": check, "found": link.ready_seconds}
    shutil.rmtree(place)


def _memory(folder: Path) -> Rows:
    place = folder / "many files"
    data = random_bytes(_MANY_FILES + 4000, 0)
    for number in range(_MANY_FILES):
        path = place / "library" / str(number // 1000) / f"{number}.bin"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data[number : number + 4000].data)
    write_manifest_and_key(place, users=5)
    with running(place, 5, receiver_options="--fill background") as link:
        lacking = link.metric("lacking_bytes")
        for percent in 10, 100:
            _wait_until_lacking(link, lacking * (1 - percent / 100))
            for who, process_id in zip(("server", "receiver"), link.process_ids, strict=False):
                check = f"{who}'s heap when caches of 100,000 files are {percent}% full, MiB"
                yield {"check": check, "found": memory_mib(process_id, "RssAnon")}
    shutil.rmtree(place)
