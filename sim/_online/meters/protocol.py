"""What a meter does, and what it reads."""

from __future__ import annotations  # So that the formula does not wait for numba to load.

import math
from dataclasses import dataclass, field
from typing import Protocol

from ..._workload.slots import Slot
from ..choices.protocol import Choice


@dataclass
class Reading:
    """What a meter found in one slot under one policy. NaN is what was not measured."""

    rate: float
    payload_rate: float = math.nan
    wire_bytes: float = math.nan
    payload_bytes: float = math.nan
    decoded: float = math.nan
    formula_rate: float = math.nan
    uncoded_bytes: float = math.nan  # Under a design, what the same caches would take with no XOR.
    failures: list[str] = field(default_factory=list)
    advice: str | None = None


class Meter(Protocol):
    def switch(self, chosen: Choice) -> float:
        """Fill the caches for a new choice. Returns what all users fetch, in files of mean size."""

    def adjust(self, added: list[int], dropped: list[int]) -> float:
        """Add and drop whole files of the current choice. Returns what `switch` does."""

    def serve(self, slot: Slot) -> Reading: ...
