"""Coding a `subsets` layer of short pieces, so that every file is read in order.

Call a message's lowest seat a, its next b, and the rest its *upper* seats. As a rises, so does the
piece of each seat but a's own, which rises with b. A *tile* is the messages of some upper seats, a
few b, and every a. It is gone through once along a, and once along b.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.intrinsics import prefetch
from ..._kernels.jit import inlined, lean_kernel
from ..._kernels.moves import copy_bytes, xor_bytes
from ..._kernels.pieces import PIECE_COST, Slices, Strips, start_of
from ..._kernels.xor import address_in, address_of
from ..._placement.designed.arrays import subsets
from ..._placement.designed.arrays.subsets import ByLoad, Places, Subsets, choose
from ..._system.threads import run_each, threads_for
from ..._types import Bytes, Ints
from .loads import Loads
from .rows import Rows

_TILE_SEATS = 32
_LONGEST_MESSAGE = 256
# With fewer seats for each in a message, the runs along a are too short to pay.
_SEATS_PER_MEMBER = 6
# Tiles go through the empty messages too.
_LEAST_SENT = 0.25
_TASKS_PER_THREAD = 4
# A receiver's messages lie far apart.
_SCATTERED_COST = 4 * PIECE_COST


class _Work(NamedTuple):
    """One thread's working space."""

    uppers: Ints  # The upper seats, numbered from the first that can be one.
    members: Ints  # A message's seats, with 0 for a.
    others: Ints  # The places of all but a, rising.
    pieces: Ints  # By member.
    offsets: Ints  # By how many of the others lie below a: what they add to the message's number.
    messages: Ints  # [b, a]: addresses.
    row: Bytes  # Room for the messages of every a. An encoder leaves it zero.

    @classmethod
    def allocate(cls, array: Subsets, longest: int) -> "_Work":
        numbers = (np.zeros(array.copies + more, np.int64) for more in (-1, 1, 0, 1, 1))
        uppers, members, others, pieces, offsets = numbers
        messages = np.empty((_TILE_SEATS, array.seats), np.int64)
        row = np.zeros(longest * array.seats, np.uint8)
        return cls(uppers, members, others, pieces, offsets, messages, row)


