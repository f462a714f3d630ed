"""No XOR: each symbol that some requester of its file lacks is sent once."""

import numpy as np

from .._types import bounds_of
from .demand import Demand
from .schedule import Schedule


def plan(demand: Demand) -> Schedule:
    demand.require_memory(16 * demand.total_symbols, "uncoded")
    order, starts = demand.requesters
    runs = [np.empty(0, np.uint32)]
    for item, file in enumerate(demand.item_files.tolist()):
        requesters = demand.identities[order[starts[item] : starts[item + 1]]]
        lacking = np.zeros(demand.item_symbols[item], np.bool_)
        for first in range(0, len(requesters), 8):
            eight = requesters[first : first + 8]
            holders = np.zeros((len(lacking), 1), np.uint8)
            demand.manifest._placement.mark(eight, file, holders)
            lacking |= holders[:, 0] != (1 << len(eight)) - 1
        runs.append(np.flatnonzero(lacking).astype(np.uint32))
    counts = np.array([len(run) for run in runs[1:]], np.int64)
    bounds, items = bounds_of(counts), np.arange(len(counts) + 1)
    return Schedule(bounds, items, items[:-1], bounds[:-1], counts, np.concatenate(runs))
