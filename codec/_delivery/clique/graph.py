"""Who holds and who wants what, laid out for the clique search.

A *node* is one member's want of one symbol. Within an item the symbols are sorted by how many
members hold them, and then by how little company they would have in a `subset` message. So the
lowest bit of any set of candidates is the symbol that is hardest to serve otherwise.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._kernels.intrinsics import bit_length, popcount, trailing_zeros
from ..._kernels.jit import inlined, kernel
from ..._kernels.words import accumulate, zero_words
from ..._kernels.xor import address_in
from ..._system.threads import run_ranges
from ..._types import Ints, bounds_of
from ..wants import Wants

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
