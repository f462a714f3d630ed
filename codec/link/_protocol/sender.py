"""The server's side: gathering requests into windows, and seeing each broadcast through."""

import math
from collections import Counter, deque
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from .. import _limits as limits
from .messages import Fetch, FromServer, Lack, Sent, Start
from .packets import Packet
from .transfer import Transfer

_NUMBERS = 2**32


class Request(NamedTuple):
    receiver: Hashable
    name: str
    size: int
    made_at: float


class Sender:
    """Gathers requests into windows, and sees each broadcast through to its receivers.

    Its caller sends the messages in `outbox`, and the packets from `next_packet`.
    """

    def __init__(self, window: float) -> None:
        self.outbox: deque[tuple[Hashable, FromServer]] = deque()
        self._window = window
        self._next_number = 0
        self._listening: set[Hashable] = set()
        self._waiting: list[Request] = []
        self._open: dict[
            Hashable, set[str]
        ] = {}  # By receiver, its files that are not yet through.
        self._waiting_count = Counter[Hashable]()
        self._transfers: dict[int, Transfer] = {}
        self._served: dict[tuple[int, Hashable], list[Request]] = {}

    def listen(self, receiver: Hashable, is_listening: bool) -> None:
        """Note whether a receiver can take broadcasts."""
        self._open.setdefault(receiver, set())
        (self._listening.add if is_listening else self._listening.discard)(receiver)

    def leave(self, receiver: Hashable) -> None:
        self._listening.discard(receiver)
        self._open.pop(receiver, None)
        self._keep_waiting([request for request in self._waiting if request.receiver != receiver])
        for transfer in list(self._transfers.values()):
            self._release(transfer, receiver)

    def want(self, request: Request) -> None:
        names = self._open.setdefault(request.receiver, set())
        if request.name in names:
            return
        if request.receiver not in self._listening:
            self.refuse([request], "this receiver's cache is not of the server's manifest")
        elif request.size > limits.LARGEST_BROADCAST_FILE:
            self.refuse([request], "the file is too large for a window")
        elif len(names) >= limits.WANTS_OF_A_RECEIVER:
            self.refuse([request], "this receiver has too many requests open")
        else:
            names.add(request.name)
            self._waiting.append(request)
            self._waiting_count[request.receiver] += 1

    def refuse(self, requests: Sequence[Request], reason: str) -> None:
        for request in requests:
            if (names := self._open.get(request.receiver)) is not None:
                names.discard(request.name)
                self.outbox.append((request.receiver, Fetch(request.name, reason)))

    def start_over(self, reason: str) -> None:
        """Refuse all waiting requests, because the manifest has been replaced.

        Broadcasts that are on their way still decode under the old manifest.
        """
        self.refuse(self._waiting, reason)
        self._keep_waiting([])
        self._listening.clear()

    def _keep_waiting(self, requests: list[Request]) -> None:
        self._waiting = requests
        self._waiting_count = Counter(request.receiver for request in requests)

    def window_closes_at(self) -> float:
        # While the link is busy, waiting gathers more at no cost, but encoding takes time too.
        if not self._waiting or not all(one.is_mostly_sent for one in self._transfers.values()):
            return math.inf
        all_wait = self._waiting_count.keys() >= self._listening
        return self._waiting[0].made_at + (0 if all_wait else self._window)

    def take_window(self, now: float) -> list[Request]:
        """The requests to encode now, if any. Each must then go to `start` or to `refuse`."""
        if now < self.window_closes_at():
            return []
        count = 0
        size = 0
        for request in self._waiting[: limits.WINDOW_REQUESTS]:
            if (size := size + request.size) > limits.WINDOW_BYTES:
                break
            count += 1
        taken = self._waiting[:count]
        self._keep_waiting(self._waiting[count:])
        return taken

    def start(self, requests: Sequence[Request], broadcast: bytes) -> None:
        if not (requests := [request for request in requests if request.receiver in self._open]):
            return
        while self._transfers and (
            len(self._transfers) >= limits.LIVE_BROADCASTS
            or len(broadcast) + sum(t.size for t in self._transfers.values()) > limits.LIVE_BYTES
        ):
            oldest = next(iter(self._transfers.values()))
            for receiver in list(oldest.receivers):
                self.refuse(self._release(oldest, receiver), "this receiver fell behind")
        number = self._next_number
        self._next_number = (self._next_number + 1) % _NUMBERS
        for request in requests:
            self._served.setdefault((number, request.receiver), []).append(request)
            self.outbox.append((request.receiver, Start(number, len(broadcast), request.name)))
        self._transfers[number] = Transfer(number, broadcast, [r.receiver for r in requests])

    def report(self, receiver: Hashable, lack: Lack, now: float) -> list[Request]:
        """Take in a receiver's report, and return the requests that it shows to be delivered."""
        transfer = self._transfers.get(lack.broadcast)
        if transfer is None or receiver not in transfer.receivers:
            return []
        if not any(lack.chunks):
            delivered = self._release(transfer, receiver)
            self._open[receiver] -= {request.name for request in delivered}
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
        """The next packet and whether it is repair, or None. Older broadcasts come first."""
        for transfer in self._transfers.values():
            if transfer.has_unsent:
                is_repair = not transfer.is_first_pass
                return transfer.next_packet(), is_repair
        return None
