"""Running a simulation once: every policy with its meter, slot by slot, on the same requests."""

import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

import codec

from .. import _policies, theory
from .._names import LFU, ORACLE
from .._policies.designed import DesignedInWindows, KnownDesign
from .._policies.whole_files import FadingLfu
from .._types import Flags, Floats
from .._workload.slots import Slot, slots_of
from .choices import ByteTerms, Choice, SetChoice, as_choice
from .config import Config
from .learning import LearningContender
from .meters import (
    NO_FILLING,
    BytesMeter,
    Files,
    Filling,
    FormulaMeter,
    Measurement,
    Meter,
    OwnCaches,
    PlanMeter,
    Turn,
)
from .record import DesignHistory, Record, SlotFigures

# --------------------------------------------------------------------------------------------------
# One policy with its meter, and what it does in a slot.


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
    _next: Choice = field(init=False)

    def choose(self, oracle_set: Flags) -> None:
        if self.policy is None:
            self._next = SetChoice(oracle_set, self.coded)
        else:
            self._next = as_choice(self.policy.choose(), len(oracle_set), self.name, self.coded)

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

    def take_turn(self, slot: Slot) -> Turn:
        """Bring the caches to the latest choice, and serve the slot."""
        choice = self._next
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


# --------------------------------------------------------------------------------------------------
# One run: every policy, slot by slot, on the same requests.

_MOST_FAILURES_NAMED = 20


class _Simulation:
    """What the policies of one run have in common: the files, the requests and the seeds."""

    def __init__(self, config: Config, number: int) -> None:
        self.config = config
        self.number = number
        # Policies see the files in a random order, so that a file's number says nothing of p.
        # A replay has numbered them already, in the order in which they come to exist.
        files = len(config.sizes)
        self.order = np.arange(files) if config.windows else self.rng("order").permutation(files)
        unshuffle = np.argsort(self.order)
        self.files = Files(config) if config.measure == "bytes" else None
        library = None if self.files is None else self.files.library
        seed = int(self.rng("placement").integers(2**63))
        self.terms = ByteTerms(config, unshuffle, seed, library)
        self.sizes = self.terms.sizes
        self.contenders = [self._contender(spec) for spec in config.policies]
        # Regret against the oracle needs its rate even if it is not listed. A plan gives the same.
        cheapest = "formula" if config.measure == "formula" else "plan"
        self.unlisted_oracle = Contender(ORACLE, None, True, self._meter(cheapest, coded=True))

    def rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([self.config.seed, self.number, zlib.crc32(purpose.encode())])

    def _meter(self, measure: str, coded: bool) -> Meter:
        if measure == "formula":
            return FormulaMeter(self.config.setting(self.sizes, self.rng("formula")), coded)
        if measure == "plan":
            return PlanMeter(self.config, self.terms)
        assert self.files is not None
        return BytesMeter(self.config, self.terms, self.files)

    def _contender(self, spec: str | _policies.PolicyClass) -> Contender | LearningContender:
        name = _policies.name_of(spec)
        make = _policies.resolve(spec)
        if spec == LFU and self.config.windows is not None and self.config.half_life:
            make = FadingLfu
        policy = None if make is None else make(self.config.setting(self.sizes, self.rng(name)))
        if isinstance(policy, DesignedInWindows):
            return LearningContender(policy, self.config, self.terms, self.files)
        coded = bool(getattr(policy, "coded", True))
        meter = policy if isinstance(policy, OwnCaches) else self._meter(self.config.measure, coded)
        contender = Contender(name, policy, coded, meter)
        if self.config.measure != "formula" and self.config.windows is None:
            contender.formula = self._meter("formula", coded)
        return contender

    def slots(self) -> Iterator[Slot]:
        config = self.config
        if config.windows is not None:
            return config.windows.slots(config.workload)
        slots = slots_of(config.workload, config.users, self.order, self.rng("requests"))
        return islice(slots, config.warmup + config.slots)

    def oracle_rate(self, turns: list[Turn], oracle_set: Flags, slot: Slot) -> float:
        if ORACLE in self.config.policy_names:
            return turns[self.config.policy_names.index(ORACLE)].reading.rate
        # Its search takes far longer than a design does, so beside one it must be asked for.
        if self.config.versus_oracle and not any(c.designs for c in self.contenders):
            oracle = self.unlisted_oracle
            oracle.choose(oracle_set)
            return oracle.take_turn(slot).reading.rate
        return math.nan


def run(
    config: Config, number: int, record: Record, on_slot: Callable[[], None] = lambda: None
) -> Record:
    """Fill `record`, a whole slot at a time, so that an interrupted run keeps what it finished."""
    setup = _Simulation(config, number)
    popularity: Floats | None = None
    unrecorded: list[list[SlotFigures]] = []
    for time, slot in enumerate(setup.slots(), 1):
        if slot.popularity is not popularity:
            popularity = slot.popularity
            oracle_set = theory.popular_set(popularity, config.users, float(config.memory))
            for contender in setup.contenders:
                if isinstance(contender.policy, KnownDesign):
                    contender.policy.reveal(popularity)
        for contender in setup.contenders:
            contender.choose(oracle_set)
        if time > config.warmup:
            turns = [contender.take_turn(slot) for contender in setup.contenders]
            oracle_rate = setup.oracle_rate(turns, oracle_set, slot)
            for name, turn in zip(config.policy_names, turns, strict=True):
                if turn.reading.failures or turn.reading.advice:
                    _note(record, turn.reading, f"run {number + 1}, slot {time}, policy {name}")
            unrecorded.append([_row(config, turn, oracle_rate) for turn in turns])
            if len(unrecorded) == config.slots_per_row or time == config.warmup + config.slots:
                record.rows.append(_summed(unrecorded))
                record.designs = {c.name: found for c in setup.contenders if (found := c.designs)}
                unrecorded = []
            on_slot()
        for contender in setup.contenders:
            contender.observe(slot)
    return record


def _summed(slots: list[list[SlotFigures]]) -> list[SlotFigures]:
    if len(slots) == 1:
        return slots[0]
    return [SlotFigures(*map(sum, zip(*rows, strict=True))) for rows in zip(*slots, strict=True)]


def _note(record: Record, reading: Measurement, where: str) -> None:
    if len(record.failures) < _MOST_FAILURES_NAMED:
        record.failures += [f"{where}, {text}" for text in reading.failures[:_MOST_FAILURES_NAMED]]
    if reading.advice and not record.advice:
        record.advice.append(reading.advice)


def _row(config: Config, turn: Turn, oracle_rate: float) -> SlotFigures:
    reading = turn.reading
    fetched_files, shared_bytes = turn.filling
    in_bytes = config.measure != "formula"
    return SlotFigures(
        cached_files=turn.cached_files,
        switched=turn.switched,
        placement_files=fetched_files,
        placement_bytes=round(fetched_files * config.mean_size) if in_bytes else math.nan,
        rate=reading.rate,
        payload_rate=reading.payload_rate,
        wire_bytes=reading.wire_bytes,
        payload_bytes=reading.payload_bytes,
        formula_rate=reading.formula_rate,
        oracle_rate=oracle_rate,
        decoded=reading.decoded,
        decode_failures=len(reading.failures) if config.measure == "bytes" else math.nan,
        uncoded_bytes=reading.uncoded_bytes,
        shared_placement_bytes=shared_bytes if in_bytes else math.nan,
        total_bytes=reading.total_bytes,
        uncoded_total_bytes=reading.uncoded_total_bytes,
    )
