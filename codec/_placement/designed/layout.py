"""How a file is cut under a design.

A size is rarely a multiple of F. So a file is cut into *layers*: the design takes as much as
divides into its pieces, and smaller designs that cache no more take what is left over in turn.
A design may round up a file that falls just short of a multiple: its last pieces then overlap.
The cut depends on the design and the file's size alone, so that an update can keep what it has.
"""

import math
import struct
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple, Self, TypeVar

import numpy as np

from ..._arrays.grid import Grid
from ..._arrays.protocol import Array
from ..._arrays.subsets import Subsets
from ..._arrays.table import LabelTable
from ..._errors import InputError
from ..._kernels.jit import lean_kernel
from ..._kernels.pieces import Strips
from ..._types import Ints
from ..._wire import Reader
from ...limits import MAX_LAYERS, MAX_MESSAGES, MAX_PIECES, MAX_SEATS, require_at_most

_ARRAYS: dict[int, type[Array]] = {kind.CODE: kind for kind in (Subsets, Grid, LabelTable)}
_COUNT = struct.Struct("<B")
_LAYER = struct.Struct("<QBB")

# These three are part of the format.
_ROUNDED_BELOW = 32
_PLANES_FROM_SIDE = 16
_PLANES_FROM_DIMENSIONS = 3

_LAYERS = 5
_SHRINK = 4
_FILES_AT_A_TIME = 1 << 14


def require_placeable(array: Array) -> None:
    remedy = f"{array.name} is too large to place; use a design with fewer"
    require_at_most(array.pieces, MAX_PIECES, "pieces", remedy)
    require_at_most(array.messages, MAX_MESSAGES, "messages", remedy)


def is_placeable(array: Array) -> bool:
    return array.pieces <= MAX_PIECES and array.messages <= MAX_MESSAGES


class Layer(NamedTuple):
    array: Array
    slack: int  # A file that lacks at most so many symbols is rounded up.
    symbol_bits: int

    @property
    def in_planes(self) -> bool:
        """Whether a piece's symbols lie F apart, which makes messages long runs of bytes."""
        return (
            isinstance(self.array, Grid)
            and self.symbol_bits == 8
            and self.array.side >= _PLANES_FROM_SIDE
            and self.array.dimensions >= _PLANES_FROM_DIMENSIONS
        )


class Cut(NamedTuple):
    """How some files are cut in one layer. All fields count symbols."""

    size: Ints
    start: Ints  # Where the layer starts in the file.
    width: Ints  # The length of a piece.
    cached_start: Ints  # Where the layer starts in the file's section.

    def of(self, which: Ints) -> "Cut":
        return Cut(*(field[which] for field in self))

    def in_files(self, layer: Layer, positions: Ints, skip: Ints | int = 0) -> Strips:
        """Where the pieces, or the planes, lie in files at these positions.

        Each piece is taken from its symbol `skip` on.
        """
        first = positions + self.start
        end = positions + self.size
        if layer.in_planes:
            plane = np.full_like(self.width, layer.array.pieces)
            return Strips(np.asarray(first + skip * plane), plane, end - plane)
        return Strips(first + skip, self.width, np.asarray(end - self.width + skip))

    def in_sections(
        self, layer: Layer, positions: Ints, second: bool, skip: Ints | int = 0
    ) -> Strips:
        """Where the pieces, or planes, of a user's first or second seat lie in its sections."""
        first = positions + self.cached_start + second * layer.array.stars * self.width
        if layer.in_planes:
            plane = np.full_like(self.width, layer.array.stars)
            return Strips.packed(np.asarray(first + skip * plane), plane)
        return Strips.packed(np.asarray(first + skip), self.width)


class Cuts(NamedTuple):
    layers: list[Cut]
    cached_bytes: Ints
    plain_start: Ints


class Widths(NamedTuple):
    """`Cuts` with only the length of a piece for each layer."""

    layers: list[Ints]
    cached_bytes: Ints
    plain_start: Ints


