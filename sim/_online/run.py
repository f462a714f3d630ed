"""One run: every policy, slot by slot, on the same requests."""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

import codec

from .. import _policies, theory
from .._names import ORACLE
from .._policies.protocol import Policy, Setting
from .._types import Flags, Floats
from .._workload.replay import Slot, slots_of
from .config import Config
from .files import Files
from .meters import BytesMeter, FormulaMeter, Meter, PlanMeter, Reading
from .record import Record, Row

_MOST_FAILURES_NAMED = 20


class _Turn(NamedTuple):
    """What one policy did in one slot."""

    cached_files: int
    switched: bool
    fetched_files: float
    reading: Reading


@dataclass
class _Contender:
    name: str
    policy: Policy | None  # None is the oracle.
    meter: Meter
    formula: Meter | None = None  # The formula for the same choice, to show beside a measurement.
    chosen: Flags | None = None

    def choose(self, oracle_set: Flags) -> Flags:
        if self.policy is None:
            return oracle_set
        return _policies.as_mask(self.policy.choose(), len(oracle_set), self.name)

    def take_turn(self, choice: Flags, slot: Slot) -> _Turn:
        switched, fetched = False, 0.0
        if self.chosen is None or not np.array_equal(self.chosen, choice):
            switched = self.chosen is not None  # The first placement is no switch.
            self.chosen, fetched = choice, self.meter.switch(choice)
            if self.formula is not None:
                self.formula.switch(choice)
        reading = self.meter.serve(*slot)
        analytic = reading if self.formula is None else self.formula.serve(*slot)
        reading.formula_rate = analytic.rate
        return _Turn(int(np.count_nonzero(choice)), switched, fetched, reading)


class _Run:
    def __init__(self, config: Config, number: int) -> None:
        self.config, self.number = config, number
        # Policies see the files in a random order, so that a file's number says nothing of p.
        self.order = self.rng("order").permutation(len(config.sizes))
        unshuffle = np.argsort(self.order)
        self.sizes = config.sizes[unshuffle]
        if config.measure != "formula":
            self.names = [config.workload.names[file] for file in unshuffle.tolist()]
            self.base = self._base_manifest()
        self.contenders = [self._contender(spec) for spec in config.policies]
        # Regret against the oracle needs its rate even if it is not listed. A plan gives the same.
        cheapest = "formula" if config.measure == "formula" else "plan"
        self.unlisted_oracle = _Contender(ORACLE, None, self._meter(cheapest, coded=True))

    def rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([self.config.seed, self.number, zlib.crc32(purpose.encode())])

    def _base_manifest(self) -> "codec.Manifest":
        memory, symbol_size = self.config.memory, self.config.symbol_size
        seed = int(self.rng("placement").integers(2**63))
        if self.config.measure == "bytes":
            self.files = Files(self.config)
            return codec.Manifest.create(self.files.library, memory, symbol_size, seed=seed)
        sizes = dict(zip(self.names, self.sizes.tolist(), strict=True))
        return codec.Manifest.from_sizes(sizes, memory, symbol_size, seed=seed)

    def _meter(self, measure: str, coded: bool) -> Meter:
        if measure == "formula":
            return FormulaMeter(self.config, coded)
        if measure == "plan":
            return PlanMeter(self.config, coded, self.base, self.names)
        return BytesMeter(self.config, coded, self.base, self.names, self.files)

    def _contender(self, spec: str | _policies.PolicyClass) -> _Contender:
        name, make = _policies.name_of(spec), _policies.resolve(spec)
        policy = None if make is None else make(self._setting(name))
        coded = bool(getattr(policy, "coded", True))
        contender = _Contender(name, policy, self._meter(self.config.measure, coded))
        if self.config.measure != "formula":
            contender.formula = self._meter("formula", coded)
        return contender

    def _setting(self, policy_name: str) -> Setting:
        config, sizes = self.config, self.sizes / self.config.mean_size
        return Setting(
            files=len(sizes),
            users=config.users,
            memory=config.memory,
            sizes=np.ones(len(sizes)) if config.measure == "formula" else sizes,
            half_life=config.half_life,
            rng=self.rng(policy_name),
        )

    def oracle_rate(self, turns: list[_Turn], oracle_set: Flags, slot: Slot) -> float:
        if ORACLE in self.config.policy_names:
            return turns[self.config.policy_names.index(ORACLE)].reading.rate
        if self.config.versus_oracle:
            return self.unlisted_oracle.take_turn(oracle_set, slot).reading.rate
        return math.nan


def run(
    config: Config, number: int, record: Record, on_slot: Callable[[], None] = lambda: None
) -> Record:
    """Fill `record`, a whole slot at a time, so that an interrupted run keeps what it finished."""
    setup = _Run(config, number)
    slots = slots_of(config.workload, config.users, setup.order, setup.rng("requests"))
    popularity: Floats | None = None
    for time, slot in enumerate(islice(slots, config.warmup + config.slots), 1):
        if slot.popularity is not popularity:
            popularity = slot.popularity
            oracle_set = theory.popular_set(popularity, config.users, float(config.memory))
        choices = [contender.choose(oracle_set) for contender in setup.contenders]
        if time > config.warmup:
            turns = [
                contender.take_turn(choice, slot)
                for contender, choice in zip(setup.contenders, choices, strict=True)
            ]
            oracle_rate = setup.oracle_rate(turns, oracle_set, slot)
            for name, turn in zip(config.policy_names, turns, strict=True):
                _note(record, turn.reading, f"run {number + 1}, slot {time}, policy {name}")
            record.rows.append([_row(config, turn, oracle_rate) for turn in turns])
            on_slot()
        for contender in setup.contenders:
            if contender.policy is not None:
                contender.policy.observe(slot.requests.copy())
    return record


def _note(record: Record, reading: Reading, where: str) -> None:
    if len(record.failures) < _MOST_FAILURES_NAMED:
        record.failures += [f"{where}, {text}" for text in reading.failures[:_MOST_FAILURES_NAMED]]
    if reading.advice and not record.advice:
        record.advice.append(reading.advice)


def _row(config: Config, turn: _Turn, oracle_rate: float) -> Row:
    reading, in_bytes = turn.reading, config.measure != "formula"
    return Row(
        cached_files=turn.cached_files,
        switched=turn.switched,
        placement_files=turn.fetched_files,
        placement_bytes=round(turn.fetched_files * config.mean_size) if in_bytes else math.nan,
        rate=reading.rate,
        payload_rate=reading.payload_rate,
        wire_bytes=reading.wire_bytes,
        payload_bytes=reading.payload_bytes,
        formula_rate=reading.formula_rate,
        oracle_rate=oracle_rate,
        decoded=reading.decoded,
        decode_failures=len(reading.failures) if config.measure == "bytes" else math.nan,
    )
