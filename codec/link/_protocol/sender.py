"""The server's side of the protocol: from requests to packets.

The `Sender` takes requests in and gives them out by window. Each encoded broadcast comes back to it
as a `Transfer`, and the transfers share the link by `Turns`.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum, auto
from operator import add
from typing import Generic, NamedTuple, TypeVar

from .. import _limits as limits
from .. import _timing as timing
from .messages import Fetch, FromServer, Lack, Offer, Sent, Start, Stop, Urgency
from .packets import CHUNK_BYTES, Packet
from .repair import Outgoing
from .windows import LinkLoad, R, Request, RequestQueue

# --------------------------------------------------------------------------------------------------
# One broadcast on its way: which chunks to send next, and when to give a receiver up.

# A receiver that gains nothing gets only a few chunks, after a pause that doubles each time.
_PROBE_CHUNKS = 8
_FIRST_PAUSE_SECONDS = 0.02
_MOST_STALLS = 6
# A receiver may lack half of a block, and its repair may double it. Small ones need some more.
_SPARE_CHUNKS = 64
# Before one that lacks more is given up, the others' reports may show that the send rate was at
# fault.
_APPEAL_SECONDS = 0.25

_MOSTLY = 0.5
_CHUNK_NUMBERS = 2**16

NO_UDP = "no UDP packet reaches this receiver"
TOO_LOSSY = "this receiver loses most packets"
_TOO_SLOW = "this receiver was too slow to report"


@dataclass
class _Progress:
    """How far one receiver has got with one broadcast."""

    lacking: int
    is_awaited: bool  # Whether it needs the broadcast for a request, and not only for its cache.
    sent_when_asked: list[int] = field(default_factory=list)
    asked_at: float | None = None  # None while it waits for chunks, and not the server for it.
    paused_until: float = 0.0
    pending: list[int] | None = None  # Its report, until the pause is over.
    stalls: int = 0
    reported: list[int] = field(default_factory=list)  # What it lacked, by its latest report.


class Transfer(Generic[R]):
    """One broadcast on its way. Receivers report in their own time, so none waits for another.

    `askers` need it for their requests. `listeners` only fill their caches from it, and get no
    repair of their own until the askers are done.

    Attributes:
        waiting: the askers at which a client is waiting for it, and not only reading ahead.
        bundled: the names of the requested files that it carries whole.
        follows: the numbers of the bundles whose files it takes to be in the caches already.
    """

    def __init__(
        self,
        number: int,
        outgoing: Outgoing,
        askers: Iterable[R],
        listeners: Iterable[R],
    ) -> None:
        self.number = number
        self._outgoing = outgoing
        self.size = outgoing.size
        self.chunks = outgoing.chunks
        self._forgiven = [0] * len(self.chunks)
        self._sent = [0] * len(self.chunks)
        self._goal = list(self.chunks)
        self.bundled = set[str]()
        self.follows = set[int]()
        self._sent_chunks = 0
        self._own_chunks = sum(self.chunks)
        self._block = 0  # None before this one has a chunk to send.
        self.receivers = {receiver: _Progress(sum(self.chunks), False) for receiver in listeners}
        self.receivers |= {receiver: _Progress(sum(self.chunks), True) for receiver in askers}
        self.waiting = set[R]()
        self._askers = sum(progress.is_awaited for progress in self.receivers.values())

    def remove(self, receiver: R) -> None:
        self.waiting.discard(receiver)
        if (progress := self.receivers.pop(receiver, None)) is not None and progress.is_awaited:
            self._askers -= 1

    @property
    def is_awaited(self) -> bool:
        return self._askers > 0

    @property
    def has_unsent(self) -> bool:
        while self._block < len(self.chunks) and self._sent[self._block] >= self._goal[self._block]:
            self._block += 1
        return self._block < len(self.chunks)

    @property
    def is_first_pass(self) -> bool:
        return self._sent[-1] < self.chunks[-1]

    @property
    def unsent_bytes(self) -> float:
        """An estimate of the bytes that have not been sent even once."""
        return self.size * max(0, 1 - self._sent_chunks / self._own_chunks)

    @property
    def is_mostly_sent(self) -> bool:
        return self._sent_chunks >= _MOSTLY * self._own_chunks

    def next_packets(self, most: int) -> list[Packet]:
        """Up to `most` packets of one block to send. Call it only while `has_unsent` is true."""
        block = self._block
        first = self._sent[block]
        stop = min(first + most, self._goal[block])
        self._sent[block] = stop
        self._sent_chunks += stop - first
        chunk_of = self._outgoing.chunk
        return [Packet(self.number, block, n, chunk_of(block, n)) for n in range(first, stop)]

    def forgive(self) -> None:
        """Count the chunks lost so far against no receiver, since the rate was too high."""
        self._forgiven = list(self._sent)
        for progress in self.receivers.values():
            if not progress.stalls:
                progress.paused_until = 0.0

    def report(self, receiver: R, lacking: list[int], now: float) -> str | None:
        """Take in a receiver's lack. Returns a reason to give the receiver up, or else None."""
        progress = self.receivers[receiver]
        if progress.asked_at is None or len(lacking) != len(self.chunks):
            return None
        stalled = sum(lacking) >= progress.lacking
        progress.stalls = progress.stalls + 1 if stalled else 0
        progress.lacking = min(progress.lacking, sum(lacking))
        progress.asked_at = None
        if progress.stalls > _MOST_STALLS:
            return NO_UDP
        if stalled:
            first = next(block for block, count in enumerate(lacking) if count)
            lacking = [0] * len(lacking)
            lacking[first] = min(_PROBE_CHUNKS, progress.lacking + progress.stalls - 1)
            progress.paused_until = now + _FIRST_PAUSE_SECONDS * (2 ** (progress.stalls - 1) - 1)
        # What went out after it was asked, for the sake of others, serves it too.
        progress.reported = lacking
        progress.pending = list(map(add, progress.sent_when_asked, lacking))
        if self._asks_too_much(progress):
            progress.paused_until = now + _APPEAL_SECONDS
        return None

    def _asks_too_much(self, progress: _Progress) -> bool:
        for block, own in enumerate(self.chunks):
            lacking = progress.reported[block]
            spare = _SPARE_CHUNKS + self._forgiven[block]
            wanted = progress.sent_when_asked[block] + lacking
            most = min(2 * own + spare, _CHUNK_NUMBERS)
            if lacking > own / 2 + spare or (lacking and wanted > most):
                return True
        return False

    def advance(self, now: float, may_ask: bool) -> tuple[list[R], dict[R, str]]:
        """The receivers to ask for a report now, and those to give up."""
        failed = {}
        for receiver, progress in self.receivers.items():
            if progress.pending is not None and self._repair_due_at(progress) <= now:
                if self._asks_too_much(progress):
                    failed[receiver] = TOO_LOSSY
                    continue
                self._goal = list(map(max, self._goal, progress.pending))
                self._block = 0
                progress.pending = None
            elif (
                progress.asked_at is not None
                and now >= progress.asked_at + timing.LACK_REPORT_SECONDS
            ):
                failed[receiver] = _TOO_SLOW
        if self.has_unsent or not may_ask:
            return [], failed
        to_ask = [r for r, p in self.receivers.items() if p.asked_at is None and p.pending is None]
        for receiver in to_ask:
            progress = self.receivers[receiver]
            progress.asked_at = now
            progress.sent_when_asked = list(self._sent)
        return to_ask, failed

    def _repair_due_at(self, progress: _Progress) -> float:
        return progress.paused_until if progress.is_awaited or not self.is_awaited else math.inf

    def deadline(self) -> float:
        """Return the time at which `advance` must be called even if no report comes."""
        soonest = math.inf
        for progress in self.receivers.values():
            if progress.pending is not None:
                soonest = min(soonest, self._repair_due_at(progress))
            elif progress.asked_at is not None:
                soonest = min(soonest, progress.asked_at + timing.LACK_REPORT_SECONDS)
        return soonest


