"""The free stretches of a store's file."""

import numpy as np

from .._types import Ints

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
