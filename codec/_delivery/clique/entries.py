"""The working state of a depth-first search.

An *entry* is a member with the symbols that it could still receive, as a list of those blocks of a
bit set that are not empty. An entry with a *partner* has no symbol of its own in the message: it
wants the same file as its partner, and shares the partner's symbol.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._kernels.intrinsics import (
    BLOCK_WORDS,
    LINE_WORDS,
    both,
    load_block,
    load_line,
    nonzero_in_block,
    store_block,
    store_line,
)
from ..._kernels.jit import inlined
from ..._kernels.words import zero_words
from ..._types import Ints
from .graph import Graph, held_row, word_address

MAX_DEPTH = 32
MAX_ENTRIES = 96
MEMBER, PARTNER, START, STOP, ROWS, ROW_WORDS = range(6)  # The last two are for `held`.
SERVED = PARTNER  # An owner has no partner; this field counts the members that its symbol serves.
OWNERS, ENTRIES, CURSOR, TOP = range(4)
ALONE = -1


class Scratch(NamedTuple):
    entries: Ints  # [depth, entry]: first those that own a symbol, then the candidates.
    levels: Ints  # [depth]: the owner and entry counts, the next candidate, the end of the lists.
    indexes: Ints  # By block of a list: the index of its first word in the set.
    words: Ints
    edge: Ints  # A block of ones and a block of zeros, to cut off the end of a set.
    picks: Ints  # A node for each owner at the current depth.
    members: Ints
    viable: Ints  # Candidates, by their entries.

    @classmethod
    def allocate(cls, graph: Graph) -> "Scratch":
        depth = min(MAX_DEPTH, len(graph.member_item)) + 1
        room = depth * MAX_ENTRIES * -(-int(graph.item_words.max()) // BLOCK_WORDS) + 1
        entries = zero_words(depth * MAX_ENTRIES * LINE_WORDS)[:-BLOCK_WORDS]
        return cls(
            entries=entries.reshape(depth, MAX_ENTRIES, LINE_WORDS),
            levels=np.empty((depth, 4), np.int64),
            indexes=np.empty(room, np.int64),
            words=zero_words(room * BLOCK_WORDS),
            edge=np.repeat([-1, 0], BLOCK_WORDS),
            picks=np.empty(depth, np.int64),
            viable=np.empty(MAX_ENTRIES, np.int64),
            members=np.empty(len(graph.member_item), np.int64),
        )


@inlined
def add_entry(
    graph: Graph, scratch: Scratch, member: int, partner: int, start: int, stop: int
) -> None:
    """Add a member, with its list of symbols, to the entries with which a search begins."""
    entry = scratch.entries[0, scratch.levels[0, ENTRIES]]
    item = graph.member_item[member]
    entry[MEMBER] = member
    entry[PARTNER] = partner
    entry[START] = start
    entry[STOP] = stop
    entry[ROWS] = held_row(graph, item, 0)
    entry[ROW_WORDS] = graph.item_words[item]
    scratch.levels[0, ENTRIES] += 1


@inlined
def copy_entry(entries: Ints, at: int, entry: Ints, partner: int, start: int, stop: int) -> None:
    copy = entries[np.uint64(at)]
    store_line(word_address(copy, 0), load_line(word_address(entry, 0)))
    copy[PARTNER] = partner
    copy[START] = start
    copy[STOP] = stop


@inlined
def listed_block(scratch: Scratch, at: int) -> Any:
    return load_block(word_address(scratch.words, BLOCK_WORDS * at))


@inlined
def append(scratch: Scratch, top: int, index: int, block: Any) -> Any:
    """Store a block at position `top` of the lists, and return the new top.

    An empty block leaves the top where it was.
    """
    scratch.indexes[np.uint64(top)] = index
    store_block(word_address(scratch.words, BLOCK_WORDS * top), block)
    return top + (nonzero_in_block(block) != 0)


@inlined
def keep_held(graph: Graph, scratch: Scratch, entry: Ints, holder: int, top: int) -> Any:
    """Copy those of an entry's symbols that `holder` holds. Gives where the copy ends."""
    row = entry[ROWS] + holder * entry[ROW_WORDS]
    at = entry[START]
    while True:  # No list is empty, and most are one block.
        index = scratch.indexes[np.uint64(at)]
        held = load_block(word_address(graph.held, row + index))
        top = append(scratch, top, index, both(listed_block(scratch, at), held))
        at += 1
        if at == entry[STOP]:
            return top


@inlined
def keep_viable(graph: Graph, scratch: Scratch, entries: Ints, count: int, owner: Ints) -> Any:
    """Keep the candidates that hold some symbol of the entry `owner`. Gives how many are left."""
    kept = np.uint64(0)
    start = owner[START]
    stop = owner[STOP]
    rows = owner[ROWS]
    row_words = owner[ROW_WORDS]
    for candidate in scratch.viable[:count]:
        entry = entries[np.uint64(candidate)]
        at = start
        row = rows + entry[MEMBER] * row_words
        fits = entry[ROWS] == rows  # It may share the symbol.
        while True:
            held = load_block(word_address(graph.held, row + scratch.indexes[np.uint64(at)]))
            fits |= nonzero_in_block(both(listed_block(scratch, at), held)) != 0
            at += 1
            if at == stop or fits:
                break
        scratch.viable[kept] = candidate
        kept += np.uint64(fits)
    return np.int64(kept)


@inlined
def keep_common(
    scratch: Scratch, start: int, stop: int, other: int, other_stop: int, top: int
) -> Any:
    indexes = scratch.indexes
    for i in range(start, stop):
        while other < other_stop and indexes[other] < indexes[i]:
            other += 1
        if other < other_stop and indexes[other] == indexes[i]:
            common = both(listed_block(scratch, i), listed_block(scratch, other))
            top = append(scratch, top, indexes[i], common)
    return top
