"""The server's side: gathering requests into windows, and seeing each broadcast through."""

import math
from collections import deque
from collections.abc import Hashable, Sequence

from .. import _limits as limits
from .messages import Fetch, FromServer, Lack, Sent, Start
from .packets import Packet
from .requests import Request, Urgency
from .transfer import Transfer
from .windows import Windows

_NUMBERS = 2**32
# A broadcast of a few small files has at most so many bytes.
_SMALL_BROADCAST = 4 * limits.SMALL_FILE


class Sender:
    """Gathers requests into windows, and sees each broadcast through to its receivers.

    Its caller sends the messages in `outbox`, and the packets from `next_packet`.
    """

    def __init__(self, window: float) -> None:
        self.outbox: deque[tuple[Hashable, FromServer]] = deque()
        self._windows = Windows(window)
        self._next_number = 0
        # By receiver and name, the requests that are waiting or on their way.
        self._open: dict[Hashable, dict[str, Request]] = {}
        self._transfers: dict[int, Transfer] = {}
        self._served: dict[tuple[int, Hashable], list[Request]] = {}

    def listen(self, receiver: Hashable, is_listening: bool) -> None:
        """Note whether a receiver can take broadcasts."""
        self._open.setdefault(receiver, {})
        if is_listening:
            self._windows.listening.add(receiver)
            return
        self._windows.listening.discard(receiver)
        for request in list(self._open[receiver].values()):
            if request.urgency is not Urgency.NOW:
                self.forget(receiver, request.name)

    def leave(self, receiver: Hashable) -> None:
        for request in self._open.pop(receiver, {}).values():
            self._windows.remove(request)
        self._windows.leave(receiver)
        for transfer in list(self._transfers.values()):
            self._release(transfer, receiver)

    def want(self, request: Request) -> None:
        own = self._open.setdefault(request.receiver, {})
        if request.name in own:
            self.urge(request.receiver, request.name, request.urgency, request.made_at)
        elif request.receiver not in self._windows.listening:
            self.refuse([request], "this receiver's cache is not of the server's manifest")
        elif request.size > limits.LARGEST_BROADCAST_FILE:
            self.refuse([request], "the file is too large for a window")
        elif len(own) >= limits.WANTS_OF_A_RECEIVER:
            self.refuse([request], "this receiver has too many requests open")
        else:
            own[request.name] = request
            self._windows.add(request)

    def urge(self, receiver: Hashable, name: str, urgency: Urgency, now: float) -> None:
        """Raise the urgency of a request, if it is still open."""
        if (request := self._open.get(receiver, {}).get(name)) is not None:
            self._windows.urge(request, urgency, now)

    def forget(self, receiver: Hashable, name: str) -> None:
        """Refuse a request that its receiver has withdrawn, unless it is already on its way."""
        request = self._open.get(receiver, {}).get(name)
        if request is not None and self._windows.remove(request):
            self.refuse([request], "this receiver withdrew its request")

    def refuse(self, requests: Sequence[Request], reason: str) -> None:
        for request in requests:
            if (own := self._open.get(request.receiver)) is not None:
                own.pop(request.name, None)
                self.outbox.append((request.receiver, Fetch(request.name, reason)))

    def start_over(self, reason: str) -> None:
        """Refuse all waiting requests, because the manifest has been replaced.

        Broadcasts that are on their way still decode under the old manifest.
        """
        self.refuse(self._windows.take_all(), reason)
        self._windows.listening.clear()

    def window_closes_at(self) -> float:
        # While the link is busy, waiting gathers more at no cost, but encoding takes time too.
        if not all(transfer.is_mostly_sent for transfer in self._transfers.values()):
            return math.inf
        return self._windows.closes_at()

    def take_window(self, now: float) -> list[Request]:
        """The requests to encode now, if any. Each must then go to `start` or to `refuse`."""
        return [] if now < self.window_closes_at() else self._windows.take(now)

    def take_small(self) -> list[Request]:
        """Like `take_window`, for the small files, which are due even while the link is busy."""
        return self._windows.take_small()

    def start(self, requests: Sequence[Request], broadcast: bytes) -> None:
        if not (requests := [request for request in requests if request.receiver in self._open]):
            return
        while self._transfers and (
            len(self._transfers) >= limits.LIVE_BROADCASTS
            or len(broadcast) + sum(t.size for t in self._transfers.values()) > limits.LIVE_BYTES
        ):
            # One that only awaits a silent receiver's report goes before one still being sent.
            oldest = min(self._transfers.values(), key=lambda transfer: transfer.is_first_pass)
            for receiver in list(oldest.receivers):
                self.refuse(self._release(oldest, receiver), "this receiver fell behind")
        number = self._next_number
        self._next_number = (self._next_number + 1) % _NUMBERS
        for request in requests:
            self._served.setdefault((number, request.receiver), []).append(request)
            self.outbox.append((request.receiver, Start(number, len(broadcast), request.name)))
        receivers = [request.receiver for request in requests]
        self._transfers[number] = Transfer(number, broadcast, receivers)

    def report(self, receiver: Hashable, lack: Lack, now: float) -> list[Request]:
        """Take in a receiver's report, and return the requests that it shows to be delivered."""
        transfer = self._transfers.get(lack.broadcast)
        if transfer is None or receiver not in transfer.receivers:
            return []
        if not any(lack.chunks):
            delivered = self._release(transfer, receiver)
            for request in delivered:
                self._open[receiver].pop(request.name, None)
                self._windows.note_served(request, now)
            return delivered
        if reason := transfer.report(receiver, lack.chunks, now):
            self.refuse(self._release(transfer, receiver), reason)
        return []

    def _release(self, transfer: Transfer, receiver: Hashable) -> list[Request]:
        transfer.receivers.pop(receiver, None)
        if not transfer.receivers:
            del self._transfers[transfer.number]
        return self._served.pop((transfer.number, receiver), [])

    def advance(self, now: float) -> float:
        """Ask for reports, and give up on those that are overdue. Gives when to call it again."""
        for transfer in list(self._transfers.values()):
            to_ask, silent = transfer.advance(now)
            self.outbox.extend((receiver, Sent(transfer.number)) for receiver in to_ask)
            for receiver, reason in silent.items():
                self.refuse(self._release(transfer, receiver), reason)
        return min((transfer.deadline() for transfer in self._transfers.values()), default=math.inf)

    def next_packet(self) -> tuple[Packet, bool] | None:
        """The next packet and whether it is repair, or None.

        Small broadcasts come first, and then the older ones.
        """
        unsent = [transfer for transfer in self._transfers.values() if transfer.has_unsent]
        if not unsent:
            return None
        transfer = min(unsent, key=lambda transfer: transfer.size > _SMALL_BROADCAST)
        is_repair = not transfer.is_first_pass
        return transfer.next_packet(), is_repair
