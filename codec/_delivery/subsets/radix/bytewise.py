"""Taking bytes through a sorter's steps, with the CPU's byte compress and expand.

The bytes are either one-byte symbols, or several masks side by side that are to become keys.
"""

from typing import Any

import numpy as np

from ...._kernels.intrinsics import (
    LINE,
    fill_line,
    load_line,
    mark_bytes,
    matching_bytes,
    peek,
    peek_word,
    poke,
    popcount,
    store_line,
    store_widened,
)
from ...._kernels.jit import inlined, kernel, lean_kernel
from ...._kernels.pieces import xor_runs
from ...._kernels.x86 import compress, expand
from ...._kernels.xor import address_in, address_of
from ...._placement.random.permutation import BATCH, SCRATCH_SHAPE, rank_batch
from ...._placement.random.placement import RandomPlacement
from ...._types import Bytes, Ints
from ...wants import Wants
from ..dealer import Dealer, Moves, RankedSection
from .sorter import HELD, LACKED, Sorter, address_of_words

MOST_STEPS = 8  # Each takes a bit of a byte.
_POSITIONS = np.arange(LINE, dtype=np.uint8)

_u64 = np.uint64


class ByteDealer(Dealer):
    """Serves one-byte symbols where the CPU has a byte compress. Each member has a sorter."""

    def __init__(self, wants: Wants, sorters: dict[int, Sorter]) -> None:
        self._wants = wants
        self._sorters = sorters

    def deal(self, moves: Moves, file: Bytes, target: int) -> None:
        sorter = self._sorters[moves.member]
        work = _working_rows(sorter)
        in_order = _sort(sorter, address_of(file), work)
        starts, lengths = sorter.runs(moves)
        xor_runs(target + moves.starts, in_order + starts, lengths, False)

    def deal_held(self, moves: Moves, holder: int, section: RankedSection, target: int) -> None:
        wants = self._wants
        assert isinstance(wants.placement, RandomPlacement)
        sorter = self._sorters[moves.member]
        wanted = wants.file_of(moves.member)
        (held,) = wants.placement.masks(wants.identities[holder : holder + 1], wanted)
        file = np.empty(sorter.symbols, np.uint8)  # The moves leave out what stays unset.
        _unpack(held & ~sorter.own_mask, sorter.symbols, section, address_of(file))
        self.deal(moves, file, target)

    def unpack(self, member: int, section: RankedSection, out: Bytes) -> None:
        sorter = self._sorters[member]
        _unpack(sorter.own_mask, sorter.symbols, section, address_of(out))

    def collect(self, moves: Moves, source: Bytes, out: Bytes) -> None:
        sorter = self._sorters[moves.member]
        work = _working_rows(sorter)
        work[0] = 0
        starts, lengths = sorter.runs(moves)
        xor_runs(address_of(work[0]) + starts, address_of(source) + moves.starts, lengths, False)
        _unsort(sorter, work, address_of(out))


def fill_keys(sorter: Sorter, masks: list[Ints]) -> None:
    """Set a sorter's keys and zeros, by sorting bytes that have a bit from each of the masks."""
    assert len(masks) <= MOST_STEPS
    addresses = np.array([address_of_words(mask) for mask in masks], np.int64)
    _fill_keys(sorter, addresses, _working_rows(sorter))


def _working_rows(sorter: Sorter) -> Bytes:
    """Two rows for the lacked symbols, with room for kernels that go a little further."""
    return np.empty((2, sorter.lacked + 2 * LINE), np.uint8)


@lean_kernel
def _take(key: int, side: int, count: int, source: int, target: int) -> None:
    """Copy those of `count` bytes that are on one side of a key. A line of junk may follow them."""
    for word in range(count >> 6):
        chosen = peek_word(key + 8 * word) ^ side
        line = load_line(source + LINE * word)
        store_line(target, compress(line, chosen, line))
        target += popcount(chosen)
    chosen = peek_word(key + 8 * (count >> 6)) ^ side
    for position in range(count & -LINE, count):
        poke(target, peek(source + position))
        target += chosen >> (position & 63) & 1


@lean_kernel
def _give(key: int, side: int, count: int, source: int, target: int) -> None:
    """Undo `_take`: fill in one side of `count` bytes. It may read a line more than it needs."""
    for word in range(count >> 6):
        chosen = peek_word(key + 8 * word) ^ side
        at = target + LINE * word
        store_line(at, expand(load_line(source), chosen, load_line(at)))
        source += popcount(chosen)
    chosen = peek_word(key + 8 * (count >> 6)) ^ side
    for position in range(count & -LINE, count):
        if chosen >> (position & 63) & 1:
            poke(target + position, peek(source))
            source += 1


