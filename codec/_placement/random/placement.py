"""The paper's placement: each user holds a random fraction of each file."""

import math
import struct
from collections.abc import Sequence
from typing import Self

import numpy as np

from ..._library.catalog import name_key
from ..._system.resources import run_each, run_ranges
from ..._types import Bytes, Flags, Ints, Keys, Symbols, bounds_of
from ..._wire import Reader
from ..protocol import MissingSections, Terms
from ..ranked import RANK_COST, RankedPlacement
from .masks import ONES, mark_holders, masks_of
from .permutation import find_ranks, gather_bits, list_symbols

_RUN_BITS = 1 << 20


class RandomPlacement(RankedPlacement):
    """Each user holds a prefix of its own pseudo-random order of each file's symbols."""

    NAME = "random"
    CODE = 0

    def __init__(self, terms: Terms, popular: Flags) -> None:
        super().__init__(terms)
        catalog, symbol_bits, budget_bits, seed = terms
        self.popular = popular
        self._file_keys = catalog.keys(seed)
        self._counts = np.zeros(len(popular), np.int64)
        self.whole = np.zeros(len(popular), np.bool_)
        remaining = budget_bits
        for group in (popular, ~popular):
            sizes, which = np.unique(catalog.sizes[group], return_inverse=True)
            group_bits = 8 * int(catalog.sizes[group].sum())
            if remaining >= group_bits:
                self.whole[group] = True
                self._counts[group] = self.symbols[group]
            else:  # Python integers, because the product overflows 64 bits.
                counts = [remaining * 8 * s // (group_bits * symbol_bits) for s in sizes.tolist()]
                self._counts[group] = np.array(counts, np.int64)[which]
            remaining = max(0, remaining - group_bits)
        self.cached = self._counts > 0

    @classmethod
    def read(cls, reader: Reader, terms: Terms) -> Self:
        flags = reader.take(len(terms.catalog.names), "the popular flags")
        reader.require(flags.max() <= 1, "a popular flag is neither 0 nor 1")
        return cls(terms, flags == 1)

    @property
    def order(self) -> bytes:
        return struct.pack("<QQ", self.seed, self.symbol_bits)

    def counts(self, user: str) -> Ints:
        return self._counts

    def most_held(self, files: Ints) -> Ints:
        return self._counts[files]

    def identify(self, users: Sequence[str]) -> Keys:
        return np.array([name_key(user, self.seed) for user in users], np.uint64)

    def held(self, user: str, files: Ints, firsts: Ints) -> Symbols:
        bounds = bounds_of(self._counts[files] - firsts)
        out = np.empty(bounds[-1], np.uint32)
        key = self.identify([user])[0]
        keys = self._file_keys[files]
        symbols = self.symbols[files]

        def fill(start: int, stop: int) -> None:
            part = np.minimum(np.maximum(bounds, start), stop)
            list_symbols(key, keys, symbols, firsts + part[:-1] - bounds[:-1], part, out)

        run_ranges(fill, len(out), RANK_COST * len(out))
        return out

    def gather(
        self, user: str, gaps: MissingSections, contents: Sequence[Bytes], offsets: Ints, out: Bytes
    ) -> None:
        """Copy the missing symbols, as `RankedPlacement.gather` does.

        Single bits are fetched as they are ranked, since a list would be 32 times their size.
        """
        if self.symbol_bits > 1:
            super().gather(user, gaps, contents, offsets, out)
            return
        key = self.identify([user])[0]
        counts = self._counts[gaps.files].tolist()
        runs = [
            (gap, first, min(first + _RUN_BITS, count))
            for gap, count in enumerate(counts)
            for first in range(8 * int(gaps.kept[gap]), count, _RUN_BITS)
        ]

        def fetch(run: tuple[int, int, int]) -> None:
            gap, first, stop = run
            target = out[offsets[gap] + first // 8 - gaps.kept[gap] :]
            gather_bits(key, self._file_keys[gaps.files[gap]], contents[gap], first, stop, target)

        run_each(fetch, runs, RANK_COST * sum(stop - first for _, first, stop in runs))

    def to_ranks(self, user: str, files: Ints, bounds: Ints, runs: Symbols) -> None:
        key = self.identify([user])[0]
        keys = self._file_keys[files]
        symbols = self.symbols[files]
        counts = self._counts[files]
        run_ranges(
            lambda a, b: find_ranks(
                key, keys[a:b], symbols[a:b], counts[a:b], bounds[a : b + 1], runs
            ),
            len(files),
            RANK_COST * int(bounds[-1] - bounds[0]),
        )

    def mark(self, identities: Keys, file: int, holders: Bytes) -> None:
        mark_holders(identities, self._file_keys[file], int(self._counts[file]), holders)

    def masks(self, identities: Keys, file: int, section: int = ONES) -> Ints:
        """For each user, a row of words with a bit for each symbol of a large file.

        Given the address of a `section` of one-bit symbols, a row has those in place of its ones.
        """
        symbols = int(self.symbols[file])
        count = int(self._counts[file])
        return masks_of(identities, self._file_keys[file], symbols, count, section)

    def keys_of(self, user: str, file: int) -> tuple[np.uint64, np.uint64]:
        return self.identify([user])[0], self._file_keys[file]

    def pack(self) -> bytes:
        return self.popular.tobytes()


# --------------------------------------------------------------------------------------------------
# The symbol size that a manifest gets when the user names none.
#
# More symbols make more XORs possible, but each costs a few bytes of `clique` schedule and some
# search time. The rule is fitted to sweeps of the wire rate, as `codedcache symbols` makes them.

_USERS_IF_UNKNOWN = 12
_LARGE_CROWD = 200
# (users at most, the symbols in a file beyond which they gain little)
_ENOUGH_SYMBOLS = ((4, 4096), (20, 8192), (math.inf, 16384))
_BYTEWISE_UP_TO = 1 << 17
_MOST_SYMBOLS_IN_LARGEST = 1 << 24


def default_symbol_bits(sizes: Ints, users: int | None) -> int:
    size = max(1.0, float(sizes.mean()))
    if users is not None and 1 << min(users + 4, 32) <= size <= _BYTEWISE_UP_TO:
        best = 1.0  # So few users that `leaders`, which sends no schedule, has symbols enough.
    else:
        users = users or _USERS_IF_UNKNOWN
        enough_symbols = next(symbols for most, symbols in _ENOUGH_SYMBOLS if users <= most)
        best = (4 if users >= _LARGE_CROWD else 8) * size**0.25
        best = min(max(best, size / enough_symbols), max(1.0, size / 32))
    best = max(best, int(sizes.max()) / _MOST_SYMBOLS_IN_LARGEST)
    return 8 << round(math.log2(best))
