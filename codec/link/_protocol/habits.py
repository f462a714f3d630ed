"""Which receivers are worth waiting for, judged by when they have asked before."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

from .requests import Request, Urgency

# A receiver that has not asked for so long is idle.
_IDLE_SECONDS = 60
# As fractions of the window: the wait for a receiver that is late, and for others that may be
# starting at the same moment. The latter has a limit in seconds too.
_PATIENCE = 0.25
_GATHERING = 0.1
_LONGEST_GATHERING_SECONDS = 0.25


@dataclass
class _Habit:
    """One receiver's past. An *ask* is a request for which a client waits."""

    active_at: float = -math.inf  # Its latest request of any urgency.
    starting_until: float = -math.inf  # Its client has a small file, and may ask until then.
    asked_at: float = -math.inf
    asked_before_at: float = -math.inf
    served_at: float | None = None  # When its latest ask was done. None until then.
    pause: float = 0.0  # How long after the ask before it was done, it asked again.
    will_ask: bool = False  # False once it has been waited for in vain.
    reads_ahead: bool = False  # Whether its latest request was for a file that is read ahead.


class Habits:
    """The recent past of each receiver, and what that says about its next ask."""

    def __init__(self, window: float) -> None:
        self._window = window
        self._habits: dict[Hashable, _Habit] = {}
        self._patience = _PATIENCE * window
        self._gathering = min(_GATHERING * window, _LONGEST_GATHERING_SECONDS)
        # When an idle receiver last asked, and when any receiver's client last began afresh.
        self._woke_at = -math.inf
        self._began_at = -math.inf

    def leave(self, receiver: Hashable) -> None:
        self._habits.pop(receiver, None)

    def note_request(self, request: Request, is_new: bool) -> None:
        """Note a request that is new, or has just become more urgent, and set its `is_first`."""
        now = request.made_at
        habit = self._habits.setdefault(request.receiver, _Habit())
        if request.urgency is Urgency.NOW:
            if now - habit.active_at > _IDLE_SECONDS:
                request.is_first = now <= habit.starting_until
                self._woke_at = now
                habit.pause = 0.0
            elif habit.served_at is not None:
                habit.pause = now - habit.served_at
            if is_new and (habit.reads_ahead or habit.pause > self._patience):
                self._began_at = now
            habit.asked_before_at = habit.asked_at
            habit.asked_at = now
            habit.served_at = None
            habit.will_ask = True
        habit.reads_ahead = not is_new or request.urgency is not Urgency.NOW
        habit.active_at = now

    def note_small_file(self, receiver: Hashable, now: float) -> None:
        """Note a request for a small file. A playlist or a page is soon followed by an ask."""
        self._habits.setdefault(receiver, _Habit()).starting_until = now + self._window

    def note_small_file_served(self, receiver: Hashable, now: float) -> None:
        if receiver in self._habits:
            self._habits[receiver].starting_until = now + self._gathering

    def note_served(self, request: Request, now: float) -> None:
        if request.urgency is Urgency.NOW and request.receiver in self._habits:
            self._habits[request.receiver].served_at = now

    def expect_no_ask(self, receiver: Hashable) -> None:
        if receiver in self._habits:
            self._habits[receiver].will_ask = False

    def gathering_until(self, receiver: Hashable, has_later: bool) -> float:
        """The end of a short wait for `receiver`, whose client may be starting along with another.

        `has_later` says that `receiver` is reading ahead, and so has a client that is under way.
        """
        until = self._woke_at + self._gathering
        if has_later or receiver not in self._habits:
            return until
        if self._began_at <= self.active_until(receiver):
            until = max(until, self._began_at + self._gathering)
        return max(until, self._habits[receiver].starting_until)

    def latest_start(self, ask: Request) -> float:
        """When the broadcast for `ask` must start, whoever else is about to ask."""
        return ask.made_at + (self._gathering if ask.is_first else self._window)

    def active_until(self, receiver: Hashable) -> float:
        """When `receiver` will count as idle, unless it makes a request."""
        return self._habits.get(receiver, _Habit()).active_at + _IDLE_SECONDS

    def ask_expected_until(self, receiver: Hashable, first: Request) -> float:
        """Until when it pays to hold back the request `first`, because `receiver` may soon ask."""
        habit = self._habits.get(receiver)
        if habit is None or not habit.will_ask or first.made_at > self.active_until(receiver):
            return -math.inf
        until = math.inf
        if habit.reads_ahead and habit.served_at is not None:  # It asks soon, or need not at all.
            until = habit.served_at + self._patience
        asker = self._habits[first.receiver]
        if abs(habit.asked_at - asker.asked_before_at) <= self._window:
            return until  # The two were in step the last time.
        due_at = (first.made_at if habit.served_at is None else habit.served_at) + habit.pause
        if due_at > first.made_at + self._window:
            return -math.inf
        return until if habit.served_at is None else min(until, due_at + self._patience)
