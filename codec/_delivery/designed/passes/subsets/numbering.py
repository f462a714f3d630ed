"""Which piece goes into which message of a `subsets` array.

A message is numbered by its places, which are the seats in order of load. A piece is numbered by
its seats. One table takes each set of places to its piece, so that nothing is sorted again.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from ....._kernels.jit import inlined, lean_kernel
from ....._placement.designed.arrays.subsets import (
    Places,
    Subsets,
    advance,
    choose,
    translate,
    unrank,
    with_seat,
)
from ....._types import Ints, Symbols

_u64 = np.uint64


class Messages(NamedTuple):
    """The messages of an array, for some loads."""

    binomials: Ints
    lengths: Ints  # By place: of the messages that have it as their last.
    starts: Ints  # By place: where those start.
    pieces: Symbols  # By the number of a set of places: the piece that those seats hold.
    is_in_order: bool  # Whether each seat's place is its own number.

    @classmethod
    def of(cls, array: Subsets, seat_at: Ints, places: Places) -> Self:
        is_in_order = bool((seat_at[:-1] < seat_at[1:]).all())
        table = piece_table(array, seat_at)
        return cls(array.binomials, places.lengths, places.starts, table, is_in_order)

    def count_with(self, places: Ints) -> Ints:
        """By last place, how many times any of the rising `places` occurs in a message."""
        copies = len(self.binomials) - 2
        lasts = np.arange(len(self.lengths))
        column = np.maximum(0, lasts - copies + 1)
        counts = places.searchsorted(lasts) * self.binomials[copies - 1, column]
        counts[places] += self.binomials[copies, column[places]]
        return np.asarray(counts)


def piece_table(array: Subsets, seat_at: Ints) -> Symbols:
    """For each set of places in turn, the piece that their seats hold."""
    copies = array.copies
    table = np.empty(math.comb(len(seat_at), copies), np.uint32)
    # Row k has what each place's seat adds to a set's number, if k of the others lie below it.
    ranks = np.arange(1, copies + 1)[:, None]
    columns = np.clip(seat_at - ranks + 1, 0, array.binomials.shape[1] - 1)
    terms = array.binomials[ranks, columns].astype(np.uint32)
    work = np.empty((2, copies), np.int64)
    _number_pieces(array.binomials, seat_at.astype(np.uint32), terms, work, table)
    return table


def starts_for(array: Subsets, places: Places, place: int) -> Ints:
    """Where each message of one place starts, in the order of the sets of the other places."""
    if array.copies == 1:
        others = np.delete(np.arange(array.seats), place)
        lasts = np.maximum(others, place)
        return np.asarray(places.starts[lasts] + np.minimum(others, place) * places.lengths[lasts])
    starts = np.empty(array.pieces - array.stars, np.int64)
    _locate(array.binomials, places, place, np.empty((2, array.copies + 1), np.int64), starts)
    return starts


@inlined
def sets_among(binomials: Ints, count: int, size: int) -> Any:
    """How many sets of `size` there are among `count` things, where that may be too few."""
    return choose(binomials, count, size) if count >= size else 0


@lean_kernel
def _number_pieces(
    binomials: Ints, seat_at: Symbols, terms: Symbols, work: Ints, table: Symbols
) -> None:
    """Fill the table a run at a time: the sets that differ only in their lowest place."""
    uppers = work[0, 1:]
    seats = work[1, 1:]
    lowest = terms[0]
    unrank(binomials, 0, uppers)
    done = 0
    while done < len(table):
        run = table[done : done + uppers[0]] if len(uppers) else table
        translate(uppers, seat_at, seats)
        above_lowest = 0
        for i in range(len(seats)):
            above_lowest += sets_among(binomials, seats[i], i + 2)
        for place in range(len(run)):
            run[place] = lowest[place] + np.uint32(above_lowest)
        # For each seat that it passes, the lowest place's seat moves up in the set, and that down.
        for i in range(len(seats)):
            passed = np.uint32(seats[i])
            moved = choose(binomials, seats[i], i + 1) - sets_among(binomials, seats[i], i + 2)
            before = terms[i]
            after = terms[i + 1]
            for place in range(len(run)):
                change = np.uint32(np.uint32(moved) + after[place] - before[place])
                run[place] += change * np.uint32(seat_at[place] > passed)
        done += len(run)
        advance(uppers)


@lean_kernel
def _locate(binomials: Ints, places: Places, place: int, work: Ints, starts: Ints) -> None:
    others = work[0, 1:]
    members = work[1]
    unrank(binomials, 0, others)
    done = 0
    while done < len(starts):
        is_lowest = with_seat(others, place, members) == 0
        number = 0
        for i in range(len(others)):
            number += choose(binomials, members[i], i + 1)
        length = places.lengths[members[-1]]
        start = places.starts[members[-1]] + number * length
        # The first of the others rises until it meets the next member.
        count = (others[1] if is_lowest else min(others[1], place)) - others[0]
        step = length * (members[1] if is_lowest else 1)
        for i in range(_u64(count)):
            starts[_u64(done) + i] = start
            start += step
            step += length * is_lowest
        done += count
        others[0] += count - 1
        advance(others)
