"""Whose packets go next: broadcasts share the link as their clients' downloads would.

Each awaited broadcast gets turns in proportion to the clients that wait for it. So a small one
need not queue behind large ones. It hands some of its turns to an older one that would end first
anyway. If it handed over none, equal broadcasts would all end late. If it handed over all, an
adaptive player would think the link wider than it is, and then stall.

A coded broadcast hands every turn to a bundle that it cannot be decoded without. Broadcasts that
only fill caches get what is left, the oldest first.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from .transfer import Transfer

_HANDED_OVER = 0.4


@dataclass
class _Standing:
    next_turn_at: float = 0.0
    turns_owed: float = 0.0


class Turns:
    """A fair queue. Its clock ticks once for each packet that each waiting client has been due."""

    def __init__(self) -> None:
        self._clock = 0.0
        self._standings = defaultdict[Transfer, _Standing](_Standing)

    def leave(self, transfer: Transfer) -> None:
        self._standings.pop(transfer, None)

    def take(self, oldest_first: Iterable[Transfer], packets: int) -> Transfer | None:
        """The transfer that may now send up to so many packets, or None if none has any."""
        unsent = [transfer for transfer in oldest_first if transfer.has_unsent]
        if not (awaited := [transfer for transfer in unsent if transfer.is_awaited]):
            return unsent[0] if unsent else None
        owner = min(awaited, key=lambda transfer: self._standings[transfer].next_turn_at)
        standing = self._standings[owner]
        self._clock = max(self._clock, standing.next_turn_at)
        standing.next_turn_at = self._clock + packets / _weight(owner)
        for transfer in awaited:
            if transfer.number in owner.follows:
                return transfer
        standing.turns_owed += _HANDED_OVER
        if standing.turns_owed < 1:
            return owner
        standing.turns_owed -= 1
        return next(one for one in awaited if _time_left(one) <= _time_left(owner))


def _weight(transfer: Transfer) -> int:
    """How many downloads a broadcast stands for: its waiting clients, and at least one."""
    return max(1, len(transfer.waiting))


def _time_left(transfer: Transfer) -> float:
    """The ticks until its first pass ends, if it keeps its own turns."""
    return transfer.unsent_bytes / _weight(transfer)
