"""The kinds of placement, and reading a manifest's body of any kind."""

from .._library.catalog import Catalog
from .._wire.frame import Reader
from ..limits import MAX_SYMBOL_BYTES, require_at_most
from .designed.placement import DesignedPlacement
from .explicit import ExplicitPlacement
from .protocol import HEAD, Placement, Terms
from .random.placement import RandomPlacement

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
