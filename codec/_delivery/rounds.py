"""Several files for one user, on a ranked placement: round r serves each user's r-th request.

The symbols that a subset or clique XORs must be for different users, so each round has messages
of its own. Rounds with no XOR are merged, since they may lack the same symbols.
"""

import struct
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import accumulate
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from .._placement.protocol import Holding
from .._placement.ranked import RankedPlacement
from .._types import Bytes, Ints
from .protocol import (
    WRONG_LENGTH,
    Delivery,
    Demand,
    Outline,
    PlainParts,
    Schedule,
    require_consistent,
)
from .uncoded import Uncoded

_ENTRY = struct.Struct("<BQQ")

Planned = tuple[Delivery, Schedule]


def arranged(demand: Demand) -> Demand:
    """Reorder a demand's requests to suit the rounds, whatever each user's own order was.

    A user's coded files come first, so that no other file takes up a place in an early round.
    Among them, files of similar size meet in one round, which wastes the least on padding. So do
    the requests for one file, which can share messages.
    """
    placement = demand.placement
    if not (demand.has_several and isinstance(placement, RankedPlacement)):
        return demand
    requesters = Counter(demand.files.tolist())

    def precedence(file: int) -> tuple[bool, int, int, int, int]:
        is_coded = placement.cached[file] and not placement.whole[file]
        size = int(placement.catalog.sizes[file])
        return not is_coded, -size.bit_length(), -requesters[file], -size, file

    requests = []
    for user, own_files in demand.requests_by_user.items():
        for round_number, file in enumerate(sorted(own_files, key=precedence)):
            requests.append((round_number, user, file))
    requests.sort(key=itemgetter(0))
    _, users, files = zip(*requests, strict=True)
    return Demand(placement, users, np.array(files, np.int64))


def rounds_of(demand: Demand) -> list[Ints]:
    """The requests of each round."""
    rounds = list[list[int]]()
    seen = Counter[str]()
    for request, user in enumerate(demand.users):
        if seen[user] == len(rounds):
            rounds.append([])
        rounds[seen[user]].append(request)
        seen[user] += 1
    return [np.array(requests) for requests in rounds]


def _merged(rounds: Sequence[Ints], codes: Sequence[int]) -> list[Ints]:
    """The rounds, with the requests of all uncoded ones moved into the first of those."""
    merged = list(rounds)
    if plain := [number for number, code in enumerate(codes) if code == Uncoded.CODE]:
        for number in plain:
            merged[number] = rounds[number][:0]
        merged[plain[0]] = np.sort(np.concatenate([rounds[number] for number in plain]))
    return merged


class _Round(NamedTuple):
    requests: Ints
    code: int
    symbols: int
    packed: bytes
    schedule: Callable[[], Schedule]  # A receiver works out only the rounds that it needs.


class InRounds(Delivery):
    """A delivery in rounds. All use the delivery `only`, or if that is None, any of `kinds`."""

    SERVES = RankedPlacement
    SENDS_SCHEDULE = True

    def __init__(self, kinds: Sequence[Delivery], only: Delivery | None) -> None:
        self._only = only
        self._allowed = {kind.CODE: kind for kind in ([only] if only else kinds)}
        self.NAME, self.CODE = (only.NAME, only.CODE) if only else ("mixed", 5)

    def plan(self, demand: Demand, effort: float) -> Schedule:
        assert self._only is not None
        only = self._only
        rounds = rounds_of(demand)
        coded = [] if only.CODE == Uncoded.CODE else [demand.part(part) for part in rounds]
        planned = {number: (only, only.plan(part, effort)) for number, part in enumerate(coded)}
        return joined(demand, rounds, planned)

    def restore(self, demand: Demand, packed: Bytes, payload_symbols: int) -> Schedule:
        rounds = rounds_of(demand)
        table_size = len(rounds) * _ENTRY.size
        require_consistent(table_size <= len(packed), "its schedule lacks a round")
        codes, symbols, sizes = zip(*_ENTRY.iter_unpack(packed[:table_size].tobytes()), strict=True)
        bounds = list(accumulate(sizes, initial=table_size))
        require_consistent(bounds[-1] == len(packed), "its rounds do not fill its schedule")
        require_consistent(set(codes) <= set(self._allowed), "a round has another delivery")
        restored = []
        for number, requests in enumerate(_merged(rounds, codes)):
            delivery = self._allowed[codes[number]]
            own = packed[slice(*bounds[number : number + 2])]
            require_consistent(delivery.SENDS_SCHEDULE or not len(own), "a round has no schedule")
            require_consistent(len(requests) or not symbols[number], WRONG_LENGTH)
            restore = partial(delivery.restore_checked, demand.part(requests), own, symbols[number])
            restored.append(_Round(requests, codes[number], symbols[number], bytes(own), restore))
        return _Rounds(demand, restored)

    def plain_parts(self, demand: Demand) -> PlainParts:
        return self._only.plain_parts(demand) if self._only else super().plain_parts(demand)


