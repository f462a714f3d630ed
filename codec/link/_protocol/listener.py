"""A receiver's side: collecting the broadcasts that are meant for it."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from codec import FormatError

from .messages import Heard, Lack, Offer, Start
from .packets import LARGEST_BROADCAST, Stream
from .repair import Incoming

# Packets may overtake the message that announces them, by a second if TCP must send it again.
_EARLY_PACKETS = 8192
# `Heard` is sent after so many packets and seconds, or after fewer packets and more seconds.
# The first reports come sooner, since the server has yet to find its send rate.
_FIRST_REPORT_PACKETS = 32
_REPORT_PACKETS = 128
_REPORT_SECONDS = 0.05
_LONGEST_REPORT_SECONDS = 0.5


class Arrived(NamedTuple):
    """A complete broadcast, with the wanted files that it has and whether it was offered.

    Attributes:
        report: for a bundle that only fills the cache, the message to send once it has been kept.
            The server sends no faster than those come.
    """

    data: bytes
    names: list[str]
    number: int
    was_offered: bool = False
    report: Lack | None = None


class Listener:
    """Collects packets into the broadcasts that carry the wanted files, or that were offered.

    Its caller sends the messages in `outbox`, and takes the broadcasts from `arrived`.

    Args:
        count_packets: is told how many packets of each broadcast were due, and how many lost.

    Attributes:
        takes_offers: whether an offer may come at any time, even while no file is wanted.
    """

    def __init__(
        self, stream: Stream, count_packets: Callable[[int, int], None] = lambda due, lost: None
    ) -> None:
        self._count_packets = count_packets
        self.outbox: deque[Lack | Heard] = deque()
        self.arrived: deque[Arrived] = deque()
        self.has_heard = False
        self.takes_offers = False
        self.stream = stream
        self._wanted = set[str]()
        self._offered = set[int]()
        self._incoming: dict[int, Incoming] = {}
        self._broadcast_of: dict[str, int] = {}
        # Datagrams, perhaps unchecked, with their broadcasts' numbers. Most are for others.
        self._early: deque[tuple[int, bytes]] = deque(maxlen=_EARLY_PACKETS)
        # It may be complete before each of its files has been announced.
        self._latest: tuple[int, bytes] | None = None
        self._reported = -1  # The latest broadcast of which it has said that it is complete.
        self._is_watched = False
        self._packets = 0
        self._unreported = 0
        self._reported_at = -math.inf
        self._last_place = 0, 0, 0
        self._arrived_at = 0.0

    def want(self, name: str) -> None:
        self._wanted.add(name)

    def forget(self, name: str) -> None:
        self._wanted.discard(name)
        if (number := self._broadcast_of.pop(name, None)) is not None:
            self._drop_if_unneeded(number)
        if not self._wanted:
            self._latest = None
            if not self.takes_offers:
                self._early.clear()

    def _drop_if_unneeded(self, number: int) -> None:
        if number not in self._offered and number not in self._broadcast_of.values():
            incoming = self._incoming.pop(number, None)
            if incoming is not None and incoming.is_sent:
                self._count_packets(*incoming.due_and_lost())

    def start(self, start: Start) -> None:
        number, size, name = start
        _require_size(size)
        if self._latest is not None and self._latest[0] == number and name in self._wanted:
            self.arrived.append(Arrived(self._latest[1], [name], number))
            # Until it hears this, the server would take a new request for the file for the old one.
            self.outbox.append(Lack(number, []))
            self.forget(name)
        elif name in self._wanted and name not in self._broadcast_of:
            self._broadcast_of[name] = number
            self._collect(number, size)

    def offer(self, offer: Offer) -> None:
        """Collect an offered bundle. Its offer comes before any `Start` for it."""
        _require_size(offer.size)
        self._offered.add(offer.broadcast)
        self._collect(*offer)

    def stop(self, number: int) -> None:
        """Give up an offered bundle."""
        self._offered.discard(number)
        self._drop_if_unneeded(number)

    def _collect(self, number: int, size: int) -> None:
        if number not in self._incoming:
            self._incoming[number] = Incoming(size, self.stream.chunk_bytes)
            for datagram in [datagram for its, datagram in self._early if its == number]:
                place = self.stream.place_in(datagram)
                checked = self.stream.data_in(datagram)
                if number in self._incoming and place is not None and checked is not None:
                    self._add(*place, checked)

    def watch(self) -> None:
        self._is_watched = True
        self._packets = 0
        self._unreported = 0

    def report_heard(self, arrived_at: float, at_once: bool = False) -> None:
        """Send a `Heard` report with the count of packets, if the server wants one by now.

        `arrived_at` is when the latest did.
        """
        self._arrived_at = arrived_at
        many = min(_REPORT_PACKETS, _FIRST_REPORT_PACKETS + self._packets // 4)
        is_many = self._unreported >= many
        pause = _REPORT_SECONDS if is_many else _LONGEST_REPORT_SECONDS
        is_due = at_once or arrived_at >= self._reported_at + pause
        if not (self._is_watched and self._unreported and is_due):
            return
        self._packets += self._unreported
        self._unreported = 0
        self._reported_at = arrived_at
        self.outbox.append(Heard(self._packets, *self._last_place, int(1000 * arrived_at)))

    def sent(self, number: int) -> None:
        """Report what is lacking of a broadcast.

        One that is no longer needed is reported as complete, so that the server lets it go.
        """
        incoming = self._incoming.get(number)
        if incoming is not None:
            incoming.is_sent = True
            self.report_heard(self._arrived_at, at_once=True)  # The server may be to blame.
        if incoming is not None or number != self._reported:
            self.outbox.append(Lack(number, incoming.lacking() if incoming else []))

    def receive(self, datagram: bytes) -> None:
        if (place := self.stream.place_in(datagram)) is None:
            return
        number, block, chunk = place
        is_collected = number in self._incoming
        # Checking a tag takes time, so a packet for others is checked only if it is to be counted.
        if is_collected or self._is_watched or not self.has_heard:
            if (checked := self.stream.data_in(datagram)) is None:
                return
            self.has_heard = True
            self._unreported += 1
            self._last_place = place
            if is_collected:
                self._add(number, block, chunk, checked)
                return
        if self.takes_offers or len(self._broadcast_of) < len(self._wanted):
            self._early.append((number, datagram))

    def _add(self, number: int, block: int, chunk: int, checked: bytes) -> None:
        if (data := self._incoming[number].add(block, chunk, checked)) is not None:
            names = [name for name, its in self._broadcast_of.items() if its == number]
            self._latest = (number, data) if self._wanted else None
            self._reported = number
            if names:
                self.arrived.append(Arrived(data, names, number, number in self._offered))
                self.outbox.append(Lack(number, []))
            else:
                self.arrived.append(Arrived(data, names, number, True, Lack(number, [])))
            for name in names:
                self.forget(name)
            self.stop(number)


def _require_size(size: int) -> None:
    if not 0 < size <= LARGEST_BROADCAST:
        raise FormatError(f"the server announces a broadcast of {size:,} bytes")
