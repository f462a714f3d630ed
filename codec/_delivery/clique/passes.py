"""The passes of the clique search over its anchors, and which passes to run."""

import threading
from typing import Any

import numpy as np

from ..._kernels.intrinsics import prefetch
from ..._kernels.jit import inlined, lean_kernel
from ..._system.resources import run_each, run_ranges
from ..._types import Ints
from . import quads
from .graph import (
    Cover,
    Graph,
    dissolve,
    form_group,
    hardest_first,
    holds,
    is_free,
    member_of,
    position_of,
)
from .search import FREE, MAX_DEPTH, SHARING, STEALING, Aim, Scratch, find_group

# --------------------------------------------------------------------------------------------------
# One pass of the search over a list of anchors, on several threads with a fixed result.
#
# Threads propose groups for a batch of anchors while the cover stands still. One thread then
# commits the proposals in order, and searches again for those that an earlier one has spoiled.

_UNSEARCHED = -1
# One search costs about as much as moving this many bytes.
_SEARCH_COST = 32 << 10
_MIN_BATCH = 256
_MAX_BATCH = 8192
_MIN_SAMPLE = 100
_QUAD_USERS = 8
_NODES_PER_ANCHOR = 128  # A batch this thin spoils few of its own proposals.


@inlined
def _ask_ahead(graph: Graph, anchors: Ints, i: int) -> None:
    """Prefetch what the searches for the next two anchors will read first."""
    far = position_of(graph, anchors[min(i + 2, len(anchors) - 1)])
    prefetch(graph.numbers.ctypes.data + 8 * far)
    prefetch(graph.holder_counts.ctypes.data + 8 * far)
    near = graph.numbers[position_of(graph, anchors[min(i + 1, len(anchors) - 1)])]
    prefetch(graph.holders.ctypes.data + graph.holders.strides[0] * near)
    prefetch(graph.holders.ctypes.data + graph.holders.strides[0] * (near + 1) - 1)


@inlined
def _is_spoiled(cover: Cover, proposal: Ints, aim: Aim) -> Any:
    spoiled = proposal[0] == _UNSEARCHED
    for entry in range(proposal[0]):
        size = cover.size[proposal[entry + 1]]
        may_steal = aim.opening == STEALING and entry == 1
        spoiled |= size > 0 and not (may_steal and size == aim.goal)
    return spoiled


@inlined
def _list_served(graph: Graph, cover: Cover, symbols: Ints, nodes: Ints) -> Any:
    """List every free node that the XOR of `symbols` serves. Gives their count."""
    count = 0
    for node in symbols:
        user = member_of(graph, node)
        item = graph.member_item[user]
        position = node - 64 * graph.word_bounds[user]
        for r in range(graph.requester_bounds[item], graph.requester_bounds[item + 1]):
            twin = graph.requesters[r]
            served = is_free(cover, 64 * graph.word_bounds[twin] + position) != 0
            if served and twin != user:
                for other in symbols:
                    number = graph.numbers[position_of(graph, other)]
                    served &= other == node or holds(graph, twin, number) != 0
            if served:
                nodes[count] = 64 * graph.word_bounds[twin] + position
                count += 1
    return count


@lean_kernel
def _visit(
    graph: Graph,
    cover: Cover,
    scratch: Scratch,
    anchors: Ints,
    aim: Aim,
    proposals: Ints,
    commits: bool,
) -> int:
    """Propose a group for each free anchor that has no sound proposal, and perhaps form it.

    Gives the size of the last group found. One kernel does both, so that the search compiles once.
    """
    size = 0
    for i in range(len(anchors)):
        if not commits:
            _ask_ahead(graph, anchors, i)
        if not is_free(cover, anchors[i]):
            continue
        proposal = proposals[i]
        if not commits or _is_spoiled(cover, proposal, aim):
            size = find_group(graph, cover, scratch, anchors[i], aim, proposal)
        if commits:
            symbols = proposal[1 : 1 + proposal[0]]
            for node in symbols:
                dissolve(cover, node)
            form_group(cover, scratch.members, _list_served(graph, cover, symbols, scratch.members))
    return size


