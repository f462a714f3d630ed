"""Ten adaptive players on a narrow path, through receivers and from nginx."""

from collections.abc import Sequence
from pathlib import Path

import codec

from . import adaptive, network
from .checkouts import THIS_CHECKOUT, release
from .cliques import Rows
from .deployment import afresh, running, write_manifest_and_key
from .nginx import nginx, proxy_caches

PLAYERS = 10
MEGABITS = 9
MEMORY = "30%"
# The seconds within which the players start. Later ones join a link that is busy.
SPREADS = (0, 12, 60)
SIZES = adaptive.catalog(PLAYERS)
_EVENINGS = 4


def write_library(place: Path) -> None:
    adaptive.write_library(place / "library", SIZES)
    write_manifest_and_key(place, users=PLAYERS, memory=MEMORY)


def play_all(place: Path, urls: Sequence[str], spread: float, shift: int = 0) -> dict[str, float]:
    """Narrow the path, and play a film from each URL. `shift` assigns the films differently."""
    films = [(player + shift) % PLAYERS for player in range(PLAYERS)]
    players = list(zip(urls, films, adaptive.start_delays(PLAYERS, spread), strict=True))
    with network.narrowed(MEGABITS):
        before = network.server_bytes()
        viewings = adaptive.play_all(players, SIZES, place / "library")
        return adaptive.summary(viewings, network.server_bytes() - before)


def by_nginx(place: Path, spread: float) -> dict[str, float]:
    with nginx(place) as url:
        return play_all(place, [url] * PLAYERS, spread)


def from_empty_caches(place: Path, spread: float) -> dict[str, float]:
    with running(afresh(place), PLAYERS, receiver_options="--fill listen") as link:
        return play_all(place, link.receivers, spread)


def with_full_caches(place: Path, spread: float, checkout: Path) -> dict[str, float]:
    with running(place, PLAYERS, checkout=checkout) as link:
        return play_all(place, link.receivers, spread)


def adaptive_players(folder: Path) -> Rows:
    write_library(place := folder / "narrow")
    for spread in SPREADS:
        start = {"start within, s": spread}
        yield start | {"served by": "nginx", **by_nginx(place, spread)}
        yield start | {"served by": "empty caches", **from_empty_caches(place, spread)}
        afresh(place)
        for name, checkout in ("release 1.3", release("1.3", folder)), ("this", THIS_CHECKOUT):
            found = with_full_caches(place, spread, checkout)
            yield start | {"served by": f"full caches, {name}", **found}


def evenings(folder: Path) -> Rows:
    """The same films on one evening after another, each time at other boxes."""
    write_library(place := folder / "evenings")
    memory = codec.Manifest.load(place / "manifest").budget_bytes

    def play(served_by: str, urls: Sequence[str]) -> Rows:
        for evening in range(_EVENINGS):
            found = play_all(place, urls, SPREADS[1], shift=evening)
            yield {"served by": served_by, "evening": evening + 1, **found}

    with running(afresh(place), PLAYERS, f"--memory {memory}B", learns=True) as link:
        yield from play("learning", link.receivers)
    with proxy_caches(place, PLAYERS, memory) as boxes:
        yield from play("proxy_cache", boxes)
