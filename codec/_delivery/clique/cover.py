"""A partition of the nodes into groups, each of which one message serves."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.intrinsics import trailing_zeros
from ..._kernels.jit import inlined, kernel
from ..._kernels.words import accumulate
from ..._types import Ints
from .graph import Graph, position_of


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
