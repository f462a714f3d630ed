"""Making a placement of any kind: from a user's arguments, or from a stored manifest."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._library.catalog import Catalog, cut_into_parts
from .._types import Floats, Ints
from .._units import Memory, budget_bits, parse_memory, parse_symbol_size, whole_number
from .._wire import Reader
from ..limits import MAX_SYMBOL_BYTES, MAX_USERS, require_at_most
from .designed.design import Design, array_of, design_of
from .designed.designer import AUTO, Designer, piece_symbol_bits
from .designed.placement import DesignedPlacement
from .designed.tiers import DesignName, Room, Tiers, flags_of
from .explicit import ExplicitPlacement
from .protocol import HEAD, Placement, Terms
from .random.placement import RandomPlacement, default_symbol_bits
from .ranked import symbol_counts

# --------------------------------------------------------------------------------------------------
# The kinds of placement, and reading a manifest's body of any kind.

_KINDS: tuple[type[Placement], ...] = (RandomPlacement, ExplicitPlacement, DesignedPlacement)


def checked_symbol_bits(symbol_bits: int) -> int:
    require_at_most(symbol_bits // 8, MAX_SYMBOL_BYTES, "bytes in a symbol", "use smaller symbols")
    return symbol_bits


def read_placement(reader: Reader, catalog: Catalog | None = None) -> Placement:
    """Read a manifest's body. If its `catalog` is given, the body lacks those fields."""
    symbol_bits, budget_bits, seed, files, code = reader.fields(HEAD)
    whole_bytes = symbol_bits > 0 and symbol_bits % 8 == 0
    reader.require(symbol_bits == 1 or whole_bytes, f"a symbol has {symbol_bits} bits")
    checked_symbol_bits(symbol_bits)
    kinds = {kind.CODE: kind for kind in _KINDS if reader.version == kind.VERSION}
    reader.require(code in kinds, f"its placement kind is {code}")
    catalog = catalog or Catalog.read(reader, files)
    reader.require(len(catalog.names) == files, "it miscounts its files")
    reader.require(budget_bits <= 8 * catalog.total_bytes, "its budget exceeds the library")
    return kinds[code].read(reader, Terms(catalog, symbol_bits, budget_bits, seed))


# --------------------------------------------------------------------------------------------------
# From a user's arguments to a placement.


class Basis(NamedTuple):
    """The terms and the design from which `with_popular` and `with_tiers` start.

    The placement itself may use less memory, or code nothing.
    """

    terms: Terms
    design: Design | None

    @classmethod
    def of(cls, placement: Placement) -> "Basis":
        if not isinstance(placement, DesignedPlacement):
            return cls(placement.terms, None)
        return cls(placement.terms, design_of(placement.layout.layers[0].array))


class Recipe:
    """The arguments of `Manifest.create`. Making one checks them, before any file is read."""

    def __init__(
        self,
        catalog: Catalog,
        memory: Memory,
        symbol_size: int | str | None,
        popular: Iterable[str] | None,
        seed: int,
        users: int | None,
        design: DesignName | None,
        popularity: Mapping[str, float] | None,
    ) -> None:
        budget = budget_bits(memory, len(catalog.names), catalog.total_bytes)
        seed = whole_number(seed, "the seed", 0, 2**64 - 1)
        if users is not None:
            users = whole_number(users, "the number of users", 1, MAX_USERS)
        if popularity is not None and (design is None or popular is not None):
            raise InputError("a popularity goes with a design, and in place of the popular files")
        self._tiers = None
        self._design = None if design is None or design == AUTO else Design(design)
        if design is None:
            self._terms = Terms(catalog, _symbol_bits(catalog, symbol_size, users), budget, seed)
            self._popular = catalog.flags_of(popular, "popular")
            symbol_counts(self._terms)
            return
        self._terms = Terms(catalog, piece_symbol_bits(symbol_size), budget, seed)
        weights = _weights(catalog, popular, popularity)
        can_forecast = catalog.total_bytes > 0 and (weights is None or bool(weights.any()))
        if users is not None and can_forecast and (self._design is None or popularity is not None):
            designer = Designer(catalog.sizes, memory, users, symbol_size)
            self._tiers = designer.choose(weights, self._design or AUTO)
        elif self._design is not None:
            order = None if weights is None else _by_weight(weights, popularity is not None)
            self._tiers = named_tiers(self._terms, self._design, order)
        elif users is None:
            raise InputError("choosing a design needs the number of users")
        else:
            self._tiers = Tiers(None)
        _room(self._terms).checked_layout(self._tiers)

    def placement(self, catalog: Catalog) -> tuple[Placement, Basis]:
        """The placement and its basis, on a catalog of the same files that may now have digests."""
        terms = self._terms._replace(catalog=catalog)
        if self._tiers is None:
            return RandomPlacement(terms, self._popular), Basis(terms, None)
        placement = tiered_placement(terms, self._tiers, default_symbol_bits(catalog.sizes, None))
        design = self._tiers.design or self._design
        if design is None and terms.symbol_bits > 1:
            terms = terms._replace(symbol_bits=placement.symbol_bits)
        return placement, Basis(terms, design)


