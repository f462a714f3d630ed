"""Three tiers of files: whole, coded by a design, and uncached."""

import re
import struct
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
from xxhash import xxh3_64_intdigest

from ..._arrays.grid import Grid
from ..._kernels.pieces import Strips, copy_pieces, position_of
from ..._library.catalog import name_key
from ..._types import Bytes, Flags, Ints, bounds_of
from ..._wire import Reader
from ..protocol import MissingSections, Placement, Terms
from .layout import Cut, Layer, Layout, seats_of
from .tiers import CODED, WHOLE

_NUMBER = re.compile(r"(?<![0-9])[0-9]+\Z")
_PIECES_AT_A_TIME = 1 << 18


def number_in(user: str) -> int | None:
    """One less than the number that ends a user's name, or None if it ends in none."""
    digits = _NUMBER.search(user)
    return int(digits[0]) - 1 if digits else None


class DesignedPlacement(Placement):
    """A placement that follows a design.

    A coded file's section is the seat's pieces, layer by layer. A whole file's section is the file.
    """

    NAME = "designed"
    CODE = 2
    WHOLE_FORM = bytes([CODE, 0])  # What `section_forms` gives for a whole file.
    VERSION = 2

    def __init__(self, terms: Terms, layout: Layout, whole: Flags, coded: Flags) -> None:
        super().__init__(terms)
        self.layout = layout
        self.whole = whole
        self.coded = coded
        self.popular = whole | coded
        sizes = self.catalog.sizes
        self.cuts, cached_bytes, plain_start = layout.cut(sizes * coded)
        self._cached_bytes = np.where(whole, sizes, cached_bytes)
        self.plain_start = np.where(whole, sizes, plain_start)
        self.cached = self._cached_bytes > 0

    @classmethod
    def read(cls, reader: Reader, terms: Terms) -> Self:
        reader.require(terms.symbol_bits in (1, 8), "a design's symbol is neither a bit nor a byte")
        tiers = reader.take(len(terms.catalog.names), "the tiers")
        reader.require(tiers.max() <= WHOLE, "a file's tier is unknown")
        layout = Layout.read(reader, terms.symbol_bits).as_named(terms.catalog.sizes)
        placement = cls(terms, layout, tiers == WHOLE, tiers == CODED)
        reader.require(
            8 * placement.stored_bytes <= terms.budget_bits, "a cache exceeds the budget"
        )
        return placement

    def pack(self) -> bytes:
        return self.tiers.tobytes() + self.layout.pack()

    @property
    def tiers(self) -> Bytes:
        """Each file's tier, as a manifest stores it."""
        return (WHOLE * self.whole + CODED * self.coded).astype(np.uint8)

    @property
    def stored_bytes(self) -> int:
        return sum(self._cached_bytes.tolist())

    def describe(self) -> dict[str, object]:
        design, *smaller = (layer.array for layer in self.layout.layers)
        used = [a.name for a, cut in zip(smaller, self.cuts[1:], strict=True) if cut.width.any()]
        return super().describe() | {
            "design": design.name,
            "seats": design.seats,
            "pieces": design.pieces,
            "remainder_designs": used,
            "whole_files": int(self.whole.sum()),
            "coded_files": int(self.coded.sum()),
        }

    def number_of(self, user: str) -> int:
        """The user's number, which modulo a layer's seats is its first seat."""
        number = number_in(user)
        return name_key(user, self.seed) if number is None else number

    def seats_of(self, user: str, layer: Layer) -> tuple[int, ...]:
        return seats_of(self.number_of(user), layer.array)

    def advice(self, users: Sequence[str]) -> str | None:
        """A line of advice if the users' names crowd them into few seats, else None.

        Users numbered from 1 share seats too, but seldom while most seats are idle.
        """
        array = self.layout.layers[0].array
        by_seat = dict[int, list[str]]()
        numbers = [self.number_of(user) for user in users]
        for user, number in zip(users, numbers, strict=True):
            by_seat.setdefault(number % array.seats, []).append(user)
        possible = min(len(users), array.seats)
        is_numbered = len(set(numbers)) == len(users) and all(map(_NUMBER.search, users))
        if len(by_seat) == possible or (is_numbered and 2 * len(by_seat) >= possible):
            return None
        one, other, *_ = max(by_seat.values(), key=len)
        return (
            f"{len(users):,} users sit in only {len(by_seat):,} of the design's {array.seats:,} "
            f"seats, as {one!r} and {other!r} share one, and users in one seat gain nothing from "
            "each other; a seat is the number that ends a name, so name them u1, u2, u3 and so on"
        )

    def cached_bytes(self, user: str) -> Ints:
        return self._cached_bytes.copy()

    def mask(self, user: str, file: int) -> Flags:
        flags = np.full(8 * self.catalog.sizes[file] // self.symbol_bits, self.whole[file])
        for layer, cut in zip(self.layout.layers, self.cuts, strict=True):
            for seat in self.seats_of(user, layer) if cut.width[file] else ():
                stars = layer.array.stars_of(seat, 0, layer.array.stars)
                flags[symbols_of(layer, cut, file, stars)] = True
        return flags

    def reusable_bytes(self, user: str, files: Ints, old: Placement, old_files: Ints) -> Ints:
        if not isinstance(old, DesignedPlacement):
            return np.zeros(len(files), np.int64)
        same = self.whole[files] & old.whole[old_files]
        if self._seating(user) == old._seating(user):  # noqa: SLF001
            alike = self.coded[files] & old.coded[old_files]
            for cut, old_cut in zip(self.cuts, old.cuts, strict=True):
                alike &= cut.width[files] == old_cut.width[old_files]
            same |= alike
        return self._cached_bytes[files] * same

    def section_forms(self, user: str, files: Ints) -> list[bytes]:
        layer_ids = []
        for layer in self.layout.layers:
            seats = self.seats_of(user, layer)
            described = bytes([self.symbol_bits, layer.array.CODE]) + layer.array.pack()
            layer_ids.append(xxh3_64_intdigest(described + struct.pack(f"<{len(seats)}Q", *seats)))
        widths = np.stack([cut.width[files] for cut in self.cuts], axis=1)
        distinct, which = np.unique(widths, axis=0, return_inverse=True)
        forms = []
        for row in distinct.tolist():  # A whole file has no width in any layer.
            used = [pair for pair in zip(layer_ids, row, strict=True) if pair[1]]
            forms.append(bytes([self.CODE, len(used)]) + np.array(used, "<u8").tobytes())
        return [forms[row] for row in which.ravel().tolist()]

    def places_alike(self, user: str, other: str) -> bool:
        return all(
            self.seats_of(user, layer) == self.seats_of(other, layer) or not cut.width.any()
            for layer, cut in zip(self.layout.layers, self.cuts, strict=True)
        )

    def _seating(self, user: str) -> object:
        """A value that is equal under two placements that give the user the same arrays and seats.

        Rounding is left out, since it shows in each file's widths.
        """
        return self.symbol_bits, [
            (layer.array.CODE, layer.array.pack(), self.seats_of(user, layer))
            for layer in self.layout.layers
        ]

    def fetch_memory(self, files: Ints) -> Ints:
        return np.zeros(len(files), np.int64)

    def fetch(
        self, user: str, gaps: MissingSections, contents: Sequence[Bytes], cache: Bytes
    ) -> None:
        cache[gaps.stops - 1] = 0  # Single bits may not fill the last byte.
        for i in np.flatnonzero(self.whole[gaps.files]).tolist():
            cache[gaps.starts[i] : gaps.stops[i]] = contents[i]
        files = np.array([position_of(data, self.symbol_bits) for data in contents], np.int64)
        sections = position_of(cache, self.symbol_bits) + gaps.starts * (8 // self.symbol_bits)
        for layer, all_cut in zip(self.layout.layers, self.cuts, strict=True):
            if len(which := np.flatnonzero(all_cut.width[gaps.files])):
                cut = all_cut.of(gaps.files[which])
                sources = cut.in_files(layer, files[which])
                for turn, seat in enumerate(self.seats_of(user, layer)):
                    targets = cut.in_sections(layer, sections[which], second=turn == 1)
                    for ranks, pieces, run in star_batches(layer, seat):
                        move_pieces(layer, cut.width, targets, ranks, sources, pieces, run)

    def read_whole(self, user: str, file: int, section: Bytes, out: Bytes) -> None:
        out[:] = section


def symbols_of(layer: Layer, cut: Cut, file: int, pieces: Ints) -> Ints:
    """The numbers of the symbols in some pieces of a file, at [piece, symbol]."""
    first, stride, last = cut.of(np.array([file])).in_files(layer, np.zeros(1, np.int64))
    rows = pieces[:, None]
    along = np.arange(cut.width[file])
    if layer.in_planes:
        return np.asarray(np.minimum(first + along * stride, last) + rows)
    return np.asarray(np.minimum(first + rows * stride, last) + along)


def star_batches(layer: Layer, seat: int) -> Iterator[tuple[Ints, Ints, int]]:
    """A seat's stars as (ranks, pieces, run): each stands for `run` consecutive ones."""
    array = layer.array
    if layer.in_planes and isinstance(array, Grid) and (run := array.star_run(seat)) > 1:
        first = int(array.stars_of(seat, 0, 1)[0])
        for start in range(0, array.stars, run * _PIECES_AT_A_TIME):
            ranks = np.arange(start, min(array.stars, start + run * _PIECES_AT_A_TIME), run)
            yield ranks, first + ranks * array.side, run
        return
    for start in range(0, array.stars, _PIECES_AT_A_TIME):
        stop = min(array.stars, start + _PIECES_AT_A_TIME)
        yield np.arange(start, stop), array.stars_of(seat, start, stop), 1


def move_pieces(
    layer: Layer,
    widths: Ints,
    targets: Strips,
    target_pieces: Ints,
    sources: Strips,
    source_pieces: Ints,
    run: int = 1,
) -> None:
    """Copy some pieces of several files, which have one strip of pieces or of planes each."""
    lengths = widths
    if layer.in_planes:
        file = np.repeat(np.arange(len(widths)), widths)
        plane = np.arange(len(file)) - bounds_of(widths)[file]
        ones = np.ones_like(file)
        targets, sources = (
            Strips.packed(np.minimum(first[file] + plane * stride[file], last[file]), ones)
            for first, stride, last in (targets, sources)
        )
        lengths = run * ones
    copy_pieces(targets, target_pieces, sources, source_pieces, lengths, layer.symbol_bits == 1)
