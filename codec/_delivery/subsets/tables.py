"""Dealing symbols out one by one, through a table with a cursor for each holder set."""

import numpy as np

from ..._kernels.xor import address_of
from ..._types import Bytes
from ..wants import Wants
from . import bits, streaming
from .dealer import Dealer, Moves, RankedSection
from .streaming import Pass


class TableDealer(Dealer):
    """Serves any small symbol on any CPU. holders[item][symbol] has a bit for each member."""

    def __init__(self, wants: Wants, holders: list[Bytes]) -> None:
        self._wants = wants
        self._holders = holders
        self._size = wants.placement.symbol_bits // 8
        self._deal = streaming.deal if self._size else bits.deal_bits

    def _holders_for(self, member: int) -> Bytes:
        return self._holders[int(self._wants.member_item[member])]

    def _pass(self, moves: Moves, want: int = 0) -> Pass:
        """A pass over the symbols that the members in the bit set `want` all hold."""
        cursors, stops = np.zeros((2, 1 << len(self._wants.members)), np.int64)
        cursors[moves.sets] = moves.starts
        stops[moves.sets] = moves.starts + moves.lengths
        care = 1 << moves.member | want
        return Pass(self._holders_for(moves.member), care, want, cursors, stops, self._size)

    def deal(self, moves: Moves, file: Bytes, target: int) -> None:
        whole = RankedSection(address_of(file), np.uint64(0), np.uint64(0))
        self._deal(self._pass(moves), whole, False, target)

    def deal_held(self, moves: Moves, holder: int, section: RankedSection, target: int) -> None:
        self._deal(self._pass(moves, 1 << holder), section, True, target)

    def unpack(self, member: int, section: RankedSection, out: Bytes) -> None:
        if not self._size:
            out[:] = 0
        streaming.unpack_held(
            self._holders_for(member), member, self._size, section, address_of(out)
        )

    def collect(self, moves: Moves, source: Bytes, out: Bytes) -> None:
        collect = streaming.collect if self._size else bits.collect_bits
        collect(self._pass(moves), address_of(source), address_of(out))
