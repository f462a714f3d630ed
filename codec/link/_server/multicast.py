"""Sending the broadcasts' packets: their size, their key, their rate, and who can hear them."""

import math
import secrets
from collections.abc import Iterable
from typing import NamedTuple

from .. import _timing as timing
from .._protocol.messages import Carrier, Fetch, FromServer, Heard, Key, Lack, Watch
from .._protocol.packets import (
    CHUNK_BYTES,
    IP_AND_UDP_BYTES,
    PACKET_KEY_BYTES,
    STREAM_BYTES,
    EncryptedStream,
    Packet,
    TaggedStream,
)
from .._protocol.rate_control import RateControl
from .._protocol.sender import TOO_LOSSY, Purpose, Sender
from .._service import log
from .dispatcher import EncodingJob
from .outlet import Outlet
from .records import Records
from .roster import Peer

_ETHERNET_BYTES = 14
# Packets go out in bursts of this much time, which spares each receiver a wake-up for each.
_BURST_SECONDS = 0.004
_MOST_BURST_PACKETS = 256
# The packets of one system call may be lost together, so they take only this much time.
_CALL_SECONDS = 0.0002
# So much time that was lost to other processes is made up for. Idle time is not.
_CATCH_UP_SECONDS = 0.03
_RETRY_SECONDS = 0.001
# So many receivers report how the packets arrive. More would only add traffic.
_WATCHED_RECEIVERS = 9
# A cut to this fraction of the rate shows that the loss before it was the server's fault.
_DEEP_CUT = 0.7
# RFC 9001, appendix B.1.1, allows one AES-GCM key 2^28 packets of up to 2,048 bytes. Half of that
# leaves time to notice.
_USES_OF_A_KEY = 2**27
_TOO_SMALL = "the link's packets are smaller than release 1.2 reads; update this receiver"
_ENCRYPTED = "the link's packets are encrypted, which needs release 1.4; update this receiver"


class _PacketBatch(NamedTuple):
    packets: list[Packet]
    datagrams: list[bytes]
    purpose: Purpose


