"""No XOR: each symbol that some requester of its file lacks is sent once."""

from collections.abc import Sequence

import numpy as np

from .._types import bounds_of
from .protocol import Demand, Schedule
from .schedule import ListedSchedule, RankedDelivery, Wants


class Uncoded(RankedDelivery):
    NAME = "uncoded"
    CODE = 0

    def plan(self, demand: Demand, effort: float) -> ListedSchedule:
        return _plan(Wants(demand))

    def plan_for_auto(
        self, demand: Demand, effort: float, earlier: Sequence[Schedule]
    ) -> Schedule | None:
        wants = Wants(demand)
        bits = demand.placement.symbol_bits
        least = int((wants.item_symbols - wants.placement.most_held(wants.item_files)).sum())
        for rival in earlier:
            if rival.sent_bytes(bits) < least * bits // 8:
                return None
        return _plan(wants)


def _plan(wants: Wants) -> ListedSchedule:
    wants.demand.require_memory(16 * wants.total_symbols, "uncoded")
    order, starts = wants.requesters
    runs = [np.empty(0, np.uint32)]
    for item, file in enumerate(wants.item_files.tolist()):
        requesters = wants.identities[order[starts[item] : starts[item + 1]]]
        lacking = np.zeros(wants.item_symbols[item], np.bool_)
        for first in range(0, len(requesters), 8):
            eight = requesters[first : first + 8]
            holders = np.zeros((len(lacking), 1), np.uint8)
            wants.placement.mark(eight, file, holders)
            lacking |= holders[:, 0] != (1 << len(eight)) - 1
        runs.append(np.flatnonzero(lacking).astype(np.uint32))
    counts = np.array([len(run) for run in runs[1:]], np.int64)
    bounds = bounds_of(counts)
    items = np.arange(len(counts) + 1)
    return ListedSchedule(
        wants, bounds, items, items[:-1], bounds[:-1], counts, np.concatenate(runs)
    )
