"""Sorting symbols of a bit or a byte by their holders, 64 at a time.

This is a radix sort whose digits are the members' masks. The first step keeps the symbols that one
member lacks. Each later step takes another member, and puts the symbols that it lacks before those
that it holds, in the order that they had. In the end each holder set's symbols are one run, in the
order of the file, which is that set's piece.

The masks of later steps have to go through the earlier ones too. What results is a step's *key*.
With the keys, a file's symbols take the same steps, forward or back. `bitwise` moves bits with the
CPU's bit extract, and `bytewise` moves bytes with its byte compress.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._kernels.intrinsics import (
    LINE,
    compress,
    deposit,
    expand,
    extract,
    fill_line,
    has_byte_compress,
    load_bits,
    load_line,
    mark_bytes,
    matching_bytes,
    peek,
    peek_word,
    poke,
    poke_word,
    popcount,
    store_line,
    store_widened,
    trailing_zeros,
)
from ..._kernels.jit import inlined, kernel, lean_kernel
from ..._kernels.pieces import position_of, xor_runs, xor_symbols
from ..._kernels.xor import address_in, address_of
from ..._placement.random.masks import clear_from, words_for
from ..._placement.random.permutation import BATCH, SCRATCH_SHAPE, rank_batch
from ..._placement.random.placement import RandomPlacement
from ..._types import Bytes, Ints, bounds_of
from ..schedule import Wants
from .streaming import Moves, RankedSection, SymbolMover

# --------------------------------------------------------------------------------------------------
# The steps of one member's sort, and where they put each holder set.

LACKED = -1
HELD = 0


class Sorter(NamedTuple):
    """The steps that sort the symbols which one member lacks.

    A set's *code* is its bit set without that member's bit. The sorted sets go by their codes.
    """

    own_mask: Ints
    symbols: int
    lacked: int
    keys: Ints  # [step, word]
    zeros: Ints  # By step: how many of its key's bits are 0.
    bounds: Ints  # By code: where its symbols lie once they are sorted.

    def runs(self, moves: Moves) -> tuple[Ints, Ints]:
        """Where the symbols of each move start once they are sorted, and how many are moved."""
        codes = moves.sets - (moves.sets >> (moves.member + 1) << moves.member)
        starts = self.bounds[codes]
        return starts, np.minimum(moves.lengths, self.bounds[codes + 1] - starts)


def address_of_words(words: Ints) -> int:
    return address_of(words.view(np.uint8))


@inlined
def _ones_before(key: Ints, ones: Ints, position: int) -> Any:
    return ones[position >> 6] + popcount(key[position >> 6] & ((1 << (position & 63)) - 1))


@inlined
def _position_of(key: Ints, ones: Ints, side: int, number: int) -> Any:
    """The position in a key of the `number`-th bit that is on this side, counted from 0."""
    low = 0
    high = len(key)
    while high - low > 1:
        middle = (low + high) >> 1
        if (ones[middle] if side == HELD else 64 * middle - ones[middle]) <= number:
            low = middle
        else:
            high = middle
    number -= ones[low] if side == HELD else 64 * low - ones[low]
    return 64 * low + trailing_zeros(deposit(1 << number, key[low] ^ side))


@lean_kernel
def survey(sorter: Sorter, ones: Ints, firsts: Ints) -> None:
    """Find the bounds of each code's symbols, and where its first symbol was before the sort.

    ones[step, word] becomes the number of ones in the words before that one.
    """
    _, _, lacked, keys, zeros, bounds = sorter
    bounds[1] = lacked
    for step in range(len(keys)):
        key = keys[step]
        counts = ones[step]
        total = 0
        for word in range(len(key)):
            counts[word] = total
            total += popcount(key[word])
        codes = 1 << step
        for code in range(codes, -1, -1):
            held = _ones_before(key, ones[step], bounds[code])
            bounds[code] -= held
            bounds[code + codes] = zeros[step] + held
    for code in range(len(bounds) - 1):
        position = bounds[code]
        if position == bounds[code + 1]:
            continue
        for step in range(len(keys) - 1, -1, -1):
            side = HELD if code >> step & 1 else LACKED
            if side == HELD:
                position -= zeros[step]
            position = _position_of(keys[step], ones[step], side, position)
        firsts[code] = position


# --------------------------------------------------------------------------------------------------
# Taking one-bit symbols through a sorter's steps, with the CPU's bit extract and deposit.

# So many bits fit a word at any offset within a byte.
_STEP_BYTES = 7
_STEP_BITS = (1 << 56) - 1
_EACH_BYTE = 0x0101010101010101

_u64 = np.uint64


class BitMover(SymbolMover):
    """Serves one-bit symbols where the bit extract is quick. Each member has a sorter."""

    def __init__(self, wants: Wants, sorters: dict[int, Sorter]) -> None:
        self._wants = wants
        self._sorters = sorters

    def scatter(self, moves: Moves, file: Bytes, target: int) -> None:
        words = np.empty(len(self._sorters[moves.member].own_mask), np.int64)
        words.view(np.uint8)[: len(file)] = file
        _reverse_bits(words)
        self._scatter_words(moves, words, target)

    def scatter_held(self, moves: Moves, holder: int, section: RankedSection, target: int) -> None:
        self._scatter_words(moves, self._held_words(moves.member, section), target)

    def _scatter_words(self, moves: Moves, words: Ints, target: int) -> None:
        sorter = self._sorters[moves.member]
        in_order, spare = np.empty((2, sorter.keys.shape[1]), np.int64)
        sort_bits(sorter, len(sorter.keys), address_of_words(words), in_order, spare)
        _reverse_bits(in_order)
        starts, lengths = sorter.runs(moves)
        sources = 8 * address_of_words(in_order) + starts
        _xor_bits(8 * target + moves.starts, sources, lengths)

    def _held_words(self, member: int, section: RankedSection) -> Ints:
        """A member's file with the bits that a section has of it, and zeros for the others."""
        placement = self._wants.placement
        assert isinstance(placement, RandomPlacement)
        file = self._wants.file_of(member)
        return placement.masks(np.array([section.user_key]), file, section.address).ravel()

    def unpack(self, member: int, section: RankedSection, out: Bytes) -> None:
        words = self._held_words(member, section)
        _reverse_bits(words)
        out[:] = words.view(np.uint8)[: len(out)]

    def collect(self, moves: Moves, source: Bytes, out: Bytes) -> None:
        sorter = self._sorters[moves.member]
        work = np.zeros((2, sorter.keys.shape[1]), np.int64)
        starts, lengths = sorter.runs(moves)
        targets = 8 * address_of_words(work[0]) + starts
        _xor_bits(targets, position_of(source, 1) + moves.starts, lengths)
        _reverse_bits(work[0])
        words = np.zeros(len(sorter.own_mask), np.int64)
        _unsort_bits(sorter, work, words)
        _reverse_bits(words)
        out ^= words.view(np.uint8)[: len(out)]


