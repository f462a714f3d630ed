"""Subset messages of small symbols, coded in file order with no list of symbols.

Each symbol's holders are kept as one or two bytes. A table gives each holder set a cursor in its
message, so one pass over a file scatters its symbols, as a counting sort does. A list would
take four bytes for each symbol, and a random access each time that it is used.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.intrinsics import (
    bit_length,
    load_bits,
    peek,
    poke,
    popcount,
    prefetch,
    trailing_zeros,
)
from ..._kernels.jit import inlined, kernel, lean_kernel
from ..._kernels.pieces import bit_at, copy_bytes, xor_bytes
from ..._kernels.xor import address_in, address_of, xor_range
from ..._placement.random.permutation import BATCH, SCRATCH_SHAPE, rank_batch
from ..._system.resources import run_each
from ..._types import Bytes, Ints, Keys, Symbols
from ..schedule import Wants
from .grouping import matching, set_of

# --------------------------------------------------------------------------------------------------
# The interface for moving small symbols between a file's order and their places in messages.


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


class SymbolMover(ABC):
    """Knows who holds each symbol that a member lacks, without a list of the symbols."""

    @abstractmethod
    def scatter(self, moves: Moves, file: Bytes, target: int) -> None:
        """XOR a file's symbols onto their places, which count from the address `target`."""

    @abstractmethod
    def scatter_held(self, moves: Moves, holder: int, section: RankedSection, target: int) -> None:
        """`scatter` from the cache of the member `holder`, which is in each of the sets."""

    @abstractmethod
    def unpack(self, member: int, section: RankedSection, out: Bytes) -> None:
        """Start a member's file with the symbols that it holds."""

    @abstractmethod
    def collect(self, moves: Moves, source: Bytes, out: Bytes) -> None:
        """Finish a member's file with the symbols at their places in `source`."""


# --------------------------------------------------------------------------------------------------
# Subset messages of small symbols, coded in file order with no list of symbols.

# Scattering a symbol costs about as much as streaming this many bytes.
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
def scatter(walk: Pass, source: RankedSection, is_cached: bool, target: int) -> None:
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
    """Fill in a file's symbols from their places in `source`. This undoes `scatter`."""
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


# --------------------------------------------------------------------------------------------------
# Streaming for one-bit symbols, which moves them in words rather than one at a time.

_PENDING_BITS = 56  # They fit a word at any offset within a byte.
_FULL = _u64(1 << _PENDING_BITS)


@inlined
def _flush(walk: Pass, holder_set: Any, pending: Any, target: int) -> None:
    """XOR the bits after the leading 1 of `pending` onto a set's next places."""
    cursor = walk.cursors[holder_set]
    length = bit_length(np.int64(pending)) - 1
    kept = min(length, walk.stops[holder_set] - cursor)
    if kept > 0:
        bits = pending << _u64(64 - length) >> _u64(64 - kept) << _u64(64 - kept - (cursor & 7))
        for byte in range(((cursor & 7) + kept + 7) >> 3):
            at = target + (cursor >> 3) + byte
            poke(at, peek(at) ^ np.int64(bits >> _u64(56 - 8 * byte)))
        walk.cursors[holder_set] = cursor + kept


@inlined
def _push(walk: Pass, pending: Keys, holder_set: Any, bit: Any, target: int) -> None:
    bits = pending[holder_set] * _u64(2) + _u64(bit)
    if bits >= _FULL:
        _flush(walk, holder_set, bits, target)
        bits = _u64(1)
    pending[holder_set] = bits


@inlined
def _push_file(walk: Pass, width: int, pending: Keys, file: int, target: int) -> None:
    holders = address_in(walk.holders)
    whole = len(walk.holders) & -64
    for first in range(0, whole, 64):
        chosen = matching(walk.holders, first, walk.care, walk.want)
        word = load_bits(file + (first >> 3))
        while chosen:
            at = trailing_zeros(chosen)
            chosen &= chosen - 1
            _push(walk, pending, set_of(holders, width, first + at), word >> at & 1, target)
    for symbol in range(whole, len(walk.holders)):
        holder_set = set_of(holders, width, symbol)
        if np.int64(holder_set) & walk.care == walk.want:
            _push(walk, pending, holder_set, bit_at(file, symbol), target)


