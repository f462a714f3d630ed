"""Rates for equally treated files and distinct requests."""

import math

import numpy as np
from scipy.special import betainc, gammaln

from .._checks import require_whole, require_within

# Where a subset holds a symbol this rarely, no two of its pieces overlap.
_LOG_RARE = math.log(1e-10)


def uncoded_rate(users: int, fraction: float) -> float:
    """K (1 - q): each user is sent what it lacks."""
    require_whole(users, "users")
    require_within(fraction, "the cached fraction", 1)
    return users * (1 - fraction)


def decentralized_rate(users: int, fraction: float) -> float:
    """R(K, q) = (1 - q) / q * (1 - (1 - q)^K): `subset` delivery on files of infinite size."""
    uncoded = uncoded_rate(users, fraction)
    if fraction in (0, 1):
        return float(uncoded)
    return (1 - fraction) * (-math.expm1(users * math.log1p(-fraction)) / fraction)


def leaders_rate(users: int, files: int, fraction: float) -> float:
    """R(min(K, N), q), the optimum for random placement. `files` counts the distinct requests."""
    require_whole(files, "files")
    return decentralized_rate(min(users, files), fraction)


def centralized_rate(users: int, fraction: float) -> float:
    """K (1 - q) / (1 + K q) where K q is whole, and linear in between (Maddah-Ali and Niesen)."""
    uncoded_rate(users, fraction)
    low = min(math.floor(users * fraction), users - 1)
    rates = [(users - copies) / (1 + copies) for copies in (low, low + 1)]
    return float(np.interp(users * fraction, [low, low + 1], rates))


def uncoded_placement_floor(users: int, files: int, fraction: float) -> float:
    """The least rate for the most distinct requests, if caches hold parts of files as they are.

    At t = K q it is (C(K, t + 1) - C(K - min(K, N), t + 1)) / C(K, t), and linear in between
    (Yu, Maddah-Ali and Avestimehr). It does not bound a skewed workload.
    """
    require_whole(files, "files")
    uncoded_rate(users, fraction)
    low = min(math.floor(users * fraction), users - 1)
    repeats = max(0, users - files)
    rates = [
        (users - t) / (t + 1) - (math.comb(repeats, t + 1) / math.comb(users, t) if repeats else 0)
        for t in (low, low + 1)
    ]
    return float(np.interp(users * fraction, [low, low + 1], rates))


def cut_set_bound(users: int, files: int, memory: float) -> float:
    """The largest s - s M / floor(N / s): no scheme serves the worst requests with less."""
    require_whole(users, "users")
    require_whole(files, "files")
    require_within(memory, "memory")
    cuts = np.arange(1, min(users, files) + 1)
    return max(0.0, float(np.max(cuts - cuts * memory / (files // cuts))))


def finite_subset_rate(users: int, fraction: float, symbols: int) -> float:
    """The predicted payload rate of `subset` with F = `symbols` and distinct requests.

    A subset of g users costs its longest piece. Each piece is taken to be an independent
    Binomial(F, q^(g-1) (1 - q)^(K-g+1)), with q rounded down to a multiple of 1 / F.
    """
    uncoded_rate(users, fraction)
    require_whole(symbols, "symbols")
    q = math.floor(fraction * symbols + 1e-9) / symbols
    if q in (0, 1):
        return users * (1 - q)
    sizes = np.arange(1, users + 1)
    log_subsets = gammaln(users + 1) - gammaln(sizes + 1) - gammaln(users - sizes + 1)
    log_chance = (sizes - 1) * math.log(q) + (users - sizes + 1) * math.log1p(-q)
    log_longest = np.log(sizes) + math.log(symbols) + log_chance
    for i in np.flatnonzero(log_longest > _LOG_RARE):
        log_longest[i] = math.log(
            _expected_maximum(int(sizes[i]), symbols, math.exp(log_chance[i]))
        )
    return float(np.exp(log_subsets + log_longest).sum() / symbols)


def _expected_maximum(pieces: int, trials: int, chance: float) -> float:
    mean = trials * chance
    reach = 12 * math.sqrt(trials * chance) + 30
    low = max(0, int(mean - reach))
    lengths = np.arange(low, min(trials, int(mean + reach)))
    longer = betainc(lengths + 1, trials - lengths, chance)
    with np.errstate(divide="ignore"):
        return low - float(np.expm1(pieces * np.log1p(-longer)).sum())
