"""The paper's delivery: for each subset s of the members, the XOR of V(k, s without k).

Only subsets that some symbol gives rise to exist here, so nothing loops over 2^K.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._kernels.intrinsics import LINE, bit_length, prefetch
from .._kernels.jit import inlined, kernel
from .._system.threads import run_each, threads_for
from .._types import Ints, Symbols, bounds_of
from .demand import Demand
from .protocol import PlainParts, Schedule
from .schedule import ListedSchedule, Lookup, RankedDelivery
from .wants import Wants

# Up to this many members, a holder set is small enough to index a table directly.
_DIRECT_MEMBERS = 16


@dataclass(frozen=True, eq=False)
class SubsetSchedule(ListedSchedule):
    """Piece p is meant for member piece_member[p]; subsets[m] is message m's s as a bit set."""

    piece_member: Ints
    subsets: Ints

    @cached_property
    def _by_member(self) -> Lookup:
        return Lookup(self.piece_member)

    def pieces_for(self, member: int) -> Ints:
        return self._by_member.find(member)

    def padding_share(self) -> float:
        """The share of the payload that pieces of equal length would not have needed."""
        sizes = np.bitwise_count(self.subsets.view(np.uint64)).sum(axis=1)
        sent = np.diff(self.message_bounds) > 0
        useful = (self.piece_count * (sent / sizes)[self.piece_message]).sum()
        return float(1 - useful / self.payload_symbols) if self.payload_symbols else 0.0

    def receivers(self) -> list[list[str]]:
        inside = np.unpackbits(self.subsets.view(np.uint8), axis=1, bitorder="little")
        return [list(map(self.wants.name_of, np.flatnonzero(row).tolist())) for row in inside]

    def advice(self, delivery: str) -> str | None:
        if not self.payload_symbols:
            return None
        sent = np.diff(self.message_bounds) > 0
        saving = 1 - self.payload_symbols / self.piece_count[sent[self.piece_message]].sum()
        if saving > 0.1 or self.padding_share() < 0.25:
            return None
        members, symbols = len(self.wants.members), int(self.wants.item_symbols.mean())
        return (
            f"{delivery} delivery gains next to nothing here ({saving:.0%}): with {members:,} "
            f"users and {symbols:,} symbols a file, few symbols have matching holders; "
            "use the delivery clique or auto"
        )


class Subset(RankedDelivery):
    NAME, CODE = "subset", 1

    def plan(self, demand: Demand, effort: float) -> SubsetSchedule:
        return plan_subsets(Wants(demand))

    def plan_for_auto(self, demand: Demand, effort: float, earlier: Sequence[Schedule]) -> None:
        """`leaders` never sends more."""

    def plain_parts(self, demand: Demand) -> PlainParts:
        starts = demand.placement.plain_start[demand.files]
        return PlainParts.of(demand, demand.files, starts, one_per_request=True)


@inlined
def _number_of(sets: Ints, count: int, table: Ints) -> Any:
    """The number of the set in row `count`: an earlier row if one is equal, else `count`."""
    code = 0
    for word in range(sets.shape[1]):
        code = (code ^ sets[count, word]) * 0x2545F4914F6CDD1D
        code ^= (code >> 32) & 0xFFFFFFFF
    code = (code * 0x2545F4914F6CDD1D) >> 24
    while True:
        code &= len(table) - 1
        number = table[code]
        if number < 0:
            table[code] = count
            return count
        difference = 0
        for word in range(sets.shape[1]):
            difference |= sets[number, word] ^ sets[count, word]
        if difference == 0:
            return number
        code += 1


@kernel
def _group_wide(holders: Ints, out: Symbols) -> tuple[Ints, Ints]:
    """Sort symbols by holder set, sets in order of first appearance. Gives (sets, sizes)."""
    table = np.full(2 << bit_length(len(holders)), -1, np.int64)
    numbers = np.empty(len(holders), np.uint32)
    sizes = np.zeros(len(holders), np.int64)
    count = 0
    for symbol in range(len(holders)):
        for word in range(holders.shape[1]):
            holders[count, word] = holders[symbol, word]
        numbers[symbol] = number = _number_of(holders, count, table)
        sizes[number] += 1
        count += number == count
    cursors = np.cumsum(sizes[:count]) - sizes[:count]
    for symbol in range(len(holders)):
        out[cursors[numbers[symbol]]] = symbol
        cursors[numbers[symbol]] += 1
    return holders[:count].copy(), sizes[:count].copy()


