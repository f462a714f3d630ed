"""`designed` in a replay, where users are idle or busy and files come into being."""

from __future__ import annotations  # So that other policies do not wait for numba to load.

import math
from collections import deque

import numpy as np

import codec

from .._types import Floats, Ints
from .designed import Designed, Outlook, smoothed
from .protocol import Setting, budget_bytes, existing_files

# New files keep coming and the traffic has its hours, so it reconsiders more often than `Designed`.
_FILES_GROWTH = 0.1
_DESIGN_GROWTH = 0.25
_RECENT_WINDOWS = 128
_MOST_ACTIVITY_CELLS = 1 << 20


class DesignedInWindows(Designed):
    """`Designed` for a replay: it chooses among the files that exist, for the recent load."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._catalog = self._existing = existing_files(setting)
        self._budget = budget_bytes(setting.memory, setting.size_bytes)
        windows = min(_RECENT_WINDOWS, max(2, _MOST_ACTIVITY_CELLS // setting.users))
        # Each window's users and files, and how many files existed at its start.
        self._recent: deque[tuple[Ints, Ints, int]] = deque(maxlen=windows)

    def observe(self, requests: Ints, users: Ints | None = None) -> None:
        assert users is not None
        self._recent.append((users, requests, self._existing))
        self._existing = max(self._existing, requests.item(requests.argmax()) + 1)
        super().observe(requests, users)

    def _schedule(self, design_is_due: bool) -> None:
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
        return activity

    def _popularity(self) -> Floats:
        """A weight for each file that exists.

        A file's first request only shows that it exists, and so counts only if the catalog had the
        file.
        """
        counts = self.counts[: self._existing].copy()
        counts[self._catalog :] -= 1
        return smoothed(counts)
