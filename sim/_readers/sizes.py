"""The sizes that an input gives for each id, summed up as they come."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from codec import format_size

from .._types import Floats, Ints
from .numbers import UNKNOWN

_NO_SMALLEST = np.iinfo(np.int64).max


class Sizes:
    """The largest, smallest and total size of each id, by its code. Unknown sizes are left out."""

    def __init__(self) -> None:
        self._unsettled: list[tuple[NDArray[Any], Ints]] = []
        self._clear()

    def _clear(self) -> None:
        self._largest, self._smallest, self._known = np.zeros((3, 0), np.int64)
        self._total: Floats = np.zeros(0)

    def add(self, codes: NDArray[Any], sizes: Ints) -> None:
        self._unsettled.append((codes, sizes))

    def settle(self, ids: int) -> None:
        """Fold in what was added, which saves keeping a size for each row."""
        if self._unsettled or len(self._largest):
            self._grow(ids)
        if self._unsettled:
            codes, sizes = (np.concatenate(arrays) for arrays in zip(*self._unsettled, strict=True))
            if len(sizes) and sizes.min() == UNKNOWN:
                is_known = sizes != UNKNOWN
                codes = codes[is_known]
                sizes = sizes[is_known]
            smallest = np.where(sizes > 0, sizes, _NO_SMALLEST)
            self._fold(codes, sizes, smallest, sizes.astype(np.float64))
            self._known += np.bincount(codes, minlength=ids)
            self._unsettled = []

    def regroup(self, new_codes: Ints, ids: int) -> None:
        """Renumber the ids by `new_codes`. Several codes may become one, and -1 drops a code."""
        if len(self._largest):
            used = new_codes >= 0
            before = self._largest[used], self._smallest[used], self._total[used]
            known = self._known[used]
            self._clear()
            self._grow(ids)
            self._fold(new_codes[used], *before)
            np.add.at(self._known, new_codes[used], known)

    def _grow(self, ids: int) -> None:
        more = 0, ids - len(self._largest)
        self._largest = np.pad(self._largest, more)
        self._known = np.pad(self._known, more)
        self._total = np.pad(self._total, more)
        self._smallest = np.pad(self._smallest, more, constant_values=_NO_SMALLEST)

    def _fold(self, codes: Ints, largest: Ints, smallest: Ints, total: Floats) -> None:
        np.maximum.at(self._largest, codes, largest)
        np.minimum.at(self._smallest, codes, smallest)
        np.add.at(self._total, codes, total)

    def largest(self, is_trace: bool) -> tuple[Ints | None, tuple[str, ...]]:
        """Each id's largest size, or None if none is known, and notes on what that assumes."""
        if not self._largest.any():
            return None, ()
        files = len(self._largest)
        notes = []
        if varying := np.count_nonzero(self._smallest < self._largest):
            notes.append(
                f"the size varies for {varying:,} of {files:,} files; each has its largest"
            )
            if is_trace:
                factor = self._known @ self._largest.astype(np.float64) / self._total.sum()
                notes[0] += (
                    f", which makes the traffic {factor:.2f} times as heavy as it was logged"
                )
        if empty := np.count_nonzero(self._known) - np.count_nonzero(self._largest):
            notes.append(
                f"no size above 0 is given for {empty:,} of {files:,} files; they are empty"
            )
        return self._or_unknown(self._largest), tuple(notes)

    def means(self) -> Ints | None:
        """Each id's mean size, to the nearest byte, or None if none is known."""
        if not self._largest.any():
            return None
        means = np.round(self._total / np.maximum(self._known, 1))
        return self._or_unknown(np.minimum(means, 2.0**62).astype(np.int64))

    def _or_unknown(self, sizes: Ints) -> Ints:
        return np.where(self._known > 0, sizes, UNKNOWN)


def with_stand_ins(sizes: Ints) -> tuple[Ints, list[str]]:
    """`sizes` with the median of the others for each unknown one, and a note on that."""
    if not (unknown := np.count_nonzero(sizes == UNKNOWN)):
        return sizes, []
    median = int(np.median(sizes[sizes != UNKNOWN]))
    note = (
        f"no size is given for {unknown:,} of {len(sizes):,} files; each counts as "
        f"{format_size(median)}, the median of the others"
    )
    return np.where(sizes == UNKNOWN, median, sizes), [note]
