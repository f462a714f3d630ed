"""Which passes to run. docs/reference/architecture.md explains the method."""

import numpy as np

from ..._types import Ints
from . import quads
from .cover import Cover, hardest_first
from .entries import MAX_DEPTH
from .graph import Graph
from .passes import Searcher
from .search import FREE, SHARING, STEALING, Aim

_PROBES = 128
_QUADS_FROM_NODES = 600_000
_QUAD_ROUND_SYMBOLS = 8192
# At effort 1: steps after the goal is met, the work of one search, and rounds of stealing.
_PATIENCE = 8
_LIMIT = 600
_STEALING_ROUNDS = 6
# Stealing stops after a round that serves less than this fraction of the nodes.
_WORTHWHILE = 0.001
# In a crowd, a few of a node's holders usually make a triple, and each one costs a cache miss.
_CROWD = 128
_TRIPLE_BREADTH = 5
# Larger groups gain little from stealing, and their pass ends when it is this much less successful.
_LARGE_GROUP = 5
_GIVE_UP = 0.06


def search(graph: Graph, effort: float) -> Cover:
    searcher = Searcher(graph)
    anchors = hardest_first(graph, searcher.cover)
    if not len(anchors):
        return searcher.cover
    aim = Aim(FREE, 1, MAX_DEPTH, int(_PATIENCE * effort) + 1, int(_LIMIT * effort) + 8, seed=0)
    sample = anchors[:: -(-len(anchors) // _PROBES)].tolist()
    sizes = np.array([searcher.probe(anchor, aim) for anchor in sample])
    goal = int(np.quantile(sizes, 0.7, method="lower"))

    # Where holders abound, it is the symbols that are scarce, and many nodes miss the goal by
    # bad luck. Elsewhere a node's holders decide its group, and hardest first is best.
    if goal > 1 and (graph.holder_counts.mean() >= 2.5 * (goal - 1) or goal == 2):
        searcher.side_by_side = True
        shared = aim._replace(opening=SHARING, least=goal + 1, goal=goal + 1, patience=0)
        searcher.run(_shared_nodes(graph, max(2, goal - 1)), shared)
        large = len(anchors) >= _QUADS_FROM_NODES and len(graph.member_item) <= quads.MAX_MEMBERS
        for size in range(
            max(goal, 4 if large and (sizes >= 4).mean() * effort > 0.3 else 0), 1, -1
        ):
            if size == 4 and large:
                rounds = 1 + 64 * int(graph.item_words.max()) // _QUAD_ROUND_SYMBOLS
                searcher.run_quads(rounds, aim.patience)
            else:
                _form_groups(searcher, aim._replace(least=size, goal=size), effort, len(anchors))
        anchors = hardest_first(graph, searcher.cover)
        goal = 1
    searcher.run(anchors, aim._replace(goal=goal, patience=4 * aim.patience))
    return searcher.cover


def _shared_nodes(graph: Graph, requesters: int) -> Ints:
    """For each file that at least `requesters` members want, the nodes of the first of them."""
    several = np.flatnonzero(np.diff(graph.requester_bounds) >= requesters)
    members = graph.requesters[graph.requester_bounds[several]]
    words = np.flatnonzero(np.isin(graph.word_member, members))
    return (64 * words[:, None] + np.arange(64)).ravel()


def _form_groups(searcher: Searcher, aim: Aim, effort: float, nodes: int) -> None:
    """Form groups of one size greedily. Then let the leftovers steal from these groups.

    A theft frees as many nodes as it serves, so it is a step of a random walk, which ends in one
    more group when the freed nodes find free partners. For pairs, that is an augmenting path.
    """
    graph = searcher.graph
    cover = searcher.cover
    if aim.goal >= _LARGE_GROUP:
        searcher.run(hardest_first(graph, cover), aim, _GIVE_UP / max(1, effort))
        return
    breadth = aim.breadth
    if aim.goal == 3 and len(graph.member_item) >= _CROWD:
        breadth = max(3, int(_TRIPLE_BREADTH * effort))
    searcher.run(hardest_first(graph, cover), aim._replace(breadth=breadth))
    attempts = int(effort * nodes / 8)
    free = hardest_first(graph, cover)
    for seed in range(1, int(_STEALING_ROUNDS * effort) + 1):
        anchors = free[::-1][:attempts].copy()
        searcher.run(anchors, aim._replace(opening=STEALING, patience=0, seed=seed))
        attempts -= len(anchors)
        before = len(free)
        free = hardest_first(graph, cover)
        if (before - len(free)) * effort < _WORTHWHILE * nodes:
            break
