"""What a delivery plans: which symbols each message XORs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Ints, Symbols, bounds_of
from .demand import Demand


@dataclass(frozen=True, eq=False)
class Schedule:
    """Messages, each the XOR of some pieces that are zero-padded to the longest.

    Message m fills symbols message_bounds[m]:message_bounds[m + 1] of the payload, and consists
    of pieces piece_bounds[m]:piece_bounds[m + 1]. Piece p is the piece_count[p] symbols that are
    listed from symbols[piece_first[p]], of the file in item piece_item[p].
    """

    message_bounds: Ints
    piece_bounds: Ints
    piece_item: Ints
    piece_first: Ints
    piece_count: Ints
    symbols: Symbols

    @property
    def payload_symbols(self) -> int:
        return int(self.message_bounds[-1])

    @cached_property
    def piece_message(self) -> Ints:
        return np.repeat(np.arange(len(self.piece_bounds) - 1), np.diff(self.piece_bounds))

    def pieces_for(self, demand: Demand, member: int) -> Ints:
        """The pieces that a member recovers. It holds the other pieces of their messages."""
        return self._by_item.find(demand.member_item[member])

    @cached_property
    def _by_item(self) -> "Lookup":
        return Lookup(self.piece_item)

    def pieces_in(self, messages: Ints) -> tuple[Ints, Ints]:
        """The pieces of some messages, and for each the position of its message in the list."""
        sizes = self.piece_bounds[messages + 1] - self.piece_bounds[messages]
        which = np.repeat(np.arange(len(messages)), sizes)
        shifts = self.piece_bounds[messages] - bounds_of(sizes)[:-1]
        return np.arange(len(which)) + shifts[which], which

    def carriers(self, messages: Ints) -> tuple[Ints, Ints]:
        """(bounds, sent): message messages[i] is the XOR of sent[bounds[i]:bounds[i + 1]]."""
        return np.arange(len(messages) + 1), messages

    def packed(self) -> bytes:
        """The bytes from which a receiver learns the schedule; none if it can work it out."""
        return b""


class Lookup:
    """Finds the positions of a label in an array. Many receivers can share one."""

    def __init__(self, labels: Ints) -> None:
        narrow = labels.astype(np.uint16)  # Labels count users at most, and this sorts by radix.
        self._order = np.argsort(narrow, kind="stable")
        self._labels = labels[self._order]

    def find(self, label: int) -> Ints:
        return self._order[
            self._labels.searchsorted(label) : self._labels.searchsorted(label, "right")
        ]
