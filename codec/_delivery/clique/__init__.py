"""Clique delivery: XOR any symbols of which each receiver holds all but its own."""

import numpy as np

from ..._system.threads import run_each
from ..._types import Ints, bounds_of
from ...limits import require_at_most
from ..demand import Demand
from . import graph, strategy
from .cover import to_messages
from .packing import CliqueSchedule, pack

# Longer files are searched in parts, so that the time stays linear in their size.
# Few users have little to gain from long parts.
_SHARD_SYMBOLS_PER_MEMBER = 512
_MIN_SHARD, _MAX_SHARD = 1 << 13, 1 << 16
_BYTES_PER_NODE = 80


def plan(demand: Demand, effort: float) -> CliqueSchedule:
    if not demand.total_symbols:
        return pack(demand, np.zeros(1, np.int64), np.empty(0, np.int64))
    width = 8 * -(-len(demand.members) // 64)
    longest = min(max(_SHARD_SYMBOLS_PER_MEMBER * len(demand.members), _MIN_SHARD), _MAX_SHARD)
    shards = -(-int(demand.item_symbols.max()) // longest)
    padded = demand.total_symbols // shards + 64 * len(demand.item_files)
    size = width * (demand.total_symbols + min(shards, 2) * padded)
    demand.require_memory(size + _BYTES_PER_NODE * demand.member_symbols, "clique")
    nodes = demand.member_symbols // shards + 128 * len(demand.members)
    require_at_most(nodes, 2**31 - 1, "wanted symbols", "use larger symbols or fewer users")

    holders = np.zeros((demand.total_symbols, width), np.uint8)
    bounds = demand.item_bounds
    run_each(
        lambda item: demand.mark_holders(item, holders[bounds[item] : bounds[item + 1]]),
        range(len(demand.item_files)),
        demand.holder_work,
    )

    def search_shard(shard: int) -> tuple[Ints, Ints]:
        part = graph.build(demand, holders.view(np.int64), shard, shards)
        return to_messages(part, strategy.search(part, effort))

    parts = run_each(search_shard, range(shards), 1024 * demand.member_symbols)
    sizes, numbers = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return pack(demand, bounds_of(sizes), numbers)
