"""A choice of whole files that its policy goes on changing, a few files at a time."""

from __future__ import annotations  # So that the formula does not wait for numba to load.

import numpy as np

import codec

from ..._policies.whole_files import WholeFiles
from ..._types import Flags, Floats
from ..._workload.slots import Slot
from .popular_set import SetChoice
from .protocol import Choice, SlotBytes
from .terms import ByteTerms, FormulaTerms
from .tiers import TiersChoice


class WholeFilesChoice(Choice):
    """A slot under this choice takes time for its requests alone, and not for every file."""

    def __init__(self, files: WholeFiles, may_code: bool) -> None:
        self.files = files
        self._may_code = may_code
        # By file, whether the caches hold it. The policy's `files` may have moved on since.
        self._is_held: Flags = np.zeros(0, np.bool_)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, WholeFilesChoice) and self.files is other.files

    @property
    def cached_files(self) -> int:
        return self.files.count

    def tier_counts(self) -> tuple[int, int] | None:
        return (self.files.count, 0) if self._may_code else None

    def as_tiers(self) -> codec.Tiers:
        return codec.Tiers(None, self._is_held)

    def take_effect(self) -> None:
        self.files.take_changes()
        self._is_held = self.files.held.copy()

    def take_changes(self) -> tuple[list[int], list[int]]:
        added, dropped = self.files.take_changes()
        for file in added:
            self._is_held[file] = True
        for file in dropped:
            self._is_held[file] = False
        return added, dropped

    def manifest(self, terms: ByteTerms) -> codec.Manifest:
        is_whole = self._is_held | (terms.sizes == 0)
        return terms.base.with_tiers(codec.Tiers(None, terms.positions[is_whole]))

    def delivery(self, asked: str) -> str:
        return "uncoded"

    def count(self, terms: ByteTerms, slot: Slot, delivery: str) -> SlotBytes:
        missed = slot.requests[~self._is_held[slot.requests]]
        payload = terms.size_of(set(missed.tolist()))
        return SlotBytes(payload, terms.plain_overhead, payload)

    def _for_formulas(self) -> Choice:
        """The same files as tiers, or as the paper's set S if the policy never codes."""
        if self._may_code:
            return TiersChoice(codec.Tiers(None, self.files.held))
        return SetChoice(self.files.held, may_code=False)

    def fractions(self, terms: FormulaTerms) -> Floats:
        return self._for_formulas().fractions(terms)

    def fetched_files(self, terms: FormulaTerms, before: Choice | None, held: Floats) -> float:
        return self._for_formulas().fetched_files(terms, before, held)

    def expected_rate(self, terms: FormulaTerms, popularity: Floats) -> float:
        if self._may_code:
            return self._for_formulas().expected_rate(terms, popularity)
        return terms.users * float(popularity[~self.files.held].sum())

    def rate_within_memory(self, terms: FormulaTerms, rate: float) -> float:
        if self._may_code:
            return rate
        # The formula takes files for equal, so it holds only a fraction of each if they are many.
        fraction = min(1.0, terms.memory / max(self.files.count, 1))
        return fraction * rate + (1 - fraction) * terms.users
