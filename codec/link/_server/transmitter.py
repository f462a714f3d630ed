"""Putting packets on the link at its pace."""

from typing import NamedTuple

from .._protocol.pace import Pace
from .._protocol.packets import IP_AND_UDP_BYTES, Packet, Stream
from .._protocol.sender import Purpose, Sender
from .outlet import Outlet
from .records import Records

_ETHERNET_BYTES = 14
# Packets go out in bursts of this much time, which spares each receiver a wake-up for each.
_BURST_SECONDS = 0.004
_MOST_BURST_PACKETS = 256
# The packets of one system call may be lost together, so they take only this much time.
_CALL_SECONDS = 0.0002
# So much time that was lost to other processes is made up for. Idle time is not.
_CATCH_UP_SECONDS = 0.03
_RETRY_SECONDS = 0.001


class _PacketBatch(NamedTuple):
    packets: list[Packet]
    datagrams: list[bytes]
    purpose: Purpose


class Transmitter:
    """Sends the packets of `sender` in bursts.

    Attributes:
        free_at: when the next burst is due.
    """

    def __init__(
        self, sender: Sender, outlet: Outlet, stream: Stream, ceiling: float, records: Records
    ) -> None:
        self._sender = sender
        self._outlet = outlet
        self._stream = stream
        self._records = records
        self._wire_bytes = stream.packet_bytes + IP_AND_UDP_BYTES + _ETHERNET_BYTES
        self.pace = Pace(ceiling, 8 * self._wire_bytes)
        self.shortest_packet_seconds = self.pace.packet_seconds
        self.free_at = 0.0
        self.packets_made = 0
        self._is_sending = False
        self._waiting: _PacketBatch | None = None  # What the socket had no room for.

    @property
    def is_waiting(self) -> bool:
        return self._waiting is not None

    def send_burst(self, now: float) -> bool:
        """Send the packets that are due, and return whether there were any."""
        packet_seconds = self.pace.packet_seconds
        most = max(1, min(_MOST_BURST_PACKETS, int(_BURST_SECONDS / packet_seconds)))
        count = 0
        while count < most and (batch := self._waiting or self._take(most - count)):
            count += self._send(batch, int(_CALL_SECONDS / packet_seconds), now)
            if self.is_waiting:
                break
        was_sending = self._is_sending
        self._is_sending = count > 0 or self.is_waiting
        if not self._is_sending:
            self.pace.note_idle(min(now, self.free_at))
            return False
        catch_up = _CATCH_UP_SECONDS if was_sending else 0
        self.free_at = max(self.free_at, now - catch_up) + count * packet_seconds
        if self.is_waiting:
            self.free_at = max(self.free_at, now + max(_RETRY_SECONDS, packet_seconds))
        return True

    def _take(self, most: int) -> _PacketBatch | None:
        if (taken := self._sender.next_packets(most)) is None:
            return None
        packets, purpose = taken
        self.packets_made += len(packets)
        return _PacketBatch(packets, list(map(self._stream.pack, packets)), purpose)

    def _send(self, batch: _PacketBatch, at_a_time: int, now: float) -> int:
        """Send as much of a batch as there is room for, and return how many packets are done."""
        packets, datagrams, purpose = batch
        self._waiting = None
        if sent := self._outlet.send(datagrams, at_a_time):
            self._records.count_packets(purpose, sent * self._wire_bytes)
            self.pace.note_sent(packets[0], sent, now)
        if self._outlet.problem:  # The rest are lost, and are mended or fetched like any others.
            return len(packets)
        if sent < len(packets):
            self._waiting = _PacketBatch(packets[sent:], datagrams[sent:], purpose)
            self.pace.note_refused()
        return sent
