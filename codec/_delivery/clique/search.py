"""Depth-first search for a large group around one node, the anchor.

It branches on members, not on symbols. Each *entry* is a member with the symbols that it could
still receive, as a list of (word index, word) pairs. Taking in a member filters every list down
to the symbols that this member holds. An entry with a *partner* has no symbol of its own in the
message: it wants the same file as its partner, and shares the partner's symbol.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._kernels.intrinsics import LINE, prefetch, trailing_zeros
from ..._kernels.jit import inlined, lean_kernel
from ..._types import Ints
from .cover import Cover, is_free
from .graph import ODD, Graph, held_row, member_of, position_of

MAX_DEPTH = 32
_MAX_ENTRIES = 96
_FEW = 6
MAX_BREADTH = 2 * _MAX_ENTRIES // 3
_MEMBER, _PARTNER, _START, _STOP = range(4)
_SERVED = _PARTNER  # An owner has no partner; this field counts the members that its symbol serves.
_OWNERS, _ENTRIES, _CURSOR, _TOP = range(4)
_ALONE = -1

# What the first step may take in: any free node; a member that shares the anchor's symbol; or
# one random holder, whose symbol may come from another group of the goal's size.
FREE, SHARING, STEALING = range(3)


class Aim(NamedTuple):
    """What a search looks for, and how long."""

    opening: int
    least: int  # A smaller group is a failure.
    goal: int
    patience: int  # Steps allowed once a group has the goal's size...
    limit: int  # ...and until then.
    seed: int
    breadth: int = MAX_BREADTH  # Holders to try first. If they fail, more are tried.


class Scratch(NamedTuple):
    entries: Ints  # [depth, entry]: first those that own a symbol, then the candidates.
    levels: Ints  # [depth]: the owner and entry counts, the next candidate, the end of the lists.
    indexes: Ints
    words: Ints
    picks: Ints  # A node for each owner at the current depth.
    members: Ints

    @classmethod
    def allocate(cls, graph: Graph) -> "Scratch":
        depth = min(MAX_DEPTH, len(graph.member_item)) + 1
        room = depth * _MAX_ENTRIES * int(graph.item_words.max()) + 1
        return cls(
            entries=np.empty((depth, _MAX_ENTRIES, 4), np.int64),
            levels=np.empty((depth, 4), np.int64),
            indexes=np.empty(room, np.int64),
            words=np.empty(room, np.int64),
            picks=np.empty(depth, np.int64),
            members=np.empty(len(graph.member_item), np.int64),
        )


@inlined
def _set_entry(
    scratch: Scratch, depth: int, entry: int, member: int, partner: int, start: int, stop: int
) -> None:
    scratch.entries[depth, entry, _MEMBER] = member
    scratch.entries[depth, entry, _PARTNER] = partner
    scratch.entries[depth, entry, _START] = start
    scratch.entries[depth, entry, _STOP] = stop


@inlined
def _keep_held(graph: Graph, scratch: Scratch, start: int, stop: int, row: int, top: int) -> Any:
    """Append the part of a list that is in a row of `held`. Gives the new top."""
    indexes, words, held = scratch.indexes, scratch.words, graph.held
    end = np.uint64(top)
    for i in range(np.uint64(start), np.uint64(stop)):
        index = indexes[i]
        word = words[i] & held[np.uint64(row + index)]
        indexes[end], words[end] = index, word
        end += np.uint64(word != 0)
    return np.int64(end)


@inlined
def _keep_common(
    scratch: Scratch, start: int, stop: int, other: int, other_stop: int, top: int
) -> Any:
    indexes, words = scratch.indexes, scratch.words
    for i in range(start, stop):
        while other < other_stop and indexes[other] < indexes[i]:
            other += 1
        if other < other_stop and indexes[other] == indexes[i]:
            indexes[top], words[top] = indexes[i], words[i] & words[other]
            top += words[top] != 0
    return top


@inlined
def list_holders(graph: Graph, number: int, seed: int, out: Ints) -> Any:
    """List a symbol's holders in random order, so that none is drained first. Gives their count."""
    random, count = seed * ODD, 0
    for word in range(graph.holders.shape[1]):
        bits = graph.holders[number, word]
        while bits:
            member = 64 * word + trailing_zeros(bits)
            bits &= bits - 1
            if graph.member_item[member] >= 0:
                random = (random ^ (random >> 29)) * ODD + 1
                other = ((random >> 33) & 0x7FFFFFFF) * (count + 1) >> 31
                out[count] = out[other]
                out[other] = member
                count += 1
    return count


