"""The paper's three theorems, and the exact expected regret of `threshold`."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtr, betainc

from codec import InputError, parse_memory

from .._checks import normalized, require_whole
from .._types import Floats
from ._rates import TIE, oracle_rate_bound, popular_set, set_rate

_MOST_DISTINCT = 8192
_GROUP_WIDTH = 1e-3
# A count whose square root is this far from its mean's has a chance below 1e-15.
_REACH = 6.0


class RegretBound(NamedTuple):
    """Theorem 1: `total` = min(`a`, `b`) + `first_slot`."""

    total: float
    a: float
    b: float
    first_slot: float


class RegretLowerBound(NamedTuple):
    """Theorem 3 as printed, and as its proof supports: smaller by 2 e K, at `horizon` slots."""

    as_printed: float
    as_proved: float
    horizon: int


def _gaps(popularity: ArrayLike, users: int, memory: float) -> Floats:
    threshold = 1 / (users * memory)
    gaps = np.abs(normalized(popularity) - threshold)
    return np.where(gaps <= TIE * threshold, 0.0, gaps)


def regret_bound(popularity: ArrayLike, users: int, memory: float) -> RegretBound:
    """Theorem 1, a bound on the regret of `threshold` at any horizon.

    With D_i = |p_i - 1/(KM)| and D their minimum, A = (2 + sum D_i)(K - K_o) / (K D^2) and
    B = 4 (K - K_o) / (K D^2). It is infinite when D or M is 0.
    """
    oracle = oracle_rate_bound(popularity, users, memory)
    if memory == 0:
        return RegretBound(math.inf, math.inf, math.inf, math.inf)
    gaps = _gaps(popularity, users, float(memory))
    scale = (users - oracle) / users / float(gaps.min()) ** 2 if gaps.min() else math.inf
    a = (2 + float(gaps.sum())) * scale
    b = 4 * scale
    first_slot = max(0.0, len(gaps) / float(memory) - 1) - oracle
    return RegretBound(min(a, b) + first_slot, a, b, first_slot)


def switch_bound(popularity: ArrayLike, users: int, memory: float) -> float:
    """Theorem 2, a bound on the slots in which `threshold` changes S. Infinite when D or M is 0."""
    popular = popular_set(popularity, users, memory)
    if memory == 0 or not (gaps := _gaps(popularity, users, float(memory))).all():
        return math.inf
    at_most = bdtr(min(users, math.floor(1 / memory + TIE)), users, normalized(popularity))
    crossing = np.exp(2 * gaps**2) * np.where(popular, 1 - at_most, at_most)
    return 1 + float(((1 + crossing) / (2 * users * gaps**2)).sum())


def two_instances(files: int, users: int, memory: float, b: float) -> tuple[Floats, Floats]:
    """Theorem 3's popularities: half the files at 2/a and half at 2/b, and its mirror image.

    a follows from 1/a + 1/b = 1/N. It needs N even, N/K < M < N/2 and b > 2 K M.
    """
    require_whole(files, "files")
    require_whole(users, "users")
    if files % 2 or not files / users < memory < files / 2 or not 2 * users * memory < b < math.inf:
        raise InputError("Theorem 3 needs an even N, N/K < M < N/2, and a finite b above 2 K M")
    first = np.repeat([2 / files - 2 / b, 2 / b], files // 2)
    return first, first[::-1].copy()


def regret_lower_bound(files: int, users: int, memory: float, b: float) -> RegretLowerBound:
    """Theorem 3: on one of `two_instances`, every policy that picks a set has this much regret.

    The printed form drops 1/e (maximizing over T), 1/2 (averaging the two instances) and 1/K
    (a slot reveals K requests).
    """
    high, low = two_instances(files, users, memory, b)[0][[0, -1]].tolist()
    divergence = files * (high - low) / 2 * math.log(high / low)
    gap = files * users / 2 * (1 / (users * memory) - low)
    printed = float(gap / (4 * divergence))
    return RegretLowerBound(
        printed, printed / (2 * math.e * users), math.ceil(1 / (users * divergence))
    )


def expected_regret(
    popularity: ArrayLike, users: int, memory: float | Fraction, slots: int
) -> Floats:
    """The expected regret of `threshold` after each slot, under the paper's rate.

    File i is in S at slot t with probability P[Binomial(K (t-1), p_i) >= (t-1)/M], and the rate
    is linear in membership while |S| > M. From the first slot where |S| < M is within four
    standard deviations, the result is NaN. Above 8,192 distinct probabilities, those within
    0.1% of each other are averaged.
    """
    require_whole(slots, "slots")
    p = normalized(popularity)
    exact = parse_memory(memory, 1, 1)
    size = float(exact)
    oracle = oracle_rate_bound(p, users, size)
    rates = np.full(slots, math.nan)
    rates[0] = set_rate(len(p), 1.0, len(p), users, size)
    values, files = _distinct(p[p > 0])
    roots = np.sqrt(values)
    files_from, mass_from = (
        np.append(np.cumsum(x[::-1])[::-1], 0) for x in (files, files * values)
    )
    for past in range(1, slots if exact else 0):
        trials = users * past
        needed = math.ceil(past / exact)
        edges = (math.sqrt(needed) + np.array([-_REACH, _REACH])) / math.sqrt(trials)
        low, high = roots.searchsorted(edges)
        chance = betainc(needed, trials - needed + 1, values[low:high]) if needed <= trials else 0.0
        inside = files[low:high] * chance
        chosen = inside.sum() + files_from[high]
        if chosen - 4 * math.sqrt((inside * (1 - chance)).sum()) < size:
            break
        rates[past] = chosen / size - 1 + users * (1 - inside @ values[low:high] - mass_from[high])
    return np.cumsum(rates - oracle)


def _distinct(p: Floats) -> tuple[Floats, Floats]:
    """The distinct probabilities, rising, and how many files have each."""
    values, files = np.unique(p, return_counts=True)
    if len(values) > _MOST_DISTINCT:
        _, group, files = np.unique(
            np.floor(np.log(p) / _GROUP_WIDTH), return_inverse=True, return_counts=True
        )
        values = np.bincount(group, p) / files
    return values, files.astype(np.float64)
