"""Rates for a known popularity: the paper's equations 1 and 2, and expected rates."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .._checks import normalized, require_whole, require_within
from .._types import Flags

# A probability this near the threshold is on it: 0.1 + 0.2 is 0.3.
TIE = 1e-12


def popular_set(popularity: ArrayLike, users: int, memory: float) -> Flags:
    """The oracle's S as a mask: the N1 files with p_i >= 1 / (K M)."""
    require_whole(users, "users")
    require_within(memory, "memory")
    return normalized(popularity) * (users * float(memory)) >= 1 - TIE


def set_rate(chosen: int, mass: float, files: int, users: int, memory: float) -> float:
    """The paper's rate when S has `chosen` files whose probabilities sum to P = `mass`.

    |S|/M - 1 + K (1 - P) for |S| > M; K (1 - P) for |S| = M; and for |S| < M the smaller of
    K (1 - P) and (N - |S|) / (M - |S|) - 1. With no memory it is K.
    """
    if memory == 0:
        return float(users)
    missed = users * max(0.0, 1 - mass)
    if chosen >= memory:
        return chosen / memory - 1 + missed
    return max(0.0, min(missed, (files - chosen) / (memory - chosen) - 1))


def _oracle_set(popularity: ArrayLike, users: int, memory: float) -> tuple[int, float, int]:
    p = normalized(popularity)
    popular = popular_set(popularity, users, memory)
    return int(popular.sum()), 1 - float(p[~popular].sum()), len(p)


def oracle_rate_bound(popularity: ArrayLike, users: int, memory: float) -> float:
    """K_o, equation 1: an upper bound on the oracle's rate, and the baseline of regret."""
    return set_rate(*_oracle_set(popularity, users, memory), users, float(memory))


def rate_lower_bound(popularity: ArrayLike, users: int, memory: float) -> float:
    """K_lb, equation 2: max([N1/M - 1]+ / 29, [K (1 - P) - 2]+ / 58)."""
    chosen, mass, _ = _oracle_set(popularity, users, memory)
    coded = chosen / memory - 1 if chosen else 0.0
    return float(max(0.0, coded / 29, (users * (1 - mass) - 2) / 58))


def expected_subset_rate(popularity: ArrayLike, users: int, memory: float) -> float:
    """The oracle's expected `subset` rate on files of infinite size.

    For |S| >= M it is (1 - q)/q * (1 - (1 - q P)^K) + K (1 - P). For |S| < M the files outside S
    are cached in part, and those who want a file in S still enlarge the subsets.
    """
    chosen, mass, files = _oracle_set(popularity, users, memory)
    if memory >= files or memory == 0:
        return float(users) if memory == 0 else 0.0
    if chosen >= memory:
        q = memory / chosen
        return float((1 - q) / q * (1 - (1 - q * mass) ** users) + users * (1 - mass))
    q = (memory - chosen) / (files - chosen)
    return float((1 - q) / q * (1 - (1 - q * (1 - mass)) ** users))


def expected_lfu_rate(
    popularity: ArrayLike, users: int, memory: float, *, once: bool = True
) -> float:
    """The rate with the floor(M) most popular files cached whole, and no coding.

    With `once`, a file is sent once however many users want it; else once for each.
    """
    require_whole(users, "users")
    require_within(memory, "memory")
    missed = np.sort(normalized(popularity))[::-1][math.floor(memory) :]
    if not once:
        return float(users * missed.sum())
    with np.errstate(divide="ignore"):
        return abs(float(np.expm1(users * np.log1p(-missed)).sum()))
