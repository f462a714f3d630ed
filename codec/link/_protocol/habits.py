"""Which receivers are worth waiting for, judged by when they have asked before."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

from .requests import Request, Urgency

# A receiver that has not asked for so long is idle.
_IDLE_SECONDS = 60
# As shares of the window: the wait for a receiver that is late, and for others that may be
# starting at the same moment. The latter has a limit in seconds too.
_PATIENCE = 0.25
_GATHERING = 0.1
_LONGEST_GATHERING_SECONDS = 0.25


@dataclass
class _Habit:
    """One receiver's past. An *ask* is a request for which a client waits."""

    active_at: float = -math.inf  # Its latest request of any urgency.
    asked_at: float = -math.inf
    asked_before_at: float = -math.inf
    served_at: float | None = None  # When its latest ask was done. None until then.
    pause: float = 0.0  # How long after the ask before it was done, it asked again.
    # False once its files come by reading ahead, or once it has been waited for in vain.
    will_ask: bool = False
    # Whether its client is waiting for a file that was read ahead, as a download's would be.
    outruns_link: bool = False


class Habits:
    def __init__(self, window: float) -> None:
        self._window = window
        self._habits: dict[Hashable, _Habit] = {}
        self._gathering_until = -math.inf

    def leave(self, receiver: Hashable) -> None:
        self._habits.pop(receiver, None)

    def note_request(self, request: Request, now: float) -> None:
        """Note a request that is new, or has become more urgent."""
        habit = self._habits.setdefault(request.receiver, _Habit())
        if request.urgency is Urgency.NOW:
            if now - habit.active_at > _IDLE_SECONDS:
                gathering = min(_GATHERING * self._window, _LONGEST_GATHERING_SECONDS)
                self._gathering_until = now + gathering
                habit.pause = 0.0
            elif habit.served_at is not None:
                habit.pause = now - habit.served_at
            habit.asked_before_at = habit.asked_at
            habit.asked_at = now
            habit.served_at = None
            habit.will_ask = True
        habit.active_at = now

    def note_served(self, request: Request, now: float) -> None:
        if request.urgency is Urgency.NOW and request.receiver in self._habits:
            self._habits[request.receiver].served_at = now
            self._habits[request.receiver].outruns_link = False

    def note_caught_up(self, receiver: Hashable) -> None:
        """Note that the latest ask is for a file that was being read ahead."""
        self._habits[receiver].outruns_link = True

    def note_read_ahead(self, receiver: Hashable) -> None:
        """Note that a file goes out unasked, so that a client at a player's pace need not ask."""
        if receiver in self._habits and not self._habits[receiver].outruns_link:
            self.expect_no_ask(receiver)

    def expect_no_ask(self, receiver: Hashable) -> None:
        if receiver in self._habits:
            self._habits[receiver].will_ask = False

    def gathering_until(self) -> float:
        """The end of the short wait after an idle receiver's ask, in case others wake with it."""
        return self._gathering_until

    def active_until(self, receiver: Hashable) -> float:
        """When `receiver` will count as idle, unless it makes a request."""
        return self._habits.get(receiver, _Habit()).active_at + _IDLE_SECONDS

    def ask_expected_until(self, receiver: Hashable, first: Request, has_later: bool) -> float:
        """How long it pays to keep the client of `first` waiting for an ask from `receiver`.

        `has_later` says that `receiver` is reading ahead, and so may not need to ask at all.
        """
        habit = self._habits.get(receiver)
        if habit is None or not habit.will_ask or first.made_at > self.active_until(receiver):
            return -math.inf
        patience = _PATIENCE * self._window
        until = first.made_at + patience if has_later else math.inf
        asker = self._habits[first.receiver]
        if abs(habit.asked_at - asker.asked_before_at) <= self._window:
            return until  # The two were in step the last time.
        due_at = (first.made_at if habit.served_at is None else habit.served_at) + habit.pause
        if due_at > first.made_at + self._window:
            return -math.inf
        return until if habit.served_at is None else min(until, due_at + patience)
