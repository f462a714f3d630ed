"""What each user has taken lately: how soon it repeats a file, and whether it goes in order."""

from typing import Any, NamedTuple

import numpy as np

from .._kernels.jit import inlined, lean_kernel
from .._types import Floats, Ints
from ..limits import MAX_USERS
from .titles import NO_FILE, SmallInts, Titles

# The table has a fixed size, and a new entry replaces the one that has its hash.
_TABLE_BITS = 20
_SPREAD = 0x2545F4914F6CDD1D
# An entry is for a user and a file, or for a user and a series.
_KEY, _BYTES, _SLOT = range(3)
_SLOT_BEFORE = _BYTES
_NEVER = -1


class _Series(NamedTuple):
    series: Ints
    previous: SmallInts
    steps: SmallInts
    jumps: SmallInts


class Habits:
    """Remembers when each user last asked for each file, for about a million such pairs."""

    def __init__(self) -> None:
        self._table = np.zeros((1 << _TABLE_BITS, 3), np.int64)
        self._requested_bytes = np.zeros(MAX_USERS, np.int64)  # By user.
        self._slots = 0

    def note_slot(self, files: Ints, users: Ints, sizes: Ints, titles: Titles) -> Floats:
        """Note a slot's distinct requests, and count their steps and jumps in `titles`.

        Returns each request's *reuse distance*: the bytes that its user has requested since it last
        asked for that file, the file included. It is infinite if the user never did.
        """
        self._slots += 1
        distances = np.full(len(files), np.inf)
        series = _Series(titles.series, titles.previous, titles.steps, titles.jumps)
        earlier_slots = np.empty(len(files), np.int64)
        _note_slot(
            self._table, self._requested_bytes, self._slots, files, users, sizes, series,
            earlier_slots, distances,
        )  # fmt: skip
        return distances


@inlined
def _key(user: int, thing: int) -> Any:
    return (thing * MAX_USERS + user + 1) * _SPREAD


@inlined
def _row(key: int) -> Any:
    return key >> (64 - _TABLE_BITS) & ((1 << _TABLE_BITS) - 1)


@inlined
def _last_slot(table: Ints, key: int) -> Any:
    return table[_row(key), _SLOT] if table[_row(key), _KEY] == key else _NEVER


@inlined
def _enter(table: Ints, key: int, value: int, slot: int) -> None:
    table[_row(key), _KEY] = key
    table[_row(key), _BYTES] = value
    table[_row(key), _SLOT] = slot


@lean_kernel
def _note_slot(
    table: Ints,
    requested_bytes: Ints,
    slot: int,
    files: Ints,
    users: Ints,
    sizes: Ints,
    order: _Series,
    earlier_slots: Ints,
    distances: Floats,
) -> None:
    for request in range(len(files)):
        user = users[request]
        key = _key(user, files[request])
        earlier_slots[request] = _last_slot(table, key)
        if earlier_slots[request] != _NEVER:
            distances[request] = requested_bytes[user] - table[_row(key), _BYTES]
        _enter(table, key, requested_bytes[user], slot)
        requested_bytes[user] += sizes[request]

    for request in range(len(files)):
        file = files[request]
        user = users[request]
        series_key = _key(user, ~order.series[file])
        # A viewer may begin anywhere, so a user's first slot in a series says nothing.
        if order.previous[file] != NO_FILE and _last_slot(table, series_key) != _NEVER:
            # Another viewer at the same user may have come between.
            since = max(earlier_slots[request], table[_row(series_key), _SLOT_BEFORE], 0)
            if _last_slot(table, _key(user, order.previous[file])) >= since:
                order.steps[file] += 1
            else:
                order.jumps[file] += 1

    for request in range(len(files)):
        series_key = _key(users[request], ~order.series[files[request]])
        if _last_slot(table, series_key) != slot:
            _enter(table, series_key, _last_slot(table, series_key), slot)
