"""One run: every policy, slot by slot, on the same requests."""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

import codec

from .. import _policies, theory
from .._names import ORACLE
from .._policies.protocol import Policy, Setting
from .._types import Flags, Floats, Ints
from .config import Config
from .files import Files
from .meters import BytesMeter, FormulaMeter, Meter, PlanMeter, Reading

COLUMNS = (
    "cached_files",
    "switched",
    "placement_files",
    "placement_bytes",
    "rate",
    "payload_rate",
    "wire_bytes",
    "payload_bytes",
    "formula_rate",
    "oracle_rate",
    "decoded",
    "decode_failures",
)
_MOST_FAILURES_NAMED = 20


@dataclass
class Record:
    """What one run has finished: for each slot, a row of COLUMNS for each policy."""

    rows: list[list[tuple[float, ...]]] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)


@dataclass
class _Contender:
    name: str
    policy: Policy | None
    meter: Meter
    formula: Meter | None = None  # The paper's rate for the same S, to show beside a measurement.
    chosen: Flags | None = None

    def move_to(self, chosen: Flags) -> tuple[bool, float]:
        """Whether this is a switch, and the files fetched. The first placement is no switch."""
        if self.chosen is chosen or (
            self.chosen is not None and np.array_equal(self.chosen, chosen)
        ):
            return False, 0.0
        switched, self.chosen = self.chosen is not None, chosen
        if self.formula is not None:
            self.formula.switch(chosen)
        return switched, self.meter.switch(chosen)

    def serve(self, requests: Ints, popularity: Floats) -> Reading:
        reading = self.meter.serve(requests, popularity)
        analytic = reading if self.formula is None else self.formula.serve(requests, popularity)
        reading.formula_rate = analytic.rate
        return reading


class _Run:
    def __init__(self, config: Config, number: int) -> None:
        self.config, self.number = config, number
        # Policies see the files in a random order, so that a file's number says nothing of p.
        self.order = self.rng("order").permutation(len(config.sizes))
        unshuffle = np.argsort(self.order)
        self.sizes = config.sizes[unshuffle]
        if config.measure != "formula":
            self.names = [config.workload.names[file] for file in unshuffle.tolist()]
            arguments = (
                config.memory,
                config.symbol_size,
                None,
                int(self.rng("placement").integers(2**63)),
            )
            if config.measure == "bytes":
                self.files = Files(config)
                self.base = codec.Manifest.create(self.files.library, *arguments)
            else:
                sizes = dict(zip(self.names, self.sizes.tolist(), strict=True))
                self.base = codec.Manifest.from_sizes(sizes, *arguments)

    def rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([self.config.seed, self.number, zlib.crc32(purpose.encode())])

    def meter(self, measure: str, coded: bool) -> Meter:
        if measure == "formula":
            return FormulaMeter(self.config, coded)
        if measure == "plan":
            return PlanMeter(self.config, coded, self.base, self.names)
        return BytesMeter(self.config, coded, self.base, self.names, self.files)

    def contender(self, spec: str | _policies.PolicyClass) -> _Contender:
        config, name, policy = self.config, _policies.name_of(spec), None
        if (make := _policies.resolve(spec)) is not None:
            equal = config.measure == "formula"
            sizes = np.ones(len(self.sizes)) if equal else self.sizes / config.mean_size
            policy = make(
                Setting(
                    len(sizes), config.users, config.memory, sizes, config.half_life, self.rng(name)
                )
            )
        coded = bool(getattr(policy, "coded", True))
        formula = None if config.measure == "formula" else self.meter("formula", coded)
        return _Contender(name, policy, self.meter(config.measure, coded), formula)


def run(
    config: Config, number: int, record: Record, on_slot: Callable[[], None] = lambda: None
) -> Record:
    """Fill `record`, a whole slot at a time, so that an interrupted run keeps what it finished."""
    setup = _Run(config, number)
    contenders = [setup.contender(spec) for spec in config.policies]
    # Regret against the oracle needs its rate even if it is not listed. A plan gives the same.
    unlisted = _Contender(
        ORACLE, None, setup.meter("formula" if config.measure == "formula" else "plan", True)
    )
    slots = config.workload._slots(config.users, setup.order, setup.rng("requests"))
    known: Floats | None = None
    for slot, (requests, popularity) in enumerate(islice(slots, config.warmup + config.slots), 1):
        if popularity is not known:
            known = popularity
            best = theory.popular_set(popularity, config.users, float(config.memory))
        choices = [
            best if c.policy is None else _policies.as_mask(c.policy.choose(), len(best), c.name)
            for c in contenders
        ]
        if slot > config.warmup:
            moves = [c.move_to(choice) for c, choice in zip(contenders, choices, strict=True)]
            readings = [c.serve(requests, popularity) for c in contenders]
            oracle_rate = math.nan
            if ORACLE in config.policy_names:
                oracle_rate = readings[config.policy_names.index(ORACLE)].rate
            elif config.versus_oracle:
                unlisted.move_to(best)
                oracle_rate = unlisted.meter.serve(requests, popularity).rate
            rows = []
            for c, choice, move, reading in zip(contenders, choices, moves, readings, strict=True):
                rows.append(_row(config, choice, move, reading, oracle_rate))
                if reading.failures and len(record.failures) < _MOST_FAILURES_NAMED:
                    where = f"run {number + 1}, slot {slot}, policy {c.name}"
                    record.failures += [
                        f"{where}, {text}" for text in reading.failures[:_MOST_FAILURES_NAMED]
                    ]
                if reading.advice and not record.advice:
                    record.advice.append(reading.advice)
            record.rows.append(rows)
            on_slot()
        for c in contenders:
            if c.policy is not None:
                c.policy.observe(requests.copy())
    return record


def _row(
    config: Config, chosen: Flags, move: tuple[bool, float], reading: Reading, oracle_rate: float
) -> tuple[float, ...]:
    switched, fetched = move
    return (
        float(np.count_nonzero(chosen)),
        float(switched),
        fetched,
        math.nan if config.measure == "formula" else round(fetched * config.mean_size),
        reading.rate,
        reading.payload_rate,
        reading.wire_bytes,
        reading.payload_bytes,
        reading.formula_rate,
        oracle_rate,
        reading.decoded,
        math.nan if math.isnan(reading.decoded) else len(reading.failures),
    )
