"""The designs worth considering."""

import math

from ...limits import MAX_SEATS
from .arrays.grid import Grid
from .arrays.protocol import Array
from .arrays.subsets import Subsets
from .layout import is_placeable

# With more seats than this for each user, messages seldom serve two.
_SEATS_PER_USER = 16
_SPACING = 1.12
_MOST_ROUNDS = 16


def family_arrays(users: int, fraction: float, most_pieces: int, uneven: bool) -> list[Array]:
    """The `subsets` and `grid` arrays to consider, with every seat count that the users fill.

    `fraction` says how much of the library fits. Where loads are `uneven`, two seats may pay.
    """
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
        sides = {-(-seats // (others + 1)) for seats in counts} | {math.ceil(1 / fraction)}
        sides.add(int(most_pieces ** (1 / others) + 1e-9))
        found += [Grid(q, others) for q in sorted(sides) if 2 <= q <= most_seats / (others + 1)]
        if others < (seats := math.ceil(others / fraction)) <= most_seats:
            found.append(Subsets(seats, others))
    by_name = {array.name: array for array in found}
    arrays = [a for a in by_name.values() if a.pieces <= most_pieces and is_placeable(a)]
    return arrays + [a.doubled() for a in arrays if uneven and 2 * a.stars < a.pieces]


def neighbours(array: Array, step: int) -> list[Array]:
    """The arrays of the same family and gain whose L or q is `step` larger or smaller."""
    found: list[Array] = []
    for change in (-step, step):
        if isinstance(array, Subsets) and array.copies < array.seats + change <= MAX_SEATS // 2:
            found.append(Subsets(array.seats + change, array.copies))
        if isinstance(array, Grid) and 2 <= array.side + change <= MAX_SEATS // 2 // array.axes:
            found.append(Grid(array.side + change, array.dimensions))
    if array.seats_per_user == 2:
        found = [other.doubled() for other in found if 2 * other.stars < other.pieces]
    return [other for other in found if is_placeable(other)]
