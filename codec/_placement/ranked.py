"""Placements that give each user a list of each file's symbols. A symbol's place in it is its rank.

Only whole symbols are placed. The bytes after a file's last whole symbol, its tail, are cached
only along with the entire file, so a cache never spends its budget on padding.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._kernels.engine import Program, Runs, Spans, execute
from .._types import Bytes, Flags, Ints, Keys, Symbols, bounds_of
from ..limits import MAX_SYMBOLS, require_at_most, require_memory
from .protocol import MissingSections, Placement, Terms

NOT_HELD = 0xFFFFFFFF
# Computing one rank costs about as much as moving this many bytes.
RANK_COST = 16


def symbol_counts(terms: Terms) -> Ints:
    counts = 8 * terms.catalog.sizes // terms.symbol_bits
    require_at_most(int(counts.max()), MAX_SYMBOLS, "symbols in a file", "use larger symbols")
    return counts


class RankedPlacement(Placement):
    """A placement in which each user holds a list of each file's symbols.

    A section is those symbols in order of rank, and then the tail of a whole file.
    """

    VERSION = 1

    def __init__(self, terms: Terms) -> None:
        super().__init__(terms)
        self.symbols = symbol_counts(terms)

    @abstractmethod
    def counts(self, user: str) -> Ints:
        """How many symbols of each file the user holds."""

    @abstractmethod
    def most_held(self, files: Ints) -> Ints:
        """The most symbols that any user holds of each of `files`."""

    @abstractmethod
    def identify(self, users: Sequence[str]) -> Keys:
        """A key for each user, which stands for it in `mark`."""

    @abstractmethod
    def held(self, user: str, files: Ints, firsts: Ints) -> Symbols:
        """For each file in turn, the symbols that `user` holds from rank firsts[f] on."""

    @abstractmethod
    def to_ranks(self, user: str, files: Ints, bounds: Ints, runs: Symbols) -> None:
        """Turn each run of symbols of files[r] into ranks in the user's cache, or NOT_HELD."""

    @abstractmethod
    def mark(self, identities: Keys, file: int, holders: Bytes) -> None:
        """Set bit u of holders[symbol] where the u-th user holds the symbol."""

    @property
    @abstractmethod
    def order(self) -> bytes:
        """Bytes that two placements of this kind share if they rank the symbols alike."""

    def all_held(self, user: str, file: int) -> Symbols:
        return self.held(user, np.array([file], np.int64), np.zeros(1, np.int64))

    @cached_property
    def plain_start(self) -> Ints:  # type: ignore[override]
        coded = self.symbols * self.cached * self.symbol_bits // 8
        return np.where(self.whole, self.catalog.sizes, coded)

    def cached_bytes(self, user: str) -> Ints:
        in_part = -(-self.counts(user) * self.symbol_bits // 8)
        return np.where(self.whole, self.catalog.sizes, in_part)

    def cached_bits(self, user: str) -> Ints:
        return np.where(self.whole, 8 * self.catalog.sizes, self.counts(user) * self.symbol_bits)

    def section_forms(self, user: str, files: Ints) -> list[bytes]:
        return [bytes([self.CODE]) + self.order] * len(files)

    def mask(self, user: str, file: int) -> Flags:
        flags = np.zeros(self.symbols[file], np.bool_)
        flags[self.all_held(user, file)] = True
        return flags

    def reusable_bytes(self, user: str, files: Ints, old: Placement, old_files: Ints) -> Ints:
        if not (isinstance(old, type(self)) and self.order == old.order):
            return np.zeros(len(files), np.int64)
        counts = self.counts(user)[files]
        old_counts = old.counts(user)[old_files]
        both_hold = np.minimum(self.cached_bytes(user)[files], old.cached_bytes(user)[old_files])
        # Where the count changes, a byte that is partly padding is made anew.
        full_bytes = np.minimum(counts, old_counts) * self.symbol_bits // 8
        return np.where(counts == old_counts, both_hold, full_bytes)

    def fetch_memory(self, files: Ints) -> Ints:
        return 4 * self.symbols[files]

    def fetch(
        self, user: str, gaps: MissingSections, contents: Sequence[Bytes], cache: Bytes
    ) -> None:
        starts = gaps.starts + gaps.kept
        lengths = gaps.stops - gaps.starts - gaps.kept
        if self.symbol_bits == 1:  # The engine clears the bits that it does not write.
            bounds = bounds_of(lengths)
            fetched = np.empty(lengths.sum(), np.uint8)
            self.gather(user, gaps, contents, bounds[:-1], fetched)
            for start, first, length in zip(starts, bounds, lengths, strict=False):
                cache[start : start + length] = fetched[first : first + length]
        else:
            self.gather(user, gaps, contents, starts, cache)
        for i in np.flatnonzero(self.whole[gaps.files]).tolist():
            tail = contents[i][self.symbols[gaps.files[i]] * self.symbol_bits // 8 :]
            cache[gaps.stops[i] - len(tail) : gaps.stops[i]] = tail

    def gather(
        self, user: str, gaps: MissingSections, contents: Sequence[Bytes], offsets: Ints, out: Bytes
    ) -> None:
        """Copy the symbols that are missing of gaps.files[i] to out[offsets[i]:]."""
        counts = self.counts(user)[gaps.files]
        first_ranks = np.minimum(8 * gaps.kept // self.symbol_bits, counts)
        missing = counts - first_ranks
        rows = bounds_of(missing)
        require_memory(4 * int(rows[-1]), "listing the symbols", "use larger symbols")
        one_each = np.arange(len(counts) + 1)
        program = Program(
            row_bounds=rows,
            target_offset=offsets,
            targets=Runs.counting_from(np.zeros_like(counts)),
            operand_bounds=one_each,
            operand_span=one_each[:-1],
            operands=Runs.listed_from(rows[:-1]),
            operand_count=missing,
            listing=self.held(user, gaps.files, first_ranks),
        )
        execute(program, Spans.of(contents), self.symbol_bits, out)

    def read_whole(self, user: str, file: int, section: Bytes, out: Bytes) -> None:
        listing = self.all_held(user, file)
        zero = np.zeros(1, np.int64)
        rows = np.array([0, len(listing)])
        tail_start = len(listing) * self.symbol_bits // 8
        program = Program(
            row_bounds=rows,
            target_offset=zero,
            targets=Runs.listed_from(zero),
            operand_bounds=np.arange(2),
            operand_span=zero,
            operands=Runs.counting_from(zero),
            operand_count=rows[1:],
            listing=listing,
        )
        execute(program, Spans.of([section]), self.symbol_bits, out[:tail_start])
        out[tail_start:] = section[tail_start:]