class Multicast:
    """Sends one stream of packets. Another packet size or key needs a new stream.

    Args:
        key: the key file's, under which packets are tagged. With None they are encrypted instead.

    Attributes:
        packet_key: what tells a receiver the key of encrypted packets, or else None.
        free_at: when the next burst of packets is due.
    """

    def __init__(
        self,
        sender: Sender[Peer, EncodingJob],
        outlet: Outlet,
        key: bytes | None,
        ceiling: float,
        records: Records,
    ) -> None:
        self._sender = sender
        self._outlet = outlet
        self._records = records
        self.nonce = secrets.token_bytes(STREAM_BYTES)
        self._kind: type[EncryptedStream | TaggedStream] = TaggedStream
        self.packet_key = None
        if key is None:
            key = secrets.token_bytes(PACKET_KEY_BYTES)
            self._kind = EncryptedStream
            self.packet_key = Key(key.hex())
        self._first_broadcast = sender.broadcasts_started
        self.carrier = self._due_carrier()
        sender.chunk_bytes = self.carrier.chunk_bytes
        self._stream = self._kind(key, self.nonce, sender.chunk_bytes)
        self._wire_bytes = self._stream.packet_bytes + IP_AND_UDP_BYTES + _ETHERNET_BYTES
        self.rate_control = RateControl(ceiling, 8 * self._wire_bytes)
        self.shortest_packet_seconds = self.rate_control.packet_seconds
        self.free_at = 0.0
        self._packets_made = 0
        self._is_sending = False
        self._waiting: _PacketBatch | None = None  # What the socket had no room for.
        self._watched: set[Peer] = set()
        self._lost_at: dict[Peer, float] = {}  # When it last lost most, if it has had none since.
        self._suspended_until: dict[Peer, float] = {}
        if sender.chunk_bytes < CHUNK_BYTES and self.packet_key is None:
            log.info("packets fit an MTU of %d; receivers of release 1.2 use HTTP", outlet.mtu)

    def _due_carrier(self) -> Carrier:
        return Carrier(self._kind.chunk_bytes_for(self._outlet.mtu), self._outlet.source)

    @property
    def is_outdated(self) -> bool:
        broadcasts = self._sender.broadcasts_started - self._first_broadcast
        is_worn = max(broadcasts, self._packets_made) >= _USES_OF_A_KEY
        return self.carrier != self._due_carrier() or (is_worn and self.packet_key is not None)

    def is_readable_by(self, peer: Peer) -> bool:
        if self.packet_key is not None:
            return peer.version.decrypts
        return peer.version.follows_packets or self.carrier.chunk_bytes == CHUNK_BYTES

    def excuse_for(self, peer: Peer, now: float) -> str:
        """Why a receiver can get no broadcast just now, or "" if it can."""
        if self._outlet.problem:
            return f"the server {self._outlet.problem}"
        if now < self._suspended_until.get(peer, -math.inf):
            return TOO_LOSSY
        if self.is_readable_by(peer):
            return ""
        return _TOO_SMALL if self.packet_key is None else _ENCRYPTED

    def note_told(self, peer: Peer, message: FromServer, now: float) -> None:
        if isinstance(message, Fetch) and message.reason == TOO_LOSSY:
            if self._lost_at.get(peer, now) < now:  # Each file of one broadcast has its message.
                self._suspended_until[peer] = now + timing.BROADCASTS_SUSPENDED_SECONDS
            self._lost_at[peer] = now

    def watch_some(self, listening: Iterable[Peer]) -> None:
        """Have enough of the receivers that take broadcasts report on the packets."""
        for peer in listening:
            if len(self._watched) >= _WATCHED_RECEIVERS:
                return
            if peer.version.follows_packets and peer not in self._watched:
                self._watched.add(peer)
                self.rate_control.watch(peer)
                peer.tell(Watch())

    def leave(self, peer: Peer) -> None:
        self._watched.discard(peer)
        self._lost_at.pop(peer, None)
        self._suspended_until.pop(peer, None)
        self.rate_control.leave(peer)

    def note_report(self, peer: Peer, report: Heard | Lack) -> None:
        if isinstance(report, Lack) and not any(report.chunks):
            self._lost_at.pop(peer, None)
        before = self.rate_control.rate
        if isinstance(report, Heard):
            self.rate_control.note_heard(peer, report)
        elif (chunks := self._sender.chunks_if_unreported(peer, report.broadcast)) is not None:
            peer.note_first_pass(sum(chunks), sum(report.chunks))
            if not peer.version.follows_packets:
                self.rate_control.note_first_pass(
                    peer, report.broadcast, chunks, sum(report.chunks)
                )
        if self.rate_control.rate < _DEEP_CUT * before:
            self._sender.forgive()

    @property
    def is_waiting(self) -> bool:
        return self._waiting is not None

    def send_burst(self, now: float) -> bool:
        """Send the packets that are due, and return whether there were any."""
        packet_seconds = self.rate_control.packet_seconds
        most = max(1, min(_MOST_BURST_PACKETS, int(_BURST_SECONDS / packet_seconds)))
        count = 0
        while count < most and (batch := self._waiting or self._take(most - count)):
            count += self._send(batch, int(_CALL_SECONDS / packet_seconds), now)
            if self.is_waiting:
                break
        was_sending = self._is_sending
        self._is_sending = count > 0 or self.is_waiting
        if not self._is_sending:
            self.rate_control.note_idle(min(now, self.free_at))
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
        self._packets_made += len(packets)
        return _PacketBatch(packets, list(map(self._stream.pack, packets)), purpose)

    def _send(self, batch: _PacketBatch, at_a_time: int, now: float) -> int:
        """Send as much of a batch as there is room for, and return how many packets are done."""
        packets, datagrams, purpose = batch
        self._waiting = None
        if sent := self._outlet.send(datagrams, at_a_time):
            self._records.count_packets(purpose, sent * self._wire_bytes)
            self.rate_control.note_sent(packets[0], sent, now)
        if self._outlet.problem:  # The rest are lost, and are repaired or fetched like any others.
            return len(packets)
        if sent < len(packets):
            self._waiting = _PacketBatch(packets[sent:], datagrams[sent:], purpose)
            self.rate_control.note_refused()
        return sent
