"""Whether coding pays, in a sentence or two."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from codec import format_size

from .._names import LFU, ORACLE
from .._report.text import shown

# A smaller saving than this share is not worth the name.
_LEAST_SAVING = 0.01

Summary = Mapping[str, Any]


def verdict_on(
    policies: Mapping[str, Summary], uncoded: Collection[str], mean_size: float
) -> str | None:
    """From measured figures. The oracle is left out, since nobody can run it."""
    rivals = {
        name: {**summary, "mean_wire_bytes": summary["mean_rate"] * mean_size}
        for name, summary in policies.items()
        if name != ORACLE
    }
    if not rivals:
        return None
    best = min(rivals, key=lambda name: rivals[name]["mean_rate"])
    if LFU not in rivals:
        return f"{best} sends {_traffic(rivals[best])}. Add the policy lfu to see if coding pays."
    coding = [name for name in rivals if name not in uncoded]
    if not coding:
        return f"{best} sends {_traffic(rivals[best])}. Add the policy designed to try coding."
    lfu, winner = rivals[LFU], rivals[best]
    saving = 1 - winner["mean_rate"] / lfu["mean_rate"]
    if best in uncoded or saving < _LEAST_SAVING:
        plain = min(
            (name for name in rivals if name in uncoded), key=lambda n: rivals[n]["mean_rate"]
        )
        coded = min(coding, key=lambda name: rivals[name]["mean_rate"])
        return (
            f"Coding does not pay here: {plain} sends {_traffic(rivals[plain])}, "
            f"and {coded} {shown(rivals[coded]['mean_rate'])}."
        )
    return (
        f"Coding pays here: {best} sends {_traffic(winner)}, {saving:.0%} less than LFU's "
        f"{shown(lfu['mean_rate'])}. {_repayment(winner, lfu)}"
    )


def _traffic(summary: Summary) -> str:
    return f"{shown(summary['mean_rate'])} files ({format_size(summary['mean_wire_bytes'])}) a slot"


def _repayment(winner: Summary, lfu: Summary) -> str:
    placed, lfu_placed = winner["placement_bytes"], lfu["placement_bytes"]
    cost = f"Filling its caches took {format_size(placed)}"
    if placed <= lfu_placed:
        return f"{cost}, no more than LFU's {format_size(lfu_placed)}, so it is ahead at once."
    slots = math.ceil((placed - lfu_placed) / (lfu["mean_wire_bytes"] - winner["mean_wire_bytes"]))
    return (
        f"{cost} against LFU's {format_size(lfu_placed)}, which the saving repays after "
        f"{slots:,} slot{'s' * (slots > 1)}."
    )
