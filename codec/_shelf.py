"""Values by key in a store's file, and the index that says where they lie.

A value lies in one or more *extents*, each with a record in the index and a checksum of its own. So
a crash or a damaged byte costs one value, and nothing has to be written in order. This module knows
nothing of manifests; `_store` gives the keys their meaning.
"""

import os
import struct
from collections import OrderedDict
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import BinaryIO, NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest

from ._errors import FormatError, MismatchError, VersionError
from ._types import Flags, Ints, Keys
from ._wire import MAGIC, STORE_TAG, encode_name

# --------------------------------------------------------------------------------------------------
# The first bytes of a store's file, which say what it is and whose.

VERSION = 1
_HEADER_FIELDS = struct.Struct("<8sQQ")
_HEADER_CHECKSUM = struct.Struct("<Q")
HEADER_BYTES = _HEADER_FIELDS.size + _HEADER_CHECKSUM.size
# A header that differs from the right one in so few bytes is that one, damaged.
_MOST_DAMAGED_BYTES = 4


def header_for(user: str) -> bytes:
    fields = _HEADER_FIELDS.pack(
        MAGIC + STORE_TAG, VERSION, xxh3_64_intdigest(encode_name(user, "user"))
    )
    return fields + _HEADER_CHECKSUM.pack(xxh3_64_intdigest(fields))


def is_header(start: bytes, user: str | None = None) -> bool:
    """Whether a file that begins with `start` is a store, or that of `user` with slight damage."""
    return start.startswith(MAGIC + STORE_TAG) or (user is not None and _is_nearly(start, user))


def has_right_checksum(start: bytes) -> bool:
    """Whether the first bytes of a store are a header with the right checksum."""
    return start[_HEADER_FIELDS.size :] == _HEADER_CHECKSUM.pack(
        xxh3_64_intdigest(start[: _HEADER_FIELDS.size])
    )


def check_header(start: bytes, user: str | None, where: str) -> None:
    """Raise an error unless this release can open the store, and for `user` if that is given."""
    if not has_right_checksum(start):
        raise FormatError(f"{where} is damaged in its first bytes; receive repairs that")
    version = _HEADER_FIELDS.unpack_from(start)[1]
    if version > VERSION:
        raise VersionError(
            f"{where} has format version {version} and this release reads up to "
            f"version {VERSION}; upgrade codedcache"
        )
    if user is not None and start != header_for(user):
        raise MismatchError(f"{where} is the cache of another user than {user!r}")


def _is_nearly(start: bytes, user: str) -> bool:
    alike = sum(one == other for one, other in zip(start, header_for(user), strict=False))
    return alike >= HEADER_BYTES - _MOST_DAMAGED_BYTES


# --------------------------------------------------------------------------------------------------
# A store's index: a file of records of one size, each of which stands or falls alone.

FREE = 0
_RECORD_FIELDS = struct.Struct("<5Q")
_RECORD_CHECKSUM = struct.Struct("<Q")
RECORD_BYTES = _RECORD_FIELDS.size + _RECORD_CHECKSUM.size
_MOST_UNSORTED = 1024


