"""What the passes over every family of arrays share: their interface and their sources."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._kernels.intrinsics import load_pair, load_word, peek, poke, store_pair, store_word
from ..._kernels.jit import lean_kernel
from ..._kernels.pieces import Slices, copy_bytes, start_of, xor_runs
from ..._kernels.xor import address_of
from ..._system.resources import run_ranges
from ..._types import Ints, Symbols, bounds_of

# --------------------------------------------------------------------------------------------------
# Making one source of each seat's slices.
#
# A seat with one slice is read where that lies. Several slices are first copied side by side, in
# the order of the file. That reads each file once and in order, and leaves one XOR for each
# message.

# The sources of a group stay in the CPU's last cache.
_GROUP_BYTES = 8 << 20
_PIECES_AT_A_TIME = 512
_WORD = 8


class Group(NamedTuple):
    """Some busy seats. Piece r of seat i is lengths[i] bytes, at addresses[i] + r * strides[i]."""

    places: Ints  # Rising.
    addresses: Ints
    strides: Ints
    lengths: Ints


def groups_of(slices: Slices, place_of_seat: Ints, pieces: int) -> Iterator[Group]:
    """The seats that have slices, a few at a time. A group's addresses hold until the next."""
    seats = np.flatnonzero((np.diff(slices.bounds) > 0) & (place_of_seat >= 0))
    if not len(seats):
        return
    seats = seats[np.argsort(place_of_seat[seats])]
    firsts = slices.bounds[seats]
    lasts = slices.bounds[seats + 1] - 1
    lengths = slices.at[lasts] + slices.length[lasts]
    addresses, strides, limits = (field[firsts] for field in slices.strips)
    is_staged = (firsts < lasts) | (addresses + (pieces - 1) * strides > limits)
    # Staging copies whole words, so the last may end beyond a piece.
    word_slices = bounds_of((slices.length > 2).astype(np.int64))
    has_words = word_slices[lasts + 1] > word_slices[firsts]
    strides[is_staged] = (lengths + has_words * (_WORD - 1))[is_staged]

    sizes = pieces * strides
    group_of_seat = bounds_of(sizes)[:-1] // _GROUP_BYTES
    members_by_group = np.split(np.arange(len(seats)), np.flatnonzero(np.diff(group_of_seat)) + 1)
    staged_by_group = [members[is_staged[members]] for members in members_by_group]
    stage = np.empty(max(sizes[staged].sum() for staged in staged_by_group), np.uint8)
    for members, staged in zip(members_by_group, staged_by_group, strict=True):
        if len(staged):
            addresses[staged] = address_of(stage) + bounds_of(sizes[staged])[:-1]
            copy = partial(
                _stage, slices, seats[staged], addresses[staged], strides[staged], pieces
            )
            run_ranges(copy, pieces, 2 * int(sizes[staged].sum()))
        places = place_of_seat[seats[members]]
        yield Group(places, addresses[members], strides[members], lengths[members])


@lean_kernel
def _stage(
    slices: Slices, seats: Ints, addresses: Ints, pitches: Ints, pieces: int, start: int, stop: int
) -> None:
    """Copy the pieces from `start` to `stop` of some seats' slices to their `addresses`.

    A word that ends beyond its slice is overwritten by the next slice.
    """
    strips = slices.strips
    for i in range(len(seats)):
        pitch = pitches[i]
        for low in range(start, stop, _PIECES_AT_A_TIME):
            high = min(low + _PIECES_AT_A_TIME, stop)
            for s in range(slices.bounds[seats[i]], slices.bounds[seats[i] + 1]):
                length = slices.length[s]
                stride = strips.stride[s]
                source = strips.first[s] + low * stride
                target = addresses[i] + low * pitch + slices.at[s]
                # Nothing beyond the last piece may be read.
                room = start_of(strips, s, pieces - 1) - _WORD - source
                quick = min(high - low, max(0, room // stride))
                if length == 1:
                    for k in range(quick):
                        poke(target + k * pitch, peek(source + k * stride))
                elif length == 2:
                    for k in range(quick):
                        store_pair(target + k * pitch, load_pair(source + k * stride))
                else:
                    for at in range(0, length, _WORD):
                        for k in range(quick):
                            store_word(target + at + k * pitch, load_word(source + at + k * stride))
                for k in range(quick, high - low):
                    copy_bytes(target + k * pitch, start_of(strips, s, low + k), length)


# --------------------------------------------------------------------------------------------------
# What a family of arrays provides, so that it can be coded in passes.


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


# --------------------------------------------------------------------------------------------------
# What a receiver cancels where each message has two seats: one piece of one other seat.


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
