"""One broadcast on its way: which chunks to send next, and when to give a receiver up."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from operator import add

from .. import _timing as timing
from .packets import Packet
from .repair import Outgoing

# A receiver that gains nothing gets only a few chunks, after a pause that doubles each time.
_PROBE_CHUNKS = 8
_FIRST_PAUSE_SECONDS = 0.02
_MOST_STALLS = 6
# A receiver may lack half of a block, and its repair may double it. Small ones need some more.
_SPARE_CHUNKS = 64
# Before one that lacks more is given up, the others' reports may show that the pace was at fault.
_APPEAL_SECONDS = 0.25

_MOSTLY = 0.5
_CHUNK_NUMBERS = 2**16

NO_UDP = "no UDP packet reaches this receiver"
TOO_LOSSY = "this receiver loses most packets"
_TOO_SLOW = "this receiver was too slow to report"


@dataclass
class _Progress:
    """How far one receiver has got with one broadcast."""

    lacking: int
    is_awaited: bool  # Whether it needs the broadcast for a request, and not only for its cache.
    sent_when_asked: list[int] = field(default_factory=list)
    asked_at: float | None = None  # None while it waits for chunks, and not the server for it.
    paused_until: float = 0.0
    pending: list[int] | None = None  # Its report, until the pause is over.
    stalls: int = 0
    reported: list[int] = field(default_factory=list)  # What it lacked, by its latest report.


class Transfer:
    """One broadcast on its way. Receivers report in their own time, so none waits for another.

    `askers` need it for their requests. `listeners` only fill their caches from it, and get no
    repair of their own until the askers are done.

    Attributes:
        waiting: the askers at which a client is waiting for it, and not only reading ahead.
        bundled: the names of the requested files that it carries whole.
        follows: the numbers of the bundles whose files it takes to be in the caches already.
    """

    def __init__(
        self,
        number: int,
        outgoing: Outgoing,
        askers: Iterable[Hashable],
        listeners: Iterable[Hashable],
    ) -> None:
        self.number = number
        self._outgoing = outgoing
        self.size = outgoing.size
        self.chunks = outgoing.chunks
        self._forgiven = [0] * len(self.chunks)
        self._sent = [0] * len(self.chunks)
        self._goal = list(self.chunks)
        self.bundled = set[str]()
        self.follows = set[int]()
        self._sent_chunks = 0
        self._own_chunks = sum(self.chunks)
        self._block = 0  # None before this one has a chunk to send.
        self.receivers = {receiver: _Progress(sum(self.chunks), False) for receiver in listeners}
        self.receivers |= {receiver: _Progress(sum(self.chunks), True) for receiver in askers}
        self.waiting = set[Hashable]()
        self._askers = sum(progress.is_awaited for progress in self.receivers.values())

    def remove(self, receiver: Hashable) -> None:
        self.waiting.discard(receiver)
        if (progress := self.receivers.pop(receiver, None)) is not None and progress.is_awaited:
            self._askers -= 1

    @property
    def is_awaited(self) -> bool:
        return self._askers > 0

    @property
    def has_unsent(self) -> bool:
        while self._block < len(self.chunks) and self._sent[self._block] >= self._goal[self._block]:
            self._block += 1
        return self._block < len(self.chunks)

    @property
    def is_first_pass(self) -> bool:
        return self._sent[-1] < self.chunks[-1]

    @property
    def unsent_bytes(self) -> float:
        """About what is left of the first pass."""
        return self.size * max(0, 1 - self._sent_chunks / self._own_chunks)

    @property
    def is_mostly_sent(self) -> bool:
        return self._sent_chunks >= _MOSTLY * self._own_chunks

    def next_packets(self, most: int) -> list[Packet]:
        """Up to `most` packets of one block to send. Call it only while `has_unsent` is true."""
        block = self._block
        first = self._sent[block]
        stop = min(first + most, self._goal[block])
        self._sent[block] = stop
        self._sent_chunks += stop - first
        chunk_of = self._outgoing.chunk
        return [Packet(self.number, block, n, chunk_of(block, n)) for n in range(first, stop)]

    def forgive(self) -> None:
        """Hold the loss of the chunks so far against no receiver, since they went too fast."""
        self._forgiven = list(self._sent)
        for progress in self.receivers.values():
            if not progress.stalls:
                progress.paused_until = 0.0

    def report(self, receiver: Hashable, lacking: list[int], now: float) -> str | None:
        """Take in what a receiver lacks. Returns a reason if it is to be given up, else None."""
        progress = self.receivers[receiver]
        if progress.asked_at is None or len(lacking) != len(self.chunks):
            return None
        stalled = sum(lacking) >= progress.lacking
        progress.stalls = progress.stalls + 1 if stalled else 0
        progress.lacking = min(progress.lacking, sum(lacking))
        progress.asked_at = None
        if progress.stalls > _MOST_STALLS:
            return NO_UDP
        if stalled:
            first = next(block for block, count in enumerate(lacking) if count)
            lacking = [0] * len(lacking)
            lacking[first] = min(_PROBE_CHUNKS, progress.lacking + progress.stalls - 1)
            progress.paused_until = now + _FIRST_PAUSE_SECONDS * (2 ** (progress.stalls - 1) - 1)
        # What went out after it was asked, for the sake of others, serves it too.
        progress.reported = lacking
        progress.pending = list(map(add, progress.sent_when_asked, lacking))
        if self._asks_too_much(progress):
            progress.paused_until = now + _APPEAL_SECONDS
        return None

    def _asks_too_much(self, progress: _Progress) -> bool:
        for block, own in enumerate(self.chunks):
            lacking = progress.reported[block]
            spare = _SPARE_CHUNKS + self._forgiven[block]
            wanted = progress.sent_when_asked[block] + lacking
            most = min(2 * own + spare, _CHUNK_NUMBERS)
            if lacking > own / 2 + spare or (lacking and wanted > most):
                return True
        return False

    def advance(self, now: float, may_ask: bool) -> tuple[list[Hashable], dict[Hashable, str]]:
        """The receivers to ask for a report now, and those to give up."""
        failed = {}
        for receiver, progress in self.receivers.items():
            if progress.pending is not None and self._repair_due_at(progress) <= now:
                if self._asks_too_much(progress):
                    failed[receiver] = TOO_LOSSY
                    continue
                self._goal = list(map(max, self._goal, progress.pending))
                self._block = 0
                progress.pending = None
            elif (
                progress.asked_at is not None
                and now >= progress.asked_at + timing.LACK_REPORT_SECONDS
            ):
                failed[receiver] = _TOO_SLOW
        if self.has_unsent or not may_ask:
            return [], failed
        to_ask = [r for r, p in self.receivers.items() if p.asked_at is None and p.pending is None]
        for receiver in to_ask:
            progress = self.receivers[receiver]
            progress.asked_at = now
            progress.sent_when_asked = list(self._sent)
        return to_ask, failed

    def _repair_due_at(self, progress: _Progress) -> float:
        return progress.paused_until if progress.is_awaited or not self.is_awaited else math.inf

    def deadline(self) -> float:
        """When `advance` next has something to do of its own accord."""
        soonest = math.inf
        for progress in self.receivers.values():
            if progress.pending is not None:
                soonest = min(soonest, self._repair_due_at(progress))
            elif progress.asked_at is not None:
                soonest = min(soonest, progress.asked_at + timing.LACK_REPORT_SECONDS)
        return soonest
