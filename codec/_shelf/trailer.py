"""The end of a complete store's file: a copy of its index, with which that file stands alone."""

import struct
from collections.abc import Callable

from xxhash import xxh3_64_intdigest

from .index import Index

_MAGIC = b"\x89CDCINDX"
_END = struct.Struct("<QQ8s")


def trailer_for(index: Index, start: int) -> bytes:
    """The trailer to write at the offset `start`.

    Its checksum depends on that offset, so a cached file that is itself a store cannot pass for it.
    """
    records = index.records()
    return records + _END.pack(start, xxh3_64_intdigest(records, start), _MAGIC)


def read_trailer(read: Callable[[int, int], bytes], size: int) -> Index | None:
    """The index at the end of a store of `size` bytes, or None if there is no sound one.

    `read` takes an offset and a length.
    """
    stop = size - _END.size
    end = read(max(0, stop), _END.size)
    if len(end) < _END.size:
        return None
    start, checksum, magic = _END.unpack(end)
    if magic != _MAGIC or start > stop:
        return None
    records = read(start, stop - start)
    return Index(records, start) if xxh3_64_intdigest(records, start) == checksum else None
