"""What it takes to bring the caches from one placement to another."""

from __future__ import annotations  # So that the formula does not wait for numba to load.

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._types import Ints

if TYPE_CHECKING:
    from .._placement.designed.designer import Designer
    from .._placement.designed.tiers import Tiers


class Refill(NamedTuple):
    """The bytes of each file that one user holds before and after a change, and that it fetches."""

    before: Ints
    after: Ints
    fetched: Ints

    @classmethod
    def between(cls, designer: Designer, old: Tiers, new: Tiers) -> Refill:
        before = designer.cached_bytes(old)
        fetched = designer.cached_bytes(new, beyond=old)
        return cls(before, designer.cached_bytes(new), fetched)

    def shared_bytes(self, sizes: Ints, users: int) -> Ints:
        """Each file's shared placement: what the change takes on a link that all users hear.

        A file goes once to all, or each user gets what it lacks if that is less. A user that held
        the whole file lacks nothing, since it can cut its section out of that.
        """
        return np.asarray(np.minimum(sizes, users * self.fetched) * (self.before < sizes))
