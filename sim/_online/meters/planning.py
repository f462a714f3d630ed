"""`--measure plan`, which counts a broadcast's bytes without making it."""

from __future__ import annotations  # So that the formula does not wait for numba to load.

import numpy as np

import codec

from ..._workload.slots import Slot
from ..choices.protocol import Choice, SlotBytes
from ..choices.terms import ByteTerms
from ..config import Config
from .protocol import Reading


class PlanMeter:
    """Gives exact byte counts, and reads no file."""

    _chosen: Choice

    def __init__(self, config: Config, terms: ByteTerms) -> None:
        self._config = config
        self._terms = terms
        self._is_empty = True
        self._made: codec.Manifest | None = None

    @property
    def _manifest(self) -> codec.Manifest:
        """The choice's manifest. It is made on demand, since that takes time for every file."""
        if self._made is None:
            self._made = self._chosen.manifest(self._terms)
        return self._made

    @property
    def _delivery(self) -> str:
        return self._chosen.delivery(self._config.delivery)

    def switch(self, chosen: Choice) -> float:
        before = None if self._is_empty else self._manifest
        had_design = not self._is_empty and self._chosen.design is not None
        self._chosen = chosen
        self._is_empty = False
        self._made = None
        # Every user holds equally much, and fetches equally much.
        user = self._terms.users[0]
        if before is None or had_design or chosen.design is not None:
            fetched = self._manifest.cached_bytes(user, beyond=before)
        else:  # Random placement is nested, so only growth is fetched.
            fetched = np.maximum(self._manifest.cached_bytes(user) - before.cached_bytes(user), 0)
        return self._for_all_users(int(fetched.sum()))

    def adjust(self, added: list[int], dropped: list[int]) -> float:
        self._made = None
        return self._for_all_users(sum(self._terms.size_list[file] for file in added))

    def _for_all_users(self, size: int) -> float:
        return size * self._config.users / self._config.mean_size

    def serve(self, slot: Slot) -> Reading:
        if (counted := self._chosen.count(self._terms, slot, self._delivery)) is not None:
            return self._reading(counted)
        effort = self._config.effort
        plan = codec.plan(self._manifest, self._requests(slot), self._delivery, effort=effort)
        return reading_of(plan)

    def _reading(self, counted: SlotBytes) -> Reading:
        payload, overhead, uncoded = counted
        # Ordinary caches need no broadcast format, so in a replay whole files go as they are.
        if self._config.windows is not None and self._chosen.design is None:
            overhead = 0
        wire = payload + overhead
        mean_size = self._config.mean_size
        return Reading(
            wire / mean_size, payload / mean_size, wire, payload, uncoded_bytes=uncoded + overhead
        )

    def _requests(self, slot: Slot) -> list[tuple[str, str]]:
        """The slot's distinct requests, as the names of user and file."""
        users = range(self._config.users) if slot.users is None else slot.users.tolist()
        pairs = dict.fromkeys(zip(users, slot.requests.tolist(), strict=True))
        return [(self._terms.users[user], self._terms.names[file]) for user, file in pairs]


def reading_of(plan: codec.Plan) -> Reading:
    return Reading(
        plan.rate, plan.payload_rate, plan.wire_bytes, plan.payload_bytes, advice=plan.advice
    )