# --------------------------------------------------------------------------------------------------
# Whose packets go next: broadcasts share the link as their clients' downloads would.
#
# Each awaited broadcast gets turns in proportion to the clients that wait for it. So a small one
# need not queue behind large ones. It hands some of its turns to an older one that would end first
# anyway. If it handed over none, equal broadcasts would all end late. If it handed over all, an
# adaptive player would think the link wider than it is, and then stall.
#
# A coded broadcast hands every turn to a bundle that it cannot be decoded without. Broadcasts that
# only fill caches get what is left, the oldest first.

_HANDED_OVER = 0.4


@dataclass
class _Standing:
    next_turn_at: float = 0.0
    turns_owed: float = 0.0


class Turns(Generic[R]):
    """A fair queue. Its clock ticks once for each packet that each waiting client has been due."""

    def __init__(self) -> None:
        self._clock = 0.0
        self._standings = defaultdict[Transfer[R], _Standing](_Standing)

    def leave(self, transfer: Transfer[R]) -> None:
        self._standings.pop(transfer, None)

    def take(self, oldest_first: Iterable[Transfer[R]], packets: int) -> Transfer[R] | None:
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


def _weight(transfer: Transfer[R]) -> int:
    """How many downloads a broadcast stands for: its waiting clients, and at least one."""
    return max(1, len(transfer.waiting))


