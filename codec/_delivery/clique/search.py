"""Depth-first search for a large group around one node, the anchor.

It branches on members, not on symbols. Each *entry* is a member with the symbols that it could
still receive, as a list of the blocks of a bit set that are not empty.
Taking in a member filters every list down
to the symbols that this member holds. An entry with a *partner* has no symbol of its own in the
message: it wants the same file as its partner, and shares the partner's symbol.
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
from ..._types import Ints
from .cover import Cover, is_free
from .graph import ODD, Graph, held_row, member_of, position_of, word_address, zero_words

MAX_DEPTH = 32
_MAX_ENTRIES = 96
_FEW = 6
MAX_BREADTH = 2 * _MAX_ENTRIES // 3
_MEMBER, _PARTNER, _START, _STOP, _ROWS, _ROW_WORDS = range(6)  # The last two are for `held`.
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
    patience: int  # Steps allowed once a group has the goal's size.
    limit: int  # On the work of a search. A step costs one for each candidate that it filters.
    seed: int
    breadth: int = MAX_BREADTH  # Holders to try first. If they fail, more are tried.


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
        room = depth * _MAX_ENTRIES * -(-int(graph.item_words.max()) // BLOCK_WORDS) + 1
        return cls(
            entries=zero_words(depth * _MAX_ENTRIES * LINE_WORDS)[:-BLOCK_WORDS].reshape(
                depth, _MAX_ENTRIES, LINE_WORDS
            ),
            levels=np.empty((depth, 4), np.int64),
            indexes=np.empty(room, np.int64),
            words=zero_words(room * BLOCK_WORDS),
            edge=np.repeat([-1, 0], BLOCK_WORDS),
            picks=np.empty(depth, np.int64),
            viable=np.empty(_MAX_ENTRIES, np.int64),
            members=np.empty(len(graph.member_item), np.int64),
        )


@inlined
def _add_entry(
    graph: Graph, scratch: Scratch, member: int, partner: int, start: int, stop: int
) -> None:
    """At depth 0."""
    entry, item = scratch.entries[0, scratch.levels[0, _ENTRIES]], graph.member_item[member]
    entry[_MEMBER], entry[_PARTNER], entry[_START], entry[_STOP] = member, partner, start, stop
    entry[_ROWS], entry[_ROW_WORDS] = held_row(graph, item, 0), graph.item_words[item]
    scratch.levels[0, _ENTRIES] += 1


@inlined
def _copy_entry(entries: Ints, at: int, entry: Ints, partner: int, start: int, stop: int) -> None:
    copy = entries[np.uint64(at)]
    store_line(word_address(copy, 0), load_line(word_address(entry, 0)))
    copy[_PARTNER], copy[_START], copy[_STOP] = partner, start, stop


@inlined
def _listed_block(scratch: Scratch, at: int) -> Any:
    return load_block(word_address(scratch.words, BLOCK_WORDS * at))


@inlined
def _append(scratch: Scratch, top: int, index: int, block: Any) -> Any:
    """Gives the new top, which is the old one if the block is empty."""
    scratch.indexes[np.uint64(top)] = index
    store_block(word_address(scratch.words, BLOCK_WORDS * top), block)
    return top + (nonzero_in_block(block) != 0)


@inlined
def _keep_held(graph: Graph, scratch: Scratch, entry: Ints, holder: int, top: int) -> Any:
    """Append the part of an entry's list that `holder` holds. Gives the new top."""
    row, at = entry[_ROWS] + holder * entry[_ROW_WORDS], entry[_START]
    while True:  # No list is empty, and most are one block.
        index = scratch.indexes[np.uint64(at)]
        held = load_block(word_address(graph.held, row + index))
        top = _append(scratch, top, index, both(_listed_block(scratch, at), held))
        at += 1
        if at == entry[_STOP]:
            return top


@inlined
def _keep_viable(graph: Graph, scratch: Scratch, entries: Ints, count: int, owner: Ints) -> Any:
    """Keep the candidates that would leave an owner a symbol. Gives their count."""
    kept, start, stop = np.uint64(0), owner[_START], owner[_STOP]
    rows, row_words = owner[_ROWS], owner[_ROW_WORDS]
    for candidate in scratch.viable[:count]:
        entry, at = entries[np.uint64(candidate)], start
        row = rows + entry[_MEMBER] * row_words
        fits = entry[_ROWS] == rows  # It may share the symbol.
        while True:
            held = load_block(word_address(graph.held, row + scratch.indexes[np.uint64(at)]))
            fits |= nonzero_in_block(both(_listed_block(scratch, at), held)) != 0
            at += 1
            if at == stop or fits:
                break
        scratch.viable[kept] = candidate
        kept += np.uint64(fits)
    return np.int64(kept)


