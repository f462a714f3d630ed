"""Opening a file that may be any of the three formats."""

from ._broadcast import Broadcast
from ._cache import Cache
from ._frame import Frame, kind_of
from ._manifest import Manifest
from ._stored import parse_input
from ._types import Place


def load(source: Place) -> Manifest | Cache | Broadcast:
    """Read and check a manifest, a cache or a broadcast, whichever the path or stream holds."""

    def parse(frame: Frame) -> Manifest | Cache | Broadcast:
        kind = kind_of(frame, "manifest, cache or broadcast")
        if kind == "manifest":
            return Manifest._parse(frame)
        return Cache._parse(frame) if kind == "cache" else Broadcast._parse(frame)

    return parse_input(source, parse)
