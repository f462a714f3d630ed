"""One policy with its meter, and what it does in a slot."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import codec

from .._types import Flags
from .._workload.slots import Slot
from .choices import as_choice
from .choices.popular_set import SetChoice
from .choices.protocol import Choice
from .meters.protocol import NO_FILLING, Filling, Measurement, Meter
from .record import DesignHistory


class Turn(NamedTuple):
    """What one policy did in one slot."""

    cached_files: int
    switched: bool
    filling: Filling
    reading: Measurement


@dataclass
class Contender:
    """One policy in one run. It refills the caches only in slots where the choice has changed."""

    name: str
    policy: Any  # None is the oracle.
    coded: bool
    meter: Meter
    formula: Meter | None = None  # The formula for the same choice, to show beside a measurement.
    chosen: Choice | None = None
    design_changes: int = 0

    def choose(self, oracle_set: Flags) -> Choice:
        if self.policy is None:
            return SetChoice(oracle_set, self.coded)
        return as_choice(self.policy.choose(), len(oracle_set), self.name, self.coded)

    def observe(self, slot: Slot) -> None:
        if slot.users is not None:
            self.policy.observe(slot.requests, slot.users, slot.elapsed)
        elif self.policy is not None:
            self.policy.observe(slot.requests.copy())

    @property
    def designs(self) -> DesignHistory | None:
        """The latest tiers, for the report. None if the policy chose no tiers."""
        if self.chosen is None or (counts := self.chosen.tier_counts()) is None:
            return None
        design = self.chosen.design
        return DesignHistory(None if design is None else design.name, *counts, self.design_changes)

    def take_turn(self, choice: Choice, slot: Slot) -> Turn:
        """Bring the caches to `choice`, and serve the slot."""
        if self.chosen is not None and self.chosen == choice:
            added, dropped = self.chosen.take_changes()
            switched = bool(added or dropped)
            filling = self._adjust(added, dropped) if switched else NO_FILLING
        else:
            switched = self.chosen is not None  # The first placement is no switch.
            filling = self._switch(choice)
        reading = self.meter.serve(slot)
        if slot.users is None:
            analytic = reading if self.formula is None else self.formula.serve(slot)
            reading.formula_rate = analytic.rate
        return Turn(choice.cached_files, switched, filling, reading)

    def _adjust(self, added: list[int], dropped: list[int]) -> Filling:
        if self.formula is not None:
            self.formula.adjust(added, dropped)
        return self.meter.adjust(added, dropped)

    def _switch(self, choice: Choice) -> Filling:
        before = self.chosen
        self.chosen = choice
        choice.take_effect()
        try:
            filling = self.meter.switch(choice)
        except codec.InputError as error:
            raise codec.InputError(f"policy {self.name!r}: {error}") from None
        if self.formula is not None:
            self.formula.switch(choice)
        if before is not None and before.tier_counts() and choice.tier_counts():
            self.design_changes += before.design != choice.design
        return filling