class Layout(NamedTuple):
    """A design's layers: its own array, and then the smaller ones that code what is left over."""

    layers: tuple[Layer, ...]

    @classmethod
    def of(cls, array: Array, symbol_bits: int) -> Self:
        require_placeable(array)
        slack = _slack(array) if array.rounds_up else 0
        smaller = _smaller_arrays(array.seats // array.seats_per_user, array.pieces, array.fraction)
        rest = (Layer(other, 0, symbol_bits) for other in smaller)
        return cls((Layer(array, slack, symbol_bits), *rest))

    @classmethod
    def read(cls, reader: Reader, symbol_bits: int) -> Self:
        (count,) = reader.fields(_COUNT)
        reader.require(count > 0, "its design has no layer")
        require_at_most(count, MAX_LAYERS, "layers")
        layers = []
        for _ in range(count):
            slack, seats_per_user, code = reader.fields(_LAYER)
            reader.require(code in _ARRAYS, f"its design family is {code}")
            reader.require(seats_per_user in (1, 2), f"a user has {seats_per_user} seats")
            try:
                array = _ARRAYS[code].read(reader)
                array = array.doubled() if seats_per_user == 2 else array
            except InputError as error:
                reader.require(False, str(error))
            reader.require(array.pieces.bit_length() <= 64, "its design is too large")
            require_placeable(array)
            reader.require(slack < array.pieces, "a layer's slack is not below its pieces")
            layers.append(Layer(array, slack, symbol_bits))
        return cls(tuple(layers))

    def _with_first(self, array: Array, slack: int) -> Self:
        return type(self)((self.layers[0]._replace(array=array, slack=slack), *self.layers[1:]))

    def rounds_any(self, sizes: Ints) -> bool:
        first = type(self)(self.layers[:1])
        (cut,) = first.cut(sizes).layers
        return bool(np.any(cut.width * self.layers[0].array.pieces > cut.size))

    def as_stored(self, sizes: Ints) -> Self:
        """The layout to store for files of these sizes.

        It has a slack wherever that rounds no file, which keeps a manifest's id as it was released.
        """
        array = self.layers[0].array
        with_slack = self._with_first(array, _slack(array))
        return self if with_slack.rounds_any(sizes) else with_slack

    def as_named(self, sizes: Ints) -> Self:
        """A stored layout, with its design named as rounding up only if it rounds a file."""
        array, slack, _ = self.layers[0]
        return self._with_first(array.rounded(), slack) if self.rounds_any(sizes) else self

    def pack(self) -> bytes:
        fields = [_COUNT.pack(len(self.layers))]
        for array, slack, _ in self.layers:
            fields += _LAYER.pack(slack, array.seats_per_user, array.CODE), array.pack()
        return b"".join(fields)

    def cut(self, sizes: Ints) -> Cuts:
        """Cut coded files, of these sizes in bytes, into the layers."""
        symbol_bits = self.layers[0].symbol_bits
        size = sizes * (8 // symbol_bits)
        cuts = []
        start = np.zeros_like(size)
        cached = np.zeros_like(size)
        for layer in self.layers:
            pieces = layer.array.pieces
            width = (size - start) // pieces
            if layer.slack:
                short = (width + 1) * pieces - (size - start) <= layer.slack
                width += short & (width < _ROUNDED_BELOW) & (size >= pieces * layer.in_planes)
            cuts.append(Cut(size, start, width, cached))
            start = np.minimum(size, start + width * pieces)
            cached = cached + width * layer.array.stars * layer.array.seats_per_user
        return Cuts(cuts, -(-cached * symbol_bits // 8), start * symbol_bits // 8)

    def widths(self, sizes: Ints) -> Widths:
        """Cut files a batch at a time, since all of `cut` takes gigabytes for millions of them."""
        layers = [np.empty_like(sizes) for _ in self.layers]
        found = Widths(layers, np.empty_like(sizes), np.empty_like(sizes))
        for start in range(0, len(sizes), _FILES_AT_A_TIME):
            batch = slice(start, start + _FILES_AT_A_TIME)
            cuts = self.cut(sizes[batch])
            found.cached_bytes[batch] = cuts.cached_bytes
            found.plain_start[batch] = cuts.plain_start
            for widths, cut in zip(layers, cuts.layers, strict=True):
                widths[batch] = cut.width
        return found


def _slack(array: Array) -> int:
    """The most symbols that a file may lack and still be rounded up.

    Beyond that, rounding costs more than a smaller design for the remainder does.
    """
    return int(2 * array.pieces / (3 * max(2, array.gain) - 1))


@lru_cache(maxsize=4096)
def _smaller_arrays(seats: int, pieces: int, fraction: Fraction) -> Sequence[Array]:
    """The arrays that code a design's remainder in turn.

    Each has the lowest rate, for a user in each of `seats`, among the arrays with far fewer pieces
    than the one before.
    """

    def rate(array: Array) -> tuple[float, int]:
        rounds, rest = divmod(seats, array.seats)
        last_round = 1 - (1 - rest / array.seats) ** array.gain
        return (rounds + last_round) * array.messages / array.pieces, array.pieces

    chain: list[Array] = []
    options = list(_arrays_within(seats, pieces // _SHRINK, fraction)) if fraction else []
    while options and len(chain) + 1 < _LAYERS:
        chain.append(min(options, key=rate))
        options = [array for array in options if array.pieces <= chain[-1].pieces // _SHRINK]
    return chain


def _arrays_within(users: int, pieces: int, fraction: Fraction) -> Iterator[Array]:
    """Arrays of at most `pieces` pieces that cache at most `fraction`.

    For each gain they have the fewest seats possible, or a number that the users fill.
    """

    def seat_counts(least: int) -> set[int]:
        filled = math.ceil(users / max(1, users // least))
        return {count for count in (least, max(least, filled)) if count <= MAX_SEATS // 2}

    for others in range(1, pieces.bit_length()):
        gain = others + 1
        least_side = max(2, math.ceil(1 / fraction))
        arrays: list[Array] = [
            Subsets(count, others) for count in seat_counts(max(gain, math.ceil(others / fraction)))
        ]
        arrays += [Grid(-(-count // gain), others) for count in seat_counts(least_side * gain)]
        yield from (array for array in arrays if array.pieces <= pieces and is_placeable(array))


# --------------------------------------------------------------------------------------------------
# Where a user sits, and how one with two seats splits its file between them.
#
# A message is as long as its longest load, so unequal files waste much of it. With two seats, a
# user can have each symbol of its pieces sent to either, which evens the loads out.

# Both are part of the format.
_SPREAD = 2654435761
_PASSES = 4

Number = TypeVar("Number", int, Ints)


def seats_of(number: Number, array: Array) -> tuple[Number, ...]:
    """A user's one or two seats.

    `number` is one less than the number in its name, or an array of such numbers.
    """
    lap = number // array.seats
    first = number % array.seats
    if array.seats_per_user == 1:
        return (first,)
    return first, (first + 1 + (lap + 1) * _SPREAD % (array.seats - 1)) % array.seats


@lean_kernel
def balance(firsts: Ints, seconds: Ints, widths: Ints, splits: Ints, loads: Ints) -> None:
    """Add each width to two seats' loads: splits[i] of it to the first, the rest to the second."""
    for i in range(len(widths)):
        splits[i] = (widths[i] + 1) >> 1
        loads[firsts[i]] += splits[i]
        loads[seconds[i]] += widths[i] - splits[i]
    for _ in range(_PASSES):
        for i in range(len(widths)):
            levelling = (loads[seconds[i]] - loads[firsts[i]] + 1) >> 1
            moved = min(max(levelling, -splits[i]), widths[i] - splits[i])
            splits[i] += moved
            loads[firsts[i]] += moved
            loads[seconds[i]] -= moved
