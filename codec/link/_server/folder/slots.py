"""Sorting what clients took into slots of equal time, for the learner."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from ... import _timing as timing


class Taking(NamedTuple):
    """A client of the user with this number took a file or part."""

    user: int
    name: str
    asked_at: float
    reported_at: float


class ObservedSlot(NamedTuple):
    """Requests that could have shared a broadcast, and the slots since those before them."""

    takings: list[Taking]
    elapsed: int


class Slots:
    """Gathers requests by when they were made. One that is reported late joins the oldest slot."""

    def __init__(self, seconds: float, now: float) -> None:
        self._seconds = seconds
        self._open: dict[int, list[Taking]] = {}
        self._last_given = int(now // seconds) - 1

    def _oldest_open(self, now: float) -> int:
        return int((now - self._seconds - timing.ANSWER_SECONDS) // self._seconds)

    def add(self, taking: Taking) -> None:
        oldest = max(self._oldest_open(taking.reported_at), self._last_given + 1)
        number = max(oldest, int(taking.asked_at // self._seconds))
        self._open.setdefault(number, []).append(taking)

    def closes_at(self) -> float:
        return (min(self._open, default=math.inf) + 2) * self._seconds + timing.ANSWER_SECONDS

    def take_closed(self, now: float) -> Iterator[ObservedSlot]:
        for number in sorted(number for number in self._open if number < self._oldest_open(now)):
            elapsed = number - self._last_given
            self._last_given = number
            for takings in _rounds(self._open.pop(number)):
                yield ObservedSlot(takings, elapsed)
                elapsed = 0


def _rounds(takings: list[Taking]) -> list[list[Taking]]:
    """Split a slot where users asked again once they had an answer. No broadcast served both."""
    rounds: list[list[Taking]] = []
    latest: dict[int, tuple[int, float]] = {}  # By user: its round, and when that was answered.
    for taking in takings:
        number, answered_at = latest.get(taking.user, (-1, -math.inf))
        if taking.asked_at >= answered_at:
            number += 1
            latest[taking.user] = number, taking.reported_at
        if number == len(rounds):
            rounds.append([])
        rounds[number].append(taking)
    return rounds
