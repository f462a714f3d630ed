"""What a run writes down."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Row(NamedTuple):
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


COLUMNS = Row._fields


@dataclass
class Record:
    """What one run has finished: for each slot, a row for each policy."""

    rows: list[list[Row]] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)