def _time_left(transfer: Transfer[R]) -> float:
    """Return the fair queue's ticks until every chunk of a transfer has been sent once."""
    return transfer.unsent_bytes / _weight(transfer)


# --------------------------------------------------------------------------------------------------
# The server's side: gathering requests into windows, and seeing each broadcast through.

_NUMBERS = 2**32
# A time too short for a client to mind.
_MOMENT_SECONDS = 0.1
# So many awaited broadcasts may share the link. Further requests wait, and then go together.
_SHARING_BROADCASTS = 12
# More would let the fill run ahead of receivers that cannot keep up.
_FILLS_AT_ONCE = 2

# Whatever the server knows a bundle by.
B = TypeVar("B")

FELL_BEHIND = "this receiver fell behind"


class Purpose(IntEnum):
    """Why a packet is sent."""

    BROADCAST = auto()
    REPAIR = auto()
    FILL = auto()  # It is of a bundle that no request caused, or repairs one.


class Missed(NamedTuple, Generic[R, B]):
    """A receiver was given up before it had all of a bundle that it was offered."""

    receiver: R
    bundle: B
    reason: str


class Offers(NamedTuple, Generic[R, B]):
    """The receivers that are to fill their caches from a bundle.

    Attributes:
        bundle: any value by which the caller knows the bundle again.
        needing: those of `receivers` that need it to decode another broadcast.
    """

    bundle: B
    receivers: Collection[R]
    needing: Collection[R] = ()


