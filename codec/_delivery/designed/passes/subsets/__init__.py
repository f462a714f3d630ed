"""Passes over a `subsets` array. A block is the messages whose last place is in some range."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from ....._placement.designed.arrays.subsets import Places, Subsets
from ....._types import Ints
from ..protocol import Inbox, Walk
from ..singles import Singles
from ..staging import Group
from .numbering import Messages, piece_table, starts_for
from .runs import add_group


class SubsetsWalk(Walk):
    """A walk whose places are the seats in order of load, as in the payload.

    Args:
        seat_at: by place, the seat's number in the array.
        lengths: by place, the length of the messages that have it as their last.
    """

    def __init__(self, array: Subsets, seat_at: Ints, lengths: Ints, place_of_seat: Ints) -> None:
        self._array = array
        self._seat_at = seat_at
        self._places = Places.of(array, seat_at, lengths)
        self.pieces = array.pieces
        self.place_of_seat = place_of_seat

    @classmethod
    def of(cls, array: Subsets, loads: Ints) -> "SubsetsWalk":
        seat_at = np.argsort(loads, kind="stable")
        return cls(array, seat_at, loads[seat_at], np.argsort(seat_at))

    @cached_property
    def _messages(self) -> Messages:
        return Messages.of(self._array, self._seat_at, self._places)

    def blocks(self, group: Group, count: int) -> list[range]:
        places = len(self._seat_at)
        if count == 1:
            return [range(places)]
        sums = np.cumsum(self._messages.count_with(group.places))
        inner_ends = sums.searchsorted(np.arange(1, count) * sums[-1] / count)
        ends = sorted({0, *inner_ends.tolist(), places})
        return [range(*pair) for pair in pairwise(ends)]

    def add(self, group: Group, payload: int, block: range) -> None:
        add_group(self._messages, group, payload, block)

    def inbox_of(self, seat: int, length: int) -> Inbox:
        array = self._array
        place = int(self.place_of_seat[seat])
        others = np.delete(self._seat_at, place)
        places = self.place_of_seat - (self.place_of_seat > place)
        known: Walk = Singles(places, length)
        if array.copies > 1:
            smaller = Subsets(array.seats - 1, array.copies - 1)
            lengths = np.full(len(others), length)
            known = SubsetsWalk(smaller, others - (others > seat), lengths, places)
        return Inbox(starts_for(array, self._places, place), piece_table(array, others), known)
