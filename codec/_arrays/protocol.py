"""What every array provides. Its rows are pieces, and its columns are seats.

A seat's *load* is the symbols in one piece of each file that its users want, end to end. A message
is as long as the longest load among its seats.
"""

import copy
from abc import ABC, abstractmethod
from fractions import Fraction
from typing import ClassVar, Self

from .._errors import InputError
from .._kernels.pieces import Cells
from .._types import Ints
from .._wire import Reader


class Arrangement(ABC):
    """The messages for given loads. They are listed in *steps*, any range of which can be had."""

    @abstractmethod
    def steps(self, receiver: int | None) -> tuple[range, int]:
        """The steps of all messages, or of one seat's; and about how many cells a step has."""

    @abstractmethod
    def cells(self, receiver: int | None, start: int, stop: int) -> Cells:
        """The messages of some steps.

        For a receiver, its own cell comes first in each, and the others give in place of a piece
        its rank among the receiver's stars.
        """


class Array(ABC):
    """A placement delivery array, which lists its stars and its messages on demand.

    It has `seats` columns and `pieces` rows. Each column has `stars` pieces that its seat caches,
    and each other cell belongs to one of the `messages`.
    """

    CODE: ClassVar[int]  # Its number in a manifest.

    name: str
    seats: int
    pieces: int
    stars: int  # In each column.
    messages: int
    seats_per_user = 1
    rounds_up = False

    @classmethod
    @abstractmethod
    def read(cls, reader: Reader) -> Self:
        """Parse what `pack` gave. An invalid array raises `InputError`."""

    @abstractmethod
    def pack(self) -> bytes: ...

    @abstractmethod
    def stars_of(self, seat: int, start: int, stop: int) -> Ints:
        """The pieces that a seat caches, rising, from rank `start` up to rank `stop`."""

    @abstractmethod
    def common_stars(self, seats: set[int]) -> int:
        """The number of pieces that every one of `seats` caches."""

    @abstractmethod
    def message_symbols(self, loads: Ints) -> Ints:
        """The length of all messages together, for each row of loads."""

    def rough_message_symbols(self, loads: Ints) -> Ints:
        """`message_symbols` to about 1%, for arrays where that is much quicker."""
        return self.message_symbols(loads)

    @abstractmethod
    def arrange(self, loads: Ints) -> Arrangement: ...

    def doubled(self) -> Self:
        """Return this array with two seats for each user."""
        if 2 * self.stars >= self.pieces:
            raise InputError(f"two seats of {self.name} would cache as much as the whole file")
        other = copy.copy(self)
        other.name = f"{self.name}x2"
        other.seats_per_user = 2
        return other

    def rounded(self) -> Self:
        """Return this array, marked to round up a file that is just short of a multiple of F."""
        other = copy.copy(self)
        other.name = f"{self.name.removesuffix('+')}+"
        other.rounds_up = True
        return other

    @property
    def fraction(self) -> Fraction:
        """The fraction of a coded file that a user caches."""
        return Fraction(self.seats_per_user * self.stars, self.pieces)

    @property
    def gain(self) -> float:
        """The mean number of pieces in a message."""
        return self.seats * (self.pieces - self.stars) / self.messages

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Array) and (self.name, self.pack()) == (other.name, other.pack())

    def __hash__(self) -> int:
        return hash(self.pack())
