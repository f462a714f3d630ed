"""Taking one-bit symbols through a sorter's steps, with the CPU's bit extract and deposit."""

import numpy as np

from ...._kernels.intrinsics import load_bits, peek_word, poke_word, popcount
from ...._kernels.jit import inlined, lean_kernel
from ...._kernels.moves import xor_symbols
from ...._kernels.pieces import position_of
from ...._kernels.x86 import deposit, extract
from ...._kernels.xor import address_in
from ...._placement.random.placement import RandomPlacement
from ...._types import Bytes, Ints
from ...wants import Wants
from ..dealer import Dealer, Moves, RankedSection
from .sorter import HELD, LACKED, Sorter, address_of_words

# So many bits fit a word at any offset within a byte.
_STEP_BYTES = 7
_STEP_BITS = (1 << 56) - 1
_EACH_BYTE = 0x0101010101010101

_u64 = np.uint64


class BitDealer(Dealer):
    """Serves one-bit symbols where the bit extract is quick. Each member has a sorter."""

    def __init__(self, wants: Wants, sorters: dict[int, Sorter]) -> None:
        self._wants = wants
        self._sorters = sorters

    def deal(self, moves: Moves, file: Bytes, target: int) -> None:
        words = np.empty(len(self._sorters[moves.member].own_mask), np.int64)
        words.view(np.uint8)[: len(file)] = file
        _reverse_bits(words)
        self._deal_words(moves, words, target)

    def deal_held(self, moves: Moves, holder: int, section: RankedSection, target: int) -> None:
        self._deal_words(moves, self._held_words(moves.member, section), target)

    def _deal_words(self, moves: Moves, words: Ints, target: int) -> None:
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
        _unsort(sorter, work, words)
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
def _take(key: int, side: int, count: int, source: int, target: int, at: int) -> None:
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
def _give(key: int, side: int, count: int, source: int, at: int, target: Ints) -> None:
    """Undo `_take`: fill in one side of `target` from bit `at` of `source` on."""
    for word in range(_u64((count + 63) >> 6)):
        chosen = peek_word(key + 8 * np.int64(word)) ^ side
        low = _u64(peek_word(source + (at >> 3))) >> _u64(at & 7)
        high = _u64(peek_word(source + (at >> 3) + 1)) << _u64(8 - (at & 7))
        target[word] = target[word] & ~chosen | deposit(np.int64(low | high), chosen)
        at += popcount(chosen)


@inlined
def _split(sorter: Sorter, step: int, source: int, target: int) -> None:
    key = address_in(sorter.keys[step])
    _take(key, LACKED, sorter.lacked, source, target, 0)
    _take(key, HELD, sorter.lacked, source, target, sorter.zeros[step])


@lean_kernel
def sort_bits(sorter: Sorter, steps: int, words: int, result: Ints, spare: Ints) -> None:
    """Keep the lacked ones of the bits at `words`, and sort them by the first `steps` keys."""
    source = address_in(spare if steps & 1 else result)
    target = address_in(result if steps & 1 else spare)
    _take(address_in(sorter.own_mask), LACKED, sorter.symbols, words, source, 0)
    for step in range(steps):
        _split(sorter, step, source, target)
        source, target = target, source


@lean_kernel
def _unsort(sorter: Sorter, work: Ints, words: Ints) -> None:
    """Put the sorted bits in work[0] in their places among a file's `words`."""
    row = 0
    for step in range(len(sorter.keys) - 1, -1, -1):
        key = address_in(sorter.keys[step])
        source = address_in(work[row])
        row = 1 - row
        _give(key, LACKED, sorter.lacked, source, 0, work[row])
        _give(key, HELD, sorter.lacked, source, sorter.zeros[step], work[row])
    _give(address_in(sorter.own_mask), LACKED, sorter.symbols, address_in(work[row]), 0, words)
