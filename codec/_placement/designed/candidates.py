"""The designs worth considering, and a first estimate of each from a load's mean and variance."""

import math
from collections.abc import Sequence

import numpy as np

from ..._types import Floats, Ints, bounds_of
from ...limits import MAX_SEATS
from .arrays.grid import Grid
from .arrays.protocol import Array
from .arrays.subsets import Subsets
from .layout import is_placeable
from .ranking import Ranking

# With more seats than this for each user, messages seldom serve two.
_SEATS_PER_USER = 16
_SPACING = 1.12
_MOST_ROUNDS = 16
_SIZE_QUANTILES = 16
# A logistic curve this steep matches the difference of two normal loads.
_STEEPNESS = 1.7 / math.sqrt(2)


def family_arrays(users: int, share: float, most_pieces: int, unequal: bool) -> list[Array]:
    """`share` is the fraction of the library that fits. Seat counts that users fill are all in."""
    most_seats = min(_SEATS_PER_USER * users, MAX_SEATS // 2)
    spaced = {round(2 * _SPACING**i) for i in range(int(math.log(most_seats, _SPACING)))}
    filled = {math.ceil(users / rounds) for rounds in range(1, _MOST_ROUNDS + 1)}
    counts = sorted(count for count in spaced | filled if 2 <= count <= most_seats)
    found: list[Array] = []
    for seats in counts:
        for copies in range(1, seats // 2 + 1):
            if math.comb(seats, copies) > most_pieces:
                break
            found += [Subsets(seats, copies), Subsets(seats, seats - copies)]
    for others in range(1, most_pieces.bit_length()):
        sides = {-(-seats // (others + 1)) for seats in counts} | {math.ceil(1 / share)}
        sides.add(int(most_pieces ** (1 / others) + 1e-9))
        found += [Grid(q, others) for q in sorted(sides) if 2 <= q <= most_seats / (others + 1)]
        if others < (seats := math.ceil(others / share)) <= most_seats:
            found.append(Subsets(seats, others))
    by_name = {array.name: array for array in found}
    arrays = [a for a in by_name.values() if a.pieces <= most_pieces and is_placeable(a)]
    return arrays + [a.doubled() for a in arrays if unequal and 2 * a.stars < a.pieces]


def neighbours(array: Array, step: int) -> list[Array]:
    """The same family and gain, with more and with fewer seats."""
    found: list[Array] = []
    for change in (-step, step):
        if isinstance(array, Subsets) and array.copies < array.seats + change <= MAX_SEATS // 2:
            found.append(Subsets(array.seats + change, array.copies))
        if isinstance(array, Grid) and 2 <= array.side + change <= MAX_SEATS // 2 // array.axes:
            found.append(Grid(array.side + change, array.dimensions))
    if array.seats_per_user == 2:
        found = [other.doubled() for other in found if 2 * other.stars < other.pieces]
    return [other for other in found if is_placeable(other)]


def _expected_largest(count: Floats | float) -> Floats:
    """Of so many standard normal values, nearly."""
    return np.asarray(0.56 + 0.45 * np.log(np.maximum(count - 1, 1)))


def sent_share(array: Array, sizes: Ints, ranking: Ranking) -> Floats:
    """About how much of a coded file of each size a request adds to the payload.

    A byte lengthens a message only where its seat has the longest load, which a large file makes
    likely. So large files gain less from coding, and more from being whole.
    """
    mean = ranking.wanted_bytes.sum()
    square = (ranking.wanted_bytes * ranking.typical_size).sum()
    sitting = max(array.seats_per_user * ranking.users / array.seats, 1)
    spread = math.sqrt(sitting * max(square - mean**2, 0)) + 1
    # The chance of being longest, as a logistic curve that starts at 1 / gain.
    start, growth = -math.log(max(array.gain - 1, 1e-9)), _STEEPNESS * sizes / spread
    return np.asarray((np.logaddexp(0, start + growth) - np.logaddexp(0, start)) / growth)


def first_estimates(
    arrays: Sequence[Array], whole_rooms: Ints, ranking: Ranking, budget: int, symbol_bits: int
) -> Floats:
    """Payload bytes at [array, room for whole files]. Good enough to pick what to count."""
    seats, pieces, fraction, gain, rate, shared = np.array(
        [
            (a.seats, a.pieces, a.fraction, a.gain, a.messages / a.pieces, a.seats_per_user)
            for a in arrays
        ],
        np.float64,
    ).T[:, :, None]
    reach = bounds_of(ranking.bytes)
    first = reach.searchsorted(whole_rooms, "right") - 1
    covered = reach[first] + (budget - reach[first]) / np.maximum(fraction, 1e-9)
    stop = reach.searchsorted(covered, "right") - 1

    def over_coded(values: Floats) -> Floats:
        sums = np.append(0, np.cumsum(values))
        return np.asarray(sums[stop] - sums[first])

    asked, mass = over_coded(ranking.asked_bytes), over_coded(ranking.mass) + 1e-300
    size = over_coded(ranking.wanted_bytes) / mass
    square = over_coded(ranking.wanted_bytes * ranking.typical_size) / mass
    sitting = ranking.users / seats
    uneven = sitting % 1 * (1 - sitting % 1)
    mean = sitting * mass * size
    variance = sitting * mass * square + (uneven - sitting) * (mass * size) ** 2
    lead = _expected_largest(gain)
    # Two seats halve the variance by splitting each file, and again by balancing.
    longest = mean + lead * np.sqrt(np.maximum(variance, 0)) / shared
    full_seat = np.ceil(sitting) * (size + lead * np.sqrt(np.maximum(square - size**2, 0)))
    longest = np.minimum.reduce([longest, full_seat, gain * mean, asked])

    # What does not divide into pieces is rounded up, or coded with one piece less in a message.
    sizes = np.quantile(ranking.typical_size, (np.arange(_SIZE_QUANTILES) + 0.5) / _SIZE_QUANTILES)
    unit = pieces * symbol_bits / 8
    waste = np.minimum(sizes % unit / np.maximum(gain - 1, 1), 2 * (-sizes % unit))
    overhead = 1 + waste.sum(axis=1, keepdims=True) / sizes.sum()

    uncached = ranking.asked_bytes.sum() - np.append(0, np.cumsum(ranking.asked_bytes))[stop]
    return np.asarray(uncached + longest * overhead * rate)
