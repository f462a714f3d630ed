"""A choice of tiers: files that are held whole, and files that a design codes."""

from __future__ import annotations  # So that the formula does not wait for numba to load.

import numpy as np

import codec

from ..._policies.designed import count_slot
from ..._types import Floats
from ..._workload.slots import Slot
from .protocol import Choice, SlotBytes
from .terms import ByteTerms, FormulaTerms


class TiersChoice(Choice):
    """A policy's `codec.Tiers`. Its bytes are counted by a designer, with no manifest."""

    def __init__(self, tiers: codec.Tiers) -> None:
        self.tiers = tiers

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, TiersChoice):
            return False
        return self.tiers is other.tiers or self.tiers == other.tiers

    @property
    def design(self) -> codec.Design | None:
        return self.tiers.design

    @property
    def cached_files(self) -> int:
        return sum(self.tier_counts())

    def tier_counts(self) -> tuple[int, int]:
        return len(self.tiers.whole), len(self.tiers.coded)

    def as_tiers(self) -> codec.Tiers:
        return self.tiers

    def manifest(self, terms: ByteTerms) -> codec.Manifest:
        whole = terms.positions[self.tiers.whole]
        coded = terms.positions[self.tiers.coded]
        return terms.base.with_tiers(codec.Tiers(self.design, whole, coded))

    def delivery(self, asked: str) -> str:
        return "uncoded" if self.design is None or asked == "uncoded" else "auto"

    def count(self, terms: ByteTerms, slot: Slot, delivery: str) -> SlotBytes:
        counts = count_slot(terms.designer, self.tiers, slot.requests, slot.users)
        overhead, designed, uncoded = counts
        payload = uncoded if delivery == "uncoded" else min(designed, uncoded)
        return SlotBytes(payload, overhead, uncoded)

    def fractions(self, terms: FormulaTerms) -> Floats:
        fractions = np.zeros(terms.files)
        fractions[self.tiers.whole] = 1
        fractions[self.tiers.coded] = self.design.cached_fraction if self.design else 0
        return fractions

    def fetched_files(self, terms: FormulaTerms, before: Choice | None, held: Floats) -> float:
        fractions = self.fractions(terms)
        same_design = before is not None and before.design == self.design
        unchanged = (fractions == held) & ((held == 1) | same_design)
        return float((fractions * terms.sizes)[~unchanged].sum())

    def expected_rate(self, terms: FormulaTerms, popularity: Floats) -> float:
        return terms.designer.expected_rate(self.tiers, popularity)