@inlined
def _add_holder(graph: Graph, scratch: Scratch, pool: Ints, member: int, user: int) -> None:
    """Make `member` a candidate at depth 0, with the nodes of `pool` that `user` holds."""
    item, base = graph.member_item[member], graph.word_bounds[member]
    row, count, top = (
        held_row(graph, item, user),
        scratch.levels[0, _ENTRIES],
        scratch.levels[0, _TOP],
    )
    indexes, words, held, end = scratch.indexes, scratch.words, graph.held, np.uint64(top)
    for index in range(graph.item_words[item]):
        bits = pool[np.uint64(base + index)] & held[np.uint64(row + index)]
        indexes[end], words[end] = index, bits
        end += np.uint64(bits != 0)
    if np.int64(end) > top:
        _set_entry(scratch, 0, count, member, _ALONE, top, np.int64(end))  # type: ignore[arg-type]
        scratch.levels[0, _ENTRIES], scratch.levels[0, _TOP] = count + 1, end


@inlined
def _prefetch_row(graph: Graph, member: int, holder: int) -> None:
    row = graph.held.ctypes.data + 8 * held_row(graph, graph.member_item[member], holder)
    prefetch(row)
    prefetch(row + LINE)


@lean_kernel
def _open(
    graph: Graph, cover: Cover, scratch: Scratch, anchor: int, aim: Aim, breadth: int
) -> bool:
    """Set up depth 0. Gives whether there is anything to search."""
    user, level = member_of(graph, anchor), scratch.levels
    item, position = graph.member_item[user], anchor - 64 * graph.word_bounds[user]
    scratch.indexes[0], scratch.words[0] = position >> 6, 1 << (position & 63)
    _set_entry(scratch, 0, 0, user, 1, 0, 1)
    level[0, :] = 1
    number = graph.numbers[position_of(graph, anchor)]
    holders, listed = list_holders(graph, number, anchor + (aim.seed << 32), scratch.members), 0
    if breadth < MAX_BREADTH:
        holders = min(holders, breadth)
    for member in scratch.members[: min(holders, _MAX_ENTRIES)]:
        _prefetch_row(graph, member, user)
    if breadth <= _FEW:  # Every pair's rows will be read, and the misses can overlap.
        for member in scratch.members[:holders]:
            for other in scratch.members[:holders]:
                if other != member:
                    _prefetch_row(graph, member, other)
    if aim.opening == STEALING:
        if holders:
            _add_holder(graph, scratch, graph.wanted, scratch.members[0], user)
        if level[0, _ENTRIES] == 1:
            return False
        listed = 1
    for r in range(graph.requester_bounds[item], graph.requester_bounds[item + 1]):
        twin = graph.requesters[r]
        if twin != user and is_free(cover, 64 * graph.word_bounds[twin] + position):
            if level[0, _ENTRIES] == MAX_DEPTH:
                return False
            _set_entry(scratch, 0, level[0, _ENTRIES], twin, 0, 0, 1)
            level[0, _ENTRIES] += 1
    if aim.opening == SHARING and level[0, _ENTRIES] == 1:
        return False
    while listed < holders and level[0, _ENTRIES] < MAX_BREADTH:
        _add_holder(graph, scratch, cover.free, scratch.members[listed], user)
        listed += 1
    return True


@lean_kernel
def _descend(graph: Graph, scratch: Scratch, depth: int, chosen: int, need: int) -> bool:
    """Take in candidate `chosen`, unless that leaves an owner with no symbol.

    Filtering the candidates stops once fewer than `need` of them can remain.
    """
    entries, level, below = scratch.entries, scratch.levels, depth + 1
    joiner, partner = entries[depth, chosen, _MEMBER], entries[depth, chosen, _PARTNER]
    own_start, own_stop = entries[depth, chosen, _START], entries[depth, chosen, _STOP]
    owners, last, top = level[depth, _OWNERS], level[depth, _ENTRIES], level[depth, _TOP]
    for entry in range(owners):
        member = entries[depth, entry, _MEMBER]
        start, stop = entries[depth, entry, _START], entries[depth, entry, _STOP]
        served = entries[depth, entry, _SERVED] + (entry == partner)
        if entry == partner:
            end = _keep_common(scratch, start, stop, own_start, own_stop, top)
        elif entry == 0:  # Every candidate holds the anchor's symbol, or shares it.
            _set_entry(scratch, below, 0, member, served, start, stop)
            continue
        else:
            row = held_row(graph, graph.member_item[member], joiner)
            end = _keep_held(graph, scratch, start, stop, row, top)
        if end == top:
            return False
        _set_entry(scratch, below, entry, member, served, top, end)
        top = end
    if partner == _ALONE:
        _set_entry(scratch, below, owners, joiner, 1, own_start, own_stop)
        owners += 1

    for entry in range(chosen + 1, last):
        row = held_row(graph, graph.member_item[entries[depth, entry, _MEMBER]], joiner)
        prefetch(
            graph.held.ctypes.data + 8 * (row + scratch.indexes[entries[depth, entry, _START]])
        )
    count = owners
    for entry in range(chosen + 1, last):
        member, shares = entries[depth, entry, _MEMBER], entries[depth, entry, _PARTNER]
        start, stop = entries[depth, entry, _START], entries[depth, entry, _STOP]
        if count + 2 > _MAX_ENTRIES or count - owners + last - entry < need:
            break
        if member == joiner:
            continue
        if shares != _ALONE and shares == partner:
            _set_entry(scratch, below, count, member, shares, start, stop)
            count += 1
            continue
        item = graph.member_item[member]
        if shares == _ALONE and partner == _ALONE and item == graph.member_item[joiner]:
            _set_entry(scratch, below, count, member, owners - 1, start, stop)
            count += 1
        end = _keep_held(graph, scratch, start, stop, held_row(graph, item, joiner), top)
        if end > top:
            _set_entry(scratch, below, count, member, shares, top, end)
            count += 1
            top = end
    level[below, _OWNERS], level[below, _ENTRIES] = owners, count
    level[below, _CURSOR], level[below, _TOP] = owners, top
    return True


