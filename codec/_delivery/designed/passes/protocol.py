"""What a family of arrays provides, so that it can be coded in passes."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from ...._types import Ints, Symbols
from .staging import Group


class Walk(ABC):
    """The way from each seat's pieces to its messages, for some loads.

    Attributes:
        pieces: how many a file has.
        place_of_seat: the walk's own number for each seat, or -1 for one that has no message here.
    """

    pieces: int
    place_of_seat: Ints

    @abstractmethod
    def blocks(self, group: Group, count: int) -> list[range]:
        """Cut a group's work into at most `count` blocks, of which no two share a message."""

    @abstractmethod
    def add(self, group: Group, payload: int, block: range) -> None:
        """XOR a group's pieces onto one block of the messages, which start at `payload`."""


class Inbox(NamedTuple):
    """One seat's messages.

    Copied end to end, they are the payload of the smaller array that `known` walks. That array's
    pieces are the ones that the seat holds, in the order of its cache.
    """

    starts: Ints  # In the payload.
    pieces: Symbols  # The piece that the seat gets from each.
    known: Walk
