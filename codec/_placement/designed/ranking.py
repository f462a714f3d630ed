"""A library in order of popularity, summed up so that its size does not slow a search."""

import numpy as np

from ..._types import Floats, Ints
from .crowd import Crowd

# So many of the most popular files stand alone, and the rest form as many groups.
_ALONE = 2048


class Ranking:
    """The files that are not empty, most popular first, and sums over groups of them.

    `files`, `sizes` and `popularity` are by file. The other arrays are by group.
    """

    def __init__(self, sizes: Ints, popularity: Floats, crowd: Crowd) -> None:
        order = np.argsort(-popularity, kind="stable")
        self.files = order[sizes[order] > 0]
        self.crowd = crowd
        self.sizes = sizes[self.files]
        self.popularity = popularity[self.files]
        self.unequal = bool(np.ptp(self.sizes))
        count = len(self.files)
        starts = np.arange(count)
        if count > 2 * _ALONE:
            later = np.linspace(_ALONE, count, _ALONE, endpoint=False).astype(np.int64)
            starts = np.append(starts[:_ALONE], later)
        self.group_of = np.zeros(len(sizes), np.int64)
        self.group_of[self.files] = starts.searchsorted(np.arange(count), "right") - 1
        self.typical_size = self.sizes[starts]
        self.bytes = np.add.reduceat(self.sizes, starts)
        self.mass = np.add.reduceat(self.popularity, starts)
        self.wanted_bytes = np.add.reduceat(self.popularity * self.sizes, starts)
        asked = crowd.chance_asked(self.popularity)
        self.asked_bytes = np.add.reduceat(asked * self.sizes, starts)
