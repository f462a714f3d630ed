"""Deliveries: each turns a demand into a schedule, and never touches file bytes."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from .._errors import LimitError
from . import clique, leaders, subset, uncoded
from .demand import Demand
from .schedule import Schedule

# Those whose schedule a receiver works out for itself.
RECOMPUTED = {"uncoded": uncoded.plan, "subset": subset.plan, "leaders": leaders.plan}

# Naming a symbol takes about two bytes, so a search over smaller symbols cannot pay.
_MIN_CLIQUE_SYMBOL_BITS = 32
# With less padding than this, `leaders` is too near the optimum for a search to matter.
_NEGLIGIBLE_PADDING = 0.01
# Holder sets can outnumber the symbols by this many bits before none of them match.
_SPARE_BITS = 6


def candidates(demand: Demand, delivery: str, effort: float) -> Iterator[tuple[str, Schedule]]:
    """The schedule of one delivery; for `auto`, of each that is worth trying."""
    if delivery == "clique":
        yield delivery, clique.plan(demand, effort)
    elif delivery != "auto":
        yield delivery, RECOMPUTED[delivery](demand)
    else:
        yield "uncoded", uncoded.plan(demand)
        if len(demand.members) < 2 or not demand.total_symbols:
            return
        searchable = demand.manifest.symbol_bits >= _MIN_CLIQUE_SYMBOL_BITS
        if _holder_sets_recur(demand):
            with suppress(LimitError):  # The search needs less memory, and has its own check.
                schedule = leaders.plan(demand)
                searchable &= schedule.padding_share() > _NEGLIGIBLE_PADDING
                yield "leaders", schedule
        if searchable:
            yield "clique", clique.plan(demand, effort)


def _holder_sets_recur(demand: Demand) -> bool:
    """Whether typical holder sets, 2^(K H(q)) of them, are few enough for subsets to match."""
    if demand.manifest.seed is None:
        return True
    held = demand.manifest._placement.most_held(demand.item_files)
    share = float(np.clip(held.sum() / demand.total_symbols, 1e-9, 1 - 1e-9))
    entropy = -share * math.log2(share) - (1 - share) * math.log2(1 - share)
    return len(demand.members) * entropy <= math.log2(demand.member_symbols) + _SPARE_BITS
