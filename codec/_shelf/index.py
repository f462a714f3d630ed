"""A store's index: a file of records of one size, each of which stands or falls alone."""

import struct
from contextlib import suppress
from typing import BinaryIO, NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest

from .._types import Flags, Ints, Keys
from .header import HEADER_BYTES

FREE = 0
_FIELDS = struct.Struct("<5Q")
_SEAL = struct.Struct("<Q")
RECORD_BYTES = _FIELDS.size + _SEAL.size
_MOST_UNSORTED = 1024


class Extent(NamedTuple):
    """A stretch of the store's file that holds some of the value of `key`.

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
        seals = [
            xxh3_64_intdigest(stored[start : start + _FIELDS.size])
            for start in range(0, count * RECORD_BYTES, RECORD_BYTES)
        ]
        self._columns[0, np.array(seals, np.uint64) != records[:, 5]] = FREE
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
            if record[_FIELDS.size :] == _SEAL.pack(xxh3_64_intdigest(record[: _FIELDS.size])):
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
        slots = self.slots()
        try:
            for slot in slots[np.isin(self.keys(slots), old_keys)].tolist():
                extent = self[slot]
                self[slot] = extent._replace(key=new_key_of[extent.key])
        finally:
            self.remove(self._out_of_line())  # A failed write leaves a value under two keys.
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
    fields = _FIELDS.pack(*extent)
    return fields + _SEAL.pack(xxh3_64_intdigest(fields))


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
