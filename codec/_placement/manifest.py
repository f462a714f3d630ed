"""The public facts of a placement: the files, the symbol size, the budget and the set S."""

from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Self

import numpy as np
from bitarray import bitarray

from .._errors import InputError
from .._library.catalog import Catalog
from .._library.library import Library, contents_of
from .._types import Ints
from .._units import Memory, parse_memory, parse_symbol_size, whole_number
from .._wire.frame import Frame, Reader, encode_name, write_frame
from .._wire.stored import Stored
from ..limits import MAX_USERS
from .explicit import ExplicitPlacement
from .kinds import checked_symbol_bits, read_placement
from .protocol import Placement, Terms
from .random.placement import RandomPlacement
from .random.symbol_size import default_symbol_bits
from .ranked import symbol_counts


class Manifest(Stored):
    """Everything that server and users agree on before any request.

    Make one with `create`, `from_masks` or `from_sizes`, or read one with `load`.

    >>> library = Library.from_bytes({"a": bytes(64), "b": bytes(64)})
    >>> manifest = Manifest.create(library, memory=1, symbol_size=8)
    >>> manifest.mask("alice", "a").count(), manifest.budget_bytes
    (4, 64)
    """

    def __init__(self, placement: Placement) -> None:
        self._placement = placement
        self._catalog = placement.catalog

    @classmethod
    def create(
        cls,
        library: Library,
        memory: Memory,
        symbol_size: int | str | None = None,
        popular: Iterable[str] | None = None,
        seed: int = 0,
        *,
        users: int | None = None,
    ) -> Self:
        """Decentralized random placement of a library.

        Args:
            memory: M, each user's cache: a number of files of mean size, "2GiB" or "25%".
            symbol_size: bytes, "4KiB" or "1bit". Left out, it follows from the file sizes
                and `users`.
            popular: the set S that shares the memory; all files if left out. Memory beyond
                the size of S is spread over the other files.
            seed: with the user's and the file's name, decides which symbols are held.
            users: K, if known. It only guides the default symbol size.
        """
        contents = contents_of(library)
        # Bad arguments are refused before the library is read and hashed.
        terms = _terms(contents.catalog, memory, symbol_size, seed, users)
        chosen = contents.catalog.flags_of(popular, "popular")
        return cls(RandomPlacement(terms._replace(catalog=contents.current_catalog()), chosen))

    @classmethod
    def from_sizes(
        cls,
        sizes: Mapping[str, int],
        memory: Memory,
        symbol_size: int | str | None = None,
        popular: Iterable[str] | None = None,
        seed: int = 0,
        *,
        users: int | None = None,
    ) -> Self:
        """As `create`, for files known only by size. It serves `plan` and `mask`, nothing else."""
        terms = _terms(Catalog.from_sizes(sizes), memory, symbol_size, seed, users)
        return cls(RandomPlacement(terms, terms.catalog.flags_of(popular, "popular")))

    @classmethod
    def from_masks(
        cls, library: Library, masks: Mapping[str, Mapping[str, bitarray]], symbol_size: int | str
    ) -> Self:
        """A placement of your own: `masks[user][file]` has a 1 for each symbol held."""
        symbol_bits = checked_symbol_bits(parse_symbol_size(symbol_size))
        catalog = contents_of(library).current_catalog()
        return cls(ExplicitPlacement.from_masks(catalog, symbol_bits, masks))

    def with_popular(self, popular: Iterable[str] | None, *, spread: bool = True) -> Self:
        """The same manifest with another set S. No file is read.

        With `spread=False`, memory that S leaves over stays empty.
        """
        if isinstance(self._placement, ExplicitPlacement):
            raise InputError("an explicit placement has no set of popular files to change")
        terms, chosen = self._placement.terms, self._catalog.flags_of(popular, "popular")
        if not spread:
            needed_bits = 8 * int(self._catalog.sizes[chosen].sum())
            terms = terms._replace(budget_bits=min(terms.budget_bits, needed_bits))
        return type(self)(RandomPlacement(terms, chosen))

    @property
    def names(self) -> tuple[str, ...]:
        """The file names, sorted."""
        return self._catalog.names

    @property
    def sizes(self) -> dict[str, int]:
        """Each file's size in bytes."""
        return self._catalog.sizes_by_name()

    @property
    def popular(self) -> tuple[str, ...]:
        """The set S, sorted."""
        return tuple(self.names[file] for file in np.flatnonzero(self._placement.popular))

    @property
    def symbol_bits(self) -> int:
        """1, or 8 times the bytes in a symbol."""
        return self._placement.symbol_bits

    @property
    def budget_bytes(self) -> int:
        """The most file content that one cache holds."""
        return -(-self._placement.budget_bits // 8)

    @property
    def seed(self) -> int | None:
        """None for an explicit placement."""
        return None if isinstance(self._placement, ExplicitPlacement) else self._placement.seed

    @property
    def mean_file_size(self) -> float:
        """The unit of memory and of rates, in bytes."""
        return self._catalog.total_bytes / len(self.names)

    def mask(self, user: str, file: str) -> bitarray:
        """One bit for each whole symbol of `file`: 1 where `user` holds it."""
        encode_name(user, "user")
        held = self._placement.mask(user, self._catalog.position(file))
        mask = bitarray(endian="big")
        mask.pack(held.tobytes())
        return mask

    def cached_bytes(self, user: str) -> Ints:
        """How many bytes of each file, in the order of `names`, `user` holds."""
        encode_name(user, "user")
        return self._placement.cached_bytes(user)

    def describe(self) -> dict[str, object]:
        return {
            "kind": "manifest",
            "version": self._placement.VERSION,
            "manifest_id": self._placement.id.hex(),
            "files": len(self.names),
            "library_bytes": self._catalog.total_bytes,
            "popular_files": int(self._placement.popular.sum()),
            "budget_bytes": self.budget_bytes,
            "symbol_bits": self.symbol_bits,
            **self._placement.describe(),
        }

    def _frame(self) -> Frame:
        return write_frame("manifest", self._placement.VERSION, self._placement.body)

    @classmethod
    def _parse(cls, frame: Frame) -> Self:
        reader = Reader(frame, "manifest")
        placement = read_placement(reader)
        reader.finish()
        return cls(placement)


def placement_of(manifest: Manifest) -> Placement:
    return manifest._placement  # noqa: SLF001


def _terms(
    catalog: Catalog, memory: Memory, symbol_size: int | str | None, seed: int, users: int | None
) -> Terms:
    files, total = len(catalog.names), catalog.total_bytes
    budget_bits = int(8 * total * min(Fraction(1), parse_memory(memory, files, total) / files))
    seed = whole_number(seed, "the seed", 0, 2**64 - 1)
    if users is not None:
        users = whole_number(users, "the number of users", 1, MAX_USERS)
    if symbol_size is None:
        symbol_bits = default_symbol_bits(catalog.sizes, users)
    else:
        symbol_bits = checked_symbol_bits(parse_symbol_size(symbol_size))
    terms = Terms(catalog, symbol_bits, budget_bits, seed)
    symbol_counts(terms)
    return terms
