"""Subset messages of small symbols, coded in file order with no list of symbols.

Each symbol's holders are kept as one or two bytes. A table gives each holder set a cursor in its
message, so one pass over a file deals its symbols out, as a counting sort does. A list would take
four bytes for each symbol, and a random access each time that it is used.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.intrinsics import (
    peek,
    poke,
    popcount,
    prefetch,
    trailing_zeros,
)
from ..._kernels.jit import inlined, kernel, lean_kernel
from ..._kernels.moves import copy_bytes, xor_bytes
from ..._kernels.xor import address_in, address_of, xor_range
from ..._placement.random.permutation import BATCH, SCRATCH_SHAPE, rank_batch
from ..._system.threads import run_each
from ..._types import Bytes, Ints, Symbols
from .dealer import RankedSection
from .grouping import matching, set_of

# Dealing out a symbol costs about as much as streaming this many bytes.
SYMBOL_COST = 32
_AHEAD = 16

_u64 = np.uint64


class Pass(NamedTuple):
    """One pass over a file. It takes the symbols that have the holders `want` among `care`.

    Those with the holder set h go to the places from cursors[h] on, until that reaches stops[h].
    """

    holders: Bytes  # [symbol, byte]
    care: int
    want: int
    cursors: Ints
    stops: Ints
    size: int  # Of a symbol in bytes, or 0 for a bit.


@inlined
def _select_of(walk: Pass, width: int, start: int, symbols: Symbols, places: Ints) -> Any:
    holders = address_in(walk.holders)
    cursors = walk.cursors
    stops = walk.stops
    taken = _u64(0)
    for first in range(start, min(start + BATCH, len(walk.holders)), 64):
        chosen = matching(walk.holders, first, walk.care, walk.want)
        while chosen:
            symbol = first + trailing_zeros(chosen)
            chosen &= chosen - 1
            holder_set = set_of(holders, width, symbol)
            place = cursors[holder_set]
            symbols[taken] = symbol
            places[taken] = place
            cursors[holder_set] = place + 1
            taken += _u64(place < stops[holder_set])
    return np.int64(taken)


@lean_kernel
def _select(walk: Pass, start: int, symbols: Symbols, places: Ints) -> Any:
    """List the symbols of a batch that the pass takes, and their places. Gives their count."""
    if walk.holders.shape[1] == 1:
        return _select_of(walk, 1, start, symbols, places)
    return _select_of(walk, 2, start, symbols, places)


@lean_kernel
def list_matching(
    holders: Bytes, care: int, want: int, start: int, symbols: Symbols, copy: Symbols
) -> tuple[int, int]:
    """Fill a batch with the matching symbols from `start` on. Gives the next start and count."""
    count = 0
    while start < len(holders) and count + 64 <= BATCH:
        chosen = matching(holders, start, care, want)
        at = _u64(count)
        count += popcount(chosen)
        while np.int64(at) < count:  # Eight at a time, present or not, for fewer mispredictions.
            for _ in range(8):
                symbols[at] = start + trailing_zeros(chosen)
                chosen = chosen & (chosen - 1)
                at = at + _u64(1)
        start += 64
    for i in range(count):
        copy[i] = symbols[i]
    return start, count


@inlined
def _move_each(
    target: int, places: Any, source: int, numbers: Any, size: int, replace: bool
) -> None:
    for i in range(len(places)):
        if size >= 8:
            ahead = _u64(min(i + _AHEAD, len(places) - 1))
            prefetch(source + numbers[ahead] * size + size - 1)
            prefetch(target + places[ahead] * size + size - 1)
        if size == 1:
            old = 0 if replace else peek(target + places[i])
            poke(target + places[i], old ^ peek(source + numbers[i]))
        elif replace:
            copy_bytes(target + places[i] * size, source + numbers[i] * size, size)
        else:
            xor_bytes(target + places[i] * size, source + numbers[i] * size, size)


@inlined
def _move(target: int, places: Any, source: int, numbers: Any, size: int, replace: bool) -> None:
    """XOR or copy symbol numbers[i] of the source onto symbol places[i] of the target.

    Single bits are always XORed, so a copy of them needs a target of zeros.
    """
    if size == 0:
        for i in range(len(places)):
            number = np.int64(numbers[i])
            place = np.int64(places[i])
            bit = peek(source + (number >> 3)) << (number & 7) & 0x80
            poke(target + (place >> 3), peek(target + (place >> 3)) ^ bit >> (place & 7))
    elif size == 1:
        _move_each(target, places, source, numbers, 1, replace)
    elif size == 8:
        _move_each(target, places, source, numbers, 8, replace)
    else:
        _move_each(target, places, source, numbers, size, replace)


@kernel
def deal(walk: Pass, source: RankedSection, is_cached: bool, target: int) -> None:
    """XOR a file's symbols onto their places, from the file itself or from a cache's section."""
    scratch = np.empty(SCRATCH_SHAPE, np.uint32)
    places = np.empty(BATCH, np.int64)
    for first in range(0, len(walk.holders), BATCH):
        count = _select(walk, first, scratch[0], places)
        if is_cached:
            rank_batch(source.user_key, source.file_key, len(walk.holders), scratch, count)
        _move(target, places[:count], source.address, scratch[0][:count], walk.size, False)


@kernel
def collect(walk: Pass, source: int, file: int) -> None:
    """Fill in a file's symbols from their places in `source`. This undoes `deal`."""
    symbols = np.empty(BATCH, np.uint32)
    places = np.empty(BATCH, np.int64)
    for first in range(0, len(walk.holders), BATCH):
        count = _select(walk, first, symbols, places)
        _move(file, symbols[:count], source, places[:count], walk.size, True)


@kernel
def unpack_held(holders: Bytes, member: int, size: int, section: RankedSection, file: int) -> None:
    """Fill in the symbols that a member holds of its own file."""
    scratch = np.empty(SCRATCH_SHAPE, np.uint32)
    symbols = np.empty(BATCH, np.uint32)
    ranks = scratch[0]
    start = 0
    while start < len(holders):
        start, count = list_matching(holders, 1 << member, 1 << member, start, symbols, ranks)
        rank_batch(section.user_key, section.file_key, len(holders), scratch, count)
        _move(file, symbols[:count], section.address, ranks[:count], size, True)


def add_up(tasks: Sequence[Callable[[int], None]], total: Bytes, work: int) -> None:
    """Run tasks that XOR onto an address. Each further thread has zeros of its own to work on."""
    sums = dict[int, Bytes]()
    lock = threading.Lock()

    def run(task: Callable[[int], None]) -> None:
        with lock:
            if (own := sums.get(thread := threading.get_ident())) is None:
                own = sums[thread] = np.zeros(len(total), np.uint8) if sums else total
        task(address_of(own))

    run_each(run, tasks, work)
    if len(sums) > 1:
        addresses = np.array([address_of(part) for part in sums.values()])
        xor_range(address_of(total), addresses, 0, len(total), False)
