"""The requests that wait for a broadcast, and when they go.

On a free link they wait for receivers that are about to ask, for one window at the most. On a busy
link, coded ones wait for it to come free, which gathers more of them at little cost. But none waits
for longer than half of what plain HTTP would take, and a file that goes whole does not wait at
all. A player's first segment waits only for players that start at the same moment.
"""

import math
from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

from .. import _limits as limits
from .grouping import groups_of, riders_of, within_limits
from .habits import Habits
from .requests import Request, Urgency

_FRACTION_OF_HTTP_TIME = 0.5


class LinkLoad(NamedTuple):
    """How the link stands.

    Attributes:
        is_busy: whether it has more than a moment's work on broadcasts that are awaited.
        moment_bytes: what it carries in a time too short to matter.
        fair_rate: the bytes a second that each active receiver would get by plain HTTP.
        room: how many more broadcasts may share it.
    """

    is_busy: bool
    moment_bytes: float
    fair_rate: float
    room: int


class RequestQueue:
    """Decides when the next broadcast is due, and which of the waiting requests go in it.

    An *ask* is a request of urgency `NOW`.

    Attributes:
        listening: the receivers that can take broadcasts. The caller keeps it up to date.
    """

    def __init__(self, window: float) -> None:
        self._window = window
        self._habits = Habits(window)
        self.listening: set[Hashable] = set()
        # The waiting requests by urgency, each in the order in which they got there.
        self._waiting: dict[Urgency, dict[Request, None]] = {urgency: {} for urgency in Urgency}
        self._counts = {urgency: Counter[Hashable]() for urgency in Urgency}
        self._small: dict[Request, None] = {}

    def add(self, request: Request) -> None:
        self._enter(request)
        self._note(request, is_new=True)

    def urge(self, request: Request, urgency: Urgency, now: float) -> None:
        """Raise a request's urgency, whether it is still waiting or on its way."""
        if urgency <= request.urgency:
            return
        was_waiting = self.remove(request)
        request.made_at = now
        request.urgency = urgency
        if was_waiting:
            self._enter(request)
        self._note(request, is_new=False)

    def _enter(self, request: Request) -> None:
        if _is_small(request):
            self._small[request] = None
        else:
            self._waiting[request.urgency][request] = None
            self._counts[request.urgency][request.receiver] += 1

    def _note(self, request: Request, is_new: bool) -> None:
        if _is_small(request):
            self._habits.note_small_file(request.receiver, request.made_at)
        else:
            self._habits.note_request(request, is_new)

    def remove(self, request: Request) -> bool:
        """Take a request out, and return whether it was waiting."""
        if request in self._small:
            del self._small[request]
            return True
        if request not in self._waiting[request.urgency]:
            return False
        del self._waiting[request.urgency][request]
        counts = self._counts[request.urgency]
        counts[request.receiver] -= 1
        if not counts[request.receiver]:
            del counts[request.receiver]
        return True

    def note_served(self, request: Request, now: float) -> None:
        if _is_small(request):
            self._habits.note_small_file_served(request.receiver, now)
        else:
            self._habits.note_served(request, now)

    def leave(self, receiver: Hashable) -> None:
        """Forget a receiver whose requests have been removed."""
        self.listening.discard(receiver)
        self._habits.leave(receiver)

    def take_small(self) -> list[Request]:
        """The small files for which clients wait. Coding them saves too little to delay them."""
        return self._taken(within_limits(list(self._small)))

    def closes_at(self, link_load: LinkLoad) -> float:
        """When the next broadcast of the other requests is due, unless more come first."""
        if not link_load.room:
            return math.inf
        if link_load.is_busy:
            return min(self._overdue_at(link_load).values(), default=math.inf)
        return min(self._asks_close_at(), self._next_files_close_at())

    def _overdue_at(self, link_load: LinkLoad) -> dict[Request, float]:
        """When each ask has waited long enough for a busy link."""
        asks_close_at = self._asks_close_at()
        times = {}
        for ask in self._oldest_asks():
            if not ask.is_coded:
                times[ask] = ask.made_at
            elif ask.is_first:
                times[ask] = self._habits.latest_start(ask)
            else:
                patience = _FRACTION_OF_HTTP_TIME * ask.size / link_load.fair_rate
                times[ask] = max(asks_close_at, ask.made_at + patience)
        return times

    def _asks_close_at(self) -> float:
        """When waiting clients' requests are due. They wait only for receivers about to ask."""
        if (first := _oldest(self._waiting[Urgency.NOW])) is None:
            return math.inf
        until = self._gathering_until()
        for receiver in self._without_urgent_request():
            until = max(until, self._habits.ask_expected_until(receiver, first))
        latest = min(map(self._habits.latest_start, self._waiting[Urgency.NOW]))
        return min(latest, max(first.made_at, until))

    def _next_files_close_at(self) -> float:
        """When the files that clients take next are due. They wait for every active receiver."""
        if (first := _oldest(self._waiting[Urgency.NEXT])) is None:
            return math.inf
        absent = self._without_urgent_request() - self._counts[Urgency.LATER].keys()
        until = max(map(self._habits.active_until, absent), default=-math.inf)
        if self._waiting[Urgency.NOW]:
            until = max(until, self._gathering_until())
        return min(first.made_at + self._window, max(first.made_at, until))

    def _gathering_until(self) -> float:
        until = -math.inf
        for receiver in self._without_urgent_request():
            has_later = receiver in self._counts[Urgency.LATER]
            until = max(until, self._habits.gathering_until(receiver, has_later))
        return until

    def _without_urgent_request(self) -> set[Hashable]:
        return self.listening - self._counts[Urgency.NOW].keys() - self._counts[Urgency.NEXT].keys()

    def take(self, now: float, link_load: LinkLoad) -> list[list[Request]]:
        """The requests of each broadcast that is due. Call it only once `closes_at` has come."""
        asking = set(self._counts[Urgency.NOW])
        # A starting player causes several broadcasts in a row. Were all files that are read ahead
        # spent on those, the receivers would run out at different times, and fall out of step.
        takes_all_riders = now >= self._next_files_close_at()
        groups = self._due_groups(now, link_load)
        taken = self._taken([request for group in groups for request in group])
        for group in reversed(groups):
            if not group[0].is_coded:
                riders = self._ahead_of_same_files(group)
            elif takes_all_riders:
                riders = riders_of(group, self._ahead())
            else:
                riders = riders_of(group, self._next_of_others(asking))
            riders = self._taken(within_limits(riders, taken))
            group += riders
            taken += riders
        return groups

    def _due_groups(self, now: float, link_load: LinkLoad) -> list[list[Request]]:
        if not (asks := self._oldest_asks()):
            # No client waits for these, so their sizes may differ at will.
            return groups_of(within_limits(list(self._waiting[Urgency.NEXT])), math.inf, bundles=1)
        groups = groups_of(asks, link_load.moment_bytes, link_load.room)
        if not link_load.is_busy:
            self._give_up_on_absent(asks[0], now)
            return groups
        overdue_at = self._overdue_at(link_load)
        return [group for group in groups if any(overdue_at[ask] <= now for ask in group)]

    def _oldest_asks(self) -> list[Request]:
        return within_limits(list(self._waiting[Urgency.NOW]))

    def _ahead(self) -> list[Request]:
        return [*self._waiting[Urgency.NEXT], *self._waiting[Urgency.LATER]]

    def _next_of_others(self, asking: set[Hashable]) -> list[Request]:
        return [
            request for request in self._waiting[Urgency.NEXT] if request.receiver not in asking
        ]

    def _ahead_of_same_files(self, group: list[Request]) -> list[Request]:
        """The files that are read ahead and come for free, since `group` has them whole."""
        names = {request.name for request in group}
        return [request for request in self._ahead() if request.name in names]

    def _give_up_on_absent(self, first: Request, now: float) -> None:
        """Stop expecting the receivers that were waited for in vain."""
        for receiver in self._without_urgent_request():
            until = self._habits.ask_expected_until(receiver, first)
            if first.made_at < min(until, first.made_at + self._window) <= now:
                self._habits.expect_no_ask(receiver)

    def _taken(self, requests: list[Request]) -> list[Request]:
        for request in requests:
            self.remove(request)
        return requests


def _is_small(request: Request) -> bool:
    return request.urgency is Urgency.NOW and request.size <= limits.SMALL_FILE


def _oldest(requests: dict[Request, None]) -> Request | None:
    return min(requests, key=lambda request: request.made_at, default=None)