@kernel
def _group_narrow(holders: NDArray[Any], out: Symbols) -> tuple[Ints, Ints]:
    """The same for sets that are one uint8 or uint16 each."""
    cursors = np.zeros(1 << 8 * holders.itemsize, np.uint32)
    for symbol in range(len(holders)):
        cursors[holders[symbol]] += np.uint32(1)
    sets = np.empty((np.count_nonzero(cursors), 1), np.int64)
    sizes, seen = np.empty(len(sets), np.int64), np.zeros(len(cursors), np.bool_)
    count = start = 0
    for key in holders:
        if not seen[key]:
            seen[key], sets[count, 0], sizes[count] = True, key, cursors[key]
            cursors[key] = start
            start += sizes[count]
            if (count := count + 1) == len(sets):
                break
    address = np.int64(out.ctypes.data)
    for symbol in range(len(holders)):
        position = cursors[holders[symbol]]
        cursors[holders[symbol]] = position + np.uint32(1)
        out[position] = symbol
        prefetch(address + 4 * position + LINE)  # More streams than the CPU follows by itself.
    return sets, sizes


@kernel
def _match_pieces(
    sets: Ints, set_bounds: Ints, member_item: Ints, most: int
) -> tuple[Ints, Ints, Ints, Ints]:
    """Gives (subsets, piece bounds, each piece's member, each piece's holder set)."""
    subsets = np.empty((most + 1, sets.shape[1]), np.int64)
    table = np.full(2 << bit_length(most), -1, np.int64)
    found = np.empty((most, 3), np.int64)
    bounds = np.zeros(most + 2, np.int64)
    messages = pieces = 0
    for member in range(len(member_item)):
        item, bit = member_item[member], 1 << (member & 63)
        if item < 0:
            continue
        for holder_set in range(set_bounds[item], set_bounds[item + 1]):
            if not sets[holder_set, member >> 6] & bit:
                for word in range(sets.shape[1]):
                    subsets[messages, word] = sets[holder_set, word]
                subsets[messages, member >> 6] |= bit
                message = _number_of(subsets, messages, table)
                messages += message == messages
                found[pieces, 0], found[pieces, 1], found[pieces, 2] = message, member, holder_set
                bounds[message + 2] += 1
                pieces += 1
    bounds = np.cumsum(bounds[: messages + 2])
    members, holder_sets = np.empty(pieces, np.int64), np.empty(pieces, np.int64)
    for piece in range(pieces):
        position = bounds[found[piece, 0] + 1]
        bounds[found[piece, 0] + 1] += 1
        members[position], holder_sets[position] = found[piece, 1], found[piece, 2]
    return subsets[:messages], bounds[:-1], members, holder_sets


def plan_subsets(wants: Wants) -> SubsetSchedule:
    members, items = len(wants.members), len(wants.item_files)
    words = max(1, -(-members // 64))
    narrow = members <= _DIRECT_MEMBERS
    width = -(-members // 8) if narrow else 8 * words
    scratch = int(wants.item_symbols.max(initial=0)) * (width if narrow else width + 56)
    most_pieces = min(wants.member_symbols, members << min(members, 62))
    wants.demand.require_memory(
        4 * wants.total_symbols
        + scratch * threads_for(wants.holder_work)
        + most_pieces * (24 * words + 128),
        "subset",
    )
    symbols = np.empty(wants.total_symbols, np.uint32)

    def group(item: int) -> tuple[Ints, Ints]:
        out = symbols[wants.item_bounds[item] : wants.item_bounds[item + 1]]
        holders = np.zeros((len(out), width), np.uint8)
        wants.mark_holders(item, holders)
        if narrow:
            return _group_narrow(holders.view(f"<u{width}").ravel(), out)
        return _group_wide(holders.view(np.int64), out)

    groups = run_each(group, range(items), wants.holder_work)
    sets = np.concatenate([np.empty((0, words), np.int64), *(sets for sets, _ in groups)])
    sizes = np.concatenate([np.empty(0, np.int64), *(sizes for _, sizes in groups)])
    set_counts = np.array([len(sizes) for _, sizes in groups], np.int64)
    del groups
    most = int(set_counts[wants.member_item[wants.member_item >= 0]].sum())
    subsets, piece_bounds, piece_member, piece_set = _match_pieces(
        sets, bounds_of(set_counts), wants.member_item, most
    )
    counts = sizes[piece_set]
    return SubsetSchedule(
        wants=wants,
        message_bounds=bounds_of(np.maximum.reduceat(counts, piece_bounds[:-1])),
        piece_bounds=piece_bounds,
        piece_item=wants.member_item[piece_member],
        piece_first=bounds_of(sizes)[piece_set],
        piece_count=counts,
        symbols=symbols,
        piece_member=piece_member,
        subsets=subsets,
    )
