"""What a meter does, and what it reads."""

from __future__ import annotations  # So that the formula does not wait for numba to load.

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from ..._workload.slots import Slot
from ..choices.protocol import Choice


@dataclass
class Measurement:
    """What a meter found in one slot under one policy. NaN is what was not measured."""

    rate: float
    payload_rate: float = math.nan
    wire_bytes: float = math.nan
    payload_bytes: float = math.nan
    decoded: float = math.nan
    formula_rate: float = math.nan
    uncoded_bytes: float = math.nan  # Under a design, what the same caches would take with no XOR.
    total_bytes: float = math.nan  # In a replay, what is sent if the caches fill by listening.
    failures: list[str] = field(default_factory=list)
    advice: str | None = None


class Filling(NamedTuple):
    """What a change of the caches takes."""

    fetched_files: float  # What all users fetch, each on its own, in files of mean size.
    shared_bytes: float  # The same on a link that all of them hear.


NO_FILLING = Filling(0.0, 0)


class Meter(Protocol):
    def switch(self, chosen: Choice) -> Filling:
        """Fill the caches for a new choice."""

    def adjust(self, added: list[int], dropped: list[int]) -> Filling:
        """Add and drop whole files of the current choice."""

    def serve(self, slot: Slot) -> Measurement: ...