@lean_kernel
def _reverse_bits(words: Ints) -> None:
    """Convert words between a file's order of bits and the CPU's, in place."""
    for i in range(len(words)):
        words[i] = load_bits(address_in(words) + 8 * i)


@lean_kernel
def _xor_bits(targets: Ints, sources: Ints, lengths: Ints) -> None:
    """XOR runs of bits, in a file's order. The middle of each goes a word at a time."""
    for i in range(len(targets)):
        head = min(lengths[i], -targets[i] & 7)
        words = max(0, lengths[i] - head - 8) >> 6
        target = (targets[i] + head) >> 3
        source, shift = divmod(sources[i] + head, 8)
        upper = (0xFF << shift & 0xFF) * _EACH_BYTE
        for at in range(0, 8 * words, 8):
            own = peek_word(source + at) << shift & upper
            following = np.int64(_u64(peek_word(source + at + 1)) >> _u64(8 - shift)) & ~upper
            poke_word(target + at, peek_word(target + at) ^ own ^ following)
        tail = head + 64 * words
        for start, stop in (0, head), (tail, lengths[i]):
            xor_symbols(targets[i] + start, sources[i] + start, stop - start, True)


@lean_kernel
def _take_bits(key: int, side: int, count: int, source: int, target: int, at: int) -> None:
    """Copy the bits of `source` that are on one side of a key to `target`, from bit `at` on.

    It takes whole steps, so junk may follow them.
    """
    target += at >> 3
    used = at & 7
    pending = peek_word(target) & ((1 << used) - 1)
    for offset in range(0, (count + 7) >> 3, _STEP_BYTES):
        chosen = (peek_word(key + offset) ^ side) & _STEP_BITS
        pending |= extract(peek_word(source + offset), chosen) << used
        poke_word(target, pending)
        used += popcount(chosen)
        target += used >> 3
        pending >>= used & 56
        used &= 7


