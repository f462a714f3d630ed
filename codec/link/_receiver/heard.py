"""The files that a receiver has just had whole, until its learning server's manifest catches up.

The learner gives a file its tier some seconds after the file has crossed the link. A receiver that
has the file in memory until then can keep its section, and the file need not cross again.
"""

import time
from collections import OrderedDict
from dataclasses import dataclass

from blake3 import blake3

from .. import _limits as limits

# A file counts as at least so large, which bounds their number.
_LEAST_BYTES = 16 << 10


@dataclass
class HeardFile:
    """A file in memory.

    Attributes:
        was_taken: whether a client of this receiver took it.
        is_served: whether clients may have it from here. That is for uncached files that all have
            heard, so that the memory does not become a cache beside the one that is counted.
    """

    name: str
    data: memoryview
    held_until: float
    was_taken: bool = False
    is_served: bool = False


class HeardFiles:
    """Files by digest, the oldest first. They go when their time is up, or the memory is full."""

    def __init__(self) -> None:
        self._files = OrderedDict[bytes, HeardFile]()
        self._bytes = 0

    def __bool__(self) -> bool:
        return bool(self._files)

    def add(self, digest: bytes, name: str, data: memoryview, seconds: float) -> HeardFile | None:
        """Hold a file unless it is held already, and return it. Wrong bytes give None."""
        self.drop_expired()
        if digest not in self._files:
            if blake3(data).digest() != digest:
                return None
            # A copy, since a view would keep all of its bundle in memory.
            copy = memoryview(bytes(data))
            self._files[digest] = HeardFile(name, copy, time.monotonic() + seconds)
            self._bytes += max(len(data), _LEAST_BYTES)
        return self._files[digest]

    def for_client(self, digest: bytes) -> memoryview | None:
        file = self._files.get(digest)
        is_served = file is not None and file.is_served and time.monotonic() < file.held_until
        return file.data if file is not None and is_served else None

    def items(self) -> list[tuple[bytes, HeardFile]]:
        self.drop_expired()
        return list(self._files.items())

    def drop_expired(self) -> None:
        now = time.monotonic()
        while self._files:
            oldest = next(iter(self._files.values()))
            if now < oldest.held_until and self._bytes <= limits.HEARD_BYTES:
                return
            self._files.popitem(last=False)
            self._bytes -= max(len(oldest.data), _LEAST_BYTES)
