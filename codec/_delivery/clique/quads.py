"""A specialised search for groups of four, where there are hundreds of users and long files.

There a node has hundreds of triples of holders to try, and few succeed. So the nodes of one
member are searched together, over a table that is compacted to the free symbols which this member
holds. Trying a triple then reads a few cache lines instead of whole rows of the graph.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._kernels.intrinsics import (
    LANE,
    LINE,
    both,
    lines_overlap,
    load_lane,
    popcount,
    prefetch,
    store_lane,
    trailing_zeros,
)
from ..._kernels.jit import inlined, lean_kernel
from ..._types import Ints
from .cover import Cover, is_free
from .graph import Graph, held_row, position_of
from .search import list_holders

MAX_MEMBERS = 1024
_MAX_WORDS = LINE // 8
_MAX_OFFERS = 64 * _MAX_WORDS
_MAX_HOLDERS = 48
_NODE, _HOLDER_COUNT = range(2)


class Table(NamedTuple):
    """An *offer* of a member is a hard free node of its own, held by the anchors' user."""

    offers: Ints  # [member, offer]
    unused: Ints  # [member]: the set of its offers that no proposal has taken yet.
    held: Ints  # For each member and other member: the offers that the other holds.
    numbers: Ints  # Scratch: the symbols of one member's offers.
    holders: Ints  # Scratch: the holders of one symbol.
    rows: Ints  # Scratch: `held` among an anchor's holders, less the used offers.

    @classmethod
    def allocate(cls, graph: Graph) -> "Table":
        members = len(graph.member_item)
        offers = 64 * graph.item_words.max() * graph.holder_counts.mean() / members
        words = min(2 + 2 * int(offers // 128), _MAX_WORDS)
        return cls(
            np.empty((members, 64 * words, 2), np.int64),
            np.empty((members, words), np.int64),
            np.empty(members * members * words, np.int64),
            np.empty(64 * words, np.int64),
            np.empty(members + 4, np.int64),
            np.zeros((_MAX_HOLDERS, _MAX_HOLDERS, _MAX_WORDS), np.int64),
        )


@inlined
def _list_bits(words: Ints, out: Ints) -> Any:
    """Takes four bits at a time, present or not, since a branch for each would be mispredicted."""
    count = 0
    for word in range(len(words)):
        bits, at = words[word], count
        count += popcount(bits)
        while True:
            for i in range(4):
                out[np.uint64(at + i)] = 64 * word + trailing_zeros(bits)
                bits &= bits - 1
            at += 4
            if not bits:
                break
    return count


@lean_kernel
def _tabulate(graph: Graph, cover: Cover, table: Table, user: int) -> None:
    room, words = table.offers.shape[1], table.unused.shape[1]
    numbers, width = table.numbers, graph.holders.strides[0]
    for member in range(len(graph.member_item)):
        item, base, count = graph.member_item[member], graph.word_bounds[member], 0
        table.unused[member] = 0
        if item < 0:
            continue
        row, first = held_row(graph, item, user), graph.position_bounds[item]
        for index in range(graph.item_words[item]):
            bits = cover.free[base + index] & graph.held[row + index]
            while bits and count < room:
                position = 64 * index + trailing_zeros(bits)
                bits &= bits - 1
                table.offers[member, count, _NODE] = 64 * base + position
                numbers[count] = first + position
                prefetch(graph.numbers.ctypes.data + 8 * numbers[count])
                count += 1
            if count == room:
                break
        for offer in range(count):
            numbers[offer] = graph.numbers[numbers[offer]]
        first = member * len(graph.member_item) * words
        held = table.held[first : first + len(graph.member_item) * words]
        for i in range(len(held)):
            held[i] = 0
        for offer in range(count):
            table.unused[member, offer >> 6] |= 1 << (offer & 63)
            ahead = np.int64(graph.holders.ctypes.data) + width * numbers[min(offer + 8, count - 1)]
            prefetch(ahead)
            prefetch(ahead + width - 1)
            holders = _list_bits(graph.holders[numbers[offer]], table.holders)
            table.offers[member, offer, _HOLDER_COUNT] = holders
            for other in table.holders[:holders]:
                held[np.uint64(other * words + (offer >> 6))] |= 1 << (offer & 63)


@inlined
def _row_address(table: Table, member: int, other: int) -> Any:
    row = member * len(table.unused) + other
    return np.int64(table.held.ctypes.data) + row * table.unused.strides[0]


@inlined
def _copy_row(table: Table, holders: Ints, rows: Ints, owner: int, other: int) -> None:
    """rows[owner, other] = the unused offers of one holder that the other holds."""
    source = _row_address(table, holders[owner], holders[other])
    unused = np.int64(table.unused.ctypes.data) + holders[owner] * table.unused.strides[0]
    target = np.int64(rows.ctypes.data) + (owner * _MAX_HOLDERS + other) * LINE
    for offset in range(0, table.unused.strides[0], LANE):
        store_lane(target + offset, both(load_lane(source + offset), load_lane(unused + offset)))


@inlined
def _meet(rows: Ints, owner: int, left: int, right: int) -> Any:
    row = np.int64(rows.ctypes.data) + owner * _MAX_HOLDERS * LINE
    return lines_overlap(row + left * LINE, row + right * LINE)


@inlined
def _first_common(rows: Ints, owner: int, left: int, right: int) -> Any:
    word = 0
    while not rows[owner, left, word] & rows[owner, right, word]:
        word += 1
    return 64 * word + trailing_zeros(rows[owner, left, word] & rows[owner, right, word])


@lean_kernel
def _best_triple(
    table: Table, holders: Ints, count: int, rows: Ints, patience: int, best: Ints
) -> bool:
    """Of the first `patience` triples that work, put the hardest one's offers in `best`."""
    lowest = 1 << 62
    for c in range(count):
        for a in range(c + 1 if c + 1 < count else 0):  # Ask for the rows of the next holder.
            prefetch(_row_address(table, holders[a], holders[c + 1]))
            prefetch(_row_address(table, holders[c + 1], holders[a]))
        for a in range(c):
            _copy_row(table, holders, rows, a, c)
            _copy_row(table, holders, rows, c, a)
        for b in range(c):
            possible = 0
            for a in range(b):
                possible |= _meet(rows, c, a, b) << a
            while possible:
                a = trailing_zeros(possible)
                possible &= possible - 1
                if not (_meet(rows, b, a, c) & _meet(rows, a, b, c)):
                    continue
                members = holders[a], holders[b], holders[c]
                offers = (
                    _first_common(rows, a, b, c),
                    _first_common(rows, b, a, c),
                    _first_common(rows, c, a, b),
                )
                total = 0
                for i in range(3):
                    total += table.offers[members[i], offers[i], _HOLDER_COUNT]
                if total < lowest:
                    lowest = total
                    for i in range(3):
                        best[i] = members[i] * _MAX_OFFERS + offers[i]
                patience -= 1
                if patience <= 0:
                    return True
    return lowest < 1 << 62


@lean_kernel
def propose(
    graph: Graph, cover: Cover, table: Table, user: int, start: int, patience: int, groups: Ints
) -> int:
    """Fill `groups` with disjoint groups of four free nodes. Gives how many there are.

    The anchors are the user's nodes from position `start` on, one for each row of `groups`.
    """
    _tabulate(graph, cover, table, user)
    first, found = 64 * graph.word_bounds[user] + start, 0
    for anchor in range(first, first + len(groups)):
        if not is_free(cover, anchor):
            continue
        count = list_holders(
            graph, graph.numbers[position_of(graph, anchor)], anchor, table.holders
        )
        group = groups[found]
        if _best_triple(
            table, table.holders, min(count, _MAX_HOLDERS), table.rows, patience, group
        ):
            for i in range(3):
                member, offer = divmod(group[i], _MAX_OFFERS)
                group[i] = table.offers[member, offer, _NODE]
                table.unused[member, offer >> 6] &= ~(1 << (offer & 63))
            group[3] = anchor
            found += 1
    return found
