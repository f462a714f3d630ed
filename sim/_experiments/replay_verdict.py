"""What a replay sent in each length of window, and whether coding pays on that log."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from codec import format_size

from .._online.config import Config
from .._online.figures import Figures
from .._report.text import listed
from .._units import format_duration
from .._workload.workload import first_requests

_LEAST_SAVING = 0.05
# Where a reason for no saving starts to hold.
_FEW_USERS = 8
_MOSTLY = 0.5
_BASELINES = {
    "lru": "each user's own LRU cache",
    "lfu": "LFU caches",
    "no_xor": "the same caches with no XOR",
}


class Window:
    """The results for one length of window. `figures` is its row of the JSON and the CSV file."""

    def __init__(self, config: Config, result: Figures) -> None:
        assert config.windows is not None and config.workload.trace is not None
        self.config = config
        self._cut = config.windows
        # An interrupted run has covered only the start of the log.
        self._bounds = self._cut.bounds[: result.config["slots"] + 1]
        self._files = config.workload.trace[: self._bounds[-1]]
        self._sizes = config.sizes[self._files].astype(np.float64)
        lru, lfu, coded = result.slots.values()
        *_, summary = result.policies.values()
        self.sent = {
            "lru": int(lru["wire_bytes"].sum()),
            "lfu": int(lfu["wire_bytes"].sum()),
            "no_xor": int(coded["uncoded_bytes"].sum()),
            "coded": int(coded["wire_bytes"].sum()),
        }
        self.baseline = min(_BASELINES, key=self.sent.__getitem__)
        least = self.sent[self.baseline]
        self.saving = 1 - self.sent["coded"] / least if least else 0.0
        self.figures: dict[str, Any] = {
            "window_seconds": self._cut.seconds,
            "users": config.users,
            "memory_bytes": config.budget_bytes,
            "slots": result.config["slots"],
            "requested_bytes": int(self._sizes.sum()),
            **{f"{name}_bytes": size for name, size in self.sent.items()},
            "saving": self.saving,
            "lfu_placement_bytes": int(lfu["placement_bytes"].sum()),
            "coded_placement_bytes": int(coded["placement_bytes"].sum()),
            **{key: summary[key] for key in ("design", "design_changes")},
            **{key: summary[key] for key in ("decoded", "decode_failures")},
        }

    @property
    def wait(self) -> str:
        return format_duration(self._cut.seconds)

    def share(self, name: str) -> str:
        return f"{self.sent[name] / max(1, self.figures['requested_bytes']):.0%}"

    def reasons(self) -> list[str]:
        """Why there may be nothing to gain, as far as the log itself shows."""
        starts = self._bounds[:-1]
        users = self.config.users
        slots = np.repeat(np.arange(len(starts)), np.diff(self._bounds))
        asking = len(np.unique(slots * users + self._cut.users[: len(slots)])) / len(starts)
        total = max(1.0, self._sizes.sum())
        reasons = []
        if asking < _FEW_USERS:
            reasons.append(f"too few users ask at once ({asking:.1f} in a window that has any)")
        firsts = first_requests(self._files)
        new_bytes = self._sizes[firsts[self._files[firsts] >= self._cut.existing]].sum()
        if new_bytes >= _MOSTLY * max(1, min(self.sent.values())):
            reasons.append(
                f"most bytes sent are first requests ({new_bytes / total:.0%} of those requested), "
                "which no cache can hold (try --catalog, if the files are known beforehand)"
            )
        largest = np.maximum.reduceat(self._sizes, starts).sum()
        if asking * largest >= 2 * total and largest >= _MOSTLY * self.sent["lfu"]:
            reasons.append(
                f"a few large files dominate (each window's largest is {largest / total:.0%} of "
                "its bytes), and an XOR is as long as its longest part"
            )
        if reasons:
            return reasons
        return ["no design that fits this memory beats holding the most requested files whole"]


def verdict_on_windows(windows: Sequence[Window]) -> str:
    """The verdict for one number of users and one memory. `windows` has the shortest first."""
    paying = [window for window in windows if window.saving >= _LEAST_SAVING]
    sentences = _yes(paying) if paying else _no(windows)
    own = [window.wait for window in windows if window.sent["lru"] <= min(window.sent.values())]
    if len(own) == len(windows):
        sentences.append("Use each user's own LRU cache: it sends the least, with no placement.")
    elif own:
        sentences.append(f"At {listed(own)}, use each user's own LRU cache: it sends the least.")
    return " ".join(sentences)


def _yes(paying: Sequence[Window]) -> list[str]:
    first = paying[0]
    best = max(paying, key=lambda window: window.saving)
    placed, lfu_placed = (first.figures[f"{name}_placement_bytes"] for name in ("coded", "lfu"))
    sentences = [
        f"Coding saves {first.saving:.0%} if requests may wait {first.wait}: it sends "
        f"{first.share('coded')} of the bytes requested, against {first.share(first.baseline)} for "
        f"{_BASELINES[first.baseline]}.",
        f"Filling its caches took {format_size(placed)} besides, and LFU's "
        f"{format_size(lfu_placed)}.",
    ]
    if first.sent["coded"] + placed <= min(first.sent["lru"], first.sent["lfu"] + lfu_placed):
        sentences.append("With that counted, it still sends the least.")
    else:
        sentences.append(
            "With that counted it is behind, so on this log's evidence coding pays only where "
            "caches fill over a cheaper link."
        )
    if round(best.saving, 2) > round(first.saving, 2):
        sentences.append(f"A wait of {best.wait} saves {best.saving:.0%}.")
    return sentences


def _no(windows: Sequence[Window]) -> list[str]:
    longest = windows[-1]
    best = max(windows, key=lambda window: window.saving)
    at_best = f" (at best {best.saving:.1%}, at {best.wait})" if best.saving >= 0.001 else ""
    return [
        f"Coding does not pay on this log: no window tried, up to {longest.wait}, saves "
        f"{_LEAST_SAVING:.0%}{at_best}.",
        f"At {longest.wait}, {'; and '.join(longest.reasons())}.",
    ]
