"""A store's index: a file of records of one size, each of which stands or falls alone."""

import struct
from typing import BinaryIO, NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest

from .._types import Flags, Ints, Keys

FREE = 0
_FIELDS = struct.Struct("<5Q")
_SEAL = struct.Struct("<Q")
RECORD_BYTES = _FIELDS.size + _SEAL.size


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
    """The extents of a store, by *slot*: the number of a record in the file.

    They are held in arrays, since a library may have millions of files.
    """

    def __init__(self, file: BinaryIO, first_offset: int, file_size: int) -> None:
        """Read the records, and leave out those that are damaged or contradict others."""
        self._file = file
        file.seek(0)
        stored = file.read()
        count = len(stored) // RECORD_BYTES
        records = np.frombuffer(stored, "<u8", count * RECORD_BYTES // 8).reshape(count, 6)
        self._columns = records[:, :5].T.copy()
        seals = [
            xxh3_64_intdigest(stored[start : start + _FIELDS.size])
            for start in range(0, count * RECORD_BYTES, RECORD_BYTES)
        ]
        self._columns[0, np.array(seals, np.uint64) != records[:, 5]] = FREE
        _, positions, offsets, bits, _ = self._columns
        is_inside = (first_offset <= offsets) & (offsets < file_size) & (positions < file_size)
        is_inside &= (bits > 0) & (bits <= 8 * (file_size - np.minimum(offsets, file_size)))
        in_use = self.slots()
        self._free = np.flatnonzero(self._columns[0] == FREE)[::-1].tolist()
        self.remove(in_use[~is_inside[in_use]])
        self.remove(self._overlapping())
        self.remove(self._out_of_line())

    @staticmethod
    def is_one(file: BinaryIO) -> bool:
        """Whether a file is an index: it has a sound record, or nothing but free slots."""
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
        slots = np.flatnonzero(self._columns[0] == np.uint64(key))
        return slots[np.argsort(self._columns[1, slots])].tolist()  # type: ignore[no-any-return]

    def keys(self, slots: Ints) -> Keys:
        return np.take(self._columns[0], slots)

    def places(self, slots: Ints) -> tuple[Ints, Ints]:
        """The offsets and the lengths of some extents."""
        offsets, bits = self._columns[2:4, slots].astype(np.int64)
        return offsets, -(-bits // 8)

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
        fields = _FIELDS.pack(*extent)
        self._write(slot, fields + _SEAL.pack(xxh3_64_intdigest(fields)))
        self._columns[:, slot] = np.array(extent, np.uint64)

    def add(self, extent: Extent) -> None:
        if not self._free:
            count = self._columns.shape[1]
            more = count // 4 + 64
            self._columns = np.pad(self._columns, [(0, 0), (0, more)])
            self._free = list(reversed(range(count, count + more)))
        self[self._free[-1]] = extent
        self._free.pop()

    def remove(self, slots: Ints | list[int]) -> None:
        for slot in np.asarray(slots).tolist():
            self._columns[0, slot] = FREE
            self._free.append(slot)
            if self._file.writable():
                self._write(slot, bytes(RECORD_BYTES))

    def _write(self, slot: int, record: bytes) -> None:
        write_at(self._file, slot * RECORD_BYTES, memoryview(record))


def write_at(file: BinaryIO, offset: int, data: memoryview) -> None:
    """Write all of `data` to an unbuffered file, which may take only some of it at a time."""
    file.seek(offset)
    while data:
        data = data[file.write(data) :]
