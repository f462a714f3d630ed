"""Opening a file that may be any of the three formats."""

from ._delivery.broadcast import Broadcast
from ._placement.cache import Cache
from ._placement.manifest import Manifest
from ._types import Location
from ._wire.frame import Frame, kind_of
from ._wire.stored import parse_as, parse_input


def load(source: Location) -> Manifest | Cache | Broadcast:
    """Read and check a manifest, a cache or a broadcast, whichever the path or stream holds."""

    def parse(frame: Frame) -> Manifest | Cache | Broadcast:
        kind = kind_of(frame, "manifest, cache or broadcast")
        if kind == "manifest":
            return parse_as(Manifest, frame)
        if kind == "cache":
            return parse_as(Cache, frame)
        return parse_as(Broadcast, frame)

    return parse_input(source, parse)