class Tiles(Rows):
    @staticmethod
    def suit(loads: Loads) -> bool:
        array = loads.layer.array
        if not isinstance(array, Subsets) or loads.layer.symbol_bits == 1:
            return False
        idle_share = np.mean(loads.by_seat == 0)
        return bool(
            array.copies > 1
            and array.seats >= _SEATS_PER_MEMBER * (array.copies + 1)
            and loads.by_seat.max() <= _LONGEST_MESSAGE
            and 1 - idle_share ** (array.copies + 1) >= _LEAST_SENT
        )

    def __init__(self, loads: Loads) -> None:
        super().__init__(loads)
        array = loads.layer.array
        arrangement = self._arrangement
        assert isinstance(array, Subsets) and isinstance(arrangement, ByLoad)
        self._array = array
        self._places = arrangement.places
        # Those of the seats from 2 on; for a receiver, those of the other seats but the first.
        self._upper_sets = math.comb(array.seats - 2, array.copies - 1)

    def encode(self, slices: Slices, payload: Bytes, start: int, stop: int) -> None:
        arguments = self._array.binomials, self._places, slices, address_of(payload) + start
        self._share_out(partial(_encode, *arguments), self._array.messages * PIECE_COST)

    def decode(self, entry: int, slices: Slices, payload: int, file: Strips) -> None:
        loads = self._loads
        array = self._array
        seat, at, length = (int(of[entry]) for of in (loads.seats, loads.at, loads.length))
        other_places = self._places._replace(of_seat=np.delete(self._places.of_seat, seat))
        receiver = _Receiver(seat, int(self._places.of_seat[seat]), file, length)
        arguments = array.binomials, other_places, slices, payload + at, receiver
        self._share_out(
            partial(_decode, *arguments), (array.pieces - array.stars) * _SCATTERED_COST
        )

    def _share_out(self, code: Callable[[_Work, int, int], None], cost_for_each_seat: int) -> None:
        cost = cost_for_each_seat * (self._array.copies + 1)
        batch = -(-self._upper_sets // (_TASKS_PER_THREAD * threads_for(cost)))

        def run(first: int) -> None:
            work = _Work.allocate(self._array, int(self._places.lengths[-1]))
            code(work, first, min(first + batch, self._upper_sets))

        run_each(run, range(0, self._upper_sets, batch)[::-1], cost)  # The longest first.


class _Receiver(NamedTuple):
    seat: int
    place: int
    file: Strips
    length: int  # Of its pieces.


@inlined
def _locate(
    binomials: Ints, places: Places, others: Ints, offsets: Ints, payload: int, out: Ints
) -> Any:
    """Set out[a] to the address of the message of seat a and the rising places `others`.

    Gives their length if they are equally long and follow each other, and else 0.
    """
    top = len(others) - 1
    offsets[0] = 0
    for i in range(top):
        offsets[0] += choose(binomials, max(others[i], i + 1), i + 2)
    for i in range(top):
        moved_up = choose(binomials, max(others[i], i + 1), i + 2)
        offsets[i + 1] = offsets[i] - moved_up + choose(binomials, others[i], i + 1)
    offsets[top + 1] = offsets[top] + choose(binomials, others[top], top + 1)

    common = places.lengths[others[top]]
    in_a_row = True
    for a in range(len(out)):
        place = places.of_seat[a]
        below = 0
        for other in others:
            below += other < place
        last = place
        number = offsets[below]
        if below <= top:
            last = others[top]
            number = number + choose(binomials, place, below + 1)
        out[a] = payload + places.starts[last] + number * places.lengths[last]
        in_a_row &= places.lengths[last] == common and out[a] == out[0] + a * common
    return common * in_a_row


@inlined
def _clear(places: Places, highest_other: int, messages: Ints, pitch: int, zeros: int) -> None:
    if pitch:
        copy_bytes(messages[0], zeros, pitch * len(messages))
        return
    for a in range(len(messages)):
        copy_bytes(messages[a], zeros, places.lengths[max(places.of_seat[a], highest_other)])


@inlined
def _add_pieces(slices: Slices, seat: int, piece: int, messages: Ints, pitch: int) -> None:
    """XOR a seat's pieces, from `piece` on, onto messages that lie `pitch` apart unless it is 0."""
    strips = slices.strips
    count = len(messages)
    for s in range(slices.bounds[seat], slices.bounds[seat + 1]):
        at = slices.at[s]
        length = slices.length[s]
        stride = strips.stride[s]
        last = strips.last[s]
        first = strips.first[s] + piece * stride
        if length == stride == pitch and first + (count - 1) * stride <= last:
            xor_bytes(messages[0], first, count * length)
        else:
            for i in range(count):
                xor_bytes(messages[i] + at, min(first + i * stride, last), length)


@lean_kernel
def _encode(
    binomials: Ints,
    places: Places,
    slices: Slices,
    payload: int,
    work: _Work,
    start: int,
    stop: int,
) -> None:
    """Encode the messages of the sets of upper seats from `start` to `stop`.

    Those sets are numbered without the seats 0 and 1.
    """
    uppers, members, others, pieces, offsets, messages, zeros = work
    subsets.unrank(binomials, start, uppers)
    for _ in range(start, stop):
        for i in range(len(uppers)):
            members[i + 2] = uppers[i] + 2
        for low in range(1, members[2], _TILE_SEATS):
            high = min(low + _TILE_SEATS, members[2])
            for b in range(low, high):
                members[1] = b
                row = messages[b - low, :b]
                subsets.translate(members[1:], places.of_seat, others)
                pitch = _locate(binomials, places, others, offsets, payload, row)
                _clear(places, others[-1], row, pitch, address_in(zeros))
                subsets.number_each_without(binomials, members, pieces)
                for i in range(1, len(members)):
                    _add_pieces(slices, members[i], pieces[i], row, pitch)
            piece_for_b_0 = pieces[0] - members[1]
            for a in range(high - 1):
                first = max(low, a + 1)
                column = messages[first - low : high - low, a]
                _add_pieces(slices, a, piece_for_b_0 + first, column, 0)
        subsets.advance(uppers)


@lean_kernel
def _decode(
    binomials: Ints,
    places: Places,
    slices: Slices,
    payload: int,
    receiver: _Receiver,
    work: _Work,
    start: int,
    stop: int,
) -> None:
    """Decode a receiver's pieces for the sets of upper seats from `start` to `stop`.

    The receiver takes the role of the seat b. The other seats are numbered without it, as in its
    cache.
    """
    uppers = work.uppers
    others = work.others
    offsets = work.offsets
    solved = work.row
    members = work.members[1:]
    ranks = work.pieces
    copies = len(others)
    length = receiver.length
    # Pieces may overlap in the file, so they are solved apart from it.
    messages = work.messages[0]
    pieces = work.messages[1]
    for a in range(len(pieces)):
        pieces[a] = address_in(solved) + a * length
    subsets.unrank(binomials, start, uppers)
    for _ in range(start, stop):
        own_piece = 0
        for i in range(1, copies):
            members[i] = uppers[i - 1] + 1
            own_piece += choose(binomials, members[i] + (members[i] >= receiver.seat), i + 1)
        subsets.translate(members[1:], places.of_seat, others)
        subsets.insert(others, copies - 1, receiver.place)
        count = members[1]
        _locate(binomials, places, others, offsets, payload, messages[:count])
        for a in range(count):
            prefetch(messages[a])
        subsets.number_each_without(binomials, members, ranks)
        for a in range(count):
            copy_bytes(pieces[a], messages[a], length)
        for i in range(1, copies):
            seat = members[i] + (members[i] >= receiver.seat)
            _add_pieces(slices, seat, ranks[i], pieces[:count], length)
        for a in range(count):
            _add_pieces(slices, a + (a >= receiver.seat), ranks[0], pieces[a : a + 1], 0)
        for a in range(count):
            piece = own_piece + a + (a >= receiver.seat)
            copy_bytes(start_of(receiver.file, 0, piece), pieces[a], length)
        subsets.advance(uppers)
