"""Who holds each symbol of a file."""

import numpy as np

from ..._kernels.intrinsics import mark_bytes, mark_pairs
from ..._kernels.jit import kernel
from ..._kernels.xor import address_in
from ..._types import Bytes, Ints, Keys
from .masks import FEWEST_SYMBOLS, ONES, allocate, fill_mask
from .permutation import BATCH, FORWARD, SCRATCH_SHAPE, network_of, permute_range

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
