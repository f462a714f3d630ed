"""Caches that start empty, and fill only from the files that go out whole."""

import numpy as np

from ..._types import Flags, Ints


class ListeningCaches:
    """Which files the caches hold as their policy wants. All users hear the same, so they agree."""

    def __init__(self, files: int) -> None:
        self._is_chosen: Flags = np.zeros(files, np.bool_)
        self.holds: Flags = np.zeros(files, np.bool_)
        self._heard: Ints = np.zeros(0, np.int64)

    def switch(self, is_chosen: Flags, needs_bytes: Flags) -> None:
        """Follow a new choice. `needs_bytes` marks the files of which the old gave too little."""
        self._is_chosen = is_chosen
        self.holds &= is_chosen & ~needs_bytes

    def adjust(self, added: list[int], dropped: list[int]) -> None:
        self._is_chosen[added] = True
        self._is_chosen[dropped] = False
        self.holds[dropped] = False

    def serve(self, requests: Ints) -> Flags:
        """Begin a slot, once its choice is made. Marks the requests whose sections are missing.

        Those files go out whole, as do the files that are not chosen. Of each, the caches keep
        what the next slot's choice gives them.
        """
        self.holds[self._heard] = self._is_chosen[self._heard]
        is_held = self.holds[requests]
        self._heard = requests[~is_held]
        return self._is_chosen[requests] & ~is_held
