"""What every kind of choice provides."""

from __future__ import annotations  # So that the formula does not wait for numba to load.

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import codec

from ..._types import Floats
from ..._workload.slots import Slot
from .terms import ByteTerms, FormulaTerms


class SlotBytes(NamedTuple):
    """The size of one slot's broadcast."""

    payload: int
    overhead: int
    uncoded_payload: int  # What the same caches would take with no XOR.


class Choice(ABC):
    """What a policy wants the caches to hold. Equal choices need no change of the caches."""

    IS_RANDOM: ClassVar[bool] = False  # Whether the caches follow random placement.

    @property
    def design(self) -> codec.Design | None:
        return None

    @property
    @abstractmethod
    def cached_files(self) -> int:
        """The number of files that are chosen, whole or in part."""

    @abstractmethod
    def tier_counts(self) -> tuple[int, int] | None:
        """The numbers of whole and of coded files, or None if the report has no tiers to show."""

    @abstractmethod
    def as_tiers(self) -> codec.Tiers | None:
        """What the caches hold, or None if they follow random placement."""

    def take_effect(self) -> None:  # noqa: B027
        """Do what must happen once, at the moment when the caches switch to this choice."""

    def take_changes(self) -> tuple[list[int], list[int]]:
        """The whole files that the policy has added and dropped since the last call."""
        return [], []

    @abstractmethod
    def manifest(self, terms: ByteTerms) -> codec.Manifest:
        """The manifest under which the caches hold this choice."""

    @abstractmethod
    def delivery(self, asked: str) -> str:
        """The delivery to use, if the run's configuration names `asked`."""

    @abstractmethod
    def count(self, terms: ByteTerms, slot: Slot, delivery: str) -> SlotBytes | None:
        """The exact size of a slot's broadcast, or None if only `codec.plan` can tell."""

    @abstractmethod
    def fractions(self, terms: FormulaTerms) -> Floats:
        """By formula, the fraction of each file that a user holds."""

    @abstractmethod
    def fetched_files(self, terms: FormulaTerms, before: Choice | None, held: Floats) -> float:
        """By formula, what one user fetches to switch from `before`, of which it has `held`."""

    @abstractmethod
    def expected_rate(self, terms: FormulaTerms, popularity: Floats) -> float:
        """By formula, the rate of a slot of independent requests."""

    def rate_within_memory(self, terms: FormulaTerms, rate: float) -> float:
        """`expected_rate`, corrected if the formula's memory cannot hold all that is chosen."""
        return rate
