"""The public facts of a placement: the files, the symbol size, the budget and the set S."""

import struct
from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import cached_property
from typing import Self

import numpy as np
from bitarray import bitarray
from blake3 import blake3

from .._errors import InputError
from .._library.catalog import Catalog
from .._library.library import Library
from .._types import Ints
from .._units import Memory, parse_memory, parse_symbol_size, whole_number
from .._wire.frame import VERSION, Frame, Reader, encode_name, write_frame
from .._wire.stored import Stored
from ..limits import MAX_SYMBOL_BYTES, MAX_USERS, require_at_most
from .kinds import ExplicitPlacement, Placement, RandomPlacement, symbol_counts
from .random.symbol_size import default_symbol_bits

ID_BYTES = 16
_HEAD = struct.Struct("<QQQIB")


class Manifest(Stored):
    """Everything that server and users agree on before any request.

    Make one with `create`, `from_masks` or `from_sizes`, or read one with `load`.

    >>> library = Library.from_bytes({"a": bytes(64), "b": bytes(64)})
    >>> manifest = Manifest.create(library, memory=1, symbol_size=8)
    >>> manifest.mask("alice", "a").count(), manifest.budget_bytes
    (4, 64)
    """

    def __init__(
        self, catalog: Catalog, symbol_bits: int, budget_bits: int, placement: Placement
    ) -> None:
        self._catalog = catalog
        self._symbol_bits = symbol_bits
        self._budget_bits = budget_bits
        self._placement = placement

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
        # Bad arguments are refused before the library is read and hashed.
        draft = cls._random(library._catalog, memory, symbol_size, popular, seed, users)
        catalog = library._current_catalog()
        return cls(catalog, draft._symbol_bits, draft._budget_bits, draft._placement)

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
        return cls._random(Catalog.from_sizes(sizes), memory, symbol_size, popular, seed, users)

    @classmethod
    def from_masks(
        cls, library: Library, masks: Mapping[str, Mapping[str, bitarray]], symbol_size: int | str
    ) -> Self:
        """A placement of your own: `masks[user][file]` has a 1 for each symbol held."""
        catalog, symbol_bits = library._current_catalog(), _checked(parse_symbol_size(symbol_size))
        placement = ExplicitPlacement.from_masks(
            catalog, symbol_counts(catalog, symbol_bits), masks
        )
        return cls(catalog, symbol_bits, _fullest(placement) * symbol_bits, placement)

    @classmethod
    def _random(
        cls,
        catalog: Catalog,
        memory: Memory,
        symbol_size: int | str | None,
        popular: Iterable[str] | None,
        seed: int,
        users: int | None,
    ) -> Self:
        files, total = len(catalog.names), catalog.total_bytes
        budget_bits = int(8 * total * min(Fraction(1), parse_memory(memory, files, total) / files))
        seed = whole_number(seed, "the seed", 0, 2**64 - 1)
        if users is not None:
            users = whole_number(users, "the number of users", 1, MAX_USERS)
        if symbol_size is None:
            symbol_bits = default_symbol_bits(catalog.sizes, users)
        else:
            symbol_bits = _checked(parse_symbol_size(symbol_size))
        return cls._with_set(catalog, symbol_bits, budget_bits, popular, seed)

    @classmethod
    def _with_set(
        cls,
        catalog: Catalog,
        symbol_bits: int,
        budget_bits: int,
        popular: Iterable[str] | None,
        seed: int,
    ) -> Self:
        if isinstance(popular, str):
            raise InputError("popular must be a list of file names, not one string")
        chosen = np.full(len(catalog.names), popular is None)
        if popular is not None:
            chosen[[catalog.position(name) for name in popular]] = True
        placement = RandomPlacement(catalog, symbol_bits, budget_bits, chosen, seed)
        return cls(catalog, symbol_bits, budget_bits, placement)

    def with_popular(self, popular: Iterable[str] | None, *, spread: bool = True) -> Self:
        """The same manifest with another set S. No file is read.

        With `spread=False`, memory that S leaves over stays empty.
        """
        if self.seed is None:
            raise InputError("an explicit placement has no set of popular files to change")
        catalog, bits = self._catalog, self._symbol_bits
        changed = self._with_set(catalog, bits, self._budget_bits, popular, self.seed)
        needed = 8 * int(catalog.sizes[changed._placement.popular].sum())
        if spread or needed >= self._budget_bits:
            return changed
        return self._with_set(catalog, bits, needed, changed.popular, self.seed)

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
        return self._symbol_bits

    @property
    def budget_bytes(self) -> int:
        """The most file content that one cache holds."""
        return -(-self._budget_bits // 8)

    @property
    def seed(self) -> int | None:
        """None for an explicit placement."""
        return self._placement.seed if isinstance(self._placement, RandomPlacement) else None

    @property
    def mean_file_size(self) -> float:
        """The unit of memory and of rates, in bytes."""
        return self._catalog.total_bytes / len(self.names)

    def mask(self, user: str, file: str) -> bitarray:
        """One bit for each whole symbol of `file`: 1 where `user` holds it."""
        encode_name(user, "user")
        position = np.array([self._catalog.position(file)], np.int64)
        held = np.zeros(self._placement.symbols[position[0]], np.bool_)
        held[self._placement.held(user, position, np.zeros(1, np.int64))] = True
        mask = bitarray(endian="big")
        mask.pack(held.tobytes())
        return mask

    def cached_bytes(self, user: str) -> Ints:
        """How many bytes of each file, in the order of `names`, `user` holds."""
        encode_name(user, "user")
        in_part = -(-self._placement.counts(user) * self._symbol_bits // 8)
        return np.where(self._placement.whole, self._catalog.sizes, in_part)

    def describe(self) -> dict[str, object]:
        return {
            "kind": "manifest",
            "version": VERSION,
            "manifest_id": self._id.hex(),
            "files": len(self.names),
            "library_bytes": self._catalog.total_bytes,
            "popular_files": int(self._placement.popular.sum()),
            "budget_bytes": self.budget_bytes,
            "symbol_bits": self._symbol_bits,
            "placement": "explicit" if self.seed is None else "random",
            "seed": self.seed,
        }

    @cached_property
    def _body(self) -> bytes:
        head = _HEAD.pack(
            self._symbol_bits, self._budget_bits, self.seed or 0, len(self.names), self.seed is None
        )
        return head + self._catalog.packed + self._placement.pack()

    @cached_property
    def _id(self) -> bytes:
        return blake3(self._body).digest(ID_BYTES)

    def _frame(self) -> Frame:
        return write_frame("manifest", self._body)

    @classmethod
    def _parse(cls, frame: Frame) -> Self:
        reader = Reader(frame, "manifest")
        manifest = cls._read(reader)
        reader.finish()
        return manifest

    @classmethod
    def _read(cls, reader: Reader) -> Self:
        symbol_bits, budget_bits, seed, files, explicit = reader.fields(_HEAD)
        whole_bytes = symbol_bits > 0 and symbol_bits % 8 == 0
        reader.require(symbol_bits == 1 or whole_bytes, f"a symbol has {symbol_bits} bits")
        _checked(symbol_bits)
        reader.require(explicit <= 1, f"its placement kind is {explicit}")
        catalog = Catalog.read(reader, files)
        reader.require(budget_bits <= 8 * catalog.total_bytes, "its budget exceeds the library")
        if explicit:
            table = ExplicitPlacement.read(reader, symbol_counts(catalog, symbol_bits))
            reader.require(seed == 0, "an explicit placement has a seed")
            reader.require(
                _fullest(table) * symbol_bits <= budget_bits, "a mask exceeds the budget"
            )
            return cls(catalog, symbol_bits, budget_bits, table)
        flags = reader.take(files, "the popular flags")
        reader.require(flags.max() <= 1, "a popular flag is neither 0 nor 1")
        placement = RandomPlacement(catalog, symbol_bits, budget_bits, flags == 1, seed)
        return cls(catalog, symbol_bits, budget_bits, placement)


def _checked(symbol_bits: int) -> int:
    require_at_most(symbol_bits // 8, MAX_SYMBOL_BYTES, "bytes in a symbol", "use smaller symbols")
    return symbol_bits


def _fullest(placement: ExplicitPlacement) -> int:
    return max(int(placement.counts(user).sum()) for user in placement.users)
