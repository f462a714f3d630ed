"""What every kind of placement provides."""

import struct
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
from blake3 import blake3

from .._errors import MismatchError
from .._kernels.xor import address_of
from .._library.catalog import Catalog
from .._types import Bytes, Flags, Ints, bounds_of
from .._wire import Reader

HEAD = struct.Struct("<QQQIB")
_ID_BYTES = 16


class Terms(NamedTuple):
    """What a manifest states whatever its kind of placement."""

    catalog: Catalog
    symbol_bits: int
    budget_bits: int
    seed: int


class MissingSections(NamedTuple):
    """Sections to complete. That of files[i] is cache[starts[i]:stops[i]].

    Its first kept[i] bytes are there already.
    """

    files: Ints
    starts: Ints
    kept: Ints
    stops: Ints


class Placement(ABC):
    """What each user holds of each file, as a pure function of the user's name.

    A cache has one *section* for each file. Arrays have an entry for each file of the catalog.
    """

    NAME: ClassVar[str]
    CODE: ClassVar[int]  # Its number in a manifest.
    VERSION: ClassVar[int]  # The first format version that has it.

    popular: Flags  # The set S.
    cached: Flags  # Someone holds a symbol of it.
    whole: Flags  # Held entirely by everyone.
    plain_start: Ints  # From this byte on, a file that is not whole is sent as it is.

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self.catalog, self.symbol_bits, self.budget_bits, self.seed = terms

    @classmethod
    @abstractmethod
    def read(cls, reader: Reader, terms: Terms) -> Self:
        """Parse and check what `pack` gave."""

    @abstractmethod
    def pack(self) -> bytes:
        """The fields that this kind of placement adds to a manifest."""

    @abstractmethod
    def cached_bytes(self, user: str) -> Ints:
        """The length of each section."""

    def cached_bits(self, user: str) -> Ints:
        """The length of each section, without padding that a longer one would replace."""
        return 8 * self.cached_bytes(user)

    @abstractmethod
    def section_forms(self, user: str, files: Ints) -> list[bytes]:
        """For some files, bytes that stand for the order of what is in each one's section.

        If one user's sections of the same file have the same form under two placements, the shorter
        is the start of the longer. A store's keys depend on the forms, so they must never change.
        """

    @abstractmethod
    def mask(self, user: str, file: int) -> Flags:
        """Which whole symbols of a file the user holds."""

    @abstractmethod
    def reusable_bytes(self, user: str, files: Ints, old: "Placement", old_files: Ints) -> Ints:
        """How many bytes at the start of each file's section are the same under `old`."""

    @abstractmethod
    def fetch(
        self, user: str, gaps: MissingSections, contents: Sequence[Bytes], cache: Bytes
    ) -> None:
        """Fill the gaps from their files' contents."""

    @abstractmethod
    def fetch_memory(self, files: Ints) -> Ints:
        """The bytes of working memory that `fetch` takes for each file."""

    @abstractmethod
    def read_whole(self, user: str, file: int, section: Bytes, out: Bytes) -> None:
        """Turn the section of a whole file back into the file."""

    def require_user(self, user: str) -> None:  # noqa: B027
        """Raise `InputError` if the user cannot have a cache."""

    def places_alike(self, user: str, other: str) -> bool:
        """Whether two users are sure to hold the same bytes."""
        return user == other

    def advice(self, users: Sequence[str]) -> str | None:
        """A line of advice if these users' names cost them the placement's gain, else None."""
        return None

    def describe(self) -> dict[str, object]:
        """What `inspect` shows of this kind."""
        return {"placement": self.NAME, "seed": self.seed}

    @property
    def head(self) -> bytes:
        files = len(self.catalog.names)
        return HEAD.pack(self.symbol_bits, self.budget_bits, self.seed, files, self.CODE)

    @cached_property
    def body(self) -> bytes:
        """The manifest's bytes without their frame."""
        return self.head + self.catalog.packed + self.pack()

    @cached_property
    def id(self) -> bytes:
        return blake3(self.body).digest(_ID_BYTES)


# --------------------------------------------------------------------------------------------------
# The bytes in one user's cache, section by section.


class Holding:
    """The sections of one user's cache, end to end.

    `present` is false for the files whose sections were left out.
    """

    def __init__(self, placement: Placement, user: str, data: Bytes, present: Flags) -> None:
        self.placement = placement
        self.user = user
        self.data = data
        self.present = present
        self._bounds = bounds_of(placement.cached_bytes(user) * present)

    def section(self, file: int) -> Bytes:
        return self.data[self._bounds[file] : self._bounds[file + 1]]

    def addresses(self, files: Ints) -> Ints:
        return address_of(self.data) + self._bounds[files]

    def lengths(self, files: Ints) -> Ints:
        return np.subtract(self._bounds[files + 1], self._bounds[files])

    def require_present(self, files: Ints) -> None:
        if len(absent := files[~self.present[files]]):
            name = self.placement.catalog.names[absent[0]]
            raise MismatchError(f"decoding needs {name!r}, which only= left out of the cache")
