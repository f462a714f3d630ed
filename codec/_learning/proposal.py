"""Proposing a design, by asking a `Designer` about a small library that is requested alike."""

import math
from typing import NamedTuple

import numpy as np

from .._placement.designed.design import Design
from .._placement.designed.designer import AUTO, Designer
from .._types import Floats, Ints
from .popularity import smoothed
from .trial import Plan, Trial

_MODEL_FILES = 4096
_QUANTILES = 64
_FEWEST_SLOTS = 16
_MOST_SLOTS = 128
_LEAST_POPULARITY = 1e-12


class History(NamedTuple):
    """Each title's count and bytes, and the fraction of the counts that the record cannot show."""

    counts: Floats
    sizes: Floats
    weight: float


def proposal(
    trial: Trial, plan: Plan, design: Design | None, history: History, has_all_users: bool
) -> Plan | None:
    """Return `plan` with the design and the quota that suit the trial, or None if none codes."""
    depths = trial.before[plan.ranking]
    repeats = np.flatnonzero(np.isfinite(depths) & trial.misses_own_room(plan))
    shared = plan.shared_bytes(trial.memory)
    if not (len(repeats) and 0 < shared < trial.ranked_bytes):
        return None
    repeats = repeats[np.argsort(depths[repeats])]
    depths = depths[repeats]
    files = int(np.clip(trial.ranked_bytes / trial.sizes[repeats].mean(), 2, _MODEL_FILES))
    edges = np.linspace(0, trial.ranked_bytes, files + 1)
    # A file of the model has the size of a request from about its depth.
    sizes = trial.sizes[repeats[np.minimum(depths.searchsorted(edges[:-1]), len(repeats) - 1)]]
    requested = _concave_curve(depths, np.cumsum(trial.shares[repeats]), edges)
    if history.weight:
        requested += history.weight * (_curve_of(history, edges) - requested)
    popularity = np.maximum(np.diff(requested), _LEAST_POPULARITY)

    memory = math.ceil(int(sizes.sum()) * shared / trial.ranked_bytes)
    symbol_size = "1bit" if trial.symbol_bits == 1 else None
    designer = Designer(sizes, f"{memory}B", trial.user_count, symbol_size)
    activity = _activity(trial, repeats, has_all_users)
    tiers = designer.choose(popularity, design or AUTO, activity=activity)
    if tiers.design is None:
        return None
    return plan._replace(design=tiers.design, whole_fraction=int(sizes[tiers.whole].sum()) / memory)


def _concave_curve(depths: Floats, requested: Floats, edges: Floats) -> Floats:
    """The fraction of the requests down to each of `edges`, with no deeper file more popular.

    `requested` has the requests down to each of `depths`. The curve is their upper convex hull.
    """
    chosen = np.unique(np.linspace(0, len(depths) - 1, _QUANTILES).astype(np.int64))
    hull = [(-1.0, 0.0)]
    for depth, total in zip(depths[chosen].tolist(), requested[chosen].tolist(), strict=True):
        while len(hull) > 1:
            (first_depth, first_total), (last_depth, last_total) = hull[-2:]
            rise = (last_total - first_total) * (depth - first_depth)
            if rise > (total - first_total) * (last_depth - first_depth):
                break
            hull.pop()
        hull.append((depth, total))
    hull_depths, hull_totals = np.array(hull).T
    return np.append(0, np.interp(edges[1:], hull_depths, hull_totals / hull_totals[-1]))


def _curve_of(history: History, edges: Floats) -> Floats:
    """The same curve as the titles' counts foretell it."""
    means = smoothed(history.counts)
    order = np.argsort(-means, kind="stable")
    depths = np.append(0, np.cumsum(history.sizes[order]))
    requested = np.append(0, np.cumsum((history.sizes * means)[order]))
    return np.asarray(np.interp(edges, depths, requested / requested[-1]))


def _activity(trial: Trial, requests: Ints, has_all_users: bool) -> Ints:
    """How many of `requests` each user made in some typical slots, at [slot, user]."""
    table: Ints = np.zeros((trial.slot_count, trial.user_count), np.int64)
    np.add.at(table, (trial.slot_of[requests], trial.users[requests]), 1)
    weights = np.cumsum(trial.slot_weights * table.any(axis=1))
    count = min(max(trial.slot_count, _FEWEST_SLOTS), _MOST_SLOTS)
    table = table[weights.searchsorted((np.arange(count) + 0.5) / count * weights[-1])]
    if trial.slot_count < _FEWEST_SLOTS or not has_all_users:
        # These show how many users ask at once, but not which ones will. The first users take the
        # first seats, and a design for those alone would suit the later ones badly.
        table = np.random.default_rng(0).permuted(table, axis=1)
    return table
