"""Filling a budget greedily. It loads no kernel, so a simulation by formula can use it too."""

import numpy as np

from ._types import Floats, Ints


def first_that_fit(sizes: Ints | Floats, order: Ints, room: float) -> tuple[Ints, float]:
    """Go through some files in `order`, and take each that still fits.

    Gives the files that are taken, in that order, and the room that is left.
    """
    taken = [order[:0]]
    while len(order := order[sizes[order] <= room]):
        filled = np.cumsum(sizes[order])
        count = int(filled.searchsorted(room, "right"))
        taken.append(order[:count])
        room = room - filled.item(count - 1)
        order = order[count:]
    return np.concatenate(taken), room
