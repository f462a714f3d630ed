"""Values by key in one file of bounded size, each with a checksum of its own.

Nothing here waits for the disk or depends on the order of writes. Whatever a crash leaves half
written fails its checksum, and is then the same as a value that was never there.
"""

import os
from collections.abc import Collection
from typing import BinaryIO

import numpy as np
from xxhash import xxh3_64_intdigest

from .._types import Ints, Keys
from .header import HEADER_BYTES
from .index import Extent, Index, read_at, write_at
from .space import MOST_HOLES, Space

# An extent's checksum is the XOR of its blocks', so cutting it short reads only what is cut off.
_BLOCK_BYTES = 16 << 10
_LEAST_GATHERED = 512 << 10
# Finding the holes takes time for every value, so spare values go this share of the file at a time.
_DROPPED_SHARE = 1 / 128


def checksum_of(data: memoryview, first_block: int = 0) -> int:
    checksum = 0
    for block, start in enumerate(range(0, len(data), _BLOCK_BYTES), first_block):
        checksum ^= xxh3_64_intdigest(data[start : start + _BLOCK_BYTES], block)
    return checksum


def is_sound(piece: memoryview, extent: Extent) -> bool:
    return len(piece) == extent.length and checksum_of(piece) == extent.checksum


class Shelf:
    """The file must be unbuffered. A failed write raises `OSError`, and harms no other value.

    Making room moves values, and a kill loses the one that is being moved. The values of the keys
    in `vital` are moved only where that cannot happen.

    Attributes:
        spares: the keys of the values that are dropped when their room is needed, in that order.
    """

    def __init__(self, file: BinaryIO, index: Index, vital: Collection[int] = ()) -> None:
        self._vital = vital
        self._file = file
        self._limit = os.fstat(file.fileno()).st_size
        self._index = index
        self._space: Space | None = None
        self.spares: Keys = np.zeros(0, np.uint64)

    def keys(self) -> Keys:
        """The key of every value."""
        return np.unique(self._index.keys(self._index.slots()))

    def bits_held(self, keys: Keys) -> Ints:
        return self._index.bits_held(keys)

    def read(self, key: int) -> bytes | None:
        """The value of `key`, or None if it has none. A damaged value is dropped."""
        pieces = []
        for slot in self._index.slots_of(key):
            extent = self._index[slot]
            piece = read_at(self._file, extent.offset, extent.length)
            if not is_sound(memoryview(piece), extent):
                self.drop(key)
                return None
            pieces.append(piece)
        return b"".join(pieces) if pieces else None

    def append(self, key: int, data: memoryview, bits: int) -> bool:
        """Add `data`, of which `bits` count, to a value that has whole bytes so far.

        Returns False if the value turned out to be damaged, and so is gone.
        """
        slots = self._index.slots_of(key)
        start = self.read(key) if slots else b""
        if start is None:
            return False
        position = len(start)
        if len(slots) > MOST_HOLES:  # It has grown many times, so it is written anew.
            self.drop(key)
            return self.append(key, memoryview(start + data), 8 * position + bits)
        try:
            for offset, length in self._claim(len(data)):
                piece = data[:length]
                write_at(self._file, offset, piece)
                piece_bits = min(bits, 8 * length)
                self._index.add(Extent(key, position, offset, piece_bits, checksum_of(piece)))
                data = data[length:]
                bits -= piece_bits
                position += length
        except OSError:
            self.drop(key)
            self._space = None
            raise
        return True

    def cut(self, key: int, length: int) -> None:
        """Shorten a value to at most `length` whole bytes."""
        for slot in reversed(self._index.slots_of(key)):
            extent = self._index[slot]
            kept = length - extent.position
            if kept <= 0:
                self._index.remove([slot])
            elif 8 * kept < extent.bits:
                block, within = divmod(kept, _BLOCK_BYTES)
                skipped = kept - within
                end = memoryview(
                    read_at(self._file, extent.offset + skipped, extent.length - skipped)
                )
                change = checksum_of(end, block) ^ checksum_of(end[:within], block)
                self._index[slot] = extent._replace(
                    bits=8 * kept, checksum=extent.checksum ^ change
                )

    def drop(self, key: int) -> None:
        self._index.remove(self._index.slots_of(key))

    def keep_only(self, keys: Keys) -> None:
        slots = self._index.slots()
        self._index.remove(slots[~np.isin(self._index.keys(slots), keys)])

    def rekey(self, old_keys: Keys, new_keys: Keys) -> None:
        """Give values new keys, without moving a byte. A key that has a value keeps that value."""
        is_possible = (self.bits_held(old_keys) > 0) & (self.bits_held(new_keys) == 0)
        old_keys = old_keys[is_possible]
        new_keys, first_uses = np.unique(new_keys[is_possible], return_index=True)
        if len(new_keys):
            self._index.rekey(old_keys[first_uses], new_keys)

    def drop_spares(self, size: int) -> None:
        """Drop the first spare values, until `size` bytes have been freed or none is left."""
        if size <= 0:
            return
        freed = np.cumsum(self.bits_held(self.spares) // 8)
        count = int(np.searchsorted(freed, size)) + 1
        self._drop_all(self.spares[:count])
        self.spares = self.spares[count:]

    def _drop_all(self, keys: Keys) -> None:
        slots = self._index.slots()
        self._index.remove(slots[np.isin(self._index.keys(slots), keys)])

    @property
    def limit(self) -> int:
        """The most bytes that the file may take."""
        return self._limit

    def allow(self, size: int) -> None:
        """Let the file grow to `size` bytes, if it is not that large already."""
        self._limit = max(self._limit, size)
        self._space = None

    def shrink_to(self, size: int) -> None:
        """Make `size` the limit of the file, and move the values beyond that into holes.

        The values that are not spare must take less than that together.
        """
        self._limit = size
        self._space = None
        slots = self._index.slots()
        offsets, lengths = self._index.places(slots)
        beyond = np.unique(self._index.keys(slots[offsets + lengths > size]))
        self._drop_all(np.intersect1d(beyond, self.spares))
        for key in beyond.tolist():
            bits = sum(self._index[slot].bits for slot in self._index.slots_of(key))
            if key not in self._vital and (value := self.read(key)) is not None:
                self.drop(key)
                self.append(key, memoryview(value), bits)
        self._file.truncate(self._index.end())

    def _claim(self, size: int) -> list[tuple[int, int]]:
        if self._space is not None and (pieces := self._space.take(size)):
            return pieces
        if pieces := self._survey().take(size):
            return pieces
        to_free = max(size, int(_DROPPED_SHARE * self._limit))
        while len(self.spares):
            self.drop_spares(to_free)
            if pieces := self._survey().take(size):
                return pieces
            to_free *= 2
        self._gather(max(size, _LEAST_GATHERED))
        if pieces := self._survey().take(size):
            return pieces
        raise OSError(0, "its contents exceed its limit")

    def _survey(self) -> Space:
        """Find the holes afresh, among them those that dropping and cutting have left."""
        self._space = Space(*self._index.places(self._index.slots()), HEADER_BYTES, self._limit)
        return self._space

    def _gather(self, size: int) -> None:
        """Move extents toward the file's start until small holes have joined into one of `size`."""
        slots = self._index.slots()
        end = HEADER_BYTES
        for slot in slots[np.argsort(self._index.places(slots)[0])].tolist():
            extent = self._index[slot]
            if extent.offset - end >= size:
                return
            if extent.key in self._vital and extent.offset - end < extent.length:
                end = extent.offset  # A copy would overwrite the original.
            if extent.offset > end:
                write_at(
                    self._file, end, memoryview(read_at(self._file, extent.offset, extent.length))
                )
                self._index[slot] = extent._replace(offset=end)
            end += extent.length
