"""How many files each user has wanted in recent slots: the load that a design must suit."""

import math
from collections import deque

import numpy as np

from .._types import Ints
from ..limits import MAX_USERS

FEWEST_SLOTS = 16
_MOST_SLOTS = 128
_MOST_CELLS = 1 << 20
# Spare seats cost little, and a new design costs every section. So a full house plans for this many
# times its users. Those who come in the first few slots show no growth, and get fewer spare seats.
_GROWTH = 2
_FIRST_GROWTH = 1.2
_FIRST_SLOTS = 4


class Activity:
    """The requests of the recent slots.

    Attributes:
        users: how many users to plan for.
        seen: one more than the highest number of a user that has made a request.
    """

    def __init__(self, users: int) -> None:
        self.users = users
        self.seen = 0
        self._slots = deque[tuple[Ints, Ints]](maxlen=_MOST_SLOTS)
        self._added = 0

    def __len__(self) -> int:
        return len(self._slots)

    def admit(self, users: int) -> None:
        """Note that there are at least so many users."""
        self.seen = max(self.seen, users)
        if users > self.users:
            growth = _FIRST_GROWTH if self._added < _FIRST_SLOTS else _GROWTH
            self.users = min(math.ceil(growth * users), MAX_USERS)

    def add(self, files: Ints, users: Ints) -> None:
        self._slots.append((files, users))
        self._added += 1

    def table(self) -> Ints:
        """How many distinct files each user wanted, indexed [slot, user]."""
        kept = min(max(1, self._added // 2), max(2, _MOST_CELLS // self.users))
        recent = list(self._slots)[-kept:]
        table = np.zeros((len(recent), self.users), np.int64)
        for row, (files, users) in zip(table, recent, strict=True):
            distinct = np.unique(files * self.users + users)
            row[:] = np.bincount(distinct % self.users, minlength=self.users)
        if len(table) and (len(table) < FEWEST_SLOTS or self.seen < self.users):
            # These show how many users ask at once, but not which ones will. The first users take
            # the first seats, and a design for those alone would suit the later ones badly.
            repeated = np.tile(table, (math.ceil(FEWEST_SLOTS / len(table)), 1))
            return np.random.default_rng(0).permuted(repeated, axis=1)
        return table
