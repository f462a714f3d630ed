"""`--measure plan`, which counts a broadcast's bytes without making it."""

from __future__ import annotations  # So that the formula does not wait for numba to load.

import numpy as np

import codec
from codec._learning.refill import Refill

from ..._types import Flags
from ..._workload.slots import Slot
from ..choices.protocol import Choice, SlotBytes
from ..choices.terms import ByteTerms
from ..config import Config
from .listening import ListeningCaches
from .protocol import Filling, Measurement


class PlanMeter:
    """Gives exact byte counts, and reads no file."""

    _chosen: Choice

    def __init__(self, config: Config, terms: ByteTerms) -> None:
        self._config = config
        self._terms = terms
        self._is_empty = True
        self._made: codec.Manifest | None = None
        self._listening = None if config.windows is None else ListeningCaches(len(terms.sizes))

    @property
    def _manifest(self) -> codec.Manifest:
        """The choice's manifest. It is made on demand, since that takes time for every file."""
        if self._made is None:
            self._made = self._chosen.manifest(self._terms)
        return self._made

    @property
    def _delivery(self) -> str:
        return self._chosen.delivery(self._config.delivery)

    def switch(self, chosen: Choice) -> Filling:
        old_tiers = codec.Tiers(None) if self._is_empty else self._chosen.as_tiers()
        new_tiers = chosen.as_tiers()
        if old_tiers is not None and new_tiers is not None:
            refill = Refill.between(self._terms.designer, old_tiers, new_tiers)
            self._made = None
        else:
            refill = self._switch_manifest(chosen)
        self._chosen = chosen
        self._is_empty = False
        shared = refill.shared_bytes(self._terms.sizes, self._config.users)
        if self._listening is not None:
            self._listening.switch(is_chosen=refill.after > 0, needs_bytes=shared > 0)
        return self._filling(int(refill.fetched.sum()), int(shared.sum()))

    def _switch_manifest(self, chosen: Choice) -> Refill:
        """Make the manifest of `chosen`, and compare it with the one in use."""
        old = None if self._is_empty else self._manifest
        self._made = new = chosen.manifest(self._terms)
        # Every user holds equally much, and fetches equally much.
        user = self._terms.users[0]
        after = new.cached_bytes(user)
        before = np.zeros_like(after) if old is None else old.cached_bytes(user)
        if old is None or self._chosen.design is not None or chosen.design is not None:
            fetched = new.cached_bytes(user, beyond=old)
        else:  # Random placement is nested, so only growth is fetched.
            fetched = np.maximum(after - before, 0)
        positions = self._terms.positions
        return Refill(before[positions], after[positions], fetched[positions])

    def adjust(self, added: list[int], dropped: list[int]) -> Filling:
        self._made = None
        if self._listening is not None:
            self._listening.adjust(added, dropped)
        size = self._terms.size_of(added)
        return self._filling(size, shared_bytes=size)

    def _filling(self, bytes_per_user: int, shared_bytes: int) -> Filling:
        return Filling(bytes_per_user * self._config.users / self._config.mean_size, shared_bytes)

    def serve(self, slot: Slot) -> Measurement:
        reading = self._send(slot)
        if self._listening is not None:
            self._add_total(reading, slot, self._listening)
        return reading

    def _add_total(self, reading: Measurement, slot: Slot, listening: ListeningCaches) -> None:
        """Serve the slot again, from caches that hold only what they have heard."""
        is_missing = listening.serve(slot.requests)
        if not is_missing.any():
            reading.total_bytes = reading.wire_bytes
            return
        reading.total_bytes = self._terms.size_of(set(slot.requests[is_missing].tolist()))
        if not is_missing.all():
            rest = self._send(slot.part(~is_missing), listening.holds)
            reading.total_bytes += rest.wire_bytes
            reading.failures += [text for text in rest.failures if text not in reading.failures]
            reading.decoded = min(reading.decoded, len(slot.requests) - len(reading.failures))

    def _send(self, slot: Slot, held: Flags | None = None) -> Measurement:
        """One broadcast. If `held` is given, the caches have their sections of only those files."""
        if (counted := self._chosen.count(self._terms, slot, self._delivery)) is not None:
            return self._reading(counted)
        effort = self._config.effort
        plan = codec.plan(self._manifest, self._requests(slot), self._delivery, effort=effort)
        return reading_of(plan)

    def _reading(self, counted: SlotBytes) -> Measurement:
        payload, overhead, uncoded = counted
        # Ordinary caches need no broadcast format, so in a replay whole files go as they are.
        if self._config.windows is not None and self._chosen.design is None:
            overhead = 0
        wire = payload + overhead
        mean_size = self._config.mean_size
        return Measurement(
            wire / mean_size, payload / mean_size, wire, payload, uncoded_bytes=uncoded + overhead
        )

    def _requests(self, slot: Slot) -> list[tuple[str, str]]:
        """The slot's distinct requests, as the names of user and file."""
        users = range(self._config.users) if slot.users is None else slot.users.tolist()
        pairs = dict.fromkeys(zip(users, slot.requests.tolist(), strict=True))
        return [(self._terms.users[user], self._terms.names[file]) for user, file in pairs]


def reading_of(plan: codec.Plan) -> Measurement:
    return Measurement(
        plan.rate, plan.payload_rate, plan.wire_bytes, plan.payload_bytes, advice=plan.advice
    )
