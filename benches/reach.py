"""Players of one bit rate on a wide link: at the end of a long path, and a hundred of them."""

import shutil
from pathlib import Path
from typing import NamedTuple

from . import adaptive, network
from .cliques import Rows
from .deployment import RECEIVERS, running, write_manifest_and_key

_SEGMENTS = 30
_SPREAD = 12


class _Case(NamedTuple):
    receivers: int
    kilobits: int
    round_trip: float = 0


# A hundred caches must fit one disk, and their processes two cores.
_CASES = _Case(RECEIVERS, 1500), _Case(RECEIVERS, 1500, round_trip=0.6), _Case(100, 150)


def far_and_many(folder: Path) -> Rows:
    place = folder / "reach"
    for case in _CASES:
        sizes = adaptive.catalog(case.receivers, _SEGMENTS, rates=[case.kilobits])
        adaptive.write_library(place / "library", sizes)
        write_manifest_and_key(place, users=case.receivers)
        delays = adaptive.start_delays(case.receivers, _SPREAD)
        with running(place, case.receivers, round_trip=case.round_trip) as link:
            players = list(zip(link.receivers, range(case.receivers), delays, strict=True))
            before = network.server_bytes()
            viewings = adaptive.play_all(players, sizes, place / "library")
            found = adaptive.summary(viewings, network.server_bytes() - before)
        shutil.rmtree(place)
        yield {"receivers": case.receivers, "round trip, s": case.round_trip, **found}
