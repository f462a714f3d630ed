"""Which symbols of a file each user holds: by user, and by symbol."""

from typing import Any, NamedTuple

import numpy as np

from ..._kernels.intrinsics import (
    LINE,
    LINE_WORDS,
    both,
    flip_line,
    has_byte_compress,
    load_bits,
    load_line,
    mark_bytes,
    mark_pairs,
    store_line,
    xor,
)
from ..._kernels.jit import inlined, kernel, lean_kernel
from ..._kernels.pieces import bit_at, zero_words
from ..._kernels.xor import address_in
from ..._types import Bytes, Ints, Keys, Symbols
from .permutation import (
    BACKWARD,
    BATCH,
    FIRST_FACTOR,
    FOLD,
    FORWARD,
    SCRATCH_SHAPE,
    SECOND_FACTOR,
    encipher_once,
    network_of,
    permute,
    permute_range,
)

# --------------------------------------------------------------------------------------------------
# A user's whole mask of a file, by running the permutation on a matrix of bits.
#
# Put the value x in row x >> b and column x mod 2^b, and start with a 1 for each rank that is held.
# A round of the network then XORs the column numbers within each row, and rotates each column. Both
# move 64 bits with each operation on a word, and only one hash is needed for each row and column.

# With fewer, a row is shorter than a word.
FEWEST_SYMBOLS = 2049
# In place of a section's address, this stands for a section of ones.
ONES = 0

