"""When each recent packet went out, so that a receiver's report can name one."""

from bisect import bisect_right
from typing import NamedTuple

from .packets import Packet

_BLOCKS_KEPT = 512


class Mark(NamedTuple):
    """A packet's place among all that were sent.

    Attributes:
        packets: how many were sent, up to and including it.
        sending_seconds: the time until then, without that in which there was nothing to send.
    """

    packets: int
    sending_seconds: float
    sent_at: float


class _Burst(NamedTuple):
    """Chunks of one block that went out together. `mark` is that of the first."""

    chunk: int
    length: int
    mark: Mark


class SentLog:
    """No chunk is sent twice, so its broadcast, block and number name one packet.

    Attributes:
        end: the mark of the latest packet.
    """

    def __init__(self) -> None:
        self.end = Mark(0, 0.0, 0.0)
        self._runs: dict[tuple[int, int], list[_Burst]] = {}
        self._sending_seconds = 0.0
        self._counted_until: float | None = None  # None while there is nothing to send.

    def add(self, first: Packet, count: int, now: float) -> Mark:
        """Note that `count` chunks of one block went out, and return the last one's mark."""
        self.pause(now)
        self._counted_until = now
        mark = Mark(self.end.packets + 1, self._sending_seconds, now)
        runs = self._runs.setdefault((first.broadcast, first.block), [])
        runs.append(_Burst(first.chunk, count, mark))
        if len(self._runs) > _BLOCKS_KEPT:
            del self._runs[next(iter(self._runs))]
        self.end = mark._replace(packets=self.end.packets + count)
        return self.end

    def pause(self, at: float) -> None:
        """Stop the clock of `sending_seconds` until the next packet."""
        if self._counted_until is not None:
            self._sending_seconds += max(0.0, at - self._counted_until)
        self._counted_until = None

    def find(self, broadcast: int, block: int, chunk: int) -> Mark | None:
        runs = self._runs.get((broadcast, block), [])
        if not (after := bisect_right(runs, chunk, key=lambda run: run.chunk)):
            return None
        first, length, mark = runs[after - 1]
        if chunk >= first + length:
            return None
        return mark._replace(packets=mark.packets + chunk - first)
