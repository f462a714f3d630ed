"""A specialised search for groups of four, where there are hundreds of users and long files.

There a node has hundreds of triples of holders to try, and few succeed. So the nodes of one
member are searched together, over a table that is compacted to the free symbols which this member
holds. Trying a triple then reads a few cache lines instead of whole rows of the graph.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._kernels.intrinsics import (
    LINE_WORDS,
    both,
    fill_line,
    load_line,
    nonzero_in_line,
    popcount,
    prefetch,
    trailing_zeros,
)
from ..._kernels.jit import inlined, lean_kernel
from ..._kernels.pieces import zero_words
from ..._types import Ints
from .graph import Graph, held_row, position_of, word_address
from .search import list_holders

MAX_MEMBERS = 1024
_MAX_WORDS = 8
_MAX_OFFERS = 64 * _MAX_WORDS
_MAX_HOLDERS = 48
_NODE, _HOLDER_COUNT = range(2)


class OfferTable(NamedTuple):
    """One thread's table of the offers to the user whose nodes are the anchors.

    A member's *offer* is a free node of its own that is hard to serve, and whose symbol that user
    holds.
    """

    offers: Ints  # [member, offer]
    unused: Ints  # [member]: the set of its offers that no proposal has taken yet.
    held: Ints  # For each member and other member: the offers that the other holds.
    numbers: Ints  # Scratch: the symbols of one member's offers.
    holders: Ints  # Scratch: the holders of one symbol.
    rows: Ints  # Scratch: `held` among an anchor's holders, less the used offers.
    sets: Ints  # Scratch: the members with a node in the pool, and a part of those.

    @classmethod
    def allocate(cls, graph: Graph) -> "OfferTable":
        members = len(graph.member_item)
        offers = 64 * graph.item_words.max() * graph.holder_counts.mean() / members
        words = min(1 + int(offers // 48), _MAX_WORDS)
        return cls(
            np.empty((members, 64 * words, 2), np.int64),
            np.empty((members, words), np.int64),
            np.empty(members * members * words, np.int64),
            np.empty(64 * words, np.int64),
            np.empty(members + 4, np.int64),
            zero_words(words * _MAX_HOLDERS**2),
            np.empty((2, graph.holders.shape[1]), np.int64),
        )


@inlined
def _list_bits(words: Ints, out: Ints) -> Any:
    """List the positions of the set bits in `out`, and return their count.

    It takes four bits at a time, present or not, since a branch for each would be mispredicted.
    """
    count = 0
    for word in range(len(words)):
        bits = words[word]
        at = count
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
def _tabulate(graph: Graph, pool: Ints, table: OfferTable, user: int) -> None:
    room = table.offers.shape[1]
    words = table.unused.shape[1]
    numbers = table.numbers
    width = graph.holders.strides[0]
    live = table.sets[0]
    live_holders = table.sets[1]
    live[:] = 0
    for member in range(len(graph.member_item)):
        for word in range(graph.word_bounds[member], graph.word_bounds[member + 1]):
            if pool[word]:
                live[member >> 6] |= 1 << (member & 63)
                break
    for member in range(len(graph.member_item)):
        item = graph.member_item[member]
        base = graph.word_bounds[member]
        count = 0
        table.unused[member] = 0
        if not (live[member >> 6] >> (member & 63)) & 1:
            continue
        row = held_row(graph, item, user)
        first = graph.position_bounds[item]
        for index in range(graph.item_words[item]):
            bits = pool[base + index] & graph.held[row + index]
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
            holders = 0
            for word in range(len(live)):
                holders += popcount(graph.holders[numbers[offer], word])
                live_holders[word] = graph.holders[numbers[offer], word] & live[word]
            table.offers[member, offer, _HOLDER_COUNT] = holders
            for other in table.holders[: _list_bits(live_holders, table.holders)]:
                held[np.uint64(other * words + (offer >> 6))] |= 1 << (offer & 63)


@inlined
def _row_start(table: OfferTable, words: int, member: int, other: int) -> Any:
    return (member * len(table.unused) + other) * words


@inlined
def _cell(word: int, owner: int, other: int) -> Any:
    """An index into `rows`. The others of one owner lie side by side, to be tried at once."""
    return np.uint64((word * _MAX_HOLDERS + owner) * _MAX_HOLDERS + other)


@inlined
def _copy_row(table: OfferTable, words: int, owner: int, other: int) -> None:
    """Copy to `rows` the unused offers of the holder `owner` that the holder `other` holds."""
    member = table.holders[owner]
    start = _row_start(table, words, member, table.holders[other])
    for word in range(words):
        held = table.held[np.uint64(start + word)]
        table.rows[_cell(word, owner, other)] = held & table.unused[np.uint64(member), word]


@inlined
def _thirds(rows: Ints, words: int, owner: int, second: int, below: int) -> Any:
    """The set of holders below `below` that hold an offer of `owner` which `second` holds."""
    found = 0
    for word in range(words):
        offers = fill_line(rows[_cell(word, owner, second)])
        for third in range(0, below, LINE_WORDS):
            held = load_line(word_address(rows, np.int64(_cell(word, owner, third))))
            found |= nonzero_in_line(both(offers, held)) << third
    return found & ((1 << below) - 1)


@inlined
def _first_common(rows: Ints, words: int, owner: int, left: int, right: int) -> Any:
    """The first offer of `owner` that the holders `left` and `right` both hold, or -1."""
    for word in range(words):
        common = rows[_cell(word, owner, left)] & rows[_cell(word, owner, right)]
        if common:
            return 64 * word + trailing_zeros(common)
    return -1


@inlined
def _best_triple(table: OfferTable, words: int, count: int, patience: int, best: Ints) -> bool:
    """Of the first `patience` triples that work, put the hardest one's offers in `best`."""
    holders = table.holders
    rows = table.rows
    lowest = 1 << 62
    for c in range(count):
        for a in range(c + 1 if c + 1 < count else 0):  # Ask for the rows of the next holder.
            prefetch(word_address(table.held, _row_start(table, words, holders[a], holders[c + 1])))
            prefetch(word_address(table.held, _row_start(table, words, holders[c + 1], holders[a])))
        for a in range(c):
            _copy_row(table, words, a, c)
            _copy_row(table, words, c, a)
        for b in range(c):
            possible = _thirds(rows, words, c, b, b) & _thirds(rows, words, b, c, b)
            while possible:
                a = trailing_zeros(possible)
                possible &= possible - 1
                offer = _first_common(rows, words, a, b, c)
                if offer < 0:
                    continue
                members = holders[a], holders[b], holders[c]
                offers = (
                    offer,
                    _first_common(rows, words, b, a, c),
                    _first_common(rows, words, c, a, b),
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
    graph: Graph, pool: Ints, table: OfferTable, user: int, start: int, patience: int, groups: Ints
) -> int:
    """Fill `groups` with disjoint groups of four nodes of `pool`. Gives how many there are.

    The anchors are the user's nodes from position `start` on, one for each row of `groups`.
    """
    _tabulate(graph, pool, table, user)
    first = 64 * graph.word_bounds[user] + start
    found = 0
    for anchor in range(first, first + len(groups)):
        if not (pool[anchor >> 6] >> (anchor & 63)) & 1:
            continue
        number = graph.numbers[position_of(graph, anchor)]
        count = 0
        for holder in table.holders[: list_holders(graph, number, anchor, table.holders)]:
            table.holders[count] = holder
            count += count < _MAX_HOLDERS and table.unused[holder].any()
        group = groups[found]
        words = table.unused.shape[1]
        if (  # A count that the compiler knows makes much shorter loops.
            _best_triple(table, 1, count, patience, group)
            if words == 1
            else _best_triple(table, words, count, patience, group)
        ):
            for i in range(3):
                member, offer = divmod(group[i], _MAX_OFFERS)
                group[i] = table.offers[member, offer, _NODE]
                table.unused[member, offer >> 6] &= ~(1 << (offer & 63))
            group[3] = anchor
            found += 1
    return found
