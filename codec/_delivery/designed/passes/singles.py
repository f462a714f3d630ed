"""What a receiver cancels where each message has two seats: one piece of one other seat."""

from ...._kernels.pieces import xor_runs
from ...._types import Ints
from .protocol import Walk
from .staging import Group


class Singles(Walk):
    """A walk in which the seat at place p has one piece, which goes into message p alone."""

    pieces = 1

    def __init__(self, place_of_seat: Ints, length: int) -> None:
        self.place_of_seat = place_of_seat
        self._length = length

    def blocks(self, group: Group, count: int) -> list[range]:
        return [range(len(self.place_of_seat))]

    def add(self, group: Group, payload: int, block: range) -> None:
        xor_runs(payload + group.places * self._length, group.addresses, group.lengths, False)