# Each has the lower of every two neighbouring runs of 1, 2, 4, ... 32 bits.
_LOWER_RUNS = tuple(np.uint64((2**64 - 1) // (2 ** (2**k) + 1)) for k in range(6))
_CAN_FLIP_LINES = has_byte_compress()

_u64 = np.uint64


class Matrices(NamedTuple):
    """Working space. A *strip* is a cache line of each row, or all of a shorter row."""

    mask: Keys  # The result, with bit s of it for the symbol s.
    spare: Keys
    strip: Keys
    spare_strip: Keys
    amounts: Keys  # By word of a strip: what its row XORs the column numbers with.
    flips: Ints  # The same by row.
    turns: Ints  # By column: how far it is rotated.
    line: Keys
    scratch: Symbols


@kernel
def _unsigned_words(words: int) -> Keys:
    unsigned: Keys = zero_words(words).view(np.uint64)
    return unsigned


@kernel
def allocate(low_bits: int, radix: int) -> Matrices:
    words = 1 << (low_bits - 6)
    strip = radix * min(words, LINE_WORDS)
    return Matrices(
        _unsigned_words(radix * words),
        _unsigned_words(radix * words),
        _unsigned_words(strip),
        _unsigned_words(strip),
        _unsigned_words(strip),
        np.empty(radix, np.int64),
        np.empty(1 << low_bits, np.int64),
        _unsigned_words(LINE_WORDS),
        np.empty(SCRATCH_SHAPE, np.uint32),
    )


@inlined
def _hash(half: int, key: Any) -> Any:
    mixed = np.uint16(np.uint16(half + key) * np.uint16(FIRST_FACTOR))
    mixed = np.uint16(mixed ^ (mixed >> FOLD) ^ (key >> 16))
    return np.int64(np.uint16(mixed * np.uint16(SECOND_FACTOR)))


@inlined
def _set_round(work: Matrices, key: Any, low_bits: int) -> None:
    flips = work.flips
    turns = work.turns
    radix = len(work.flips)
    low_key = np.int64(key & _u64(0xFFFFFFFF))
    high_key = np.int64(key >> _u64(32))
    for row in range(radix):
        flips[row] = _hash(row, low_key) >> (16 - low_bits)
    for column in range(len(turns)):
        turns[column] = _hash(column, high_key) * radix >> 16


@inlined
def _toggle(matrix: Keys, bit: int) -> None:
    matrix[_u64(bit >> 6)] ^= _u64(1) << _u64(bit & 63)


@lean_kernel
def _first_round(work: Matrices, count: int, low_bits: int) -> None:
    """Set the mask to the result of the network's first round.

    Each column is one run of ones, so its two ends are marked and the rows summed up.
    """
    mask = work.mask
    radix = len(work.flips)
    words = 1 << (low_bits - 6)
    full_rows = count >> low_bits
    rest = count & ((1 << low_bits) - 1)
    flip = work.flips[min(full_rows, radix - 1)]
    for i in range(radix * words):
        mask[i] = 0
    for column in range(len(work.turns)):
        start = work.turns[column]
        stop = start + full_rows + (column ^ flip < rest)
        _toggle(mask, start << low_bits | column)
        if stop >= radix:
            _toggle(mask, column)
            stop -= radix
        if stop < radix:
            _toggle(mask, stop << low_bits | column)
    for row in range(1, radix):
        own = mask[row * words :]
        above = mask[(row - 1) * words :]
        for i in range(words):
            own[i] ^= above[i]


@lean_kernel
def _flip_strip(work: Matrices, matrix: Keys, words: int, first: int, width: int) -> None:
    """Fill the strip that starts at the word `first`, with each row's columns XORed."""
    strip = work.strip
    amounts = work.amounts
    for row in range(len(work.flips)):
        flip = work.flips[row]
        for i in range(width):
            strip[_u64(row * width + i)] = matrix[_u64(row * words + ((first + i) ^ flip >> 6))]
    for i in range(len(work.flips) * width):
        word = strip[i]
        for k in range(6):
            shift = amounts[i] & _u64(1 << k)
            word = (word >> shift) & _LOWER_RUNS[k] | (word << shift) & ~_LOWER_RUNS[k]
        strip[i] = word


@lean_kernel
def _flip_lines(work: Matrices, matrix: Keys, words: int, first: int) -> None:
    """`_flip_strip` for rows of whole lines, where the CPU can permute a line's bits."""
    for row in range(len(work.flips)):
        flip = work.flips[row]
        word = row * words + (first ^ flip >> 6 & -LINE_WORDS)
        line = load_line(address_in(matrix) + 8 * word)
        store_line(address_in(work.strip) + LINE * row, flip_line(line, flip & (8 * LINE - 1)))


@inlined
def _select(chosen: Any, kept: Any, moved: Any) -> Any:
    return xor(kept, both(chosen, xor(kept, moved)))


@lean_kernel
def _mark_turning(work: Matrices, first: int, width: int, power: int) -> None:
    """Set work.line to the columns of a strip whose turn has the bit `power`."""
    for i in range(LINE_WORDS):
        if i < width:
            turns = work.turns[64 * (first + i) :]
            word = 0
            for bit in range(64):
                word |= (turns[bit] >> power & 1) << bit
            work.line[i] = word
        else:
            work.line[i] = work.line[i - width]


@inlined
def _rotate(target: int, source: int, size: int, shift: int, once: Any, twice: Any) -> None:
    """Rotate the columns in `once` by `shift` bytes, and those in `twice` by twice that as well."""
    start = 0
    while start < size:
        back_1 = (start - shift) % size
        back_2 = (start - 2 * shift) % size
        back_3 = (start - 3 * shift) % size
        run = size - max(max(start, back_1), max(back_2, back_3))
        for at in range(source, source + run, LINE):
            near = _select(once, load_line(at + start), load_line(at + back_1))
            far = _select(once, load_line(at + back_2), load_line(at + back_3))
            store_line(at - source + target + start, _select(twice, near, far))
        start += run


@lean_kernel
def _rotate_strip(work: Matrices, first: int, width: int) -> Any:
    """Rotate each column of a strip by its turn, and return the result's address.

    Each pass serves two bits of the turns, since a strip outgrows the CPU's first cache.
    """
    source = address_in(work.strip)
    target = address_in(work.spare_strip)
    size = 8 * width * len(work.flips)
    power = 0
    while 1 << power < len(work.flips):
        _mark_turning(work, first, width, power)
        once = load_line(address_in(work.line))
        _mark_turning(work, first, width, power + 1)
        twice = load_line(address_in(work.line))
        _rotate(target, source, size, 8 * width << power, once, twice)
        source, target = target, source
        power += 2
    return source


@lean_kernel
def _later_round(work: Matrices, source: Keys, target: Keys, words: int) -> None:
    radix = len(work.flips)
    width = min(words, LINE_WORDS)
    by_lines = _CAN_FLIP_LINES and width == LINE_WORDS
    if not by_lines:
        for row in range(radix):
            for i in range(width):
                work.amounts[_u64(row * width + i)] = work.flips[row]
    for first in range(0, words, width):
        if by_lines:
            _flip_lines(work, source, words, first)
        else:
            _flip_strip(work, source, words, first, width)
        strip = _rotate_strip(work, first, width)
        pitch = 8 * max(words, LINE_WORDS)
        for line in range(-(-radix * width // LINE_WORDS)):
            store_line(
                address_in(target) + 8 * first + line * pitch, load_line(strip + line * LINE)
            )


@lean_kernel
def fill_mask(network: Any, count: int, section: int, work: Matrices) -> None:
    """Set work.mask for the symbols of rank below `count`. Bits past the last symbol are junk.

    Given the address of a `section` of one-bit symbols, it puts their bits in place of the ones.
    """
    symbols, low_bits, radix, keys = network
    words = 1 << (low_bits - 6)
    _set_round(work, keys[0], low_bits)
    if section == ONES:
        _first_round(work, count, low_bits)
    else:
        _load(section, count, work.spare)
        _later_round(work, work.spare, work.mask, words)
    _set_round(work, keys[1], low_bits)
    _later_round(work, work.mask, work.spare, words)
    _set_round(work, keys[2], low_bits)
    _later_round(work, work.spare, work.mask, words)

    # A symbol that comes from a value past the last one has its rank further back.
    ranks = work.scratch[0]
    strays = work.scratch[4]
    for first in range(symbols, radix << low_bits, BATCH):
        found = 0
        for i in range(encipher_once(network, work.scratch, first, radix << low_bits)):
            ranks[found] = strays[found] = ranks[i]
            found += ranks[found] < symbols
        permute(network, BACKWARD, work.scratch, found)
        for i in range(found):
            if ranks[i] < count and (section == ONES or bit_at(section, np.int64(ranks[i]))):
                _toggle(work.mask, strays[i])


@inlined
def _load(section: int, count: int, matrix: Keys) -> None:
    """Set a matrix to the first `count` bits of a section, and zeros after them."""
    for word in range(len(matrix)):
        matrix[word] = load_bits(section + 8 * word) if word < count >> 6 else 0
    for rank in range(count & -64, count):
        if bit_at(section, rank):
            _toggle(matrix, rank)


# --------------------------------------------------------------------------------------------------
# Who holds each symbol of a file.

# From this fraction held on, whole masks beat scattering the held symbols one by one.
_DENSE = 0.12
# With fewer symbols held, masks would save microseconds, and take seconds to compile.
_MANY_HELD = 1 << 16


def masks_pay(symbols: int, count: int, users: int) -> bool:
    """Whether to work out whole masks, for users that each hold `count` of a file's symbols."""
    is_dense = count >= _DENSE * symbols and symbols >= 2 * FEWEST_SYMBOLS
    return is_dense and count * users >= _MANY_HELD


def words_for(bits: int) -> int:
    """The words for so many bits, with room for kernels that read and write a little further."""
    return bits // 64 + 3


def clear_from(words: Ints, bit: int) -> None:
    """Clear the bits from this one on, in each row of words."""
    words[..., bit >> 6] &= (1 << (bit & 63)) - 1
    words[..., (bit >> 6) + 1 :] = 0


def masks_of(user_keys: Keys, file_key: np.uint64, symbols: int, count: int, section: int) -> Ints:
    """A row of words for each user, in which bit s says whether it holds the symbol s.

    Given the address of a `section` of one-bit symbols, a row has their bits in place of its ones.
    """
    masks = np.empty((len(user_keys), words_for(symbols)), np.int64)
    _fill_rows(user_keys, file_key, symbols, count, section, masks)
    clear_from(masks, symbols)
    return masks


def mark_holders(user_keys: Keys, file_key: np.uint64, count: int, holders: Bytes) -> None:
    """Set bit u of the zeroed holders[symbol] for each of the `count` symbols that user u holds."""
    if masks_pay(len(holders), count, len(user_keys)):
        _merge_masks(user_keys, file_key, count, holders)
    else:
        _scatter(user_keys, file_key, count, holders)


@kernel
def _fill_rows(
    user_keys: Keys, file_key: np.uint64, symbols: int, count: int, section: int, rows: Ints
) -> None:
    _, low_bits, radix, _ = network_of(file_key, file_key, symbols)
    work = allocate(low_bits, radix)
    for user in range(len(user_keys)):
        fill_mask(network_of(user_keys[user], file_key, symbols), count, section, work)
        row = rows[user]
        for word in range((symbols + 63) >> 6):
            row[word] = work.mask[word]


@kernel
def _scatter(user_keys: Keys, file_key: np.uint64, count: int, holders: Bytes) -> None:
    symbols, width = holders.shape
    flat = holders.reshape(-1)
    scratch = np.empty(SCRATCH_SHAPE, np.uint32)
    values = scratch[0]
    for user in range(len(user_keys)):
        network = network_of(user_keys[user], file_key, symbols)
        column = flat[user >> 3 :]
        bit = np.uint8(1 << (user & 7))
        for first in range(0, count, BATCH):
            for i in range(permute_range(network, FORWARD, scratch, first, count)):
                column[np.uint64(values[i]) * np.uint64(width)] |= bit


@kernel
def _merge_masks(user_keys: Keys, file_key: np.uint64, count: int, holders: Bytes) -> None:
    """`mark_holders` by way of each user's whole mask.

    Rows of more than two bytes are filled a byte at a time, through a column of their own.
    """
    symbols, width = holders.shape
    flat = holders.reshape(-1)
    _, low_bits, radix, _ = network_of(file_key, file_key, symbols)
    work = allocate(low_bits, radix)
    column = np.zeros(symbols * (width > 2), np.uint8)
    for user in range(len(user_keys)):
        fill_mask(network_of(user_keys[user], file_key, symbols), count, ONES, work)
        mask = work.mask.view(np.int64)
        target = address_in(column if width > 2 else flat)
        for word in range(symbols >> 6):
            if width == 2:
                mark_pairs(target + 128 * word, mask[word], 1 << user)
            else:
                mark_bytes(target + 64 * word, mask[word], 1 << (user & 7))
        for symbol in range(symbols & -64, symbols):
            flat[symbol * width + (user >> 3)] |= (mask[symbol >> 6] >> (symbol & 63) & 1) << (
                user & 7
            )
        if width > 2 and (user & 7 == 7 or user == len(user_keys) - 1):
            for symbol in range(symbols & -64):
                flat[np.uint64(symbol * width + (user >> 3))] = column[symbol]
                column[symbol] = 0