@lean_kernel
def _give_bits(key: int, side: int, count: int, source: int, at: int, target: Ints) -> None:
    """Undo `_take`: fill in one side of `target` from bit `at` of `source` on."""
    for word in range(_u64((count + 63) >> 6)):
        chosen = peek_word(key + 8 * np.int64(word)) ^ side
        low = _u64(peek_word(source + (at >> 3))) >> _u64(at & 7)
        high = _u64(peek_word(source + (at >> 3) + 1)) << _u64(8 - (at & 7))
        target[word] = target[word] & ~chosen | deposit(np.int64(low | high), chosen)
        at += popcount(chosen)


@inlined
def _split_bits(sorter: Sorter, step: int, source: int, target: int) -> None:
    key = address_in(sorter.keys[step])
    _take_bits(key, LACKED, sorter.lacked, source, target, 0)
    _take_bits(key, HELD, sorter.lacked, source, target, sorter.zeros[step])


@lean_kernel
def sort_bits(sorter: Sorter, steps: int, words: int, result: Ints, spare: Ints) -> None:
    """Keep the lacked ones of the bits at `words`, and sort them by the first `steps` keys."""
    source = address_in(spare if steps & 1 else result)
    target = address_in(result if steps & 1 else spare)
    _take_bits(address_in(sorter.own_mask), LACKED, sorter.symbols, words, source, 0)
    for step in range(steps):
        _split_bits(sorter, step, source, target)
        source, target = target, source


@lean_kernel
def _unsort_bits(sorter: Sorter, work: Ints, words: Ints) -> None:
    """Put the sorted bits in work[0] in their places among a file's `words`."""
    row = 0
    for step in range(len(sorter.keys) - 1, -1, -1):
        key = address_in(sorter.keys[step])
        source = address_in(work[row])
        row = 1 - row
        _give_bits(key, LACKED, sorter.lacked, source, 0, work[row])
        _give_bits(key, HELD, sorter.lacked, source, sorter.zeros[step], work[row])
    _give_bits(address_in(sorter.own_mask), LACKED, sorter.symbols, address_in(work[row]), 0, words)


# --------------------------------------------------------------------------------------------------
# Taking bytes through a sorter's steps, with the CPU's byte compress and expand.
#
# The bytes are either one-byte symbols, or several masks side by side that are to become keys.

MOST_STEPS = 8  # Each takes a bit of a byte.
_POSITIONS = np.arange(LINE, dtype=np.uint8)


class ByteMover(SymbolMover):
    """Serves one-byte symbols where the CPU has a byte compress. Each member has a sorter."""

    def __init__(self, wants: Wants, sorters: dict[int, Sorter]) -> None:
        self._wants = wants
        self._sorters = sorters

    def scatter(self, moves: Moves, file: Bytes, target: int) -> None:
        sorter = self._sorters[moves.member]
        work = _working_rows(sorter)
        in_order = _sort(sorter, address_of(file), work)
        starts, lengths = sorter.runs(moves)
        xor_runs(target + moves.starts, in_order + starts, lengths, False)

    def scatter_held(self, moves: Moves, holder: int, section: RankedSection, target: int) -> None:
        wants = self._wants
        assert isinstance(wants.placement, RandomPlacement)
        sorter = self._sorters[moves.member]
        wanted = wants.file_of(moves.member)
        (held,) = wants.placement.masks(wants.identities[holder : holder + 1], wanted)
        file = np.empty(sorter.symbols, np.uint8)  # The moves leave out what stays unset.
        _unpack(held & ~sorter.own_mask, sorter.symbols, section, address_of(file))
        self.scatter(moves, file, target)

    def unpack(self, member: int, section: RankedSection, out: Bytes) -> None:
        sorter = self._sorters[member]
        _unpack(sorter.own_mask, sorter.symbols, section, address_of(out))

    def collect(self, moves: Moves, source: Bytes, out: Bytes) -> None:
        sorter = self._sorters[moves.member]
        work = _working_rows(sorter)
        work[0] = 0
        starts, lengths = sorter.runs(moves)
        xor_runs(address_of(work[0]) + starts, address_of(source) + moves.starts, lengths, False)
        _unsort_bytes(sorter, work, address_of(out))


