"""Passes over a `subsets` array. A block is the messages whose last place is in some range."""

import math
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from ..._arrays.subsets import Places, Subsets, advance, choose, translate, unrank, with_seat
from ..._kernels.intrinsics import load_pair, peek, poke, prefetch, store_pair, xor
from ..._kernels.jit import inlined, lean_kernel
from ..._kernels.pieces import xor_bytes
from ..._types import Ints, Symbols
from .staging import Group, Inbox, Singles, Walk

# --------------------------------------------------------------------------------------------------
# Which piece goes into which message of a `subsets` array.
#
# A message is numbered by its places, which are the seats in order of load. A piece is numbered by
# its seats. One table takes each set of places to its piece, so that nothing is sorted again.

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


# --------------------------------------------------------------------------------------------------
# XORing a group of seats' pieces onto their messages, in long runs.
#
# Fix a seat's place and the places above it in a message, and let the places below it go through
# all of their sets. Those messages follow each other in the payload, and so do their pieces in the
# table. That is a *run*.
#
# Where the seat is a message's lowest, a run would be one message. So the next place rises instead,
# and the messages lie further apart with each step. All of a group's seats do that together, since
# their messages are neighbours.

# So many XORs wait in a ring while the CPU fetches their bytes. It is a power of two.
_WAITING = 32
_TARGET, _SOURCE, _LENGTH, _TURN = range(4)


def add_group(messages: Messages, group: Group, payload: int, block: range) -> None:
    """XOR a group's pieces onto the messages whose last place is in `block`."""
    work = np.empty(len(messages.binomials) - 2, np.int64)
    ring = np.zeros((4, _WAITING), np.int64)
    _add_group(messages, group, payload, block.start, block.stop, work, ring)


@lean_kernel
def _add_run(
    pieces: Symbols,
    source: int,
    stride: int,
    length: int,
    targets: tuple[int, int, int],
    ring: Ints,
) -> None:
    """XOR some pieces, of `length` bytes and `stride` apart from `source` on, onto messages.

    `targets` has the first message, the step to the second, and how much each step then grows.
    """
    target, step, growth = targets
    if length == 1:
        for i in range(len(pieces)):
            poke(target, peek(target) ^ peek(source + pieces[i] * stride))
            target += step
            step += growth
    elif length == 2:
        for i in range(len(pieces)):
            store_pair(target, xor(load_pair(target), load_pair(source + pieces[i] * stride)))
            target += step
            step += growth
    else:
        turn = ring[_TURN, 0]
        for i in range(len(pieces)):
            piece = source + pieces[i] * stride
            prefetch(piece)
            prefetch(piece + length - 1)
            prefetch(target)
            prefetch(target + length - 1)
            slot = (turn + i) & (_WAITING - 1)
            xor_bytes(ring[_TARGET, slot], ring[_SOURCE, slot], ring[_LENGTH, slot])
            ring[_TARGET, slot] = target
            ring[_SOURCE, slot] = piece
            ring[_LENGTH, slot] = length
            target += step
            step += growth
        ring[_TURN, 0] = turn + len(pieces)


@inlined
def _first_with(binomials: Ints, uppers: Ints, skipped: int, below: int) -> tuple[Any, Any]:
    """Where a run starts: its first message's number among those of its last place, and its set's.

    Its upper places are `uppers` plus `skipped`. A message has `below` places under those.
    """
    message = 0
    piece_set = 0
    for i in range(len(uppers)):
        place = uppers[i] + skipped
        piece_set += choose(binomials, place, below + i)
        if i + 1 < len(uppers):
            message += choose(binomials, place, below + i + 1)
    return message, piece_set


@lean_kernel
def _add_group(
    messages: Messages, group: Group, payload: int, low: int, high: int, work: Ints, ring: Ints
) -> None:
    binomials, lengths, starts, table, is_in_order = messages
    places, sources, strides, own_lengths = group
    copies = len(work)

    # The messages in which a seat has `below` places under its own, and `above` over it.
    for seat in range(len(places)):
        place = places[seat]
        for above in range(max(0, copies - place), min(max(copies, 2), high - place)):
            below = copies - above
            uppers = work[:above]
            first = sets_among(binomials, low - place - 1, above)
            unrank(binomials, first, uppers)
            for _ in range(first, sets_among(binomials, high - place - 1, above)):
                message, piece_set = _first_with(binomials, uppers, place + 1, below + 1)
                last = place
                if above:
                    last += uppers[above - 1] + 1
                    message += choose(binomials, place, below + 1)
                pitch = lengths[last]
                count = choose(binomials, place, below)
                length = own_lengths[seat]
                if is_in_order and pitch == length == strides[seat]:  # The run is one long piece.
                    length *= count
                    count = 1
                targets = payload + starts[last] + message * pitch, pitch, 0
                pieces = table[piece_set : piece_set + count]
                _add_run(pieces, sources[seat], strides[seat], length, targets, ring)
                advance(uppers)

    # The messages in which a seat is the lowest. With one copy, the loop above has done those.
    uppers = work[1:]
    skipped = places[0] + 2
    first = sets_among(binomials, low - skipped, copies - 1)
    unrank(binomials, first, uppers)
    for _ in range(first, sets_among(binomials, high - skipped, copies - 1) * (copies > 1)):
        message, piece_set = _first_with(binomials, uppers, skipped, 2)
        third = uppers[0] + skipped
        last = uppers[-1] + skipped
        pitch = lengths[last]
        for seat in range(len(places)):
            second = places[seat] + 1
            if second >= third:
                break
            number = message + choose(binomials, second, 2) + places[seat]
            targets = payload + starts[last] + number * pitch, second * pitch, pitch
            pieces = table[piece_set + second : piece_set + third]
            _add_run(pieces, sources[seat], strides[seat], own_lengths[seat], targets, ring)
        advance(uppers)

    for slot in range(_WAITING):
        xor_bytes(ring[_TARGET, slot], ring[_SOURCE, slot], ring[_LENGTH, slot])


# --------------------------------------------------------------------------------------------------
# Passes over a `subsets` array. A block is the messages whose last place is in some range.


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
