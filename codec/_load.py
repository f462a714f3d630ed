"""Opening a file that may be any of the three formats."""

from ._delivery.broadcast import Broadcast
from ._placement.cache import Cache
from ._placement.manifest import Manifest
from ._types import Location
from ._wire.frame import Frame, kind_of
from ._wire.stored import parse_input


def load(source: Location) -> Manifest | Cache | Broadcast:
    """Read and check a manifest, a cache or a broadcast, whichever the path or stream holds."""

    def parse(frame: Frame) -> Manifest | Cache | Broadcast:
        kind = kind_of(frame, "manifest, cache or broadcast")
        if kind == "manifest":
            return Manifest._parse(frame)
        return Cache._parse(frame) if kind == "cache" else Broadcast._parse(frame)

    return parse_input(source, parse)
