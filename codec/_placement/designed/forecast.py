"""The payload that tiers will send, counted on drawn requests with no message listed."""

from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from ..._kernels.jit import kernel
from ..._types import Flags, Floats, Ints
from .arrays.protocol import Array
from .layout import Layout
from .seating import balance, seats_of

_FEWEST_SLOTS = 2


def chance_asked(popularity: Floats, users: int) -> Floats:
    """That a file is requested at least once in a slot."""
    with np.errstate(divide="ignore"):
        return np.asarray(-np.expm1(users * np.log1p(-popularity)))


class Sample(NamedTuple):
    """Slots of requests. User u, who sits in seat u, wants files[requests[slot, u]]."""

    files: Ints
    sizes: Ints
    requests: Ints

    @classmethod
    def of(cls, requests: Ints, sizes: Ints) -> Self:
        files, numbers = np.unique(requests, return_inverse=True)
        return cls(files, sizes[files], numbers.reshape(requests.shape))

    @classmethod
    def drawn(cls, popularity: Floats, sizes: Ints, users: int, requests: int) -> Self:
        """Always the same draw, evenly spread over the files, so that comparisons are steady."""
        slots = max(_FEWEST_SLOTS, requests // max(users, 8))
        rng, count, cumulative = np.random.default_rng(0), slots * users, np.cumsum(popularity)
        levels = (np.arange(count) + rng.random(count)) / count * cumulative[-1]
        files = np.minimum(cumulative.searchsorted(levels, "right"), len(sizes) - 1)
        return cls.of(rng.permutation(files).reshape(slots, users), sizes)

    def coded_bytes(self, layout: Layout, coded: Flags) -> Floats:
        """By slot, the length of all messages. `coded` has a flag for each of `files`."""
        symbols = np.zeros(len(self.requests))
        for layer, cut in zip(layout.layers, layout.cut(self.sizes * coded).layers, strict=True):
            if cut.width.any():
                symbols += layer.array.rough_message_symbols(self._loads(layer.array, cut.width))
        return symbols * (layout.layers[0].symbol_bits / 8)

    def _loads(self, array: Array, widths: Ints) -> Ints:
        if array.seats_per_user == 1:
            return _loads(self.requests, widths, array.seats)
        firsts, seconds = _both_seats(array, self.requests.shape[1])
        return _balanced_loads(self.requests, widths, firsts, seconds, array.seats)

    def expected_coded_bytes(self, layout: Layout, coded: Flags, wanted_bytes: float) -> float:
        """The mean, scaled from the coded bytes that the sample requests to the expected ones."""
        if not (sampled := (self.sizes * coded)[self.requests].sum(dtype=np.float64)):
            return wanted_bytes  # So rare that each request is served alone.
        return float(self.coded_bytes(layout, coded).sum() * wanted_bytes / sampled)

    def plain_bytes(self, lengths: Ints) -> Ints:
        """By slot, the sum of `lengths` over the distinct files."""
        return _loads(self.requests, lengths, 1)[:, 0]


@kernel
def _loads(requests: Ints, widths: Ints, seats: int) -> Ints:
    slots, users = requests.shape
    loads, last_seen = np.zeros((slots, seats), np.int64), np.full(len(widths), -1, np.int64)
    for slot in range(slots):
        for seat in range(min(seats, users)):
            for user in range(seat, users, seats):
                file = requests[slot, user]
                if last_seen[file] != slot * seats + seat:
                    last_seen[file] = slot * seats + seat
                    loads[slot, seat] += widths[file]
    return loads


@lru_cache(maxsize=8)
def _both_seats(array: Array, users: int) -> Ints:
    return np.array([seats_of(number, array) for number in range(users)], np.int64).T.copy()


@kernel
def _balanced_loads(requests: Ints, widths: Ints, firsts: Ints, seconds: Ints, seats: int) -> Ints:
    loads = np.zeros((len(requests), seats), np.int64)
    wanted, shares = np.empty(len(firsts), np.int64), np.empty(len(firsts), np.int64)
    for slot in range(len(requests)):
        for user in range(len(wanted)):
            wanted[user] = widths[requests[slot, user]]
        balance(firsts, seconds, wanted, shares, loads[slot])
    return loads
