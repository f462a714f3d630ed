"""Choosing a design and tiers for a library, and telling what they will cost."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import InputError
from ..._types import Floats, Ints
from ..._units import Memory, budget_bits, format_size, parse_symbol_size, whole_number
from ..._wire.frame import BROADCAST_HEADER, FRAME_BYTES
from ...limits import MAX_FILE_BYTES, MAX_LIBRARY_BYTES, MAX_USERS, require_at_most
from .arrays.protocol import Array
from .candidates import family_arrays
from .design import Design, array_of
from .forecast import Sample, chance_asked
from .layout import Layout, require_placeable
from .search import LARGE_SAMPLE, Search
from .tiers import DesignName, Room, Tiers, flags_of, take_while_room

AUTO = "auto"
# Coding must promise to save more than this share, which is about the error of a forecast.
_LEAST_SAVING = 0.01
# A request is a file's number and the length of a name, besides the name.
_REQUEST_BYTES = 6


def piece_symbol_bits(symbol_size: int | str | None) -> int:
    bits = 8 if symbol_size is None else parse_symbol_size(symbol_size)
    if bits > 8:
        raise InputError("a design sets its own pieces; its symbol size can only be 1 or 1bit")
    return bits


class Designer:
    """Picks tiers for files of known sizes, and counts their bytes. It reads no file.

    Files are numbered as in `sizes`. The users are u1 to uK, and each requests one file in a slot.
    A rate is every byte of a broadcast over the mean file size.

    Args:
        sizes: each file's size in bytes.
        memory: as for `Manifest.create`.
        symbol_size: "1bit" lets a piece be any number of bits, not only of bytes.

    >>> designer = Designer([7000] * 8, memory=4, users=8)
    >>> tiers = designer.choose()
    >>> tiers, round(designer.expected_rate(tiers), 2)
    (<Tiers 0 whole, 8 coded by subsets:8,4>, 0.82)
    """

    def __init__(
        self, sizes: ArrayLike, memory: Memory, users: int, symbol_size: int | str | None = None
    ) -> None:
        checked = _checked_sizes(sizes)
        self._users = whole_number(users, "the number of users", 1, MAX_USERS)
        budget = budget_bits(memory, len(checked), int(checked.sum())) // 8
        self._room = Room(checked, budget, piece_symbol_bits(symbol_size))
        self._mean_size = float(checked.mean())
        self._last_layout: tuple[Tiers, Layout | None] | None = None

    def choose(self, popularity: ArrayLike | None = None, design: DesignName = AUTO) -> Tiers:
        """The tiers with the lowest expected rate, under the best design or a given one.

        `popularity` has a weight for each file; left out, all are equally likely. Where coding
        cannot pay, the most popular files are whole and nothing is coded.
        """
        room, weights = self._room, self._checked(popularity)
        uncoded = self.uncoded(weights)
        arrays = self._arrays if design == AUTO else [array_of(Design(design))]
        if not arrays or not 0 < room.budget < room.total_bytes:
            return uncoded
        require_placeable(arrays[0])
        coded = Search(room, weights, self._users).best(arrays, may_change=design == AUTO)
        if design != AUTO:
            return coded
        limit = (1 - _LEAST_SAVING) * self.expected_rate(uncoded, weights)
        return coded if self.expected_rate(coded, weights) < limit else uncoded

    def uncoded(self, popularity: ArrayLike | None = None) -> Tiers:
        """What LFU converges to: the most popular files that fit, whole."""
        order = np.argsort(-self._checked(popularity), kind="stable")
        return Tiers(None, order[take_while_room(self._room.sizes[order], self._room.budget)])

    def expected_rate(self, tiers: Tiers, popularity: ArrayLike | None = None) -> float:
        """For independent requests. It is a forecast, not a measurement."""
        sizes, weights = self._room.sizes, self._checked(popularity)
        (whole, coded), layout = flags_of(tiers, len(sizes)), self._layout(tiers)
        plain = sizes * ~whole
        sent = self._overhead_bytes
        if layout is not None:
            plain -= layout.cut(sizes * coded).plain_start
            sample = Sample.drawn(weights, sizes, self._users, LARGE_SAMPLE)
            wanted = self._users * float((weights * sizes)[coded].sum())
            sent += sample.expected_coded_bytes(layout, coded[sample.files], wanted)
        return (sent + float((chance_asked(weights, self._users) * plain).sum())) / self._mean_size

    def rates(self, tiers: Tiers, requests: ArrayLike) -> Floats:
        """The rate of each slot in which user u wants the file requests[slot, u]."""
        sizes, slots = self._room.sizes, np.asarray(requests)
        shaped = slots.dtype.kind in "iu" and slots.shape[1:] == (self._users,) and slots.size
        if not shaped or slots.min() < 0 or slots.max() >= len(sizes):
            raise InputError(f"requests must be rows of {self._users:,} file numbers")
        sample, layout = Sample.of(slots, sizes), self._layout(tiers)
        whole, coded = (flags[sample.files] for flags in flags_of(tiers, len(sizes)))
        plain, sent = sample.sizes * ~whole, np.full(len(slots), self._overhead_bytes)
        if layout is not None:
            plain -= layout.cut(sample.sizes * coded).plain_start
            sent += sample.coded_bytes(layout, coded)
        return np.asarray((sent + sample.plain_bytes(plain)) / self._mean_size)

    def __repr__(self) -> str:
        files, budget = len(self._room.sizes), format_size(self._room.budget)
        return f"<Designer for {files:,} files, {self._users:,} users and caches of {budget}>"

    def _layout(self, tiers: Tiers) -> Layout | None:
        """Refuses tiers that do not fit."""
        if (last := self._last_layout) is None or last[0] is not tiers:
            last = self._last_layout = tiers, self._room.checked_layout(tiers)
        return last[1]

    @cached_property
    def _arrays(self) -> list[Array]:
        room = self._room
        # Larger files than the mean can fill the pieces of a design that most cannot.
        most_pieces = int(min(2 * self._mean_size, room.sizes.max()) * 8 / room.symbol_bits * 1.05)
        share = max(room.budget, 1) / room.total_bytes
        return family_arrays(self._users, share, most_pieces, unequal=bool(np.ptp(room.sizes)))

    @cached_property
    def _overhead_bytes(self) -> float:
        names = sum(len(f"u{number}") for number in range(1, self._users + 1))
        return float(FRAME_BYTES + BROADCAST_HEADER.size + _REQUEST_BYTES * self._users + names)

    def _checked(self, popularity: ArrayLike | None) -> Floats:
        files = len(self._room.sizes)
        try:
            weights = np.ones(files) if popularity is None else np.asarray(popularity, np.float64)
        except (TypeError, ValueError):
            weights = np.empty(0)
        if weights.shape != (files,) or not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
            raise InputError(
                f"popularity must be {files:,} finite numbers, none negative and not all zero"
            )
        return np.asarray(weights / weights.sum())


def _checked_sizes(sizes: ArrayLike) -> Ints:
    array = np.asarray(sizes)
    if array.ndim != 1 or array.dtype.kind not in "iu" or not array.any() or array.min() < 0:
        raise InputError("sizes must be a list of whole numbers of bytes, not all zero")
    require_at_most(int(array.max()), MAX_FILE_BYTES, "bytes in a file")
    require_at_most(int(array.sum(dtype=np.float64)), MAX_LIBRARY_BYTES, "bytes in the library")
    return array.astype(np.int64)