def fill_keys(sorter: Sorter, masks: list[Ints]) -> None:
    """Set a sorter's keys and zeros, by sorting bytes that have a bit from each of the masks."""
    assert len(masks) <= MOST_STEPS
    addresses = np.array([address_of_words(mask) for mask in masks], np.int64)
    _fill_keys(sorter, addresses, _working_rows(sorter))


def _working_rows(sorter: Sorter) -> Bytes:
    """Two rows for the lacked symbols, with room for kernels that go a little further."""
    return np.empty((2, sorter.lacked + 2 * LINE), np.uint8)


@lean_kernel
def _take_bytes(key: int, side: int, count: int, source: int, target: int) -> None:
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
def _give_bytes(key: int, side: int, count: int, source: int, target: int) -> None:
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
def _split_bytes(sorter: Sorter, step: int, source: int, target: int) -> None:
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
    _take_bytes(address_in(sorter.own_mask), LACKED, sorter.symbols, file, source)
    for step in range(len(sorter.keys)):
        _split_bytes(sorter, step, source, target)
        source, target = target, source
    return source


@lean_kernel
def _unsort_bytes(sorter: Sorter, work: Bytes, file: int) -> None:
    """Put the sorted bytes in work[0] in their places in a file."""
    source = address_in(work[0])
    target = address_in(work[1])
    for step in range(len(sorter.keys) - 1, -1, -1):
        key = address_in(sorter.keys[step])
        _give_bytes(key, LACKED, sorter.lacked, source, target)
        _give_bytes(key, HELD, sorter.lacked, source + sorter.zeros[step], target)
        source, target = target, source
    _give_bytes(address_in(sorter.own_mask), LACKED, sorter.symbols, source, file)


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
            _split_bytes(sorter, step - 1, source, target)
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
        _give_bytes(key, HELD, min(stop, symbols) - first, address_in(fetched), file + first)
        first = stop


# --------------------------------------------------------------------------------------------------
# Working out the keys of a member's sort from the masks.


def room_for_keys(lacked: list[int]) -> list[Ints]:
    """For each member, the words for its keys. lacked[m] is how many symbols the member m lacks.

    They are one allocation, since that takes far fewer page faults than one for each member.
    """
    steps = len(lacked) - 1
    bounds = bounds_of(np.array([steps * words_for(count) for count in lacked], np.int64))
    return np.split(np.empty(bounds[-1], np.int64), bounds[1:-1])


def sorter_of(masks: Ints, symbols: int, member: int, room: Ints) -> tuple[Sorter, Ints, Ints]:
    """A sorter, the holder sets that occur in order of first appearance, and their sizes.

    masks[m] has a bit for each symbol that the member m holds. The keys go in `room`.
    """
    lacked = symbols - _ones_in(masks[member])
    others = [mask for number, mask in enumerate(masks) if number != member]
    keys = room.reshape(len(others), words_for(lacked))
    zeros = np.empty(len(others), np.int64)
    bounds, firsts = np.zeros((2, (1 << len(others)) + 1), np.int64)
    sorter = Sorter(masks[member].copy(), symbols, lacked, keys, zeros, bounds)
    if has_byte_compress():
        fill_keys(sorter, others)
    else:
        _extract_keys(sorter, others)
    survey(sorter, np.empty_like(keys), firsts)
    sizes = np.diff(bounds)
    codes = np.flatnonzero(sizes)
    codes = codes[np.argsort(firsts[codes])]
    sets = codes + (codes >> member << member)
    return sorter, sets.reshape(-1, 1), sizes[codes]


def _extract_keys(sorter: Sorter, masks: list[Ints]) -> None:
    """Set a sorter's keys and zeros, by taking each mask through the steps before its own."""
    spare = np.empty(sorter.keys.shape[1], np.int64)
    for step, (mask, key) in enumerate(zip(masks, sorter.keys, strict=True)):
        sort_bits(sorter, step, address_of_words(mask), key, spare)
        clear_from(key, sorter.lacked)
        sorter.zeros[step] = sorter.lacked - _ones_in(key)


def _ones_in(words: Ints) -> int:
    return int(np.bitwise_count(words.view(np.uint64)).sum())
