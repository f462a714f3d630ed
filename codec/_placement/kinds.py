"""Which symbols each user holds, and at which rank in its cache.

Only whole symbols are placed. The bytes after a file's last whole symbol, its tail, are cached
only along with the entire file, so a cache never spends its budget on padding.
"""

import struct
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from bitarray import bitarray

from .._errors import InputError
from .._library.catalog import Catalog, name_key
from .._system.threads import run_ranges
from .._types import Bytes, Flags, Ints, Keys, Symbols, bounds_of
from .._wire.frame import Reader, encode_name, pack_names
from ..limits import MAX_SYMBOLS, MAX_USERS, require_at_most, require_memory
from .random.permutation import NOT_HELD, find_ranks, list_symbols, mark_holders

_USER_COUNT = struct.Struct("<I")
# Computing one rank costs about as much as moving this many bytes.
RANK_COST = 16


def symbol_counts(catalog: Catalog, symbol_bits: int) -> Ints:
    counts = 8 * catalog.sizes // symbol_bits
    require_at_most(int(counts.max()), MAX_SYMBOLS, "symbols in a file", "use larger symbols")
    return counts


class RandomPlacement:
    """Each user holds a prefix of its own pseudo-random order of each file's symbols."""

    def __init__(
        self, catalog: Catalog, symbol_bits: int, budget_bits: int, popular: Flags, seed: int
    ) -> None:
        self.popular, self.seed = popular, seed
        self.symbols = symbol_counts(catalog, symbol_bits)
        self._file_keys = catalog.keys(seed)
        self._counts = np.zeros(len(popular), np.int64)
        self.whole = np.zeros(len(popular), np.bool_)
        remaining = budget_bits
        for group in (popular, ~popular):
            sizes, which = np.unique(catalog.sizes[group], return_inverse=True)
            group_bits = 8 * int(catalog.sizes[group].sum())
            if remaining >= group_bits:
                self.whole[group], self._counts[group] = True, self.symbols[group]
            else:  # Python integers, because the product overflows 64 bits.
                counts = [remaining * 8 * s // (group_bits * symbol_bits) for s in sizes.tolist()]
                self._counts[group] = np.array(counts, np.int64)[which]
            remaining = max(0, remaining - group_bits)
        self.cached: Flags = self._counts > 0

    def counts(self, user: str) -> Ints:
        return self._counts

    def most_held(self, files: Ints) -> Ints:
        return self._counts[files]

    def identify(self, users: Sequence[str]) -> Keys:
        return np.array([name_key(user, self.seed) for user in users], np.uint64)

    def held(self, user: str, files: Ints, firsts: Ints) -> Symbols:
        """For each file in turn, the symbols that `user` holds from rank firsts[f] on."""
        bounds = bounds_of(self._counts[files] - firsts)
        out = np.empty(bounds[-1], np.uint32)
        key, keys, symbols = self.identify([user])[0], self._file_keys[files], self.symbols[files]

        def fill(start: int, stop: int) -> None:
            part = np.minimum(np.maximum(bounds, start), stop)
            list_symbols(key, keys, symbols, firsts + part[:-1] - bounds[:-1], part, out)

        run_ranges(fill, len(out), RANK_COST * len(out))
        return out

    def to_ranks(self, user: str, files: Ints, bounds: Ints, runs: Symbols) -> None:
        """Turn each run of symbols of files[r] into ranks in the user's cache, or NOT_HELD."""
        key, keys = self.identify([user])[0], self._file_keys[files]
        symbols, counts = self.symbols[files], self._counts[files]
        run_ranges(
            lambda a, b: find_ranks(
                key, keys[a:b], symbols[a:b], counts[a:b], bounds[a : b + 1], runs
            ),
            len(files),
            RANK_COST * int(bounds[-1] - bounds[0]),
        )

    def mark(self, identities: Keys, file: int, holders: Bytes) -> None:
        """Set bit u of holders[symbol] where the u-th user holds the symbol."""
        mark_holders(identities, self._file_keys[file], int(self._counts[file]), holders)

    def pack(self) -> bytes:
        return self.popular.tobytes()


class ExplicitPlacement:
    """A mask for each user and file, stored in the manifest. Rank follows file order."""

    def __init__(self, symbols: Ints, users: Sequence[str], masks: Bytes) -> None:
        self.symbols, self.users = symbols, tuple(users)
        self._rows = {user: row for row, user in enumerate(users)}
        self._masks = masks
        self._bounds = bounds_of(symbols)
        self.whole = np.zeros(len(symbols), np.bool_)
        self._counts = np.stack([self._count(mask) for mask in masks])
        self.cached: Flags = self._counts.max(axis=0) > 0
        self.popular = self.cached

    @classmethod
    def from_masks(
        cls, catalog: Catalog, symbols: Ints, masks: Mapping[str, Mapping[str, bitarray]]
    ) -> Self:
        if not masks:
            raise InputError("a placement needs at least one user")
        cls._check_size(len(masks), symbols)
        bounds = bounds_of(symbols)
        rows = np.zeros((len(masks), bounds[-1]), np.uint8)
        for row, (user, by_file) in zip(rows, masks.items(), strict=True):
            encode_name(user, "user")
            for name, mask in by_file.items():
                file = catalog.position(name)
                if not isinstance(mask, bitarray) or len(mask) != symbols[file]:
                    raise InputError(
                        f"the mask of {user!r} for {name!r} must be a bitarray of "
                        f"{symbols[file]:,} bits, one for each symbol"
                    )
                row[bounds[file] : bounds[file + 1]] = np.frombuffer(mask.unpack(), np.uint8)
        return cls(symbols, list(masks), rows)

    @classmethod
    def read(cls, reader: Reader, symbols: Ints) -> Self:
        (count,) = reader.fields(_USER_COUNT)
        reader.require(count > 0, "its placement has no user")
        cls._check_size(count, symbols)
        users, total = reader.names(count, "user"), int(symbols.sum())
        width = -(-total // 8)
        rows = np.unpackbits(reader.take(count * width, "the masks").reshape(count, width), axis=1)
        reader.require(not rows[:, total:].any(), "a mask's padding is not zero")
        return cls(symbols, users, rows[:, :total])

    @staticmethod
    def _check_size(users: int, symbols: Ints) -> None:
        require_at_most(users, MAX_USERS, "users")
        size = (users + 16) * int(symbols.sum()) + 16 * users * len(symbols)
        require_memory(size, "an explicit placement", "use fewer users or larger symbols")

    def _count(self, mask: Bytes) -> Ints:
        return np.diff(np.flatnonzero(mask).searchsorted(self._bounds)).astype(np.int64)

    def _row(self, user: str) -> int:
        if user not in self._rows:
            raise InputError(f"user {user!r} is not in the manifest's explicit placement")
        return self._rows[user]

    def counts(self, user: str) -> Ints:
        counts: Ints = self._counts[self._row(user)]
        return counts

    def most_held(self, files: Ints) -> Ints:
        most: Ints = self._counts[:, files].max(axis=0)
        return most

    def identify(self, users: Sequence[str]) -> Keys:
        return np.array([self._row(user) for user in users], np.uint64)

    def held(self, user: str, files: Ints, firsts: Ints) -> Symbols:
        mask = self._masks[self._row(user)]
        runs = [
            np.flatnonzero(mask[self._bounds[file] : self._bounds[file + 1]])[first:]
            for file, first in zip(files, firsts, strict=True)
        ]
        return np.concatenate([np.empty(0, np.int64), *runs]).astype(np.uint32)

    def to_ranks(self, user: str, files: Ints, bounds: Ints, runs: Symbols) -> None:
        mask = self._masks[self._row(user)]
        held_before = bounds_of(mask.astype(np.int64))
        starts = np.repeat(self._bounds[files], np.diff(bounds))
        run = runs[bounds[0] : bounds[-1]]
        positions = starts + run
        run[:] = np.where(mask[positions], held_before[positions] - held_before[starts], NOT_HELD)

    def mark(self, identities: Keys, file: int, holders: Bytes) -> None:
        masks = self._masks[identities, self._bounds[file] : self._bounds[file + 1]]
        packed = np.packbits(masks.T, axis=1, bitorder="little")
        holders[:, : packed.shape[1]] = packed

    def pack(self) -> bytes:
        masks = np.packbits(self._masks, axis=1).tobytes()
        return _USER_COUNT.pack(len(self.users)) + pack_names(self.users, "user") + masks


Placement = RandomPlacement | ExplicitPlacement
