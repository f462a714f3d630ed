"""What a run writes down."""

from dataclasses import dataclass, field
from typing import NamedTuple


class SlotFigures(NamedTuple):
    """One policy in one slot. NaN is what was not measured."""

    cached_files: float
    switched: float
    placement_files: float
    placement_bytes: float
    rate: float
    payload_rate: float
    wire_bytes: float
    payload_bytes: float
    formula_rate: float
    oracle_rate: float
    decoded: float
    decode_failures: float
    uncoded_bytes: float
    shared_placement_bytes: float
    total_bytes: float
    uncoded_total_bytes: float


COLUMNS = SlotFigures._fields
# Only a replay keeps these.
REPLAY_COLUMNS = ("uncoded_bytes", "total_bytes", "uncoded_total_bytes")
# The runs that releases up to 1.2 stored lack these, and those of 1.3 and 1.4 lack the last.
LATER_COLUMNS = ("shared_placement_bytes", "total_bytes", "uncoded_total_bytes")


class DesignHistory(NamedTuple):
    """A policy's last tiers, and how often it changed its design."""

    design: str | None
    whole_files: int
    coded_files: int
    design_changes: int


@dataclass
class Record:
    """What one run has finished: for each slot, a row for each policy.

    In a long replay, each row is the sum over `Config.slots_per_row` slots.
    """

    rows: list[list[SlotFigures]] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)
    designs: dict[str, DesignHistory] = field(default_factory=dict)