def in_parts(
    catalog: Catalog, memory: Memory, part_size: int | str | None
) -> tuple[Catalog, Memory]:
    """The catalog with its large files in parts, and the same memory in its new mean size."""
    if part_size is None:
        return catalog, memory
    cut = Catalog.from_sizes(cut_into_parts(catalog.sizes_by_name(), part_size))
    files = parse_memory(memory, len(catalog.names), catalog.total_bytes)
    return cut, files * len(cut.names) / len(catalog.names)


def _symbol_bits(catalog: Catalog, symbol_size: int | str | None, users: int | None) -> int:
    if symbol_size is None:
        return default_symbol_bits(catalog.sizes, users)
    return checked_symbol_bits(parse_symbol_size(symbol_size))


def _weights(
    catalog: Catalog, popular: Iterable[str] | None, popularity: Mapping[str, float] | None
) -> Floats | None:
    """A weight for each file, or None if neither list nor popularity is given.

    Listed files count as equally likely, with a tiny difference that keeps their order.
    """
    if popular is None and popularity is None:
        return None
    weights = np.zeros(len(catalog.names))
    if popular is not None:
        order = catalog.positions_of(popular, "popular")
        weights[order] = 1 - 1e-12 * np.arange(len(order))
    elif isinstance(popularity, Mapping):
        for name, weight in popularity.items():
            if not (isinstance(weight, Real) and 0 <= float(weight) < np.inf):
                raise InputError(f"the popularity of {name!r} is {weight!r}, not a finite count")
            weights[catalog.under(name)] += weight
    else:
        raise InputError("popularity must map file names to counts")
    return weights


def _by_weight(weights: Floats, with_unlisted: bool) -> Ints:
    order = np.argsort(-weights, kind="stable")
    return order if with_unlisted else order[weights[order] > 0]


def _room(terms: Terms) -> Room:
    return Room(terms.catalog.sizes, terms.budget_bits // 8, 1 if terms.symbol_bits == 1 else 8)


def named_tiers(terms: Terms, design: Design, order: Ints | None) -> Tiers:
    """The tiers for a named design: all files coded, or the first in `order` that fit."""
    if order is None:
        return Tiers(design, coded=np.arange(len(terms.catalog.names)))
    return Tiers(design, coded=_room(terms).coded_that_fit(array_of(design), order))


def tiered_placement(terms: Terms, tiers: Tiers, whole_symbol_bits: int) -> Placement:
    """The placement for `tiers`.

    With nothing coded it is a random placement of whole files, which version 1 can store.
    """
    room = _room(terms)
    whole, coded = flags_of(tiers, len(room.sizes))
    if (layout := room.checked_layout(tiers)) is not None:
        terms = terms._replace(symbol_bits=room.symbol_bits)
        return DesignedPlacement(terms, layout.as_stored(room.sizes), whole, coded)
    needed_bits = 8 * int(room.sizes[whole].sum())
    terms = terms._replace(symbol_bits=whole_symbol_bits, budget_bits=needed_bits)
    return RandomPlacement(terms, whole)
