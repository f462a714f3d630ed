"""What a replay sent in one length of window: at the peak, and from empty caches."""

from typing import Any, NamedTuple

import numpy as np

from .._online.config import Config
from .._online.figures import Figures
from .._types import Floats
from .._units import format_duration
from .._workload.workload import first_requests


class Comparison(NamedTuple):
    """The bytes that each kind of cache sends, by one way of counting."""

    sent: dict[str, int]

    @property
    def baseline(self) -> str:
        """The kind of cache without XOR that sends least. A tie goes to the simpler kind."""
        return min((name for name in self.sent if name != "coded"), key=self.sent.__getitem__)

    @property
    def saving(self) -> float:
        least = self.sent[self.baseline]
        return 1 - self.sent["coded"] / least if least else 0.0


class Traffic(NamedTuple):
    """Facts of the requests that decide whether coding can pay."""

    users_at_once: float  # In a window that has any request.
    first_bytes: int  # Of each file's first request.
    new_bytes: int  # Of those, the files that no catalog names.
    largest_bytes: int  # Of each window's largest request.


class Window:
    """The results for one length of window. `figures` is its row of the JSON and the CSV file.

    `from_empty` is None for runs that an earlier release stored, which did not count it.
    """

    def __init__(self, config: Config, result: Figures) -> None:
        assert config.windows is not None and config.workload.trace is not None
        self.config = config
        self._cut = config.windows
        self.seconds = self._cut.seconds
        self.wait = format_duration(self.seconds)
        # An interrupted run has covered only the start of the log.
        self._bounds = self._cut.bounds[: result.config["slots"] + 1]
        self._files = config.workload.trace[: self._bounds[-1]]
        self._sizes = config.sizes[self._files].astype(np.float64)
        self.requested_bytes = int(self._sizes.sum())
        lru, lfu, coded = result.slots.values()
        *_, summary = result.policies.values()
        sent = {
            "lru": int(lru["wire_bytes"].sum()),
            "lfu": int(lfu["wire_bytes"].sum()),
            "no_xor": int(coded["uncoded_bytes"].sum()),
            "coded": int(coded["wire_bytes"].sum()),
        }
        self.peak = Comparison(sent)
        self.from_empty = None
        lfu_total = _sum_if_counted(lfu["total_bytes"])
        coded_total = _sum_if_counted(coded["total_bytes"])
        if lfu_total is not None and coded_total is not None:
            self.from_empty = Comparison(
                {"lru": sent["lru"], "lfu": lfu_total, "coded": coded_total}
            )
        self.figures: dict[str, Any] = {
            "window_seconds": self.seconds,
            "users": config.users,
            "memory_bytes": config.budget_bytes,
            "slots": result.config["slots"],
            "requested_bytes": self.requested_bytes,
            **{f"{name}_bytes": size for name, size in sent.items()},
            "saving": self.peak.saving,
            "lfu_placement_bytes": int(lfu["placement_bytes"].sum()),
            "coded_placement_bytes": int(coded["placement_bytes"].sum()),
            **{key: summary[key] for key in ("design", "design_changes")},
            **{key: summary[key] for key in ("decoded", "decode_failures")},
            "lfu_shared_placement_bytes": _sum_if_counted(lfu["shared_placement_bytes"]),
            "coded_shared_placement_bytes": _sum_if_counted(coded["shared_placement_bytes"]),
            "lfu_total_bytes": lfu_total,
            "coded_total_bytes": coded_total,
            "total_saving": None if self.from_empty is None else self.from_empty.saving,
        }

    def traffic(self) -> Traffic:
        starts = self._bounds[:-1]
        slots = np.repeat(np.arange(len(starts)), np.diff(self._bounds))
        askers = np.unique(slots * self.config.users + self._cut.users[: len(slots)])
        firsts = first_requests(self._files)
        return Traffic(
            users_at_once=len(askers) / len(starts),
            first_bytes=int(self._sizes[firsts].sum()),
            new_bytes=int(self._sizes[firsts[self._files[firsts] >= self._cut.existing]].sum()),
            largest_bytes=int(np.maximum.reduceat(self._sizes, starts).sum()),
        )


def _sum_if_counted(column: Floats) -> int | None:
    return None if np.isnan(column).any() else int(column.sum())