@lean_kernel
def _split(sorter: Sorter, step: int, source: int, target: int) -> None:
    """Take a step of the sort.

    A whole line is stored each time. So the last bytes of the lacked side go one by one, or they
    would spill onto the held side.
    """
    key = sorter.keys[step]
    lacked = target
    held = middle = target + sorter.zeros[step]
    word = 0
    while word < sorter.lacked >> 6 and lacked + LINE <= middle:
        chosen = key[_u64(word)]
        line = load_line(source + LINE * word)
        store_line(lacked, compress(line, ~chosen, line))
        store_line(held, compress(line, chosen, line))
        lacked += LINE - popcount(chosen)
        held += popcount(chosen)
        word += 1
    for position in range(LINE * word, sorter.lacked):
        is_held = key[position >> 6] >> (position & 63) & 1
        poke(held if is_held else lacked, peek(source + position))
        held += is_held
        lacked += 1 - is_held


@lean_kernel
def _sort(sorter: Sorter, file: int, work: Bytes) -> Any:
    """Sort the lacked bytes of a file into a row of `work`, and give that row's address."""
    source = address_in(work[0])
    target = address_in(work[1])
    _take(address_in(sorter.own_mask), LACKED, sorter.symbols, file, source)
    for step in range(len(sorter.keys)):
        _split(sorter, step, source, target)
        source, target = target, source
    return source


@lean_kernel
def _unsort(sorter: Sorter, work: Bytes, file: int) -> None:
    """Put the sorted bytes in work[0] in their places in a file."""
    source = address_in(work[0])
    target = address_in(work[1])
    for step in range(len(sorter.keys) - 1, -1, -1):
        key = address_in(sorter.keys[step])
        _give(key, LACKED, sorter.lacked, source, target)
        _give(key, HELD, sorter.lacked, source + sorter.zeros[step], target)
        source, target = target, source
    _give(address_in(sorter.own_mask), LACKED, sorter.symbols, source, file)


@inlined
def _merge_lacked(sorter: Sorter, masks: Ints, spare: int, target: int) -> None:
    """Write a byte for each lacked symbol. Its bit i is from the mask at the address masks[i]."""
    for word in range((sorter.symbols + 63) >> 6):
        store_line(spare, fill_line(0))
        for i in range(len(masks)):
            mark_bytes(spare, peek_word(masks[i] + 8 * word), 1 << i)
        chosen = ~sorter.own_mask[word]
        line = load_line(spare)
        store_line(target, compress(line, chosen, line))
        target += popcount(chosen)


@lean_kernel
def _fill_keys(sorter: Sorter, masks: Ints, work: Bytes) -> None:
    source = address_in(work[0])
    target = address_in(work[1])
    _merge_lacked(sorter, masks, target, source)
    whole = sorter.lacked >> 6
    for step in range(len(masks)):
        if step:
            _split(sorter, step - 1, source, target)
            source, target = target, source
        key = sorter.keys[step]
        for word in range(whole + 1):
            key[word] = matching_bytes(source + LINE * word, 1 << step, 1 << step)
        key[whole] &= (1 << (sorter.lacked & 63)) - 1
        for word in range(whole + 1, len(key)):
            key[word] = 0
        ones = 0
        for word in range(len(key)):
            ones += popcount(key[word])
        sorter.zeros[step] = sorter.lacked - ones


@kernel
def _unpack(chosen: Ints, symbols: int, section: RankedSection, file: int) -> None:
    """Fill in the symbols of a file that have a bit in `chosen`, from a section that holds them."""
    scratch = np.empty(SCRATCH_SHAPE, np.uint32)
    ranks = scratch[0]
    fetched = np.empty(BATCH + LINE, np.uint8)
    positions = load_line(address_in(_POSITIONS))
    first = 0
    while first < symbols:
        stop = first
        count = 0
        while stop < symbols and count + LINE <= BATCH:
            word = chosen[stop >> 6]
            store_widened(address_in(ranks) + 4 * count, compress(positions, word, positions), stop)
            count += popcount(word)
            stop += LINE
        rank_batch(section.user_key, section.file_key, symbols, scratch, count)
        for i in range(count):
            fetched[i] = peek(section.address + ranks[i])
        key = address_in(chosen) + (first >> 3)
        _give(key, HELD, min(stop, symbols) - first, address_in(fetched), file + first)
        first = stop
