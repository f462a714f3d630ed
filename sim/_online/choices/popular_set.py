"""The paper's kind of choice: a set S of files that share the memory under random placement."""

from __future__ import annotations  # So that the formula does not wait for numba to load.

import numpy as np

import codec

from ... import theory
from ..._types import Flags, Floats
from ..._workload.slots import Slot
from .protocol import Choice
from .terms import ByteTerms, FormulaTerms


class SetChoice(Choice):
    """The files in the mask `popular` share the memory. Unless it `may_code`, they go uncoded."""

    IS_RANDOM = True

    def __init__(self, popular: Flags, may_code: bool) -> None:
        self.popular = popular
        self._may_code = may_code

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SetChoice) and np.array_equal(self.popular, other.popular)

    @property
    def cached_files(self) -> int:
        return int(np.count_nonzero(self.popular))

    def tier_counts(self) -> None:
        return None

    def as_tiers(self) -> None:
        return None

    def manifest(self, terms: ByteTerms) -> codec.Manifest:
        names = [terms.names[file] for file in np.flatnonzero(self.popular).tolist()]
        return terms.base.with_popular(names, spread=self._may_code)

    def delivery(self, asked: str) -> str:
        return asked if self._may_code else "uncoded"

    def count(self, terms: ByteTerms, slot: Slot, delivery: str) -> None:
        return None

    def fractions(self, terms: FormulaTerms) -> Floats:
        count = self.cached_files
        inside = min(1.0, terms.memory / max(count, 1))
        left_over = max(0.0, terms.memory - count) if self._may_code else 0.0
        outside = min(1.0, left_over / max(terms.files - count, 1))
        return np.where(self.popular, inside, outside)

    def fetched_files(self, terms: FormulaTerms, before: Choice | None, held: Floats) -> float:
        # Random placement is nested, so from one set to another only growth is fetched.
        kept = held if before is not None and before.IS_RANDOM else 0.0
        return float(np.maximum(self.fractions(terms) - kept, 0).sum())

    def expected_rate(self, terms: FormulaTerms, popularity: Floats) -> float:
        if not self._may_code:
            return terms.users * float((popularity * (1 - self.fractions(terms))).sum())
        mass = float((popularity * self.popular).sum())
        return theory.set_rate(self.cached_files, mass, terms.files, terms.users, terms.memory)
