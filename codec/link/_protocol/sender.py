"""The server's side: gathering requests into windows, and seeing each broadcast through."""

import math
from collections import deque
from collections.abc import Callable, Collection, Hashable, Sequence
from enum import IntEnum, auto
from typing import NamedTuple

from .. import _limits as limits
from .messages import Fetch, FromServer, Lack, Offer, Sent, Start, Stop
from .packets import CHUNK_BYTES, Packet
from .repair import Outgoing
from .requests import Request, Urgency
from .transfer import Transfer
from .turns import Turns
from .windows import LinkLoad, RequestQueue

_NUMBERS = 2**32
# A time too short for a client to mind.
_MOMENT_SECONDS = 0.1
# So many awaited broadcasts may share the link. Further requests wait, and then go together.
_SHARING_BROADCASTS = 12
# More would let the fill run ahead of receivers that cannot keep up.
_FILLS_AT_ONCE = 2

FELL_BEHIND = "this receiver fell behind"


class Purpose(IntEnum):
    """Why a packet is sent."""

    BROADCAST = auto()
    REPAIR = auto()
    FILL = auto()  # It is of a bundle that no request caused, or mends one.


class Missed(NamedTuple):
    """A receiver was given up before it had all of a bundle that it was offered."""

    receiver: Hashable
    bundle: object
    reason: str


class Offers(NamedTuple):
    """The receivers that are to fill their caches from a bundle.

    Attributes:
        bundle: any value by which the caller knows the bundle again.
        needing: those of `receivers` that need it to decode another broadcast.
    """

    bundle: object
    receivers: Collection[Hashable]
    needing: Collection[Hashable] = ()


class Sender:
    """Gathers requests into windows, and sees each broadcast through to its receivers.

    Its caller sends the messages in `outbox`, and the packets from `next_packets`, and takes note
    of what is in `missed`. It keeps `bytes_per_second` at the link's pace. `chunk_bytes` may change
    only while no receiver is there.
    """

    def __init__(self, window: float) -> None:
        self.outbox: deque[tuple[Hashable, FromServer]] = deque()
        self.missed: deque[Missed] = deque()
        self.chunk_bytes = CHUNK_BYTES
        self.bytes_per_second = math.inf
        self._queue = RequestQueue(window)
        self.broadcasts_started = 0
        # By receiver and name, the requests that are waiting or on their way.
        self._open: dict[Hashable, dict[str, Request]] = {}
        self._transfers: dict[int, Transfer] = {}
        self._turns = Turns()
        self._served: dict[tuple[int, Hashable], list[Request]] = {}
        self._offers: dict[int, Offers] = {}
        self._fills = set[int]()  # The transfers that no request caused.

    @property
    def listening(self) -> Collection[Hashable]:
        """The receivers that can take broadcasts."""
        return self._queue.listening

    def listen(self, receiver: Hashable, is_listening: bool) -> None:
        """Note whether a receiver can take broadcasts."""
        self._open.setdefault(receiver, {})
        if is_listening:
            self._queue.listening.add(receiver)
            return
        self._queue.listening.discard(receiver)
        for request in list(self._open[receiver].values()):
            if request.urgency is not Urgency.NOW:
                self.forget(receiver, request.name)

    def leave(self, receiver: Hashable) -> None:
        for request in self._open.pop(receiver, {}).values():
            self._queue.remove(request)
        self._queue.leave(receiver)
        for transfer in list(self._transfers.values()):
            self._release(transfer, receiver)

    def want(self, request: Request) -> None:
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

    def urge(self, again: Request) -> None:
        """Bring an open request up to date, and raise its urgency to that of `again`."""
        if (request := self._open.get(again.receiver, {}).get(again.name)) is None:
            return
        request.is_coded = again.is_coded
        self._queue.urge(request, again.urgency, again.made_at)
        if request.urgency is Urgency.NOW:
            for number, transfer in self._transfers.items():
                if request in self._served.get((number, request.receiver), []):
                    transfer.waiting.add(request.receiver)

    def forget(self, receiver: Hashable, name: str) -> None:
        """Refuse a request that its receiver has withdrawn, unless it is already on its way."""
        request = self._open.get(receiver, {}).get(name)
        if request is not None and self._queue.remove(request):
            self.refuse([request], "this receiver withdrew its request")

    def refuse(self, requests: Sequence[Request], reason: str) -> None:
        for request in requests:
            if (own := self._open.get(request.receiver)) is not None:
                own.pop(request.name, None)
                self.outbox.append((request.receiver, Fetch(request.name, reason)))

    def start_over(self, receiver: Hashable, reason: str) -> None:
        """Refuse a receiver's waiting requests, because it must fetch another manifest.

        Broadcasts that are on their way still decode under the old manifest.
        """
        self._queue.listening.discard(receiver)
        self.refuse_waiting(lambda request: request.receiver == receiver, reason)

    def refuse_waiting(self, is_refused: Callable[[Request], bool], reason: str) -> None:
        """Refuse some of the requests that are not yet on their way."""
        for own in self._open.values():
            for request in list(own.values()):
                if is_refused(request) and self._queue.remove(request):
                    self.refuse([request], reason)

    def window_closes_at(self) -> float:
        return self._queue.closes_at(self._link_load())

    def take_window(self, now: float) -> list[list[Request]]:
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

    def take_small(self) -> list[Request]:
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
        self, requests: Sequence[Request], broadcast: bytes, offers: Offers | None = None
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

    def _give_up(self, transfer: Transfer, receiver: Hashable, reason: str) -> None:
        offers = self._offers.get(transfer.number)
        if offers is not None and receiver in offers.receivers:
            self.outbox.append((receiver, Stop(transfer.number, reason)))
            self.missed.append(Missed(receiver, offers.bundle, reason))
        self.refuse(self._release(transfer, receiver), reason)

    def forgive(self) -> None:
        """Give up no receiver for the packets that it has lost so far, since they went too fast."""
        for transfer in self._transfers.values():
            transfer.forgive()

    def chunks_if_unreported(self, receiver: Hashable, number: int) -> list[int] | None:
        """The lengths of a broadcast's blocks, if the receiver has yet to report on it."""
        transfer = self._transfers.get(number)
        if transfer is None or receiver not in transfer.receivers:
            return None
        return None if transfer.receivers[receiver].reported else transfer.chunks

    def report(self, receiver: Hashable, lack: Lack, now: float) -> list[Request]:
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

    def _release(self, transfer: Transfer, receiver: Hashable) -> list[Request]:
        transfer.remove(receiver)
        if not transfer.receivers:
            del self._transfers[transfer.number]
            self._offers.pop(transfer.number, None)
            self._fills.discard(transfer.number)
            self._turns.leave(transfer)
        return self._served.pop((transfer.number, receiver), [])

    def advance(self, now: float, may_ask: bool = True) -> float:
        """Ask for reports, and give up on those that are overdue. Gives when to call it again.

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