@inlined
def _push_section(
    walk: Pass,
    width: int,
    pending: Keys,
    source: RankedSection,
    target: int,
    scratch: Symbols,
    symbols: Symbols,
) -> None:
    holders = address_in(walk.holders)
    ranks = scratch[0]
    start = 0
    while start < len(walk.holders):
        start, count = list_matching(walk.holders, walk.care, walk.want, start, symbols, ranks)
        rank_batch(source.user_key, source.file_key, len(walk.holders), scratch, count)
        for i in range(count):
            bit = bit_at(source.address, np.int64(ranks[i]))
            _push(walk, pending, set_of(holders, width, np.int64(symbols[i])), bit, target)


@kernel
def scatter_bits(walk: Pass, source: RankedSection, is_cached: bool, target: int) -> None:
    """`scatter` for one-bit symbols.

    Each holder set's bits wait in a word, behind a leading 1, until it is full.
    """
    pending = np.ones(len(walk.cursors), np.uint64)
    narrow = walk.holders.shape[1] == 1
    scratch = np.empty(SCRATCH_SHAPE, np.uint32)
    symbols = np.empty(BATCH, np.uint32)
    if is_cached:
        if narrow:
            _push_section(walk, 1, pending, source, target, scratch, symbols)
        else:
            _push_section(walk, 2, pending, source, target, scratch, symbols)
    elif narrow:
        _push_file(walk, 1, pending, source.address, target)
    else:
        _push_file(walk, 2, pending, source.address, target)
    for holder_set in range(len(pending)):
        _flush(walk, holder_set, pending[holder_set], target)


@inlined
def _pull_file(walk: Pass, width: int, pending: Keys, source: int, file: int, word: Ints) -> None:
    holders = address_in(walk.holders)
    for first in range(0, len(walk.holders), 64):
        chosen = matching(walk.holders, first, walk.care, walk.want)
        filled = _u64(0)
        while chosen:
            at = trailing_zeros(chosen)
            chosen &= chosen - 1
            holder_set = set_of(holders, width, first + at)
            bits = pending[holder_set]
            if bits == 1:
                cursor = walk.cursors[holder_set]
                fresh = _u64(load_bits(source + (cursor >> 3))) >> _u64(cursor & 7)
                bits = fresh & (_FULL - _u64(1)) | _FULL
                walk.cursors[holder_set] = cursor + _PENDING_BITS
            filled |= (bits & _u64(1)) << _u64(at)
            pending[holder_set] = bits >> _u64(1)
        word[0] = filled
        word[0] = load_bits(address_in(word))
        xor_bytes(file + (first >> 3), address_in(word), min(8, (len(walk.holders) - first) >> 3))


@kernel
def collect_bits(walk: Pass, source: int, file: int) -> None:
    """Fill in a file's one-bit symbols from their places in `source`."""
    pending = np.ones(len(walk.cursors), np.uint64)
    word = np.empty(1, np.int64)
    if walk.holders.shape[1] == 1:
        _pull_file(walk, 1, pending, source, file, word)
    else:
        _pull_file(walk, 2, pending, source, file, word)


# --------------------------------------------------------------------------------------------------
# Scattering symbols one by one, through a table with a cursor for each holder set.


class TableMover(SymbolMover):
    """Serves any small symbol on any CPU. holders[item][symbol] has a bit for each member."""

    def __init__(self, wants: Wants, holders: list[Bytes]) -> None:
        self._wants = wants
        self._holders = holders
        self._size = wants.placement.symbol_bits // 8
        self._scatter = scatter if self._size else scatter_bits

    def _holders_for(self, member: int) -> Bytes:
        return self._holders[int(self._wants.member_item[member])]

    def _pass(self, moves: Moves, want: int = 0) -> Pass:
        """A pass over the symbols that the members in the bit set `want` all hold."""
        cursors, stops = np.zeros((2, 1 << len(self._wants.members)), np.int64)
        cursors[moves.sets] = moves.starts
        stops[moves.sets] = moves.starts + moves.lengths
        care = 1 << moves.member | want
        return Pass(self._holders_for(moves.member), care, want, cursors, stops, self._size)

    def scatter(self, moves: Moves, file: Bytes, target: int) -> None:
        whole = RankedSection(address_of(file), np.uint64(0), np.uint64(0))
        self._scatter(self._pass(moves), whole, False, target)

    def scatter_held(self, moves: Moves, holder: int, section: RankedSection, target: int) -> None:
        self._scatter(self._pass(moves, 1 << holder), section, True, target)

    def unpack(self, member: int, section: RankedSection, out: Bytes) -> None:
        if not self._size:
            out[:] = 0
        unpack_held(self._holders_for(member), member, self._size, section, address_of(out))

    def collect(self, moves: Moves, source: Bytes, out: Bytes) -> None:
        collecting = collect if self._size else collect_bits
        collecting(self._pass(moves), address_of(source), address_of(out))