@inlined
def _pick(
    cover: Cover, scratch: Scratch, base: int, start: int, stop: int, stolen_size: int
) -> Any:
    """A list's hardest free node; failing that, one in a group of `stolen_size`; else -1."""
    node = -1
    for i in range(start, stop):
        index, bits = base + scratch.indexes[i], scratch.words[i]
        if bits & cover.free[index]:
            return 64 * index + trailing_zeros(bits & cover.free[index])
        while bits:
            if cover.size[64 * index + trailing_zeros(bits)] == stolen_size:
                node = 64 * index + trailing_zeros(bits)
            bits &= bits - 1
    return node


@inlined
def _appraise(graph: Graph, cover: Cover, scratch: Scratch, depth: int, stolen_size: int) -> Any:
    """Pick a node for each owner. Gives the group's worth, or 0 if an owner has none.

    Among groups of one size, it pays to serve the symbols that few members hold.
    """
    worth = 0.0
    for entry in range(scratch.levels[depth, _OWNERS]):
        base = graph.word_bounds[scratch.entries[depth, entry, _MEMBER]]
        start, stop = scratch.entries[depth, entry, _START], scratch.entries[depth, entry, _STOP]
        scratch.picks[entry] = node = _pick(cover, scratch, base, start, stop, stolen_size)
        if node < 0:
            return 0.0
        if is_free(cover, node):
            holders = graph.holder_counts[position_of(graph, node)]
            worth += scratch.entries[depth, entry, _SERVED] / np.sqrt(holders + 1.0)
    return worth


@lean_kernel
def find_group(
    graph: Graph, cover: Cover, scratch: Scratch, anchor: int, aim: Aim, out: Ints
) -> int:
    """Search around `anchor`. Gives the best group's size, or 0 if none is large enough.

    out[0] becomes the number of its symbols, and a node for each of them follows.
    """
    size = _search(graph, cover, scratch, anchor, aim, aim.breadth, out)
    if size or aim.breadth >= min(graph.holder_counts[position_of(graph, anchor)], MAX_BREADTH):
        return size
    return _search(graph, cover, scratch, anchor, aim, aim.breadth + MAX_BREADTH, out)


@lean_kernel
def _search(
    graph: Graph, cover: Cover, scratch: Scratch, anchor: int, aim: Aim, breadth: int, out: Ints
) -> int:
    size, best = aim.least, 0.0
    if aim.opening == FREE and graph.holder_counts[position_of(graph, anchor)] < 2 * size - 3:
        size = 1  # It has little choice, and would have none among the leftovers.
    out[0], out[1] = size == 1, anchor
    level = scratch.levels
    depth = 0 if _open(graph, cover, scratch, anchor, aim, breadth) else -1
    if depth < 0 and level[0, _ENTRIES] == MAX_DEPTH:  # So many want it that it goes alone.
        size, out[0] = MAX_DEPTH, 1
    steps, allowed = 0, aim.limit
    while depth >= 0 and steps < allowed:
        chosen = level[depth, _CURSOR]
        candidates = level[depth, _ENTRIES] - chosen
        barred = depth == 0 and chosen > 1 and aim.opening != FREE
        if candidates == 0 or depth + 1 + candidates < size or depth + 2 > len(level) or barred:
            depth -= 1
            continue
        level[depth, _CURSOR] += 1
        steps += 1
        if not _descend(graph, scratch, depth, chosen, size - depth - 2):
            continue
        depth += 1
        worth = _appraise(graph, cover, scratch, depth, aim.goal) if depth + 1 >= size else 0.0
        if worth > best:
            steps -= depth + 1 > size  # Growth is free, so that a dive always ends.
            size, best, out[0] = depth + 1, worth, level[depth, _OWNERS]
            for entry in range(out[0]):
                out[entry + 1] = scratch.picks[entry]
            if size >= aim.goal:
                allowed = aim.patience
    return size if out[0] else 0
