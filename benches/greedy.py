"""The plain greedy clique search, as a baseline. It counts messages, for distinct requests.

It takes the unsent symbol with the fewest holders, searches depth first among those holders for
the largest group, and spends each member's symbol with the fewest holders.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from codec._kernels.jit import kernel

_STEPS = 2000


@kernel
def _largest_group(held: Any, lists: Any, user: int, holders: Any, best: Any) -> int:
    """Search for the largest group that extends `group`.

    lists[depth, k] is what user k could receive beside the first depth + 1 members of the group.
    """
    group = np.full(len(holders) + 2, user)
    cursor = np.zeros(len(holders) + 2, np.int64)
    alive = np.ones((len(holders) + 2, len(holders)), np.bool_)
    size = 1
    depth = 0
    steps = 0
    while depth >= 0 and steps < _STEPS:
        at = cursor[depth]
        if depth + 1 + alive[depth, at:].sum() <= size:
            depth -= 1
            continue
        cursor[depth] += 1
        if not alive[depth, at]:
            continue
        joiner = holders[at]
        fits = True
        steps = steps + 1
        lists[depth + 1, joiner] = lists[depth, joiner]
        for member in group[1 : depth + 1]:
            fits = fits and _filter(lists, held, depth, member, joiner)
        if not (fits and lists[depth, joiner].any()):
            continue
        for later in range(at + 1, len(holders)):
            alive[depth + 1, later] = alive[depth, later] and _filter(
                lists, held, depth, holders[later], joiner
            )
        depth += 1
        group[depth] = joiner
        cursor[depth] = at + 1
        if depth + 1 > size:
            size = depth + 1
            for i in range(1, size):
                word = np.argmax(lists[depth, group[i]] != 0)
                bits = lists[depth, group[i], word]
                best[i] = group[i], word, bits & -bits
    return size


@kernel
def _filter(lists: Any, held: Any, depth: int, member: int, joiner: int) -> bool:
    seen = 0
    for word in range(lists.shape[2]):
        lists[depth + 1, member, word] = lists[depth, member, word] & held[member, joiner, word]
        seen |= lists[depth + 1, member, word]
    return seen != 0


@kernel
def _count_messages(held: Any, anchors: Any) -> int:
    users, _, words = held.shape
    unsent = np.empty((users, words), np.int64)
    lists = np.empty((users + 1, users, words), np.int64)
    for user in range(users):
        unsent[user] = ~held[user, user]
    np.random.seed(0)
    best = np.empty((users, 3), np.int64)
    messages = 0
    for user, symbol in anchors:
        word = symbol >> 6
        bit = 1 << (symbol & 63)
        if unsent[user, word] & bit:
            unsent[user, word] ^= bit
            holders = np.flatnonzero(held[user, :, word] & bit)
            np.random.shuffle(holders)  # Or the first users would run dry first.
            for holder in holders:
                lists[0, holder] = unsent[holder] & held[holder, user]
            for member, at, spent in best[1 : _largest_group(held, lists, user, holders, best)]:
                unsent[member, at] ^= spent
            messages += 1
    return messages


def payload_rate(holds: NDArray[np.bool_]) -> float:
    """The payload rate of the greedy search.

    holds[k, j, s] says that user j holds symbol s of user k's file. The number of symbols is a
    multiple of 64.
    """
    holds = np.stack([file[:, np.argsort(file.sum(axis=0), kind="stable")] for file in holds])
    users = np.arange(len(holds))
    lacked = np.argwhere(~holds[users, users].T)[:, ::-1]
    anchors = lacked[np.argsort(holds.sum(axis=1)[lacked[:, 0], lacked[:, 1]], kind="stable")]
    held = np.packbits(np.ascontiguousarray(holds), axis=2, bitorder="little").view(np.int64)
    return float(_count_messages(held, anchors) / holds.shape[2])
