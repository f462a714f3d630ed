"""The names, sizes and digests of a library's files."""

import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
import xxhash
from blake3 import blake3

from .._errors import InputError
from .._system.threads import threads_for
from .._types import Bytes, Flags, Ints, Keys
from .._units import whole_number
from .._wire.frame import Reader, encode_name, pack_names
from ..limits import MAX_FILE_BYTES, MAX_FILES, MAX_LIBRARY_BYTES, require_at_most

DIGEST_BYTES = 32


def digest_of(data: Bytes) -> bytes:
    return blake3(data.data, max_threads=threads_for(len(data))).digest()


def name_key(name: str, seed: int) -> int:
    return xxhash.xxh3_64_intdigest(name.encode(), seed)


@dataclass(frozen=True, eq=False)
class Catalog:
    """Files in name order. A catalog with no digests serves for planning only."""

    names: tuple[str, ...]
    sizes: Ints
    digests: bytes | None = None
    _keys: dict[int, Keys] = field(default_factory=dict, init=False)

    @classmethod
    def from_sizes(cls, sizes: Mapping[str, int]) -> Self:
        if not sizes:
            raise InputError("the library is empty: it needs at least one file")
        require_at_most(len(sizes), MAX_FILES, "files")
        for name in sizes:
            encode_name(name, "file")
        for size in set(sizes.values()):
            whole_number(size, "a file's size in bytes", 0, MAX_FILE_BYTES)
        require_at_most(sum(map(int, sizes.values())), MAX_LIBRARY_BYTES, "bytes in the library")
        names = tuple(sorted(sizes))
        return cls(names, np.array([sizes[name] for name in names], np.int64))

    @classmethod
    def read(cls, reader: Reader, count: int) -> Self:
        require_at_most(count, MAX_FILES, "files")
        reader.require(count > 0, "it lists no file")
        sizes = reader.array("<u8", count, "the file sizes")
        require_at_most(int(sizes.max()), MAX_FILE_BYTES, "bytes in a file")
        require_at_most(sum(sizes.tolist()), MAX_LIBRARY_BYTES, "bytes in the library")
        digests = reader.take(count * DIGEST_BYTES, "the digests").tobytes()
        names = reader.names(count, "file")
        reader.require(all(a < b for a, b in pairwise(names)), "its files are not in name order")
        return cls(names, sizes.astype(np.int64), digests)

    @cached_property
    def packed(self) -> bytes:
        return self.sizes.astype("<u8").tobytes() + self._digests() + pack_names(self.names, "file")

    @cached_property
    def total_bytes(self) -> int:
        return int(self.sizes.sum())

    @cached_property
    def positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    def sizes_by_name(self) -> dict[str, int]:
        return dict(zip(self.names, self.sizes.tolist(), strict=True))

    def position(self, name: str) -> int:
        if isinstance(name, str):
            if name in self.positions:
                return self.positions[name]
            # Keyboards and file systems differ in how they spell an accent.
            for form in ("NFC", "NFD"):
                if (spelling := unicodedata.normalize(form, name)) in self.positions:
                    return self.positions[spelling]
        raise InputError(f"unknown file {name!r}: it is not among the {len(self.names):,} files")

    def positions_of(self, names: Iterable[str], what: str) -> Ints:
        """The distinct files that a list names, in its order."""
        if isinstance(names, str):
            raise InputError(f"{what} must be a list of file names, not one string")
        return np.array(list(dict.fromkeys(map(self.position, names))), np.int64)

    def flags_of(self, names: Iterable[str] | None, what: str) -> Flags:
        """Which files a list names. None stands for all."""
        flags = np.full(len(self.names), names is None)
        if names is not None:
            flags[self.positions_of(names, what)] = True
        return flags

    def digest(self, file: int) -> bytes:
        return self._digests()[file * DIGEST_BYTES : (file + 1) * DIGEST_BYTES]

    def keys(self, seed: int) -> Keys:
        if seed not in self._keys:
            self._keys[seed] = np.array([name_key(name, seed) for name in self.names], np.uint64)
        return self._keys[seed]

    def _digests(self) -> bytes:
        if self.digests is None:
            raise InputError("a manifest made from sizes can only plan; create it from a library")
        return self.digests
