"""`designed` in a replay, where users are idle or busy and files come into being."""

from __future__ import annotations  # So that other policies do not wait for numba to load.

import math
from collections import deque

import numpy as np

import codec
from codec._learning.refill import Refill
from codec._learning.smoothing import smoothed

from .._types import Floats, Ints
from .designed import Designed, Outlook
from .protocol import Setting, budget_bytes, existing_files, history_of
from .whole_files import WholeFiles

# New files keep coming and the traffic has its hours, so it reconsiders more often than `Designed`.
_FILES_GROWTH = 0.1
_DESIGN_GROWTH = 0.25
_RECENT_WINDOWS = 128
_FEWEST_WINDOWS = 16
_MOST_ACTIVITY_CELLS = 1 << 20
# Reconsidering takes time for every file, and so waits for one request to so many files.
_FILES_PER_REQUEST = 64
# A catalog is large if it has so many files for each user.
_LARGE_CATALOG = 100


class DesignedInWindows(Designed):
    """`Designed` for a replay: it chooses among the files that exist, for the recent load.

    Each file may be placed once. Any later change must be expected to repay its shared placement
    within as many windows as have passed. Only the ledger's return to LFU need not.
    """

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._catalog = existing_files(setting)
        self._existing = self._catalog
        self._budget = budget_bytes(setting.memory, setting.size_bytes)
        windows = min(_RECENT_WINDOWS, max(2, _MOST_ACTIVITY_CELLS // setting.users))
        # Each window's users and files, and how many files existed at its start.
        self._recent: deque[tuple[Ints, Ints, int]] = deque(maxlen=windows)
        history = history_of(setting)
        if history is not None:
            self.counts += history
        # LFU's first files are then a blind guess, and too many to place for one window.
        self._starts_empty = history is None and self._catalog > _LARGE_CATALOG * setting.users
        self._in_caches: codec.Tiers | None = None  # None while it is LFU.
        self._placed_files = 0  # The files that existed when tiers were last placed.
        self._costed_start: tuple[codec.Tiers | None, float] = (None, 0)
        self._requests = 0
        self._requests_when_reconsidered = 0

    def choose(self) -> codec.Tiers | WholeFiles:
        chosen = super().choose()
        if isinstance(chosen, WholeFiles):
            self._in_caches = None
            return codec.Tiers(None) if self._starts_empty and self._time == 0 else chosen
        if chosen is not self._in_caches:
            self._in_caches = chosen
            self._placed_files = self._existing
        return chosen

    def observe(self, requests: Ints, users: Ints | None = None) -> None:
        assert users is not None
        self._recent.append((users, requests, self._existing))
        self._existing = max(self._existing, requests.item(requests.argmax()) + 1)
        self._requests += len(requests)
        super().observe(requests, users)

    def _cost(self, designer: codec.Designer, old: codec.Tiers, new: codec.Tiers) -> float:
        """The shared placement that a change must repay: that of the files placed before."""
        refill = Refill.between(designer, old, new)
        shared = refill.shared_bytes(self._sizes[: len(refill.after)], self.setting.users)
        return float(shared[: self._placed_files].sum())

    def _repays(self, outlook: Outlook, tiers: codec.Tiers, saved_rate: float) -> bool:
        if self._in_caches is None:  # The tiers are only tried beside LFU, which costs nothing.
            return True
        saved_bytes = saved_rate * float(self._sizes[: self._existing].mean()) * self._time
        assert self._coded is not None
        return saved_bytes >= self._cost(outlook.designer, self._coded, tiers)

    def _start_cost(self) -> float:
        if not self._placed_files:
            return 0
        if self._coded is None:
            return math.inf
        if self._in_caches is not None:
            return 0
        # It takes time for every file, and changes little while the coded tiers stay.
        costed, cost = self._costed_start
        if costed is not self._coded:
            lfu_tiers = codec.Tiers(None, np.asarray(self._uncoded))
            cost = self._cost(self._designer, lfu_tiers, self._coded)
            self._costed_start = self._coded, cost
        return cost

    def _is_due(self) -> bool:
        needed = self._existing // _FILES_PER_REQUEST
        if self._in_caches is None:  # The search for a first design must not wait that long.
            needed = min(needed, self._requests_when_reconsidered)
        return super()._is_due() and self._requests >= self._requests_when_reconsidered + needed

    def _schedule(self, design_is_due: bool) -> None:
        self._requests_when_reconsidered = self._requests
        self._files_due = self._time + max(1, math.ceil(_FILES_GROWTH * self._time))
        if design_is_due:
            self._design_due = self._time + max(1, math.ceil(_DESIGN_GROWTH * self._time))

    def _outlook(self) -> Outlook | None:
        sizes = self._sizes[: self._existing]
        activity = self._activity()
        if not (sizes.any() and activity.any()):
            return None
        setting = self.setting
        designer = codec.Designer(
            sizes, f"{self._budget}B", setting.users, setting.piece_symbol_size
        )
        return Outlook(designer, self._popularity(), activity)

    def _activity(self) -> Ints:
        """How many distinct files each user wanted in recent windows, indexed [window, user].

        Files that were new in their window are left out, since no cache could hold them.
        """
        recent = list(self._recent)[-max(1, self._time // 2) :]
        activity = np.zeros((len(recent), self.setting.users), np.int64)
        for row, (users, files, existing) in zip(activity, recent, strict=True):
            distinct = np.unique((files * len(row) + users)[files < existing])
            row[:] = np.bincount(distinct % len(row), minlength=len(row))
        if 0 < len(activity) < _FEWEST_WINDOWS:
            # These show how many users ask at once, but not which ones will. The first clients
            # take the first seats, and a design for those alone would suit the later ones badly.
            repeated = np.tile(activity, (math.ceil(_FEWEST_WINDOWS / len(activity)), 1))
            return np.random.default_rng(0).permuted(repeated, axis=1)
        return activity

    def _popularity(self) -> Floats:
        """A weight for each file that exists.

        A file's first request only shows that it exists, and so counts only if the catalog had the
        file.
        """
        counts = self.counts[: self._existing].copy()
        counts[self._catalog :] -= 1
        return smoothed(counts)
