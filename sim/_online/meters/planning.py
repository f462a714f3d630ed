"""`--measure plan`."""

from __future__ import annotations  # So that the formula does not wait for numba to load.

import numpy as np

import codec

from ..._policies import Choice
from ..._types import Floats, Ints
from ..config import Config
from .protocol import Reading


class PlanMeter:
    """Real schedules and exact byte counts, with no file read."""

    def __init__(self, config: Config, coded: bool, base: codec.Manifest, names: list[str]) -> None:
        self._config, self._coded, self._base, self._names = config, coded, base, names
        self._users = [f"u{number}" for number in range(1, config.users + 1)]
        self._manifest, self._delivery = base, config.delivery
        self._held = np.zeros(len(names), np.int64)
        self._position = {name: position for position, name in enumerate(base.names)}
        self._positions = np.array([self._position[name] for name in names])

    def switch(self, chosen: Choice) -> float:
        before, held = self._manifest, self._held
        if isinstance(chosen, np.ndarray):
            popular = [self._names[file] for file in np.flatnonzero(chosen).tolist()]
            self._manifest = self._base.with_popular(popular, spread=self._coded)
            self._delivery = self._config.delivery if self._coded else "uncoded"
        else:
            whole, coded = self._positions[chosen.whole], self._positions[chosen.coded]
            self._manifest = self._base.with_tiers(codec.Tiers(chosen.design, whole, coded))
            uncoded = chosen.design is None or self._config.delivery == "uncoded"
            self._delivery = "uncoded" if uncoded else "auto"
        # Every user holds equally much, and fetches equally much.
        self._held = self._manifest.cached_bytes(self._users[0])
        if held.any() and (before.tiers.design or self._manifest.tiers.design):
            fetched = self._manifest.cached_bytes(self._users[0], beyond=before)
        else:  # Random placement is nested, so only growth is fetched.
            fetched = np.maximum(self._held - held, 0)
        return int(fetched.sum()) * len(self._users) / self._config.mean_size

    def serve(self, requests: Ints, popularity: Floats) -> Reading:
        wanted = self._requests(requests)
        return reading_of(
            codec.plan(self._manifest, wanted, self._delivery, effort=self._config.effort)
        )

    def _requests(self, requests: Ints) -> dict[str, str]:
        return {
            user: self._names[file]
            for user, file in zip(self._users, requests.tolist(), strict=True)
        }


def reading_of(plan: codec.Plan) -> Reading:
    return Reading(
        plan.rate, plan.payload_rate, plan.wire_bytes, plan.payload_bytes, advice=plan.advice
    )
