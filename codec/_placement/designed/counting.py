"""The exact bytes of broadcasts under some tiers, at a cost that does not grow with the library."""

from typing import NamedTuple

import numpy as np

from ..._kernels.jit import kernel
from ..._types import Flags, Ints
from ..._wire.frame import broadcast_overhead
from .arrays.protocol import Array
from .crowd import name_lengths
from .forecast import Sample
from .tiers import Room, Tiers, flags_of


class Counts(NamedTuple):
    """Bytes by slot. A broadcast is its overhead and the payload of one of the two deliveries."""

    overhead: Ints
    designed: Ints
    uncoded: Ints


class Counter:
    """Counts the bytes of broadcasts under one choice of tiers.

    By file, `plain` has the bytes that go out as they are, and `cached` those that a user holds.
    `coded_sizes` has the size of a coded file, and else 0.
    """

    def __init__(self, room: Room, tiers: Tiers) -> None:
        self.tiers = tiers
        self.layout = room.checked_layout(tiers)
        self._bits = room.symbol_bits
        self.whole, coded = flags_of(tiers, len(room.sizes))
        self.plain = room.sizes * ~self.whole
        self.cached = room.sizes * self.whole
        self.coded_sizes = room.sizes * coded
        self.arrays: list[Array] = []
        self.widths: list[Ints] = []
        # What a requester lacks, in symbols: if it is alone, and at the most.
        self._lacked_alone = self._lacked_most = np.zeros(len(room.sizes), np.int64)
        if self.layout is not None:
            self.arrays = [layer.array for layer in self.layout.layers]
            self.widths, cached, plain_start = self.layout.widths(self.coded_sizes)
            lacked = np.zeros_like(cached)
            for array, widths in zip(self.arrays, self.widths, strict=True):
                lacked += (array.pieces - array.stars) * widths
            self._lacked_most = plain_start * (8 // self._bits)
            self._lacked_alone = np.minimum(lacked, self._lacked_most)
            self.plain -= plain_start
            self.cached += cached

    def kept_from(self, older: "Counter") -> Flags:
        """The files of which a user holds the same bytes under both tiers."""
        kept = self.whole & older.whole
        if self.arrays and list(map(_seating, self.arrays)) == list(map(_seating, older.arrays)):
            alike = (self.coded_sizes > 0) & (older.coded_sizes > 0)
            for widths, older_widths in zip(self.widths, older.widths, strict=True):
                alike &= widths == older_widths
            kept |= alike
        return kept

    def count(self, sample: Sample) -> Counts:
        lengths = name_lengths(sample.user_count)
        sums, shared = _tally(sample, lengths, self.plain, self._lacked_alone)
        users, requests, name_bytes, plain, lacked = sums
        overhead = broadcast_overhead(users, requests, name_bytes) * (users > 0)
        if self.layout is None:
            return Counts(overhead, plain, plain)
        for slot, start, stop in shared.tolist():
            lacked[slot] += self._more_lacked(sample, sample.by_file[start:stop])
        coded = sample.message_symbols(self.layout, self.widths, exact=True)
        designed, uncoded = (plain + (symbols * self._bits + 7) // 8 for symbols in (coded, lacked))
        return Counts(overhead, designed, uncoded)

    def _more_lacked(self, sample: Sample, requests: Ints) -> int:
        """What several requesters of a file lack between them, beyond what one does."""
        file = sample.files[requests[0]]
        users = sample.users[requests].tolist()
        lacked = 0
        for array, widths in zip(self.arrays, self.widths, strict=True):
            if width := widths.item(file):
                first_seats = {user % array.seats for user in users}
                lacked += width * (array.pieces - array.common_stars(first_seats))
        return int(min(lacked, self._lacked_most[file]) - self._lacked_alone[file])


def _seating(array: Array) -> object:
    """A value that is equal for two arrays that differ only in whether they round files up."""
    return array.CODE, array.pack(), array.seats_per_user


@kernel
def _tally(sample: Sample, name_bytes: Ints, plain: Ints, lacked: Ints) -> tuple[Ints, Ints]:
    """Sums at [kind, slot], and each coded file that several want as (slot, start, stop).

    The sums are of distinct users, distinct requests, those users' `name_bytes`, and the distinct
    files' `plain` and `lacked`. Start and stop are positions in `by_file`.
    """
    bounds, users, files, by_file, user_count = sample
    sums = np.zeros((5, len(bounds) - 1), np.int64)
    shared = np.empty((len(files), 3), np.int64)
    last_seen = np.zeros(user_count, np.int64)  # One more than a position.
    shared_count = 0
    for slot in range(len(bounds) - 1):
        start = bounds[slot]
        while start < bounds[slot + 1]:
            file = files[by_file[start]]
            stop = start
            requesters = 0
            while stop < bounds[slot + 1] and files[by_file[stop]] == file:
                user = users[by_file[stop]]
                if last_seen[user] <= bounds[slot]:
                    sums[0, slot] += 1
                    sums[2, slot] += name_bytes[user]
                requesters += last_seen[user] <= start
                stop += 1
                last_seen[user] = stop
            sums[1, slot] += requesters
            sums[3, slot] += plain[file]
            sums[4, slot] += lacked[file]
            if requesters > 1 and lacked[file]:
                row = shared[shared_count]
                row[0] = slot
                row[1] = start
                row[2] = stop
                shared_count = shared_count + 1
            start = stop
    return sums, shared[:shared_count]
