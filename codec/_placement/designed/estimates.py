"""A first estimate of many designs at once, from the mean and variance of a seat's load.

It only picks those that are worth counting. Arrays here are at [design, room for whole files].
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Floats, Ints, bounds_of
from .arrays.protocol import Array
from .crowd import Crowd
from .ranking import Ranking

_SIZE_QUANTILES = 16
# A logistic curve this steep matches the difference of two normal loads.
_STEEPNESS = 1.7 / math.sqrt(2)
_TINY = 1e-9


class _Candidates(NamedTuple):
    """The figures of many designs, as arrays with a row for each design."""

    seats: Floats
    seats_per_user: Floats
    pieces: Floats
    fraction: Floats  # Of a coded file that a user caches.
    gain: Floats  # The pieces in a message.
    rate: Floats  # S / F: the files sent for a load of one file in each seat.

    @classmethod
    def of(cls, arrays: Sequence[Array]) -> "_Candidates":
        rows = [
            (a.seats, a.seats_per_user, a.pieces, a.fraction, a.gain, a.messages / a.pieces)
            for a in arrays
        ]
        return cls(*np.array(rows, np.float64).T[:, :, None])


class _CodedFiles(NamedTuple):
    chance: Floats  # That a request is for one of them.
    mean_size: Floats  # Over such requests.
    mean_square_size: Floats
    asked_bytes: Floats  # Of the distinct ones that a slot requests.


def first_estimates(
    arrays: Sequence[Array], whole_rooms: Ints, ranking: Ranking, budget: int, symbol_bits: int
) -> Floats:
    """Estimate the payload bytes in a slot, for each array and each room for whole files.

    They are the uncached files, and S / F times the longest load in a message.
    """
    designs = _Candidates.of(arrays)
    first_coded, first_uncached = _tier_starts(designs, whole_rooms, ranking, budget)

    def sum_between(values: Floats, start: Ints, stop: Ints | int) -> Floats:
        sums = np.append(0, np.cumsum(values))
        return np.asarray(sums[stop] - sums[start])

    def over_coded(values: Floats) -> Floats:
        return sum_between(values, first_coded, first_uncached)

    chance = over_coded(ranking.mass) + np.finfo(np.float64).tiny
    coded = _CodedFiles(
        chance=chance,
        mean_size=over_coded(ranking.wanted_bytes) / chance,
        mean_square_size=over_coded(ranking.wanted_bytes * ranking.typical_size) / chance,
        asked_bytes=over_coded(ranking.asked_bytes),
    )
    uncached_bytes = sum_between(ranking.asked_bytes, first_uncached, -1)
    longest = _longest_load(designs, coded, ranking.crowd)
    return uncached_bytes + designs.rate * longest * _remainder_cost(designs, ranking, symbol_bits)


def _tier_starts(
    designs: _Candidates, whole_rooms: Ints, ranking: Ranking, budget: int
) -> tuple[Ints, Ints]:
    """The ranks at which coded and uncached files start, if the most popular are whole."""
    bytes_before = bounds_of(ranking.bytes)
    first_coded = bytes_before.searchsorted(whole_rooms, "right") - 1
    whole_bytes = bytes_before[first_coded]
    coded_bytes = (budget - whole_bytes) / np.maximum(designs.fraction, _TINY)
    return first_coded, bytes_before.searchsorted(whole_bytes + coded_bytes, "right") - 1


def _longest_load(designs: _Candidates, coded: _CodedFiles, crowd: Crowd) -> Floats:
    """Estimate the longest load among the seats of a message, in bytes of files."""
    users_in_seat = crowd.users / designs.seats
    # Some seats have one user more than the others.
    seat_variance = users_in_seat % 1 * (1 - users_in_seat % 1)
    requests = users_in_seat * crowd.user_mean
    requests_variance = users_in_seat * crowd.user_variance + seat_variance * crowd.user_mean**2

    # A load sums n requests X, so its variance is E[n] Var[X] + Var[n] E[X]^2.
    request_mean = coded.chance * coded.mean_size
    request_variance = coded.chance * coded.mean_square_size - request_mean**2
    mean = requests * request_mean
    variance = requests * request_variance + requests_variance * request_mean**2
    # Two seats halve the variance by splitting each file, and again by balancing.
    deviation = np.sqrt(np.maximum(variance, 0)) / designs.seats_per_user
    lead = _expected_largest(designs.gain)

    size_deviation = np.sqrt(np.maximum(coded.mean_square_size - coded.mean_size**2, 0))
    fullest = np.ceil(users_in_seat) * crowd.user_most * (coded.mean_size + lead * size_deviation)
    with_no_xor = designs.gain * mean
    limits = [fullest, with_no_xor, coded.asked_bytes]
    return np.asarray(np.minimum.reduce([mean + lead * deviation, *limits]))


def _expected_largest(count: Floats) -> Floats:
    """Approximate the mean of the largest of `count` standard normal values."""
    return np.asarray(0.56 + 0.45 * np.log(np.maximum(count - 1, 1)))


def _remainder_cost(designs: _Candidates, ranking: Ranking, symbol_bits: int) -> Floats:
    """The factor by which a design's rate grows, because sizes do not divide into its pieces.

    That is coded with one piece less in a message, or rounded up, which costs rate and memory.
    """
    sizes = np.quantile(ranking.typical_size, (np.arange(_SIZE_QUANTILES) + 0.5) / _SIZE_QUANTILES)
    unit = designs.pieces * symbol_bits / 8
    if_coded = sizes % unit / np.maximum(designs.gain - 1, 1)
    if_rounded = 2 * (-sizes % unit)
    return np.asarray(1 + np.minimum(if_coded, if_rounded).sum(axis=1, keepdims=True) / sizes.sum())


def sent_fraction(array: Array, sizes: Ints, ranking: Ranking) -> Floats:
    """About how much of a coded file of each size a request adds to the payload.

    A byte lengthens a message only where its seat has the longest load, which a large file makes
    likely. So large files gain less from coding, and more from being whole.
    """
    mean = ranking.wanted_bytes.sum()
    square = (ranking.wanted_bytes * ranking.typical_size).sum()
    requests_in_seat = max(array.seats_per_user * ranking.crowd.requests / array.seats, 1)
    spread = math.sqrt(requests_in_seat * max(square - mean**2, 0)) + 1
    # The chance of being longest, as a logistic curve that starts at 1 / gain.
    start = -math.log(max(array.gain - 1, _TINY))
    growth = _STEEPNESS * sizes / spread
    return np.asarray((np.logaddexp(0, start + growth) - np.logaddexp(0, start)) / growth)
