"""The clique search's problem and its answer: who holds and wants what, and the groups."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.intrinsics import bit_length, popcount, trailing_zeros
from ..._kernels.jit import inlined, kernel
from ..._kernels.pieces import accumulate, zero_words
from ..._kernels.xor import address_in
from ..._system.resources import run_ranges
from ..._types import Ints, bounds_of
from ..schedule import Wants

# --------------------------------------------------------------------------------------------------
# Who holds and who wants what, laid out for the clique search.
#
# A *node* is one member's want of one symbol. Within an item the symbols are sorted by how many
# members hold them, and then by how little company they would have in a `subset` message. So the
# lowest bit of any set of candidates is the symbol that is hardest to serve otherwise.

_MOST_COMPANY = 8
ODD = 0x2545F4914F6CDD1D


class Graph(NamedTuple):
    """The wants and holdings of the members, as bit sets in int64 words.

    A *position* is a symbol's place in its item's sorted order.
    """

    member_item: Ints
    requesters: Ints  # Members by item...
    requester_bounds: Ints  # ...and where each item's run starts.
    holders: Ints  # By symbol number: the members that hold it.
    position_bounds: Ints  # By item: where its positions start in the next two arrays.
    numbers: Ints  # By position: the symbol's number.
    holder_counts: Ints  # By position.
    item_words: Ints  # By item: the words in a set of its positions.
    held: Ints  # For each item and member, the positions that the member holds.
    held_bounds: Ints  # By item: where its sets start in `held`.
    word_bounds: Ints  # By member: its nodes are 64 * word_bounds[member] + position.
    word_member: Ints  # By node >> 6.
    wanted: Ints  # The set of nodes that exist.


@inlined
def word_address(words: Ints, index: Any) -> Any:
    return address_in(words) + 8 * index


@inlined
def held_row(graph: Graph, item: int, member: int) -> Any:
    return graph.held_bounds[item] + member * graph.item_words[item]


@inlined
def member_of(graph: Graph, node: int) -> Any:
    return graph.word_member[node >> 6]


@inlined
def position_of(graph: Graph, node: int) -> Any:
    """The node's index into `numbers` and `holder_counts`."""
    member = member_of(graph, node)
    return graph.position_bounds[graph.member_item[member]] + node - 64 * graph.word_bounds[member]


@inlined
def holds(graph: Graph, member: int, number: int) -> Any:
    return (graph.holders[number, member >> 6] >> (member & 63)) & 1


@kernel
def _company(graph: Graph, firsts: Ints) -> Ints:
    """Estimate for each symbol how many symbols `subset` would XOR with it.

    Hash collisions only blur the estimate.
    """
    mask = (2 << bit_length(len(graph.numbers))) - 1
    counters = np.zeros(mask + 1, np.uint8)
    rows = np.empty(len(graph.numbers), np.int64)
    for item in range(len(firsts)):
        base = graph.position_bounds[item]
        member = graph.requesters[graph.requester_bounds[item]]
        length = graph.position_bounds[item + 1] - base
        seen = np.zeros(4 << bit_length(length), np.int32)
        for symbol in range(length):
            code = 0
            for word in range(graph.holders.shape[1]):
                own = (word == member >> 6) << (member & 63)
                code = (code ^ (graph.holders[firsts[item] + symbol, word] | own)) * ODD
                code ^= code >> 31
            code = code * ODD + holds(graph, member, firsts[item] + symbol) * ODD
            seen[(code >> 24) & (len(seen) - 1)] += 1
            rows[base + symbol] = ((code + seen[(code >> 24) & (len(seen) - 1)]) * ODD >> 24) & mask
    for row in rows:
        counters[row] = min(counters[row] + 1, _MOST_COMPANY)
    for symbol in range(len(rows)):
        rows[symbol] = counters[rows[symbol]]
    return rows


@kernel
def _fill(graph: Graph, firsts: Ints, company: Ints, start: int, stop: int) -> None:
    members = len(graph.member_item)
    for item in range(start, stop):
        base = graph.position_bounds[item]
        first = firsts[item]
        length = graph.position_bounds[item + 1] - base
        keys = np.zeros(length, np.int64)
        cursors = np.zeros(_MOST_COMPANY * (members + 1) + 1, np.int64)
        for symbol in range(length):
            for word in range(graph.holders.shape[1]):
                keys[symbol] += popcount(graph.holders[first + symbol, word])
            keys[symbol] = _MOST_COMPANY * keys[symbol] + company[base + symbol] - 1
            cursors[keys[symbol] + 1] += 1
        accumulate(cursors)
        for symbol in range(length):
            position = cursors[keys[symbol]]
            cursors[keys[symbol]] += 1
            graph.numbers[base + position] = first + symbol
            graph.holder_counts[base + position] = keys[symbol] // _MOST_COMPANY
            for word in range(graph.holders.shape[1]):
                bits = graph.holders[first + symbol, word]
                while bits:
                    row = held_row(graph, item, 64 * word + trailing_zeros(bits))
                    graph.held[row + (position >> 6)] |= 1 << (position & 63)
                    bits &= bits - 1
        for i in range(graph.requester_bounds[item], graph.requester_bounds[item + 1]):
            member = graph.requesters[i]
            for word in range(graph.item_words[item]):
                exists = -1 if 64 * (word + 1) <= length else (1 << (length & 63)) - 1
                lacks = ~graph.held[held_row(graph, item, member) + word]
                graph.wanted[graph.word_bounds[member] + word] = exists & lacks


