"""What each seat wants in one layer."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from ..._kernels.pieces import Slices
from ..._placement.designed.layout import Cut, Layer, balance, seats_of
from ..._placement.designed.placement import DesignedPlacement
from ..._types import Ints, bounds_of
from ..protocol import Demand


def placement_in(demand: Demand) -> DesignedPlacement:
    assert isinstance(demand.placement, DesignedPlacement)
    return demand.placement


class Loads:
    """A *claim* is a file that has this layer, with the seats of some user who wants it.

    An *entry* is the part of a claim that goes to one seat: the symbols of each piece from
    skip[e] on, length[e] of them, at at[e] in the seat's load. Entries are sorted by seat, and
    then by first request.
    """

    def __init__(self, layer: Layer, cut: Cut, seats: tuple[Ints, ...], files: Ints) -> None:
        """Work out the loads of some requests.

        `seats` has an array of the requests' first seats, and one of their second seats if they
        have two.
        """
        self.layer = layer
        requests = np.flatnonzero(cut.width[files])
        claims = (seats[0] * layer.array.seats + seats[-1]) * len(cut.width) + files
        _, earliest, sorted_claims = np.unique(
            claims[requests], return_index=True, return_inverse=True
        )
        in_order = np.argsort(earliest)
        self.request_claims = np.full(len(files), -1)
        self.request_claims[requests] = np.argsort(in_order)[sorted_claims]
        firsts, seconds, claim_files = (
            of[requests[earliest[in_order]]] for of in (seats[0], seats[-1], files)
        )
        widths = cut.width[claim_files]
        splits = cut.width[claim_files]
        if len(seats) == 2:
            balance(firsts, seconds, widths, splits, np.zeros(layer.array.seats, np.int64))

        both_seats = np.column_stack([firsts, seconds]).ravel()
        both_lengths = np.column_stack([splits, widths - splits]).ravel()
        kept = np.flatnonzero(both_lengths)
        kept = kept[np.argsort(both_seats[kept], kind="stable")]
        self.seats = both_seats[kept]
        self.length = both_lengths[kept]
        self.claims = kept // 2
        self.is_second = kept % 2 == 1
        self.files = claim_files[self.claims]
        self.skip = splits[self.claims] * self.is_second
        self.cut = cut.of(self.files)
        ends = bounds_of(self.length)
        self.bounds = self._bounds_of(self.seats)
        self.at = ends[:-1] - ends[self.bounds[self.seats]]
        self.by_seat: Ints = np.diff(ends[self.bounds])

    @classmethod
    def of(cls, demand: Demand, seats_used: int = 2) -> Iterator[Self]:
        """The loads of each layer in which anything is wanted."""
        placement = placement_in(demand)
        # As Python's own integers, since a name may end in any number.
        numbers = np.array([placement.number_of(user) for user in demand.users], object)
        for layer, cut in zip(placement.layout.layers, placement.cuts, strict=True):
            if cut.width[demand.files].any():
                seats = seats_of(numbers, layer.array)[:seats_used]
                yield cls(layer, cut, tuple(of.astype(np.int64) for of in seats), demand.files)

    def _bounds_of(self, seats: Ints) -> Ints:
        return seats.searchsorted(np.arange(self.layer.array.seats + 1))

    def entries_of(self, request: int) -> list[int]:
        entries: list[int] = np.flatnonzero(self.claims == self.request_claims[request]).tolist()
        return entries

    def slices(self, positions: Ints) -> Slices:
        """The slices that an encoder XORs, if entry e's file is at positions[e]."""
        strips = self.cut.in_files(self.layer, positions, self.skip)
        return Slices(self.bounds, self.at, self.length, strips)

    def beside(self, entry: int) -> Ints:
        """The entries of other seats that share symbols of a message with this one."""
        start, stop = self.at[entry], self.at[entry] + self.length[entry]
        overlap = (self.at < stop) & (self.at + self.length > start)
        return np.flatnonzero(overlap & (self.seats != self.seats[entry]))

    def slices_beside(self, entry: int, others: Ints, sections: Ints) -> Slices:
        """The slices that the receiver of `entry` cancels.

        They are the ranges of the entries `others` that overlap it, read from its cache's
        `sections`.
        """
        at = self.at[others]
        start = self.at[entry]
        low = np.maximum(at, start)
        high = np.minimum(at + self.length[others], start + self.length[entry])
        skip = self.skip[others] + low - at
        second = bool(self.is_second[entry])
        strips = self.cut.of(others).in_sections(self.layer, sections, second, skip)
        return Slices(self._bounds_of(self.seats[others]), low - start, high - low, strips)
