"""XORing a group of seats' pieces onto their messages, in long runs.

Fix a seat's place and the places above it in a message, and let the places below it go through all
of their sets. Those messages follow each other in the payload, and so do their pieces in the table.
That is a *run*.

Where the seat is a message's lowest, a run would be one message. So the next place rises instead,
and the messages lie further apart with each step. All of a group's seats do that together, since
their messages are neighbours.
"""

from typing import Any

import numpy as np

from ....._kernels.intrinsics import load_pair, peek, poke, prefetch, store_pair, xor
from ....._kernels.jit import inlined, lean_kernel
from ....._kernels.moves import xor_bytes
from ....._placement.designed.arrays.subsets import advance, choose, unrank
from ....._types import Ints, Symbols
from ..staging import Group
from .numbering import Messages, sets_among

# So many XORs wait in a ring while the CPU fetches their bytes. It is a power of two.
_WAITING = 32
_TARGET, _SOURCE, _LENGTH, _TURN = range(4)

_u64 = np.uint64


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