def build(wants: Wants, holders: Ints, shard: int, shards: int) -> Graph:
    """The graph over the `shard`-th of `shards` equal parts of each file."""
    starts = wants.item_symbols * shard // shards
    lengths = wants.item_symbols * (shard + 1) // shards - starts
    item_words = -(-lengths // 64)
    member_words = np.where(wants.member_item >= 0, item_words[wants.member_item], 0)
    held_bounds = bounds_of(item_words * len(wants.members))
    graph = Graph(
        wants.member_item,
        *wants.requesters,
        holders=holders,
        position_bounds=bounds_of(lengths),
        numbers=np.empty(lengths.sum(), np.int64),
        holder_counts=np.empty(lengths.sum(), np.int64),
        item_words=item_words,
        held=zero_words(held_bounds[-1]),
        held_bounds=held_bounds,
        word_bounds=bounds_of(member_words),
        word_member=np.repeat(np.arange(len(member_words)), member_words),
        wanted=zero_words(member_words.sum()),
    )
    firsts = wants.item_bounds[:-1] + starts
    company = _company(graph, firsts)
    run_ranges(
        lambda a, b: _fill(graph, firsts, company, a, b), len(lengths), wants.holder_work // shards
    )
    return graph


# --------------------------------------------------------------------------------------------------
# A partition of the nodes into groups, each of which one message serves.


class Cover(NamedTuple):
    following: NDArray[np.int32]  # By node: the next node in its group, in a ring.
    size: NDArray[np.int32]  # By node: the size of its group, or 0 if it has none.
    free: Ints  # The set of nodes with no group.

    @classmethod
    def empty(cls, graph: Graph) -> "Cover":
        nodes = 64 * len(graph.wanted)
        following = np.zeros(nodes, np.int32)
        size = np.zeros(nodes, np.int32)
        return cls(following, size, graph.wanted.copy())


@inlined
def is_free(cover: Cover, node: int) -> Any:
    return (cover.free[node >> 6] >> (node & 63)) & 1


@inlined
def form_group(cover: Cover, nodes: Ints, count: int) -> None:
    for i in range(count):
        cover.following[nodes[i]] = nodes[i + 1 if i + 1 < count else 0]
        cover.size[nodes[i]] = count
        cover.free[nodes[i] >> 6] &= ~(1 << (nodes[i] & 63))


@inlined
def dissolve(cover: Cover, node: int) -> None:
    for _ in range(cover.size[node]):
        cover.size[node] = 0
        cover.free[node >> 6] |= 1 << (node & 63)
        node = cover.following[node]


@kernel
def hardest_first(graph: Graph, cover: Cover) -> Ints:
    """The free nodes by rising holder count, with the members interleaved."""
    members = len(graph.member_item)
    nodes = np.empty(len(cover.size), np.int32)
    keys = np.empty(len(cover.size), np.int32)
    cursors = np.zeros(members + 2, np.int64)
    bits = np.zeros(members, np.int64)
    count = 0
    most_words = 0
    for words in graph.item_words:
        most_words = max(most_words, words)
    for word in range(most_words):
        for member in range(members):
            if graph.word_bounds[member] + word < graph.word_bounds[member + 1]:
                bits[member] = cover.free[graph.word_bounds[member] + word]
        listed = -1
        while listed < count:
            listed = count
            for member in range(members):
                if bits[member]:
                    nodes[count] = 64 * (graph.word_bounds[member] + word) + trailing_zeros(
                        bits[member]
                    )
                    keys[count] = graph.holder_counts[position_of(graph, nodes[count])]
                    bits[member] &= bits[member] - 1
                    cursors[keys[count] + 1] += 1
                    count += 1
    accumulate(cursors)
    order = np.empty(count, np.int64)
    for i in range(count):
        order[cursors[keys[i]]] = nodes[i]
        cursors[keys[i]] += 1
    return order


@kernel
def to_messages(graph: Graph, cover: Cover) -> tuple[Ints, Ints]:
    """The cover's messages, as (sizes, numbers). This empties the cover.

    `numbers` has the distinct symbol numbers of each group in rising order, and `sizes` their
    counts.
    """
    sizes = np.empty(len(cover.size), np.int64)
    numbers = np.empty(len(cover.size), np.int64)
    messages = 0
    end = 0
    for first in range(len(cover.size)):
        if cover.size[first] == 0:
            continue
        start = end
        node = first
        for _ in range(cover.size[first]):
            number = graph.numbers[position_of(graph, node)]
            at = end
            while at > start and numbers[at - 1] > number:
                at -= 1
            if at == start or numbers[at - 1] != number:
                for i in range(end, at, -1):
                    numbers[i] = numbers[i - 1]
                numbers[at] = number
                end += 1
            node = cover.following[node]
        dissolve(cover, first)
        sizes[messages] = end - start
        messages += 1
    return sizes[:messages], numbers[:end]