def joined(demand: Demand, rounds: Sequence[Ints], planned: Mapping[int, Planned]) -> Schedule:
    """One schedule for all rounds. Those in `planned`, by number, XOR; the others are uncoded."""
    codes = [planned[n][0].CODE if n in planned else Uncoded.CODE for n in range(len(rounds))]

    def round_of(number: int, requests: Ints) -> _Round:
        if number in planned:
            _, schedule = planned[number]
        else:
            schedule = Uncoded().plan(demand.part(requests), effort=1)
        symbols = schedule.payload_symbols
        packed = schedule.packed()
        return _Round(requests, codes[number], symbols, packed, lambda: schedule)

    return _Rounds(demand, [round_of(*one) for one in enumerate(_merged(rounds, codes))])


class _Rounds(Schedule):
    """The schedules of several rounds, end to end. Each round's messages start at a whole byte."""

    def __init__(self, demand: Demand, rounds: Sequence[_Round]) -> None:
        self._rounds = rounds
        self._bits = demand.placement.symbol_bits
        self._bounds = [0]
        self._round_of = np.empty(len(demand.users), np.int64)
        for number, one in enumerate(rounds):
            self._bounds.append(self._bounds[-1] + -(-one.symbols * self._bits // 8))
            self._round_of[one.requests] = number
        self._schedules: dict[int, Schedule] = {}
        self._lock = threading.Lock()

    def _schedule(self, number: int) -> Schedule:
        with self._lock:
            if number not in self._schedules:
                self._schedules[number] = self._rounds[number].schedule()
            return self._schedules[number]

    def _payload_of(self, payload: Bytes, number: int) -> Bytes:
        return payload[self._bounds[number] : self._bounds[number + 1]]

    @property
    def payload_symbols(self) -> int:
        return 8 * self._bounds[-1] // self._bits

    def packed(self) -> bytes:
        table = [_ENTRY.pack(one.code, one.symbols, len(one.packed)) for one in self._rounds]
        return b"".join([*table, *(one.packed for one in self._rounds)])

    def _with_messages(self) -> list[int]:
        return [number for number, one in enumerate(self._rounds) if one.symbols]

    def encode(self, contents: Mapping[int, Bytes], payload: Bytes) -> None:
        for number in self._with_messages():
            self._schedule(number).encode(contents, self._payload_of(payload, number))

    def decode(self, request: int, holding: Holding, payload: Bytes, out: Bytes) -> None:
        number = int(self._round_of[request])
        in_round = int(self._rounds[number].requests.searchsorted(request))
        self._schedule(number).decode(in_round, holding, self._payload_of(payload, number), out)

    def outlines(self) -> Iterator[Outline]:
        for number in self._with_messages():
            start = 8 * self._bounds[number] // self._bits
            for outline in self._schedule(number).outlines():
                yield outline._replace(symbols=[start + symbol for symbol in outline.symbols])

    def advice(self, delivery: str) -> str | None:
        return self._schedule(0).advice(delivery)
