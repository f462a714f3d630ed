"""The interface for moving small symbols between a file's order and their places in messages."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..._types import Bytes, Ints


class Moves(NamedTuple):
    """Where the symbols go that a member lacks.

    Of those that exactly the members sets[i] hold, at most lengths[i] go to the places from
    starts[i] on.
    """

    member: int
    sets: Ints
    starts: Ints
    lengths: Ints


class RankedSection(NamedTuple):
    """Where a cache has its symbols of a file, and the keys of the permutation that orders them."""

    address: int
    user_key: np.uint64
    file_key: np.uint64


class Dealer(ABC):
    """Knows who holds each symbol that a member lacks, without a list of the symbols."""

    @abstractmethod
    def deal(self, moves: Moves, file: Bytes, target: int) -> None:
        """XOR a file's symbols onto their places, which count from the address `target`."""

    @abstractmethod
    def deal_held(self, moves: Moves, holder: int, section: RankedSection, target: int) -> None:
        """`deal` from the cache of the member `holder`, which is in each of the sets."""

    @abstractmethod
    def unpack(self, member: int, section: RankedSection, out: Bytes) -> None:
        """Start a member's file with the symbols that it holds."""

    @abstractmethod
    def collect(self, moves: Moves, source: Bytes, out: Bytes) -> None:
        """Finish a member's file with the symbols at their places in `source`."""
