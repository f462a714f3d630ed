"""A design's figures, and the best design for a workload, with nothing simulated."""

from typing import Any

import numpy as np

import codec

from .. import theory
from .._online.config import Config

_DESIGN_KEYS = ("design", "seats", "pieces", "stars", "messages", "cached_fraction", "rate")


def figures_of(design: "codec.Design | None") -> dict[str, Any]:
    """A design's figures, as `codedcache design` prints them.

    The rates are for a different request in each seat.
    """
    if design is None:
        return dict.fromkeys((*_DESIGN_KEYS, "uncoded_rate", "floor"))
    seats = design.seats
    fraction = design.cached_fraction
    return design.describe() | {
        "uncoded_rate": theory.uncoded_rate(seats, fraction),
        "floor": theory.uncoded_placement_floor(seats, seats, fraction),
    }


def best_tiers(config: Config) -> tuple["codec.Tiers", dict[str, Any]]:
    """The best tiers for a popularity that is known in advance, with their forecast.

    The forecast for a trace is counted on its own slots.
    """
    popularity = config.workload.popularity
    trace = config.workload.trace
    designer = codec.Designer(config.sizes, config.memory, config.users, config.piece_symbol_size)
    tiers = designer.choose(popularity, config.design)
    lfu = designer.uncoded(popularity)

    def rate(of: codec.Tiers) -> float:
        if trace is None:
            return designer.expected_rate(of, popularity)
        slots = trace[: config.slots * config.users].reshape(config.slots, config.users)
        return float(np.mean(designer.rates(of, slots)))

    if config.design == "auto" and rate(tiers) >= rate(lfu):
        tiers = lfu
    return tiers, {
        "whole_files": len(tiers.whole),
        "coded_files": len(tiers.coded),
        "uncached_files": len(config.sizes) - len(tiers.whole) - len(tiers.coded),
        "expected_rate": rate(tiers),
        "expected_bytes": rate(tiers) * config.mean_size,
        "expected_lfu_rate": rate(lfu),
    }
