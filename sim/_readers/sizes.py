"""The sizes that an input gives for each id, summed up as they come."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._types import Floats, Ints

_UNKNOWN = np.iinfo(np.int64).max


class Sizes:
    """The largest, smallest and total size of each id, by its code. A size of 0 is unknown."""

    def __init__(self) -> None:
        self._unsettled: list[tuple[NDArray[Any], Ints]] = []
        self._clear()

    def _clear(self) -> None:
        self._largest, self._smallest = np.zeros((2, 0), np.int64)
        self._total: Floats = np.zeros(0)

    def add(self, codes: NDArray[Any], sizes: Ints) -> None:
        self._unsettled.append((codes, sizes))

    def settle(self, ids: int) -> None:
        """Fold in what was added, which saves keeping a size for each row."""
        if self._unsettled or len(self._largest):
            self._grow(ids)
        if self._unsettled:
            codes, sizes = (np.concatenate(arrays) for arrays in zip(*self._unsettled, strict=True))
            self._fold(codes, sizes, np.where(sizes > 0, sizes, _UNKNOWN), sizes.astype(np.float64))
            self._unsettled = []

    def regroup(self, new_codes: Ints, ids: int) -> None:
        """Renumber the ids by `new_codes`. Several codes may become one, and -1 drops a code."""
        if len(self._largest):
            used = new_codes >= 0
            before = self._largest[used], self._smallest[used], self._total[used]
            self._clear()
            self._grow(ids)
            self._fold(new_codes[used], *before)

    def _grow(self, ids: int) -> None:
        more = 0, ids - len(self._largest)
        self._largest = np.pad(self._largest, more)
        self._total = np.pad(self._total, more)
        self._smallest = np.pad(self._smallest, more, constant_values=_UNKNOWN)

    def _fold(self, codes: Ints, largest: Ints, smallest: Ints, total: Floats) -> None:
        np.maximum.at(self._largest, codes, largest)
        np.minimum.at(self._smallest, codes, smallest)
        np.add.at(self._total, codes, total)

    def largest(self, requests: Floats | None = None) -> tuple[Ints | None, tuple[str, ...]]:
        """Each id's largest size, or None if none is known, and notes on what that assumes."""
        if not self._largest.any():
            return None, ()
        files = len(self._largest)
        notes = []
        if varying := np.count_nonzero(self._smallest < self._largest):
            notes.append(
                f"the size varies for {varying:,} of {files:,} files; each has its largest"
            )
            if requests is not None:
                factor = requests @ self._largest / self._total.sum()
                notes[0] += (
                    f", which makes the traffic {factor:.2f} times as heavy as it was logged"
                )
        if unknown := files - np.count_nonzero(self._largest):
            notes.append(
                f"no size above 0 is given for {unknown:,} of {files:,} files; they are empty"
            )
        return self._largest, tuple(notes)

    def means(self, requests: Floats) -> Ints | None:
        """Each id's mean size over its requests, to the nearest byte, or None if none is known."""
        if not self._largest.any():
            return None
        return np.minimum(np.round(self._total / requests), 2.0**62).astype(np.int64)
