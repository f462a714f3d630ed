"""The `designed` delivery: the messages of each layer's array, as long as their longest loads."""

import threading
from collections.abc import Iterator, Mapping

import numpy as np

from ..._kernels.pieces import position_of
from ..._placement.designed.placement import (
    DesignedPlacement,
    move_pieces,
    star_batches,
    symbols_of,
)
from ..._placement.holding import Holding
from ..._types import Bytes, Ints, bounds_of
from ..demand import Demand
from ..protocol import Delivery, Outline, Piece, Schedule
from .loads import Loads
from .passes import Passes
from .planes import Planes
from .rows import Rows


class DesignedDelivery(Delivery):
    NAME = "designed"
    CODE = 4
    SERVES = DesignedPlacement

    def plan(self, demand: Demand, effort: float) -> Schedule:
        return _ArraySchedule(demand)


def unpack_stars(loads: Loads, entry: int, holding: Holding, out: Bytes) -> None:
    """Put the pieces that the cache holds of an entry's file in their places."""
    layer = loads.layer
    which = np.array([entry])
    cut = loads.cut.of(which)
    symbol_bits = layer.symbol_bits
    position = holding.addresses(loads.files[which]) * (8 // symbol_bits)
    sections = cut.in_sections(layer, position, bool(loads.is_second[entry]))
    file = cut.in_files(layer, np.array([position_of(out, symbol_bits)]))
    for ranks, pieces, run in star_batches(layer, int(loads.seats[entry])):
        move_pieces(layer, cut.width, file, pieces, sections, ranks, run)


class _ArraySchedule(Schedule):
    """The messages of each layer of a design, end to end.

    Their length has a closed form, so a plan lists none of them. Each layer gets its coder only
    when it is first encoded or decoded.
    """

    def __init__(self, demand: Demand) -> None:
        self._demand = demand
        self._layers = list(Loads.of(demand))
        sizes = [
            loads.layer.array.message_symbols(loads.by_seat[None])[0] for loads in self._layers
        ]
        self._bounds: list[int] = bounds_of(np.array(sizes, np.int64)).tolist()
        self._coders: dict[int, Rows | Planes] = {}
        self._lock = threading.Lock()

    @property
    def payload_symbols(self) -> int:
        return self._bounds[-1]

    def _coder(self, layer: int) -> Rows | Planes:
        """The coder of a layer. It is made on first use, since a plan needs only the lengths."""
        with self._lock:
            if layer not in self._coders:
                self._coders[layer] = self._kind_for(self._layers[layer])(self._layers[layer])
            return self._coders[layer]

    def _kind_for(self, loads: Loads) -> type[Rows | Planes]:
        if loads.layer.in_planes:
            return Planes
        # The smaller layers follow the largest, so that only one set of kernels is compiled.
        largest = next(one for one in self._layers if not one.layer.in_planes)
        return Passes if Passes.pay_for(largest) and Passes.can_code(loads) else Rows

    def encode(self, contents: Mapping[int, Bytes], payload: Bytes) -> None:
        symbol_bits = self._demand.placement.symbol_bits
        position = {file: position_of(data, symbol_bits) for file, data in contents.items()}
        for layer, loads in enumerate(self._layers):
            slices = loads.slices(np.array([position[file] for file in loads.files.tolist()]))
            self._coder(layer).encode(slices, payload, *self._bounds[layer : layer + 2])

    def decode(self, request: int, holding: Holding, payload: Bytes, out: Bytes) -> None:
        symbol_bits = self._demand.placement.symbol_bits
        out_position = np.array([position_of(out, symbol_bits)])
        for layer, loads in enumerate(self._layers):
            for entry in loads.entries_of(request):
                others = loads.beside(entry)
                own = np.array([entry])
                holding.require_present(loads.files[others])
                sections = holding.addresses(loads.files[others]) * (8 // symbol_bits)
                unpack_stars(loads, entry, holding, out)
                self._coder(layer).decode(
                    entry,
                    loads.slices_beside(entry, others, sections),
                    position_of(payload, symbol_bits) + self._bounds[layer],
                    loads.cut.of(own).in_files(loads.layer, out_position, loads.skip[own]),
                )

    def outlines(self) -> Iterator[Outline]:
        for layer, loads in enumerate(self._layers):
            for seats, pieces, symbols in self._coder(layer).messages():
                if len(symbols):
                    claims = loads.claims[np.isin(loads.seats, seats)]
                    served = np.flatnonzero(np.isin(loads.request_claims, claims)).tolist()
                    yield Outline(
                        tuple(self._demand.users[request] for request in served),
                        tuple(self._pieces(loads, seats, pieces)),
                        (self._bounds[layer] + symbols).tolist(),
                    )

    def _pieces(self, loads: Loads, seats: Ints, pieces: Ints) -> Iterator[Piece]:
        for cell, seat in enumerate(seats):
            for entry in range(*loads.bounds[seat : seat + 2]):
                (symbols,) = symbols_of(loads.layer, loads.cut, entry, pieces[cell : cell + 1])
                name = self._demand.placement.catalog.names[loads.files[entry]]
                yield name, tuple(symbols[loads.skip[entry] :][: loads.length[entry]].tolist())