@lean_kernel
def _commit_whole(graph: Graph, cover: Cover, scratch: Scratch, groups: Ints) -> None:
    """Enter each proposed group in the cover, unless another has taken one of its nodes."""
    for i in range(len(groups)):
        intact = True
        for node in groups[i]:
            intact &= is_free(cover, node) != 0
        if intact:
            form_group(
                cover, scratch.members, _list_served(graph, cover, groups[i], scratch.members)
            )


class Searcher:
    """Builds a cover by passes of searches."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.cover = Cover.empty(graph)
        self.side_by_side = False
        self._local = threading.local()
        self._proposals = np.empty((_MAX_BATCH, MAX_DEPTH + 2), np.int64)

    def _scratch(self) -> Scratch:
        if not hasattr(self._local, "scratch"):
            self._local.scratch = Scratch.allocate(self.graph)
        scratch: Scratch = self._local.scratch
        return scratch

    def probe(self, anchor: int, aim: Aim) -> int:
        """The size of the best group around `anchor`. The cover stays as it is."""
        anchors = np.array([anchor], np.int64)
        return _visit(self.graph, self.cover, self._scratch(), anchors, aim, self._proposals, False)

    def run(self, anchors: Ints, aim: Aim, give_up: float = 0) -> None:
        """Form the best group found around each anchor that is still free when its turn comes.

        The pass ends early when its rate of success falls to `give_up` of its peak.
        """
        batch = min(len(self.cover.size) // _NODES_PER_ANCHOR, len(anchors) // 16, _MAX_BATCH)
        ahead = self.side_by_side and batch >= _MIN_BATCH
        batch = batch if ahead else _MAX_BATCH
        peak = 0.0
        for start in range(0, len(anchors), batch):
            free = anchors[start : start + batch]
            free = free[self.cover.size[free] == 0]
            self._run_batch(free, aim, ahead)
            if give_up and len(free) >= _MIN_SAMPLE:
                success = np.count_nonzero(self.cover.size[free]) / len(free)
                peak = max(peak, success)
                if success < give_up * peak:
                    return

    def _run_batch(self, anchors: Ints, aim: Aim, ahead: bool) -> None:
        graph = self.graph
        cover = self.cover
        proposals = self._proposals
        proposals[: len(anchors), 0] = _UNSEARCHED
        if ahead:
            run_ranges(
                lambda a, b: _visit(
                    graph, cover, self._scratch(), anchors[a:b], aim, proposals[a:b], False
                ),
                len(anchors),
                _SEARCH_COST * len(anchors),
            )
        _visit(graph, cover, self._scratch(), anchors, aim, proposals, True)

    def run_quads(self, rounds: int, patience: int) -> None:
        """Form groups of four, from the hardest `1 / rounds` of each member's nodes onward.

        A node that found no group as an anchor is in none, so it is not offered to later anchors.
        """
        graph = self.graph
        cover = self.cover
        lengths = np.diff(graph.word_bounds)
        pool = cover.free.copy()
        users = np.flatnonzero(lengths).tolist()

        def words_of(user: int, part: int) -> tuple[int, int]:
            return lengths[user] * part // rounds, lengths[user] * (part + 1) // rounds

        def propose(job: tuple[int, int]) -> Ints:
            if not hasattr(self._local, "table"):
                self._local.table = quads.OfferTable.allocate(graph)
            start, stop = words_of(*job)
            groups = np.empty((64 * (stop - start), 4), np.int64)
            table = self._local.table
            return groups[: quads.propose(graph, pool, table, job[0], 64 * start, patience, groups)]

        jobs = [(user, part) for part in range(rounds) for user in users]
        for start in range(0, len(jobs), _QUAD_USERS):
            for groups in run_each(propose, jobs[start : start + _QUAD_USERS], 1 << 30):
                _commit_whole(graph, cover, self._scratch(), groups)
            pool &= cover.free
            for user, part in jobs[start : start + _QUAD_USERS]:
                pool[graph.word_bounds[user] :][: words_of(user, part)[1]] = 0


# --------------------------------------------------------------------------------------------------
# Which passes to run. docs/reference/architecture.md explains the method.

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
