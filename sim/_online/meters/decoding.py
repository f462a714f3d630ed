"""The three ways of measuring a slot. Each policy has a meter of its own."""

from __future__ import annotations  # So that the formula does not wait for numba to load.

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

import codec

from .. import theory
from .._types import Flags, Floats, Ints
from .config import Config
from .files import KEEP_ALL_UP_TO, Files

# Below this many bytes of decoded files in a slot, threads only wait for the interpreter.
_THREADS_FROM = 32 << 20


@dataclass
class Reading:
    """One slot under one policy. NaN is what was not measured."""

    rate: float
    payload_rate: float = math.nan
    wire_bytes: float = math.nan
    payload_bytes: float = math.nan
    decoded: float = math.nan
    formula_rate: float = math.nan
    failures: list[str] = field(default_factory=list)
    advice: str | None = None


class Meter(Protocol):
    def switch(self, chosen: Flags) -> float:
        """Cache a new set S. Gives what all users fetch for it, in files of mean size."""

    def serve(self, requests: Ints, popularity: Floats) -> Reading: ...


class FormulaMeter:
    """The paper's expression on the true p, for files of equal and infinite size."""

    def __init__(self, config: Config, coded: bool) -> None:
        self._users, self._memory, self._coded = config.users, float(config.memory), coded
        self._chosen = np.zeros(len(config.sizes), np.bool_)
        self._fractions: Floats = np.zeros(len(config.sizes))
        self._rate: tuple[Floats, float] | None = None

    def switch(self, chosen: Flags) -> float:
        count, files, memory = int(np.count_nonzero(chosen)), len(chosen), self._memory
        inside = min(1.0, memory / max(count, 1))
        outside = min(1.0, max(0.0, memory - count) / max(files - count, 1)) * self._coded
        fractions = np.where(chosen, inside, outside)
        fetched = float(np.maximum(fractions - self._fractions, 0).sum())
        self._chosen, self._fractions, self._rate = chosen, fractions, None
        return self._users * fetched

    def serve(self, requests: Ints, popularity: Floats) -> Reading:
        if self._rate is None or self._rate[0] is not popularity:
            if self._coded:
                count, mass = (
                    int(np.count_nonzero(self._chosen)),
                    float((popularity * self._chosen).sum()),
                )
                rate = theory.set_rate(count, mass, len(popularity), self._users, self._memory)
            else:
                rate = self._users * float((popularity * (1 - self._fractions)).sum())
            self._rate = popularity, rate
        return Reading(self._rate[1])


class PlanMeter:
    """Real schedules and exact byte counts, with no file read."""

    def __init__(self, config: Config, coded: bool, base: codec.Manifest, names: list[str]) -> None:
        self._config, self._coded, self._base, self._names = config, coded, base, names
        self._delivery = config.delivery if coded else "uncoded"
        self._users = [f"u{number}" for number in range(1, config.users + 1)]
        self._manifest = base
        self._held = np.zeros(len(names), np.int64)

    def switch(self, chosen: Flags) -> float:
        popular = [self._names[file] for file in np.flatnonzero(chosen).tolist()]
        self._manifest = self._base.with_popular(popular, spread=self._coded)
        # Placement is nested and every user holds equally much, so only growth is fetched.
        before, self._held = self._held, self._manifest.cached_bytes(self._users[0])
        fetched = int(np.maximum(self._held - before, 0).sum())
        return fetched * len(self._users) / self._config.mean_size

    def serve(self, requests: Ints, popularity: Floats) -> Reading:
        wanted = self._requests(requests)
        return _reading(
            codec.plan(self._manifest, wanted, self._delivery, effort=self._config.effort)
        )

    def _requests(self, requests: Ints) -> dict[str, str]:
        return {
            user: self._names[file]
            for user, file in zip(self._users, requests.tolist(), strict=True)
        }


class BytesMeter(PlanMeter):
    """Encodes, serializes, decodes at every user from that user's cache, and compares.

    Small caches are kept and updated. Large ones are built for each decode, and hold only the
    user's share of the files that the broadcast can involve.
    """

    def __init__(
        self, config: Config, coded: bool, base: codec.Manifest, names: list[str], files: Files
    ) -> None:
        super().__init__(config, coded, base, names)
        self._files = files
        self._keeps_caches = files.small and base.budget_bytes * config.users <= KEEP_ALL_UP_TO // 2
        self._caches: dict[str, codec.Cache] = {}
        self._position = {name: position for position, name in enumerate(base.names)}

    def switch(self, chosen: Flags) -> float:
        planned = super().switch(chosen)
        if not self._keeps_caches:
            return planned
        fetched = 0
        for user in self._users:
            cache = codec.place(
                self._manifest, self._files.library, user, previous=self._caches.get(user)
            )
            self._caches[user] = cache
            fetched += cache.fetched_bytes or 0
        return fetched / self._config.mean_size

    def serve(self, requests: Ints, popularity: Floats) -> Reading:
        manifest, files, wanted = self._manifest, self._files, self._requests(requests)
        library = files.keep(wanted.values())
        sent = codec.encode(manifest, library, wanted, self._delivery, effort=self._config.effort)
        reading = _reading(sent)
        reading.wire_bytes = len(wire := bytes(sent))
        received = codec.Broadcast.from_bytes(wire)
        side_information = [
            name
            for name in set(wanted.values())
            if sent.delivery != "uncoded"
            and 0 < self._held[self._position[name]] < len(files.read(name))
        ]

        def failure_at(user: str) -> str | None:
            name = wanted[user]
            cache = self._caches.get(user)
            cache = cache or codec.place(manifest, library, user, only=[name, *side_information])
            try:
                if codec.decode(received, cache) == files.read(name):
                    return None
                return f"user {user}: the decoded {name!r} differs from the original"
            except (codec.FormatError, codec.MismatchError, codec.DigestError) as error:
                return f"user {user}: {error}"

        if self._config.mean_size * len(wanted) < _THREADS_FROM:
            outcomes = [failure_at(user) for user in wanted]
        else:
            with ThreadPoolExecutor(codec.get_threads()) as pool:
                outcomes = list(pool.map(failure_at, wanted))
        reading.failures = [outcome for outcome in outcomes if outcome]
        reading.decoded = len(wanted) - len(reading.failures)
        return reading


def _reading(plan: codec.Plan) -> Reading:
    return Reading(
        plan.rate, plan.payload_rate, plan.wire_bytes, plan.payload_bytes, advice=plan.advice
    )
