"""Depth-first search for a large group around one node, the anchor.

It branches on members, not on symbols. Taking in a member filters every entry's list down to the
symbols that this member holds.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._kernels.intrinsics import (
    BLOCK_WORDS,
    LINE,
    LINE_WORDS,
    both,
    load_block,
    load_line,
    nonzero_in_block,
    prefetch,
    store_block,
    store_line,
    trailing_zeros,
)
from ..._kernels.jit import inlined, lean_kernel
from ..._kernels.pieces import zero_words
from ..._types import Ints
from .graph import ODD, Cover, Graph, held_row, is_free, member_of, position_of, word_address

# --------------------------------------------------------------------------------------------------
# The working state of a depth-first search.
#
# An *entry* is a member with the symbols that it could still receive, as a list of those blocks of
# a bit set that are not empty. An entry with a *partner* has no symbol of its own in the message:
# it wants the same file as its partner, and shares the partner's symbol.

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


# --------------------------------------------------------------------------------------------------
# Depth-first search for a large group around one node, the anchor.

_FEW = 6
MAX_BREADTH = 2 * MAX_ENTRIES // 3
# What the first step may take in: any free node; a member that shares the anchor's symbol; or
# one random holder, whose symbol may come from another group of the goal's size.
FREE, SHARING, STEALING = range(3)


class Aim(NamedTuple):
    """What a search looks for, and how long it may take."""

    opening: int
    least: int  # A smaller group is a failure.
    goal: int
    patience: int  # Steps allowed once a group has the goal's size.
    limit: int  # On the work of a search. A step costs one for each candidate that it filters.
    seed: int
    breadth: int = MAX_BREADTH  # Holders to try first. If they fail, more are tried.


@inlined
def list_holders(graph: Graph, number: int, seed: int, out: Ints) -> Any:
    """List a symbol's holders in random order, so that none is drained first. Gives their count."""
    random = seed * ODD
    count = 0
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
    """Make `member` a first candidate, with those of its nodes in `pool` that `user` holds."""
    item = graph.member_item[member]
    base = graph.word_bounds[member]
    row = held_row(graph, item, user)
    top = scratch.levels[0, TOP]
    words = graph.item_words[item]
    end = top
    for index in range(0, words, BLOCK_WORDS):
        block = both(
            load_block(word_address(pool, base + index)),
            load_block(word_address(graph.held, row + index)),
        )
        inside = load_block(word_address(scratch.edge, max(0, index + BLOCK_WORDS - words)))
        end = append(scratch, end, index, both(block, inside))
    if end > top:
        add_entry(graph, scratch, member, ALONE, top, end)
        scratch.levels[0, TOP] = end


@inlined
def _prefetch_block(graph: Graph, word: int) -> None:
    prefetch(word_address(graph.held, word))
    prefetch(word_address(graph.held, word) + LINE)


@inlined
def _prefetch_row(graph: Graph, member: int, holder: int) -> None:
    _prefetch_block(graph, held_row(graph, graph.member_item[member], holder))


@lean_kernel
def _open(
    graph: Graph, cover: Cover, scratch: Scratch, anchor: int, aim: Aim, breadth: int
) -> bool:
    """Start a search with the anchor and its symbol's holders. Gives whether it has a chance."""
    user = member_of(graph, anchor)
    level = scratch.levels
    item = graph.member_item[user]
    position = anchor - 64 * graph.word_bounds[user]
    scratch.indexes[0] = (position >> 6) & -BLOCK_WORDS
    scratch.words[:BLOCK_WORDS] = 0
    scratch.words[(position >> 6) % BLOCK_WORDS] = 1 << (position & 63)
    level[0, ENTRIES] = 0
    add_entry(graph, scratch, user, 1, 0, 1)
    level[0, :] = 1
    number = graph.numbers[position_of(graph, anchor)]
    holders = list_holders(graph, number, anchor + (aim.seed << 32), scratch.members)
    listed = 0
    if breadth < MAX_BREADTH:
        holders = min(holders, breadth)
    for member in scratch.members[: min(holders, MAX_ENTRIES)]:
        _prefetch_row(graph, member, user)
    if breadth <= _FEW:  # Every pair's rows will be read, and the misses can overlap.
        for member in scratch.members[:holders]:
            for other in scratch.members[:holders]:
                if other != member:
                    _prefetch_row(graph, member, other)
    if aim.opening == STEALING:
        if holders:
            _add_holder(graph, scratch, graph.wanted, scratch.members[0], user)
        if level[0, ENTRIES] == 1:
            return False
        listed = 1
    for r in range(graph.requester_bounds[item], graph.requester_bounds[item + 1]):
        twin = graph.requesters[r]
        if twin != user and is_free(cover, 64 * graph.word_bounds[twin] + position):
            if level[0, ENTRIES] == MAX_DEPTH:
                return False
            add_entry(graph, scratch, twin, 0, 0, 1)
    if aim.opening == SHARING and level[0, ENTRIES] == 1:
        return False
    while listed < holders and level[0, ENTRIES] < MAX_BREADTH:
        _add_holder(graph, scratch, cover.free, scratch.members[listed], user)
        listed += 1
    return True


