"""A receiver's side: collecting the broadcasts that are meant for it."""

from collections import deque

from codec import FormatError

from .messages import Lack, Start
from .packets import LARGEST_BROADCAST, Packet, Stream
from .repair import Incoming

# Packets may overtake the message that announces them.
_EARLY_PACKETS = 2048


class Listener:
    """Collects packets into the broadcasts that carry the wanted files.

    Its caller sends the messages in `outbox`, and decodes the broadcasts in `arrived`.
    """

    def __init__(self, stream: Stream) -> None:
        self.outbox: deque[Lack] = deque()
        self.arrived: deque[tuple[bytes, list[str]]] = deque()  # With the names that each has.
        self.has_heard = False
        self._stream = stream
        self._wanted = set[str]()
        self._incoming: dict[int, Incoming] = {}
        self._broadcast_of: dict[str, int] = {}
        self._early: deque[Packet] = deque(maxlen=_EARLY_PACKETS)
        # It may be complete before each of its files has been announced.
        self._latest: tuple[int, bytes] | None = None
        self._reported = -1  # The latest broadcast of which it has said that it is complete.

    def want(self, name: str) -> None:
        self._wanted.add(name)

    def forget(self, name: str) -> None:
        self._wanted.discard(name)
        number = self._broadcast_of.pop(name, None)
        if number is not None and number not in self._broadcast_of.values():
            del self._incoming[number]
        if not self._wanted:
            self._early.clear()
            self._latest = None

    def start(self, start: Start) -> None:
        number, size, name = start
        if not 0 < size <= LARGEST_BROADCAST:
            raise FormatError(f"the server announces a broadcast of {size:,} bytes")
        if self._latest is not None and self._latest[0] == number and name in self._wanted:
            self.arrived.append((self._latest[1], [name]))
            self.forget(name)
        elif name in self._wanted and name not in self._broadcast_of:
            self._broadcast_of[name] = number
            if number not in self._incoming:
                self._incoming[number] = Incoming(size)
                for packet in [packet for packet in self._early if packet.broadcast == number]:
                    self._add(packet)

    def sent(self, number: int) -> None:
        """Report what is lacking of a broadcast.

        One that is no longer needed is reported as complete, so that the server lets it go.
        """
        incoming = self._incoming.get(number)
        if incoming is not None or number != self._reported:
            self.outbox.append(Lack(number, incoming.lacking() if incoming else []))

    def receive(self, datagram: bytes) -> None:
        if self.has_heard and not self._wanted:
            return  # Others' broadcasts are not worth checking.
        if (packet := self._stream.parse(datagram)) is None:
            return
        self.has_heard = True
        if packet.broadcast in self._incoming:
            self._add(packet)
        elif len(self._broadcast_of) < len(self._wanted):
            self._early.append(packet)

    def _add(self, packet: Packet) -> None:
        number = packet.broadcast
        if number in self._incoming and (data := self._incoming[number].add(packet)) is not None:
            names = [name for name, its in self._broadcast_of.items() if its == number]
            self._latest = (number, data)
            self._reported = number
            self.arrived.append((data, names))
            self.outbox.append(Lack(number, []))
            for name in names:
                self.forget(name)
