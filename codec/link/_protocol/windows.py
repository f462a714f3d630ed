"""The requests that wait for a broadcast: when to send one, and which of them go in it."""

import math
from collections import Counter
from collections.abc import Hashable

from .. import _limits as limits
from .habits import Habits
from .requests import Request, Urgency

# A broadcast is about as long as its longest load. A load may grow to this many times the longest
# urgent one by reading ahead: enough for a somewhat larger segment, or its audio, but not for two.
_ROOM = 1.5


class Windows:
    """Decides when the next broadcast is due, and which of the waiting requests go in it.

    A request of urgency `NOW` or `NEXT` waits at most `window` seconds for others.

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
        return self._taken(_within_limits(list(self._small)))

    def closes_at(self) -> float:
        """When the next broadcast of the other requests is due, unless more come first."""
        return min(self._asks_close_at(), self._next_files_close_at())

    def _asks_close_at(self) -> float:
        """A client that waits is kept waiting only for receivers that are about to ask."""
        if (first := _oldest(self._waiting[Urgency.NOW])) is None:
            return math.inf
        until = self._gathering_until()
        for receiver in self._without_urgent_request():
            until = max(until, self._ask_expected_until(receiver, first))
        return min(first.made_at + self._window, max(first.made_at, until))

    def _next_files_close_at(self) -> float:
        """Nobody waits for these files yet, so they wait for every receiver that is not idle."""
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

    def take(self, now: float) -> list[Request]:
        """The requests of the next broadcast. Call it only once that is due."""
        urgent = list(self._waiting[Urgency.NOW])
        if urgent:
            self._give_up_on_absent(urgent[0], now)
        riders: list[Request] = []
        for request in self._waiting[Urgency.NEXT]:
            # A client that waits should not wait for its next file as well.
            is_behind_an_ask = request.receiver in self._counts[Urgency.NOW]
            (riders if is_behind_an_ask else urgent).append(request)
        riders += self._waiting[Urgency.LATER]
        # A starting player causes several broadcasts in a row. Were the riders spent on those,
        # the receivers would run out of them at different times, and fall out of step.
        if now < self._next_files_close_at():
            riders = []
        taken = _within_limits(urgent + _riders(urgent, riders))
        for receiver in {one.receiver for one in taken} - self._counts[Urgency.NOW].keys():
            self._habits.note_read_ahead(receiver)
        return self._taken(taken)

    def _give_up_on_absent(self, first: Request, now: float) -> None:
        """Stop expecting the receivers that were waited for in vain."""
        for receiver in self._without_urgent_request():
            until = self._ask_expected_until(receiver, first)
            if first.made_at < min(until, first.made_at + self._window) <= now:
                self._habits.expect_no_ask(receiver)

    def _ask_expected_until(self, receiver: Hashable, first: Request) -> float:
        has_later = receiver in self._counts[Urgency.LATER]
        return self._habits.ask_expected_until(receiver, first, has_later)

    def _taken(self, requests: list[Request]) -> list[Request]:
        for request in requests:
            self.remove(request)
        return requests


def _is_small(request: Request) -> bool:
    return request.urgency is Urgency.NOW and request.size <= limits.SMALL_FILE


def _oldest(requests: dict[Request, None]) -> Request | None:
    return min(requests, key=lambda request: request.made_at, default=None)


def _riders(urgent: list[Request], later: list[Request]) -> list[Request]:
    """Those of `later` that go along with `urgent`, because their receivers' loads have room."""
    loads = Counter[Hashable]()
    for request in urgent:
        loads[request.receiver] += request.size
    room = _ROOM * max(loads.values())
    riders = []
    for request in later:
        if loads[request.receiver] + request.size <= room:
            loads[request.receiver] += request.size
            riders.append(request)
    return riders


def _within_limits(requests: list[Request]) -> list[Request]:
    """As many of the first requests as one broadcast may carry."""
    size = 0
    for count, request in enumerate(requests[: limits.WINDOW_REQUESTS]):
        size += request.size
        if size > limits.WINDOW_BYTES:
            return requests[:count]
    return requests[: limits.WINDOW_REQUESTS]
