"""What a receiver counts."""

from .._metrics import Metrics
from .._protocol.messages import WAYS


class ReceiverMetrics(Metrics):
    """A receiver's counters. They outlast its sessions."""

    def __init__(self) -> None:
        super().__init__("codedcache_receiver")
        self._delivered = self.counter("delivered_bytes", "Bytes given to clients, by way.", "way")
        for way in WAYS:
            self._delivered.labels(way)
        self._due = self.counter("due_packets", "Packets of the broadcasts that were meant for it.")
        self._lost = self.counter("lost_packets", "Those of the due packets that never came.")
        self.read_ahead = self.counter("read_ahead_bytes", "Bytes that came before a client asked.")
        self.in_vain = self.counter(
            "read_ahead_in_vain_bytes", "Bytes that were read ahead, and let go with no client."
        )

    def count_delivered(self, way: str, size: int) -> None:
        self._delivered.labels(way).inc(size)

    def count_packets(self, due: int, lost: int) -> None:
        self._due.inc(due)
        self._lost.inc(lost)
