"""How broadcasts are carried: the size of their packets, and the reports that pace them."""

import math
import secrets
from collections.abc import Iterable

from .. import _timing as timing
from .._protocol.messages import Carrier, Fetch, FromServer, Heard, Key, Lack, Watch
from .._protocol.packets import (
    CHUNK_BYTES,
    SEALING_KEY_BYTES,
    STREAM_BYTES,
    SealedStream,
    TaggedStream,
)
from .._protocol.sender import Sender
from .._protocol.transfer import TOO_LOSSY
from .._service import log
from .outlet import Outlet
from .peer import Peer
from .records import Records
from .transmitter import Transmitter

# So many receivers report how the packets arrive. More would only add traffic.
_WATCHED_RECEIVERS = 9
# A cut to this fraction of the rate shows that the loss before it was the server's fault.
_DEEP_CUT = 0.7
# RFC 9001, appendix B.1.1, allows one AES-GCM key 2^28 packets of up to 2,048 bytes. Half of that
# leaves time to notice.
_USES_OF_A_KEY = 2**27
_TOO_SMALL = "the link's packets are smaller than release 1.2 reads; update this receiver"
_SEALED = "the link's packets are encrypted, which needs release 1.4; update this receiver"


class Multicast:
    """One stream of packets of one size. Another size or key needs a new stream, and new sessions.

    Args:
        key: the key file's, under which packets are tagged. With None they are sealed instead.

    Attributes:
        sealing_key: what tells a receiver the key of sealed packets, or else None.
    """

    def __init__(
        self, sender: Sender, outlet: Outlet, key: bytes | None, ceiling: float, records: Records
    ) -> None:
        self._sender = sender
        self._outlet = outlet
        self.nonce = secrets.token_bytes(STREAM_BYTES)
        self._kind: type[SealedStream | TaggedStream] = TaggedStream
        self.sealing_key = None
        if key is None:
            key = secrets.token_bytes(SEALING_KEY_BYTES)
            self._kind = SealedStream
            self.sealing_key = Key(key.hex())
        self._first_broadcast = sender.broadcasts_started
        self.carrier = self._due_carrier()
        sender.chunk_bytes = self.carrier.chunk_bytes
        stream = self._kind(key, self.nonce, sender.chunk_bytes)
        self.transmitter = Transmitter(sender, outlet, stream, ceiling, records)
        self.pace = self.transmitter.pace
        self._watched: set[Peer] = set()
        self._lost_at: dict[Peer, float] = {}  # When it last lost most, if it has had none since.
        self._benched_until: dict[Peer, float] = {}
        if sender.chunk_bytes < CHUNK_BYTES and self.sealing_key is None:
            log.info("packets fit an MTU of %d; receivers of release 1.2 use HTTP", outlet.mtu)

    def _due_carrier(self) -> Carrier:
        return Carrier(self._kind.chunk_bytes_for(self._outlet.mtu), self._outlet.source)

    @property
    def is_outdated(self) -> bool:
        broadcasts = self._sender.broadcasts_started - self._first_broadcast
        is_worn = max(broadcasts, self.transmitter.packets_made) >= _USES_OF_A_KEY
        return self.carrier != self._due_carrier() or (is_worn and self.sealing_key is not None)

    def is_readable_by(self, peer: Peer) -> bool:
        if self.sealing_key is not None:
            return peer.version.unseals
        return peer.version.follows_packets or self.carrier.chunk_bytes == CHUNK_BYTES

    def excuse_for(self, peer: Peer, now: float) -> str:
        """Why a receiver can get no broadcast just now, or "" if it can."""
        if self._outlet.problem:
            return f"the server {self._outlet.problem}"
        if now < self._benched_until.get(peer, -math.inf):
            return TOO_LOSSY
        if self.is_readable_by(peer):
            return ""
        return _TOO_SMALL if self.sealing_key is None else _SEALED

    def note_told(self, peer: Peer, message: FromServer, now: float) -> None:
        if isinstance(message, Fetch) and message.reason == TOO_LOSSY:
            if self._lost_at.get(peer, now) < now:  # Each file of one broadcast has its message.
                self._benched_until[peer] = now + timing.BROADCASTS_SUSPENDED_SECONDS
            self._lost_at[peer] = now

    def watch_some(self, listening: Iterable[Peer]) -> None:
        """Have enough of the receivers that take broadcasts report on the packets."""
        for peer in listening:
            if len(self._watched) >= _WATCHED_RECEIVERS:
                return
            if peer.version.follows_packets and peer not in self._watched:
                self._watched.add(peer)
                self.pace.watch(peer)
                peer.tell(Watch())

    def leave(self, peer: Peer) -> None:
        self._watched.discard(peer)
        self._lost_at.pop(peer, None)
        self._benched_until.pop(peer, None)
        self.pace.leave(peer)

    def note_report(self, peer: Peer, report: Heard | Lack) -> None:
        if isinstance(report, Lack) and not any(report.chunks):
            self._lost_at.pop(peer, None)
        before = self.pace.rate
        if isinstance(report, Heard):
            self.pace.note_heard(peer, report)
        elif (chunks := self._sender.chunks_if_unreported(peer, report.broadcast)) is not None:
            peer.note_first_pass(sum(chunks), sum(report.chunks))
            if not peer.version.follows_packets:
                self.pace.note_first_pass(peer, report.broadcast, chunks, sum(report.chunks))
        if self.pace.rate < _DEEP_CUT * before:
            self._sender.forgive()
