"""Working out the keys of a member's sort from the masks."""

import numpy as np

from ...._kernels.x86 import has_byte_compress
from ...._placement.random.holders import clear_from, words_for
from ...._types import Ints, bounds_of
from . import bitwise, bytewise
from .sorter import Sorter, address_of_words, survey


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
        bytewise.fill_keys(sorter, others)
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
        bitwise.sort_bits(sorter, step, address_of_words(mask), key, spare)
        clear_from(key, sorter.lacked)
        sorter.zeros[step] = sorter.lacked - _ones_in(key)


def _ones_in(words: Ints) -> int:
    return int(np.bitwise_count(words.view(np.uint64)).sum())