class Sender(Generic[R, B]):
    """Gathers requests into windows, and sees each broadcast through to its receivers.

    Its caller sends the messages in `outbox`, and the packets from `next_packets`, and takes note
    of what is in `missed`. It keeps `bytes_per_second` at the link's send rate. `chunk_bytes` may
    change only while no receiver is there.
    """

    def __init__(self, window: float) -> None:
        self.outbox: deque[tuple[R, FromServer]] = deque()
        self.missed: deque[Missed[R, B]] = deque()
        self.chunk_bytes = CHUNK_BYTES
        self.bytes_per_second = math.inf
        self._queue = RequestQueue[R](window)
        self.broadcasts_started = 0
        # By receiver and name, the requests that are waiting or on their way.
        self._open: dict[R, dict[str, Request[R]]] = {}
        self._transfers: dict[int, Transfer[R]] = {}
        self._turns = Turns[R]()
        self._served: dict[tuple[int, R], list[Request[R]]] = {}
        self._offers: dict[int, Offers[R, B]] = {}
        self._fills = set[int]()  # The transfers that no request caused.

    @property
    def listening(self) -> Collection[R]:
        """The receivers that can take broadcasts."""
        return self._queue.listening

    def listen(self, receiver: R, is_listening: bool) -> None:
        """Note whether a receiver can take broadcasts."""
        self._open.setdefault(receiver, {})
        if is_listening:
            self._queue.listening.add(receiver)
            return
        self._queue.listening.discard(receiver)
        for request in list(self._open[receiver].values()):
            if request.urgency is not Urgency.NOW:
                self.forget(receiver, request.name)

    def leave(self, receiver: R) -> None:
        for request in self._open.pop(receiver, {}).values():
            self._queue.remove(request)
        self._queue.leave(receiver)
        for transfer in list(self._transfers.values()):
            self._release(transfer, receiver)

    def want(self, request: Request[R]) -> None:
        own = self._open.setdefault(request.receiver, {})
        if request.name in own:
            self.urge(request)
        elif request.receiver not in self._queue.listening:
            self.refuse([request], "this receiver's cache is not of the server's manifest")
        elif request.size > limits.LARGEST_BROADCAST_FILE:
            self.refuse([request], "the file is too large for a window")
        elif len(own) >= limits.WANTS_OF_A_RECEIVER:
            self.refuse([request], "this receiver has too many requests open")
        else:
            own[request.name] = request
            self._queue.add(request)

    def urge(self, again: Request[R]) -> None:
        """Bring an open request up to date, and raise its urgency to that of `again`."""
        if (request := self._open.get(again.receiver, {}).get(again.name)) is None:
            return
        request.is_coded = again.is_coded
        self._queue.urge(request, again.urgency, again.made_at)
        if request.urgency is Urgency.NOW:
            for number, transfer in self._transfers.items():
                if request in self._served.get((number, request.receiver), []):
                    transfer.waiting.add(request.receiver)

    def forget(self, receiver: R, name: str) -> None:
        """Refuse a request that its receiver has withdrawn, unless it is already on its way."""
        request = self._open.get(receiver, {}).get(name)
        if request is not None and self._queue.remove(request):
            self.refuse([request], "this receiver withdrew its request")

    def refuse(self, requests: Sequence[Request[R]], reason: str) -> None:
        for request in requests:
            if (own := self._open.get(request.receiver)) is not None:
                own.pop(request.name, None)
                self.outbox.append((request.receiver, Fetch(request.name, reason)))

    def start_over(self, receiver: R, reason: str) -> None:
        """Refuse a receiver's waiting requests, because it must fetch another manifest.

        Broadcasts that are on their way still decode under the old manifest.
        """
        self._queue.listening.discard(receiver)
        self.refuse_waiting(lambda request: request.receiver == receiver, reason)

    def refuse_waiting(self, is_refused: Callable[[Request[R]], bool], reason: str) -> None:
        """Refuse some of the requests that are not yet on their way."""
        for own in self._open.values():
            for request in list(own.values()):
                if is_refused(request) and self._queue.remove(request):
                    self.refuse([request], reason)

    def window_closes_at(self) -> float:
        return self._queue.closes_at(self._link_load())

    def take_window(self, now: float) -> list[list[Request[R]]]:
        """The requests of each broadcast to encode now. All must go to `start` or to `refuse`."""
        link_load = self._link_load()
        return [] if now < self._queue.closes_at(link_load) else self._queue.take(now, link_load)

    def _link_load(self) -> LinkLoad:
        sending = [one for one in self._transfers.values() if one.is_awaited and one.is_first_pass]
        moment_bytes = _MOMENT_SECONDS * self.bytes_per_second
        # Encoding takes time too, so the link counts as free a little before it is.
        is_busy = sum(one.unsent_bytes for one in sending) > moment_bytes
        is_busy = is_busy or not all(one.is_mostly_sent for one in sending)
        active = max(1, sum(map(bool, self._open.values()))) if is_busy else 1
        room = max(0, _SHARING_BROADCASTS - len(sending))
        if is_busy and sum(one.size for one in sending) > limits.LIVE_BYTES - limits.WINDOW_BYTES:
            room = 0
        return LinkLoad(is_busy, moment_bytes, self.bytes_per_second / active, room)

    def take_small(self) -> list[Request[R]]:
        """The requests for small files, which are due at once even while the link is busy."""
        return self._queue.take_small()

    @property
    def has_room_to_fill(self) -> bool:
        """Whether no request needs the link, and the bundles so far have mostly been taken in."""
        for transfer in self._transfers.values():
            if transfer.is_awaited or not transfer.is_mostly_sent:
                return False
        return len(self._fills) < _FILLS_AT_ONCE

    def start(
        self, requests: Sequence[Request[R]], broadcast: bytes, offers: Offers[R, B] | None = None
    ) -> None:
        """Send a broadcast that serves `requests`. For a bundle, `offers` says who keeps it."""
        requests = [request for request in requests if request.receiver in self._open]
        listeners = [one for one in offers.receivers if one in self._open] if offers else []
        if not (requests or listeners):
            return
        self._make_room(len(broadcast))
        number = self.broadcasts_started % _NUMBERS
        self.broadcasts_started += 1
        askers = [request.receiver for request in requests]
        if offers is not None:
            askers += [receiver for receiver in listeners if receiver in offers.needing]
            self._offers[number] = offers
        if not askers:
            self._fills.add(number)
        for receiver in listeners:
            self.outbox.append((receiver, Offer(number, len(broadcast))))
        for request in requests:
            self._served.setdefault((number, request.receiver), []).append(request)
            self.outbox.append((request.receiver, Start(number, len(broadcast), request.name)))
        outgoing = Outgoing(broadcast, self.chunk_bytes)
        transfer = Transfer(number, outgoing, askers, listeners)
        transfer.waiting = {one.receiver for one in requests if one.urgency is Urgency.NOW}
        names = {request.name for request in requests}
        if offers is None:
            transfer.follows = {n for n, one in self._transfers.items() if one.bundled & names}
        else:
            transfer.bundled = names
        self._transfers[number] = transfer

    def _make_room(self, size: int) -> None:
        while self._transfers and (
            len(self._transfers) >= limits.LIVE_BROADCASTS
            or size + sum(one.size for one in self._transfers.values()) > limits.LIVE_BYTES
        ):
            # The oldest goes, unless another has no asker or only awaits a silent one's report.
            dropped = min(
                self._transfers.values(), key=lambda one: (one.is_awaited, one.is_first_pass)
            )
            for receiver in list(dropped.receivers):
                self._give_up(dropped, receiver, FELL_BEHIND)

    def _give_up(self, transfer: Transfer[R], receiver: R, reason: str) -> None:
        offers = self._offers.get(transfer.number)
        if offers is not None and receiver in offers.receivers:
            self.outbox.append((receiver, Stop(transfer.number, reason)))
            self.missed.append(Missed(receiver, offers.bundle, reason))
        self.refuse(self._release(transfer, receiver), reason)

    def forgive(self) -> None:
        """Count the packets lost so far against no receiver, since the rate was too high."""
        for transfer in self._transfers.values():
            transfer.forgive()

    def chunks_if_unreported(self, receiver: R, number: int) -> list[int] | None:
        """The lengths of a broadcast's blocks, if the receiver has yet to report on it."""
        transfer = self._transfers.get(number)
        if transfer is None or receiver not in transfer.receivers:
            return None
        return None if transfer.receivers[receiver].reported else transfer.chunks

    def report(self, receiver: R, lack: Lack, now: float) -> list[Request[R]]:
        """Take in a receiver's report, and return the requests that it shows to be delivered."""
        transfer = self._transfers.get(lack.broadcast)
        if transfer is None or receiver not in transfer.receivers:
            return []
        if not any(lack.chunks):
            delivered = self._release(transfer, receiver)
            for request in delivered:
                self._open[receiver].pop(request.name, None)
                self._queue.note_served(request, now)
            return delivered
        if reason := transfer.report(receiver, lack.chunks, now):
            self._give_up(transfer, receiver, reason)
        return []

    def _release(self, transfer: Transfer[R], receiver: R) -> list[Request[R]]:
        transfer.remove(receiver)
        if not transfer.receivers:
            del self._transfers[transfer.number]
            self._offers.pop(transfer.number, None)
            self._fills.discard(transfer.number)
            self._turns.leave(transfer)
        return self._served.pop((transfer.number, receiver), [])

    def advance(self, now: float, may_ask: bool = True) -> float:
        """Ask for reports, and give up overdue receivers. Returns when to call this again.

        `may_ask` is false while packets that have been taken are still waiting to go out.
        """
        for transfer in list(self._transfers.values()):
            to_ask, failed = transfer.advance(now, may_ask)
            self.outbox.extend((receiver, Sent(transfer.number)) for receiver in to_ask)
            for receiver, reason in failed.items():
                self._give_up(transfer, receiver, reason)
        return min((transfer.deadline() for transfer in self._transfers.values()), default=math.inf)

    def next_packets(self, most: int) -> tuple[list[Packet], Purpose] | None:
        """Up to `most` packets of one block to send next, or None."""
        if (transfer := self._turns.take(self._transfers.values(), most)) is None:
            return None
        if transfer.number in self._fills:
            return transfer.next_packets(most), Purpose.FILL
        purpose = Purpose.BROADCAST if transfer.is_first_pass else Purpose.REPAIR
        return transfer.next_packets(most), purpose
