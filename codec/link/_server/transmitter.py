"""Putting packets on the link at its rate."""

import socket
from collections import Counter

from .._protocol.packets import PACKET_BYTES, Stream
from .._protocol.sender import Purpose, Sender
from .._service import log
from .records import Records

# With the headers of Ethernet, IP and UDP.
_WIRE_BYTES = PACKET_BYTES + 42
# Packets go out in bursts of this much time, which spares each receiver a wake-up for each.
_BURST_SECONDS = 0.004
_MOST_BURST_PACKETS = 128
# So much time that was lost to other processes is made up for. Idle time is not.
_CATCH_UP_SECONDS = 0.03


class Transmitter:
    """Sends the packets of `sender` in bursts.

    Attributes:
        free_at: when the next burst is due.
    """

    def __init__(
        self,
        sender: Sender,
        udp: socket.socket,
        stream: Stream,
        bits_per_second: float,
        records: Records,
    ) -> None:
        self._sender = sender
        self._udp = udp
        self._stream = stream
        self._records = records
        self.packet_seconds = 8 * _WIRE_BYTES / bits_per_second
        self.free_at = 0.0
        self._is_sending = False
        self._cannot_send = False

    def send_burst(self, now: float) -> bool:
        """Send the packets that are due, and return whether there were any."""
        burst = max(1, min(_MOST_BURST_PACKETS, int(_BURST_SECONDS / self.packet_seconds)))
        counts = Counter[Purpose]()
        for _ in range(burst):
            if (taken := self._sender.next_packet()) is None:
                break
            packet, purpose = taken
            counts[purpose] += 1
            try:
                self._udp.send(self._stream.pack(packet))
            except OSError as error:  # It counts as lost, and is mended or fetched like any other.
                if not self._cannot_send:
                    log.warning("a packet could not be sent: %s", error.strerror)
                self._cannot_send = True
        was_sending = self._is_sending
        self._is_sending = bool(counts)
        if not self._is_sending:
            return False
        for purpose, count in counts.items():
            self._records.count_packets(purpose, count * _WIRE_BYTES)
        catch_up = _CATCH_UP_SECONDS if was_sending else 0
        start = max(self.free_at, now - catch_up)
        self.free_at = start + counts.total() * self.packet_seconds
        return True