class Extent(NamedTuple):
    """A range of the store's file that holds some of the value of `key`.

    Attributes:
        position: where in the value it starts, in bytes.
        offset: where in the file it starts.
        bits: its length. Only a value's last extent may end within a byte.
    """

    key: int
    position: int
    offset: int
    bits: int
    checksum: int

    @property
    def length(self) -> int:
        return -(-self.bits // 8)


class Index:
    """The extents of a store, by *slot*: the number of a record in the index's file.

    They are held in arrays, since a library may have millions of files. Changes stay in memory
    unless the index has a file.
    """

    def __init__(self, stored: bytes, store_size: int, file: BinaryIO | None = None) -> None:
        """Read the `stored` records, and leave out those that are damaged or contradict others.

        Args:
            store_size: the bytes in the store's file, beyond which no extent can lie.
            file: an unbuffered file that has just these records, and is to get each change.
        """
        self._file = file
        count = len(stored) // RECORD_BYTES
        records = np.frombuffer(stored, "<u8", count * RECORD_BYTES // 8).reshape(count, 6)
        self._columns = records[:, :5].T.copy()
        checksums = [
            xxh3_64_intdigest(stored[start : start + _RECORD_FIELDS.size])
            for start in range(0, count * RECORD_BYTES, RECORD_BYTES)
        ]
        self._columns[0, np.array(checksums, np.uint64) != records[:, 5]] = FREE
        _, positions, offsets, bits, _ = self._columns
        is_inside = (offsets >= HEADER_BYTES) & (offsets < store_size) & (positions < store_size)
        is_inside &= (bits > 0) & (bits <= 8 * (store_size - np.minimum(offsets, store_size)))
        in_use = self.slots()
        self._free = np.flatnonzero(self._columns[0] == FREE)[::-1].tolist()
        self.remove(in_use[~is_inside[in_use]])
        self.remove(self._overlapping())
        self.remove(self._out_of_line())
        self._sort()

    def _sort(self) -> None:
        """Order the slots by key, so that `slots_of` need not look at all of them."""
        slots = self.slots()
        self._sorted_slots = slots[np.argsort(self.keys(slots))]
        self._sorted_keys = self.keys(self._sorted_slots)
        self._added_since: dict[int, list[int]] = {}

    def records(self) -> bytes:
        """The records that are in use, end to end."""
        return b"".join(_record(self[slot]) for slot in self.slots().tolist())

    def write_to(self, file: BinaryIO) -> None:
        """Replace the contents of an unbuffered file by this index, and keep it up to date."""
        slots = range(self._columns.shape[1])
        write_at(file, 0, memoryview(b"".join(_record(self[slot]) for slot in slots)))
        file.truncate(len(slots) * RECORD_BYTES)
        self._file = file

    def leave_file(self) -> None:
        """Keep later changes in memory."""
        self._file = None

    @staticmethod
    def is_one(file: BinaryIO) -> bool:
        """Whether a file is a store's index: it has a sound record, or nothing but free slots."""
        is_blank = True
        while record := file.read(RECORD_BYTES):
            if record[_RECORD_FIELDS.size :] == _RECORD_CHECKSUM.pack(
                xxh3_64_intdigest(record[: _RECORD_FIELDS.size])
            ):
                return True
            is_blank = is_blank and not any(record)
        return is_blank

    def _overlapping(self) -> Ints:
        """The slots whose extents share a byte, as they may after a power cut."""
        slots = self.slots()
        offsets, lengths = self.places(slots)
        order = np.argsort(offsets)
        furthest = np.maximum.accumulate((offsets + lengths)[order])
        clashes = furthest[:-1] > offsets[order][1:]
        is_affected = np.zeros(len(slots), np.bool_)
        is_affected[1:] |= clashes
        is_affected[:-1] |= clashes
        return slots[order][is_affected]

    def _out_of_line(self) -> Ints:
        """The slots of the values whose extents do not follow one another from position 0."""
        slots = self.slots()
        keys, positions = self._columns[:2, slots]
        slots = slots[np.lexsort((positions, keys))]
        keys, positions, _, bits, _ = self._columns[:, slots]
        expected_bits = np.zeros_like(bits)
        expected_bits[1:] = (8 * positions + bits)[:-1] * (keys[1:] == keys[:-1])
        return slots[np.isin(keys, keys[8 * positions != expected_bits])]

    def slots(self) -> Ints:
        """All slots that are in use."""
        return np.flatnonzero(self._columns[0] != FREE)

    def slots_with(self, keys: Keys, invert: bool = False) -> Ints:
        """The slots of the values of `keys`, or with `invert` the slots of all other values."""
        slots = self.slots()
        return slots[np.isin(self.keys(slots), keys, invert=invert)]

    def slots_of(self, key: int) -> list[int]:
        """The slots of one value, in order."""
        first = self._sorted_keys.searchsorted(np.uint64(key), "left")
        stop = self._sorted_keys.searchsorted(np.uint64(key), "right")
        known = {*self._sorted_slots[first:stop].tolist(), *self._added_since.get(key, ())}
        slots = [slot for slot in known if self._columns.item(0, slot) == key]
        return sorted(slots, key=lambda slot: self._columns.item(1, slot))

    def keys(self, slots: Ints) -> Keys:
        return np.take(self._columns[0], slots)

    def places(self, slots: Ints) -> tuple[Ints, Ints]:
        """The offsets and the lengths of some extents."""
        offsets, bits = self._columns[2:4, slots].astype(np.int64)
        return offsets, -(-bits // 8)

    def end(self) -> int:
        """The offset at which the last extent ends."""
        offsets, lengths = self.places(self.slots())
        return int((offsets + lengths).max(initial=HEADER_BYTES))

    def bits_held(self, keys: Keys) -> Ints:
        """The length of each key's value, which is 0 if it has none."""
        slots = self.slots()
        known, which = np.unique(self.keys(slots), return_inverse=True)
        totals = np.zeros(len(known) + 1, np.int64)
        np.add.at(totals, which, self._columns[3, slots].astype(np.int64))
        is_known: Flags = np.isin(keys, known)
        return np.where(is_known, totals[np.searchsorted(known, keys)], 0)

    def __getitem__(self, slot: int) -> Extent:
        return Extent(*self._columns[:, slot].tolist())

    def __setitem__(self, slot: int, extent: Extent) -> None:
        self._write(slot, _record(extent))
        self._columns[:, slot] = np.array(extent, np.uint64)

    def add(self, extent: Extent) -> None:
        if not self._free:
            count = self._columns.shape[1]
            more = count // 4 + 64
            self._columns = np.pad(self._columns, [(0, 0), (0, more)])
            self._free = list(reversed(range(count, count + more)))
        self[self._free[-1]] = extent
        self._added_since.setdefault(extent.key, []).append(self._free.pop())
        if len(self._added_since) > _MOST_UNSORTED + len(self._sorted_keys) // 16:
            self._sort()

    def rekey(self, old_keys: Keys, new_keys: Keys) -> None:
        """Give the value of each of `old_keys` the new key at the same position."""
        new_key_of = dict(zip(old_keys.tolist(), new_keys.tolist(), strict=True))
        try:
            for slot in self.slots_with(old_keys).tolist():
                extent = self[slot]
                self[slot] = extent._replace(key=new_key_of[extent.key])
        except OSError:
            self.remove(self._out_of_line())  # The failed write has left a value under two keys.
            raise
        finally:
            self._sort()

    def remove(self, slots: Ints | list[int]) -> None:
        for slot in np.asarray(slots).tolist():
            self._columns[0, slot] = FREE
            self._free.append(slot)
            self._write(slot, bytes(RECORD_BYTES))

    def _write(self, slot: int, record: bytes) -> None:
        if self._file is not None:
            write_at(self._file, slot * RECORD_BYTES, memoryview(record))


def _record(extent: Extent) -> bytes:
    if extent.key == FREE:
        return bytes(RECORD_BYTES)
    fields = _RECORD_FIELDS.pack(*extent)
    return fields + _RECORD_CHECKSUM.pack(xxh3_64_intdigest(fields))


def read_at(file: BinaryIO, offset: int, length: int) -> bytes:
    """Up to `length` bytes. There are fewer if the file ends, or if the disk cannot read on."""
    pieces = []
    with suppress(OSError):
        file.seek(offset)
        while length and (piece := file.read(length)):
            pieces.append(piece)
            length -= len(piece)
    return b"".join(pieces)


def write_at(file: BinaryIO, offset: int, data: memoryview) -> None:
    """Write all of `data` to an unbuffered file, which may take only some of it at a time."""
    file.seek(offset)
    while data:
        data = data[file.write(data) :]


# --------------------------------------------------------------------------------------------------
# The end of a complete store's file: a copy of its index, with which that file stands alone.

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


# --------------------------------------------------------------------------------------------------
# The free ranges of a store's file.

# Bytes that are written at one time are spread over at most so many holes.
MOST_HOLES = 16


class Space:
    """The holes between `first` and `limit` that the given extents leave."""

    def __init__(self, offsets: Ints, lengths: Ints, first: int, limit: int) -> None:
        order = np.argsort(offsets)
        starts = np.concatenate([[first], (offsets + lengths)[order]])
        stops = np.minimum(np.concatenate([offsets[order], [limit]]), limit)
        is_hole = starts < stops
        self._starts = starts[is_hole]
        self._lengths = (stops - starts)[is_hole]

    def take(self, size: int) -> list[tuple[int, int]] | None:
        """Claim `size` bytes, as (offset, length) pairs. None if the holes are too small or few.

        The earliest holes are used first, so that the file grows only when it must.
        """
        usable = np.flatnonzero(self._lengths >= -(-size // MOST_HOLES))[:MOST_HOLES]
        if self._lengths[usable].sum() < size:
            return None
        pieces = []
        for hole in usable.tolist():
            length = min(size, int(self._lengths[hole]))
            pieces.append((int(self._starts[hole]), length))
            self._starts[hole] += length
            self._lengths[hole] -= length
            size -= length
            if not size:
                break
        return pieces


# --------------------------------------------------------------------------------------------------
# Values by key in one file of bounded size, each with a checksum of its own.
#
# Nothing here waits for the disk or depends on the order of writes. Whatever a crash leaves half
# written fails its checksum, and is then the same as a value that was never there.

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
    """Values by key in one file, which must be unbuffered. A failed write harms no other value.

    Making room moves values, and a kill loses the one that is being moved. The values of the keys
    in `vital` are moved only where that cannot happen.

    A *spare* value is dropped when its room is needed, and the one that was used longest ago first.

    Attributes:
        spare_bytes: those of all spare values.
    """

    def __init__(self, file: BinaryIO, index: Index, vital: Collection[int] = ()) -> None:
        self._vital = vital
        self._file = file
        self._limit = os.fstat(file.fileno()).st_size
        self._index = index
        self._space: Space | None = None
        self._spares = OrderedDict[int, int]()  # By key, the length.
        self.spare_bytes = 0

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
        self.spare_bytes -= self._spares.pop(key, 0)
        self._index.remove(self._index.slots_of(key))

    def keep_only(self, keys: Keys) -> None:
        self._index.remove(self._index.slots_with(keys, invert=True))

    def rekey(self, old_keys: Keys, new_keys: Keys) -> None:
        """Give values new keys, without moving a byte. A key that has a value keeps that value."""
        is_possible = (self.bits_held(old_keys) > 0) & (self.bits_held(new_keys) == 0)
        old_keys = old_keys[is_possible]
        new_keys, first_uses = np.unique(new_keys[is_possible], return_index=True)
        if len(new_keys):
            self._index.rekey(old_keys[first_uses], new_keys)

    @property
    def spares(self) -> Keys:
        """The keys of the spare values, in the order in which they are dropped."""
        return np.fromiter(self._spares, np.uint64, len(self._spares))

    def set_spares(self, keys: Keys) -> None:
        """Make the values of just these keys spare. A key with no value is left out."""
        lengths = -(-self.bits_held(keys) // 8)
        pairs = zip(keys[lengths > 0].tolist(), lengths[lengths > 0].tolist(), strict=True)
        self._spares = OrderedDict(pairs)
        self.spare_bytes = sum(self._spares.values())

    def has_spare(self, key: int) -> bool:
        """Whether `key` has a spare value. Any thread may ask."""
        return key in self._spares

    def add_spare(self, key: int, data: memoryview) -> None:
        self.drop(key)
        self.append(key, data, 8 * len(data))
        self._spares[key] = len(data)
        self.spare_bytes += len(data)

    def use_spare(self, key: int) -> bytes | None:
        """Read a spare value, which is then the last to be dropped."""
        if key not in self._spares:
            return None
        self._spares.move_to_end(key)
        return self.read(key)

    def drop_spares(self, size: int) -> None:
        """Drop the first spare values, until `size` bytes have been freed or none is left."""
        left = self.spare_bytes - size
        while self._spares and self.spare_bytes > left:
            self.drop(next(iter(self._spares)))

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
        for key in np.intersect1d(beyond, self.spares).tolist():
            self.drop(key)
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
        while self._spares:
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