@inlined
def _descend(graph: Graph, scratch: Scratch, depth: int, chosen: int, need: int) -> bool:
    """Take in candidate `chosen`, unless that leaves an owner with no symbol.

    Filtering the candidates stops once fewer than `need` of them can remain.
    """
    here = scratch.entries[np.uint64(depth)]
    below = scratch.entries[np.uint64(depth + 1)]
    level = scratch.levels[np.uint64(depth)]
    joining = here[np.uint64(chosen)]
    joiner = joining[MEMBER]
    partner = joining[PARTNER]
    owners = level[OWNERS]
    last = level[ENTRIES]
    top = level[TOP]
    for at in range(owners):
        entry = here[np.uint64(at)]
        start = entry[START]
        stop = entry[STOP]
        served = entry[SERVED] + (at == partner)
        if at == partner:
            end = keep_common(scratch, start, stop, joining[START], joining[STOP], top)
        elif at == 0:  # Every candidate holds the anchor's symbol, or shares it.
            copy_entry(below, 0, entry, served, start, stop)
            continue
        else:
            end = keep_held(graph, scratch, entry, joiner, top)
        if end == top:
            return False
        copy_entry(below, at, entry, served, top, end)
        top = end
    if partner == ALONE:
        copy_entry(below, owners, joining, 1, joining[START], joining[STOP])
        owners += 1

    # An earlier owner's rows have been read before, and a candidate's own row is a cache miss.
    viable = scratch.viable
    left = last - chosen - 1
    for i in range(left):
        viable[i] = chosen + 1 + i
    for owner in range(1, owners):
        left = keep_viable(graph, scratch, here, left, below[np.uint64(owner)])
        if left < need:
            return False
    for at in viable[:left]:
        entry = here[np.uint64(at)]
        _prefetch_block(
            graph, entry[ROWS] + joiner * entry[ROW_WORDS] + scratch.indexes[entry[START]]
        )

    count = owners
    for i in range(left):
        entry = here[np.uint64(viable[i])]
        sharer = entry[PARTNER]
        if count + 2 > MAX_ENTRIES or count - owners + left - i < need:
            break
        if entry[ROWS] == joining[ROWS]:  # It wants the joiner's file.
            if entry[MEMBER] == joiner:
                continue
            if sharer == partner:
                shared = owners - 1 if partner == ALONE else partner
                copy_entry(below, count, entry, shared, entry[START], entry[STOP])
                count += 1
                if partner != ALONE:
                    continue
        end = keep_held(graph, scratch, entry, joiner, top)
        copy_entry(below, count, entry, sharer, top, end)
        count += end > top  # A branch would often be mispredicted.
        top = end
    level = scratch.levels[np.uint64(depth + 1)]
    level[OWNERS] = owners
    level[ENTRIES] = count
    level[CURSOR] = owners
    level[TOP] = top
    return True


@inlined
def _pick(
    cover: Cover, scratch: Scratch, base: int, start: int, stop: int, stolen_size: int
) -> Any:
    """An entry's hardest free node; or else one in a group of `stolen_size`; or else -1."""
    node = -1
    for i in range(start, stop):
        words = nonzero_in_block(listed_block(scratch, i))
        while words:
            word = trailing_zeros(words)
            words = words & (words - 1)
            index = base + scratch.indexes[i] + word
            bits = scratch.words[BLOCK_WORDS * i + word]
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
    for entry in range(scratch.levels[depth, OWNERS]):
        base = graph.word_bounds[scratch.entries[depth, entry, MEMBER]]
        start, stop = scratch.entries[depth, entry, START], scratch.entries[depth, entry, STOP]
        scratch.picks[entry] = node = _pick(cover, scratch, base, start, stop, stolen_size)
        if node < 0:
            return 0.0
        if is_free(cover, node):
            holders = graph.holder_counts[position_of(graph, node)]
            worth += scratch.entries[depth, entry, SERVED] / np.sqrt(holders + 1.0)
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
    size = aim.least
    best = 0.0
    if aim.opening == FREE and graph.holder_counts[position_of(graph, anchor)] < 2 * size - 3:
        size = 1  # It has little choice, and would have none among the leftovers.
    out[0] = size == 1
    out[1] = anchor
    level = scratch.levels
    depth = 0 if _open(graph, cover, scratch, anchor, aim, breadth) else -1
    if depth < 0 and level[0, ENTRIES] == MAX_DEPTH:  # So many want it that it goes alone.
        size = MAX_DEPTH
        out[0] = 1
    steps = 0
    work = 0
    deepest = 0
    allowed = aim.limit  # More steps than the limit has work for.
    while depth >= 0 and steps < allowed and work < aim.limit:
        chosen = level[depth, CURSOR]
        candidates = level[depth, ENTRIES] - chosen
        barred = depth == 0 and chosen > 1 and aim.opening != FREE
        if candidates == 0 or depth + 1 + candidates < size or depth + 2 > len(level) or barred:
            depth -= 1
            continue
        level[depth, CURSOR] += 1
        steps = steps + 1
        work = work + candidates
        if not _descend(graph, scratch, depth, chosen, size - depth - 2):
            continue
        depth += 1
        if depth > deepest:  # The first dive is free, so that it always ends.
            deepest = depth
            work = work - candidates
        worth = _appraise(graph, cover, scratch, depth, aim.goal) if depth + 1 >= size else 0.0
        if worth > best:
            steps -= depth + 1 > size  # Growth is free.
            size = depth + 1
            best = worth
            out[0] = level[depth, OWNERS]
            for entry in range(out[0]):
                out[entry + 1] = scratch.picks[entry]
            if size >= aim.goal:
                allowed = aim.patience
    return size if out[0] else 0
