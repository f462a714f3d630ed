"""Working out the keys of a member's sort from the masks."""

import numpy as np

from ...._placement.random.holders import clear_from, words_for
from ...._types import Ints
from .bitwise import sort_bits
from .sorter import Sorter, address_of_words, survey


def sorter_of(masks: Ints, symbols: int, member: int) -> tuple[Sorter, Ints, Ints]:
    """A sorter, the holder sets that occur in order of first appearance, and their sizes.

    masks[m] has a bit for each symbol that the member m holds.
    """
    lacked = symbols - _ones_in(masks[member])
    others = [mask for number, mask in enumerate(masks) if number != member]
    keys = np.empty((len(others), words_for(lacked)), np.int64)
    zeros = np.empty(len(others), np.int64)
    bounds, firsts = np.zeros((2, (1 << len(others)) + 1), np.int64)
    sorter = Sorter(masks[member].copy(), symbols, lacked, keys, zeros, bounds)
    spare = np.empty(keys.shape[1], np.int64)
    for step, (mask, key) in enumerate(zip(others, keys, strict=True)):
        sort_bits(sorter, step, address_of_words(mask), key, spare)
        clear_from(key, lacked)
        zeros[step] = lacked - _ones_in(key)
    survey(sorter, np.zeros((len(keys), keys.shape[1] + 1), np.int64), firsts)
    sizes = np.diff(bounds)
    codes = np.flatnonzero(sizes)
    codes = codes[np.argsort(firsts[codes])]
    sets = codes + (codes >> member << member)
    return sorter, sets.reshape(-1, 1), sizes[codes]


def _ones_in(words: Ints) -> int:
    return int(np.bitwise_count(words.view(np.uint64)).sum())
