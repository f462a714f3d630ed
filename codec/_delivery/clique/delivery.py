"""Clique delivery: XOR any symbols of which each receiver holds all but its own."""

from collections.abc import Sequence

import numpy as np

from ..._system.threads import run_each
from ..._types import Bytes, Ints, bounds_of
from ...limits import require_at_most
from ..demand import Demand
from ..protocol import Schedule
from ..schedule import RankedDelivery
from ..subsets.schedule import SubsetSchedule
from ..wants import Wants
from . import graph, strategy
from .cover import to_messages
from .packing import CliqueSchedule, pack, unpack

# Longer files are searched in parts, so that the time stays linear in their size.
# Few users have little to gain from long parts.
_SHARD_SYMBOLS_PER_MEMBER = 1 << 13
_MAX_SHARD = 1 << 16
_BYTES_PER_NODE = 80
# Naming a symbol takes about two bytes, so a search over smaller symbols cannot pay.
_MIN_SYMBOL_BITS = 32
# With less padding than this, subsets are too near the optimum for a search to matter.
_NEGLIGIBLE_PADDING = 0.01


class Clique(RankedDelivery):
    NAME = "clique"
    CODE = 3
    SENDS_SCHEDULE = True

    def plan(self, demand: Demand, effort: float) -> Schedule:
        return _plan(Wants(demand), effort)

    def plan_for_auto(
        self, demand: Demand, effort: float, earlier: Sequence[Schedule]
    ) -> Schedule | None:
        wants = Wants(demand)
        if not wants.can_gain or demand.placement.symbol_bits < _MIN_SYMBOL_BITS:
            return None
        for rival in earlier:
            # Two members have only one XOR to share, and subsets fill it.
            if isinstance(rival, SubsetSchedule) and (
                len(wants.members) == 2 or rival.padding_fraction() <= _NEGLIGIBLE_PADDING
            ):
                return None
        return _plan(wants, effort)

    def unpack(self, wants: Wants, packed: Bytes, payload_symbols: int) -> Schedule:
        return unpack(wants, packed, payload_symbols)


def _plan(wants: Wants, effort: float) -> CliqueSchedule:
    if not wants.total_symbols:
        return pack(wants, np.zeros(1, np.int64), np.empty(0, np.int64))
    width = 8 * -(-len(wants.members) // 64)
    longest = min(_SHARD_SYMBOLS_PER_MEMBER * len(wants.members), _MAX_SHARD)
    shards = -(-int(wants.item_symbols.max()) // longest)
    padded = wants.total_symbols // shards + 64 * len(wants.item_files)
    size = width * (wants.total_symbols + min(shards, 2) * padded)
    wants.demand.require_memory(size + _BYTES_PER_NODE * wants.member_symbols, "clique")
    nodes = wants.member_symbols // shards + 128 * len(wants.members)
    require_at_most(nodes, 2**31 - 1, "wanted symbols", "use larger symbols or fewer users")

    holders = np.zeros((wants.total_symbols, width), np.uint8)
    bounds = wants.item_bounds
    run_each(
        lambda item: wants.mark_holders(item, holders[bounds[item] : bounds[item + 1]]),
        range(len(wants.item_files)),
        wants.holder_work,
    )

    def search_shard(shard: int) -> tuple[Ints, Ints]:
        part = graph.build(wants, holders.view(np.int64), shard, shards)
        return to_messages(part, strategy.search(part, effort))

    parts = run_each(search_shard, range(shards), 1024 * wants.member_symbols)
    sizes, numbers = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return pack(wants, bounds_of(sizes), numbers)
