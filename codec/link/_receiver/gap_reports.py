"""Keeping the server's picture of a growing cache up to date, with as few bytes as possible."""

from collections.abc import Iterator

import numpy as np

from .._protocol.ledger import Ints, carried, gaps_when_empty
from .._protocol.messages import LACKS_ALL, Gaps

# So many runs of files fit well within one message.
_RUNS_IN_A_MESSAGE = 30_000


class GapReports:
    """Mirrors what the server believes of one cache under one manifest, and says what differs.

    Args:
        sections: the bytes of each file that the cache holds when it is full.
    """

    def __init__(self, sections: Ints) -> None:
        self._sections = np.maximum(1, sections)
        self._believed = np.full(len(sections), LACKS_ALL, np.uint8)
        self._told: tuple[int, int] | None = None

    def change(self, sections: Ints, numbers: Ints) -> None:
        """Go on under a changed manifest, as the server's `Ledger.change` does."""
        self._sections = np.maximum(1, sections)
        self._believed = carried(self._believed, numbers, gaps_when_empty(sections))

    def note_sent(self, files: list[int]) -> None:
        """Note that the server counts these files as held, since it has sent them."""
        self._believed[files] = 0

    def messages(self, lacking: Ints, pulls: int) -> Iterator[Gaps]:
        """What to tell the server, given the bytes that each file's section lacks now."""
        gaps = (-(-LACKS_ALL * lacking // self._sections)).astype(np.uint8)
        changed = np.flatnonzero(gaps != self._believed)
        self._believed = gaps
        size = int(lacking.sum())
        if not len(changed) and self._told == (size, pulls):
            return
        self._told = size, pulls
        starts_run = np.ones(len(changed), np.bool_)
        starts_run[1:] = (np.diff(changed) > 1) | (gaps[changed[1:]] != gaps[changed[:-1]])
        firsts = changed[starts_run]
        counts = np.diff(np.flatnonzero(starts_run), append=len(changed))
        runs = np.stack([firsts, counts, gaps[firsts]], axis=1)
        for start in range(0, max(1, len(runs)), _RUNS_IN_A_MESSAGE):
            yield Gaps(size, runs[start : start + _RUNS_IN_A_MESSAGE].ravel().tolist(), pulls)