@inlined
def _keep_common(
    scratch: Scratch, start: int, stop: int, other: int, other_stop: int, top: int
) -> Any:
    indexes = scratch.indexes
    for i in range(start, stop):
        while other < other_stop and indexes[other] < indexes[i]:
            other += 1
        if other < other_stop and indexes[other] == indexes[i]:
            common = both(_listed_block(scratch, i), _listed_block(scratch, other))
            top = _append(scratch, top, indexes[i], common)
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
    row, top = held_row(graph, item, user), scratch.levels[0, _TOP]
    words, end = graph.item_words[item], top
    for index in range(0, words, BLOCK_WORDS):
        block = both(
            load_block(word_address(pool, base + index)),
            load_block(word_address(graph.held, row + index)),
        )
        inside = load_block(word_address(scratch.edge, max(0, index + BLOCK_WORDS - words)))
        end = _append(scratch, end, index, both(block, inside))
    if end > top:
        _add_entry(graph, scratch, member, _ALONE, top, end)
        scratch.levels[0, _TOP] = end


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
    """Set up depth 0. Gives whether there is anything to search."""
    user, level = member_of(graph, anchor), scratch.levels
    item, position = graph.member_item[user], anchor - 64 * graph.word_bounds[user]
    scratch.indexes[0], scratch.words[:BLOCK_WORDS] = (position >> 6) & -BLOCK_WORDS, 0
    scratch.words[(position >> 6) % BLOCK_WORDS] = 1 << (position & 63)
    level[0, _ENTRIES] = 0
    _add_entry(graph, scratch, user, 1, 0, 1)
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
            _add_entry(graph, scratch, twin, 0, 0, 1)
    if aim.opening == SHARING and level[0, _ENTRIES] == 1:
        return False
    while listed < holders and level[0, _ENTRIES] < MAX_BREADTH:
        _add_holder(graph, scratch, cover.free, scratch.members[listed], user)
        listed += 1
    return True


@inlined
def _descend(graph: Graph, scratch: Scratch, depth: int, chosen: int, need: int) -> bool:
    """Take in candidate `chosen`, unless that leaves an owner with no symbol.

    Filtering the candidates stops once fewer than `need` of them can remain.
    """
    here, below = scratch.entries[np.uint64(depth)], scratch.entries[np.uint64(depth + 1)]
    level, joining = scratch.levels[np.uint64(depth)], here[np.uint64(chosen)]
    joiner, partner = joining[_MEMBER], joining[_PARTNER]
    owners, last, top = level[_OWNERS], level[_ENTRIES], level[_TOP]
    for at in range(owners):
        entry = here[np.uint64(at)]
        start, stop, served = entry[_START], entry[_STOP], entry[_SERVED] + (at == partner)
        if at == partner:
            end = _keep_common(scratch, start, stop, joining[_START], joining[_STOP], top)
        elif at == 0:  # Every candidate holds the anchor's symbol, or shares it.
            _copy_entry(below, 0, entry, served, start, stop)
            continue
        else:
            end = _keep_held(graph, scratch, entry, joiner, top)
        if end == top:
            return False
        _copy_entry(below, at, entry, served, top, end)
        top = end
    if partner == _ALONE:
        _copy_entry(below, owners, joining, 1, joining[_START], joining[_STOP])
        owners += 1

    # An earlier owner's rows have been read before, and a candidate's own row is a cache miss.
    viable, left = scratch.viable, last - chosen - 1
    for i in range(left):
        viable[i] = chosen + 1 + i
    for owner in range(1, owners):
        left = _keep_viable(graph, scratch, here, left, below[np.uint64(owner)])
        if left < need:
            return False
    for at in viable[:left]:
        entry = here[np.uint64(at)]
        _prefetch_block(
            graph, entry[_ROWS] + joiner * entry[_ROW_WORDS] + scratch.indexes[entry[_START]]
        )

    count = owners
    for i in range(left):
        entry = here[np.uint64(viable[i])]
        shares = entry[_PARTNER]
        if count + 2 > _MAX_ENTRIES or count - owners + left - i < need:
            break
        if entry[_ROWS] == joining[_ROWS]:  # It wants the joiner's file.
            if entry[_MEMBER] == joiner:
                continue
            if shares == partner:
                shared = owners - 1 if partner == _ALONE else partner
                _copy_entry(below, count, entry, shared, entry[_START], entry[_STOP])
                count += 1
                if partner != _ALONE:
                    continue
        end = _keep_held(graph, scratch, entry, joiner, top)
        _copy_entry(below, count, entry, shares, top, end)
        count += end > top  # A branch would often be mispredicted.
        top = end
    level = scratch.levels[np.uint64(depth + 1)]
    level[_OWNERS], level[_ENTRIES], level[_CURSOR], level[_TOP] = owners, count, owners, top
    return True


@inlined
def _pick(
    cover: Cover, scratch: Scratch, base: int, start: int, stop: int, stolen_size: int
) -> Any:
    """A list's hardest free node; failing that, one in a group of `stolen_size`; else -1."""
    node = -1
    for i in range(start, stop):
        words = nonzero_in_block(_listed_block(scratch, i))
        while words:
            word, words = trailing_zeros(words), words & (words - 1)
            index, bits = base + scratch.indexes[i] + word, scratch.words[BLOCK_WORDS * i + word]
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
    steps = work = deepest = 0
    allowed = aim.limit  # More steps than the limit has work for.
    while depth >= 0 and steps < allowed and work < aim.limit:
        chosen = level[depth, _CURSOR]
        candidates = level[depth, _ENTRIES] - chosen
        barred = depth == 0 and chosen > 1 and aim.opening != FREE
        if candidates == 0 or depth + 1 + candidates < size or depth + 2 > len(level) or barred:
            depth -= 1
            continue
        level[depth, _CURSOR] += 1
        steps, work = steps + 1, work + candidates
        if not _descend(graph, scratch, depth, chosen, size - depth - 2):
            continue
        depth += 1
        if depth > deepest:  # The first dive is free, so that it always ends.
            deepest, work = depth, work - candidates
        worth = _appraise(graph, cover, scratch, depth, aim.goal) if depth + 1 >= size else 0.0
        if worth > best:
            steps -= depth + 1 > size  # Growth is free.
            size, best, out[0] = depth + 1, worth, level[depth, _OWNERS]
            for entry in range(out[0]):
                out[entry + 1] = scratch.picks[entry]
            if size >= aim.goal:
                allowed = aim.patience
    return size if out[0] else 0
