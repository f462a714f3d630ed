"""The messages for each subset s of the members: the XOR of V(k, s without k) over k in s.

Only subsets that some symbol gives rise to exist here, so nothing loops over 2^K.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._kernels.pieces import position_of, xor_runs
from ..._placement.protocol import Holding
from ..._placement.random.placement import RandomPlacement
from ..._types import Bytes, Ints, bounds_of
from ..protocol import Outline
from ..schedule import ListedSchedule, Lookup, Wants
from . import streaming
from .grouping import match_pieces
from .holder_sets import holder_sets_of
from .streaming import Moves, RankedSection, SymbolMover


@dataclass(frozen=True, eq=False)
class SubsetSchedule(ListedSchedule):
    """A schedule with one message for each subset.

    Piece p is meant for the member piece_member[p]. subsets[m] is message m's subset, as a bit set.

    A schedule with a `mover` lists no symbols.
    """

    piece_member: Ints
    subsets: Ints
    mover: SymbolMover | None

    @cached_property
    def _by_member(self) -> Lookup:
        return Lookup(self.piece_member)

    def pieces_for(self, member: int) -> Ints:
        return self._by_member.find(member)

    def padding_fraction(self) -> float:
        """The fraction of the payload that pieces of equal length would not have needed."""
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
        if saving > 0.1 or self.padding_fraction() < 0.25:
            return None
        members = len(self.wants.members)
        symbols = int(self.wants.item_symbols.mean())
        return (
            f"{delivery} delivery gains next to nothing here ({saving:.0%}): with {members:,} "
            f"users and {symbols:,} symbols a file, few symbols have matching holders; "
            "use the delivery clique or auto"
        )

    def outlines(self) -> Iterator[Outline]:
        if self.mover is None:
            return super().outlines()
        listed = plan_subsets(self.wants, may_stream=False)
        with_list = replace(
            self, symbols=listed.symbols, piece_first=listed.piece_first, mover=None
        )
        return with_list.outlines()

    def _moves(self, member: int, pieces: Ints, starts: Ints, lengths: Ints) -> Moves:
        sets = self.subsets[self.piece_message[pieces], 0] & ~(1 << member)
        return Moves(member, sets, starts, lengths)

    def encode(self, contents: Mapping[int, Bytes], payload: Bytes) -> None:
        if (mover := self.mover) is None:
            super().encode(contents, payload)
            return

        def add(member: int, target: int) -> None:
            pieces = self.pieces_for(member)
            pieces = pieces[lengths[self.piece_message[pieces]] > 0]
            starts = self.message_bounds[self.piece_message[pieces]]
            moves = self._moves(member, pieces, starts, self.piece_count[pieces])
            mover.scatter(moves, contents[self.wants.file_of(member)], target)

        payload[:] = 0
        lengths = np.diff(self.message_bounds)
        members = np.flatnonzero(self.wants.member_item >= 0).tolist()
        streaming.add_up([partial(add, member) for member in members], payload, self._work)

    @property
    def _work(self) -> int:
        return streaming.SYMBOL_COST * self.wants.member_symbols

    def decode(self, request: int, holding: Holding, payload: Bytes, out: Bytes) -> None:
        if (mover := self.mover) is None:
            super().decode(request, holding, payload, out)
            return
        wants = self.wants
        placement = self.wants.placement
        assert isinstance(placement, RandomPlacement)
        receiver = int(wants.members.searchsorted(request))
        lacked = self.pieces_for(receiver)
        lengths = self.piece_count[lacked]
        starts = bounds_of(self.piece_count[lacked])[:-1]
        received = self._received(lacked, starts, payload)
        own_piece = np.full(len(self.subsets), -1)
        own_piece[self.piece_message[lacked]] = np.arange(len(lacked))

        def section_for(member: int) -> RankedSection:
            files = np.array([wants.file_of(member)])
            holding.require_present(files)
            keys = placement.keys_of(holding.user, int(files[0]))
            return RankedSection(int(holding.addresses(files)[0]), *keys)

        def cancel(member: int, target: int) -> None:
            pieces = self.pieces_for(member)
            beside = own_piece[self.piece_message[pieces]]
            pieces = pieces[beside >= 0]
            beside = beside[beside >= 0]
            if len(pieces):
                moves = self._moves(member, pieces, starts[beside], lengths[beside])
                mover.scatter_held(moves, receiver, section_for(member), target)

        def unpack_own(_: int) -> None:
            mover.unpack(receiver, section_for(receiver), out)

        others = np.flatnonzero(wants.member_item >= 0).tolist()
        tasks: list[Callable[[int], None]] = [partial(cancel, m) for m in others if m != receiver]
        streaming.add_up([unpack_own, *tasks], received, self._work)
        mover.collect(self._moves(receiver, lacked, starts, lengths), received, out)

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
    groups, member_group, symbols, mover = holder_sets_of(wants, may_stream)
    words = max(1, -(-len(wants.members) // 64))
    sets = np.concatenate([np.empty((0, words), np.int64), *(sets for sets, _ in groups)])
    sizes = np.concatenate([np.empty(0, np.int64), *(sizes for _, sizes in groups)])
    set_counts = np.array([len(sizes) for _, sizes in groups], np.int64)
    del groups
    most = int(set_counts[member_group[member_group >= 0]].sum())
    subsets, piece_bounds, piece_member, piece_set = match_pieces(
        sets, bounds_of(set_counts), member_group, most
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
        mover=mover,
    )
