"""The messages for each subset s of the members: the XOR of V(k, s without k) over k in s.

Only subsets that some symbol gives rise to exist here, so nothing loops over 2^K.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._kernels.intrinsics import has_quick_extract
from ..._kernels.pieces import position_of, xor_runs
from ..._kernels.xor import address_of
from ..._placement.holding import Holding
from ..._placement.random.placement import RandomPlacement
from ..._system.threads import run_each, threads_for
from ..._types import Bytes, Ints, bounds_of
from ..protocol import Outline
from ..schedule import ListedSchedule, Lookup
from ..wants import Wants
from . import bits, streaming
from .grouping import count_sets, group_wide, list_narrow, match_pieces
from .streaming import Pass, Section

# Up to this many members, a holder set is small enough to index a table directly.
_NARROW_MEMBERS = 16
# Up to this many, encoding is quicker by extracting each holder set's bits from whole words.
_WORDWISE_MEMBERS = 4
# Larger symbols are gathered through a list, which writes each message only once.
_MOST_STREAMED_BITS = 8 * 16


@dataclass(frozen=True, eq=False)
class SubsetSchedule(ListedSchedule):
    """A schedule with one message for each subset.

    Piece p is meant for the member piece_member[p]. subsets[m] is message m's subset, as a bit set.

    A schedule that is streamed has each item's `holders`, and lists no symbols.
    """

    piece_member: Ints
    subsets: Ints
    holders: list[Bytes] | None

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
        members = len(self.wants.members)
        symbols = int(self.wants.item_symbols.mean())
        return (
            f"{delivery} delivery gains next to nothing here ({saving:.0%}): with {members:,} "
            f"users and {symbols:,} symbols a file, few symbols have matching holders; "
            "use the delivery clique or auto"
        )

    def outlines(self) -> Iterator[Outline]:
        if self.holders is None:
            return super().outlines()
        listed = plan_subsets(self.wants, may_stream=False).symbols
        return replace(self, symbols=listed, holders=None).outlines()

    def _pass(
        self, member: int, pieces: Ints, starts: Ints, lengths: Ints, holder: int | None = None
    ) -> Pass:
        """A pass over a member's file: the first lengths[i] symbols of pieces[i] go to starts[i].

        `holder` is a member that is known to hold them all.
        """
        assert self.holders is not None
        holders = self.holders[self.wants.member_item[member]]
        cursors, stops = np.zeros((2, 1 << len(self.wants.members)), np.int64)
        sets = self.subsets[self.piece_message[pieces], 0] & ~(1 << member)
        cursors[sets] = starts
        stops[sets] = starts + lengths
        want = 0 if holder is None else 1 << holder
        return Pass(
            holders, 1 << member | want, want, cursors, stops, self.wants.placement.symbol_bits // 8
        )

    def _file_of(self, member: int) -> int:
        return int(self.wants.item_files[self.wants.member_item[member]])

    def encode(self, contents: Mapping[int, Bytes], payload: Bytes) -> None:
        if self.holders is None:
            super().encode(contents, payload)
            return

        def add(member: int, target: int) -> None:
            pieces = self.pieces_for(member)
            pieces = pieces[lengths[self.piece_message[pieces]] > 0]
            starts = self.message_bounds[self.piece_message[pieces]]
            walk = self._pass(member, pieces, starts, self.piece_count[pieces])
            file = address_of(contents[self._file_of(member)])
            if self._wordwise:
                bits.deal_words(walk, file, target)
            else:
                self._deal(walk, Section(file, np.uint64(0), np.uint64(0)), False, target)

        payload[:] = 0
        lengths = np.diff(self.message_bounds)
        members = np.flatnonzero(self.wants.member_item >= 0).tolist()
        streaming.add_up([partial(add, member) for member in members], payload, self._work)

    @property
    def _deal(self) -> Callable[[Pass, Section, bool, int], None]:
        return bits.deal_bits if self.wants.placement.symbol_bits == 1 else streaming.deal

    @property
    def _wordwise(self) -> bool:
        few = len(self.wants.members) <= _WORDWISE_MEMBERS
        return self.wants.placement.symbol_bits == 1 and few and has_quick_extract()

    @property
    def _work(self) -> int:
        return streaming.SYMBOL_COST * self.wants.member_symbols

    def decode(self, request: int, holding: Holding, payload: Bytes, out: Bytes) -> None:
        if self.holders is None:
            super().decode(request, holding, payload, out)
            return
        wants = self.wants
        placement = self.wants.placement
        assert isinstance(placement, RandomPlacement)
        receiver = int(wants.members.searchsorted(request))
        size = placement.symbol_bits // 8
        lacked = self.pieces_for(receiver)
        lengths = self.piece_count[lacked]
        starts = bounds_of(self.piece_count[lacked])[:-1]
        received = self._received(lacked, starts, payload)
        own_piece = np.full(len(self.subsets), -1)
        own_piece[self.piece_message[lacked]] = np.arange(len(lacked))

        def section_for(member: int) -> Section:
            files = np.array([self._file_of(member)])
            holding.require_present(files)
            keys = placement.keys_of(holding.user, int(files[0]))
            return Section(int(holding.addresses(files)[0]), *keys)

        def cancel(member: int, target: int) -> None:
            pieces = self.pieces_for(member)
            beside = own_piece[self.piece_message[pieces]]
            pieces = pieces[beside >= 0]
            beside = beside[beside >= 0]
            if len(pieces):
                walk = self._pass(member, pieces, starts[beside], lengths[beside], receiver)
                self._deal(walk, section_for(member), True, target)

        def unpack_own(_: int) -> None:
            if not size:
                out[:] = 0
            streaming.unpack_held(
                own.holders, receiver, size, section_for(receiver), address_of(out)
            )

        own = self._pass(receiver, lacked, starts, lengths)
        others = np.flatnonzero(wants.member_item >= 0).tolist()
        tasks: list[Callable[[int], None]] = [partial(cancel, m) for m in others if m != receiver]
        streaming.add_up([unpack_own, *tasks], received, self._work)
        collect = streaming.collect if size else bits.collect_bits
        collect(own, address_of(received), address_of(out))

    def _received(self, pieces: Ints, starts: Ints, payload: Bytes) -> Bytes:
        """Copy the message of pieces[i] to starts[i] of a new buffer, cut to the piece's length."""
        symbol_bits = self.wants.placement.symbol_bits
        lengths = self.piece_count[pieces]
        size = -(-int(lengths.sum()) * symbol_bits // 8)
        received = np.zeros(size + 16, np.uint8)  # Bits are read two words at a time.
        which, firsts, rows = self.carried(self.piece_message[pieces], lengths)
        unit = min(symbol_bits, 8)
        per_symbol = max(1, symbol_bits // 8)
        targets = position_of(received, unit) + starts[which] * per_symbol
        sources = position_of(payload, unit) + firsts * per_symbol
        xor_runs(targets, sources, rows * per_symbol, symbol_bits == 1)
        return received


def plan_subsets(wants: Wants, may_stream: bool = True) -> SubsetSchedule:
    members = len(wants.members)
    placement = wants.placement
    words = max(1, -(-members // 64))
    narrow = members <= _NARROW_MEMBERS
    width = -(-members // 8) if narrow else 8 * words
    small = placement.symbol_bits <= _MOST_STREAMED_BITS and isinstance(placement, RandomPlacement)
    streamed = may_stream and narrow and small
    threads = threads_for(wants.holder_work)
    longest = int(wants.item_symbols.max(initial=0))
    if streamed:
        size = width * wants.total_symbols + threads * longest * placement.symbol_bits // 8
    else:
        size = 4 * wants.total_symbols + threads * longest * (width if narrow else width + 56)
    most_pieces = min(wants.member_symbols, members << min(members, 62))
    wants.demand.require_memory(size + most_pieces * (24 * words + 128), "subset")
    symbols = np.empty(0 if streamed else wants.total_symbols, np.uint32)
    kept: dict[int, Bytes] = {}

    def group(item: int) -> tuple[Ints, Ints]:
        out = symbols[wants.item_bounds[item] : wants.item_bounds[item + 1]]
        length = wants.item_symbols[item]
        holders = np.zeros((length + 64, width), np.uint8)[:length]  # They are read 64 at a time.
        wants.mark_holders(item, holders)
        if not narrow:
            return group_wide(holders.view(np.int64), out)
        sets, sizes = count_sets(holders, members)
        if streamed:
            kept[item] = holders
        else:
            list_narrow(holders, sets, sizes, out)
        return sets, sizes

    items = range(len(wants.item_files))
    groups = run_each(group, items, wants.holder_work)
    sets = np.concatenate([np.empty((0, words), np.int64), *(sets for sets, _ in groups)])
    sizes = np.concatenate([np.empty(0, np.int64), *(sizes for _, sizes in groups)])
    set_counts = np.array([len(sizes) for _, sizes in groups], np.int64)
    del groups
    most = int(set_counts[wants.member_item[wants.member_item >= 0]].sum())
    subsets, piece_bounds, piece_member, piece_set = match_pieces(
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
        holders=[kept[item] for item in items] if streamed else None,
    )
