"""Deciding what to encode next: the requests that are due, or else what caches lack."""

import math
from collections.abc import Callable, Coroutine
from typing import Any, cast

from .. import _limits as limits
from .. import _timing as timing
from .._protocol.ledger import Ledger
from .._protocol.messages import Pull
from .._protocol.requests import Request
from .._protocol.sender import Sender
from .diagnosis import Diagnosis
from .encoder import Encoder, EncodingJob
from .peer import Peer
from .roster import Roster

_LARGEST_STEP = 4 * limits.MIB
# While clients are about, filling takes only this fraction of the pace. A receiver that is busy
# with it all the time is slow to answer them.
_FRACTION_BESIDE_CLIENTS = 0.4


class Dispatcher:
    """Hands work to three encoders: for small files, for windows and for filling the caches.

    Each kind has its own, so that none holds up a more urgent one.

    Attributes:
        asked_at: when any receiver last asked for a file. The caller keeps it up to date.
    """

    def __init__(
        self, sender: Sender, ledger: Ledger, roster: Roster, new_encoder: Callable[[], Encoder]
    ) -> None:
        self._sender = sender
        self._ledger = ledger
        self._roster = roster
        self._encoders = [new_encoder() for _ in range(3)]
        self._small_encoder, self._window_encoder, self._fill_encoder = self._encoders
        self._next_step_at = 0.0
        self.asked_at = -math.inf
        self.diagnosis = Diagnosis()

    def jobs(self) -> list[Coroutine[Any, Any, None]]:
        return [encoder.run() for encoder in self._encoders]

    @property
    def is_encoding(self) -> bool:
        return any(encoder.is_busy for encoder in self._encoders)

    def start_due(self, now: float, bytes_per_second: float) -> float:
        """Start whatever is due on a link of this pace, and return when to call this again."""
        self._sender.bytes_per_second = bytes_per_second
        return min(self._start_windows(now), self._start_filling(now, bytes_per_second))

    def _start_windows(self, now: float) -> float:
        if not self._small_encoder.is_busy and (requests := self._sender.take_small()):
            self._small_encoder.begin(self._job_for(requests, now))
        if not self._window_encoder.is_busy:
            for requests in self._sender.take_window(now):
                self._window_encoder.begin(self._job_for(requests, now))
        return math.inf if self._window_encoder.is_busy else self._sender.window_closes_at()

    def _job_for(self, requests: list[Request], now: float) -> EncodingJob:
        revision = self._roster.revision
        files = set()
        coded_only = set()
        for request in requests:
            files.add(file := revision.catalog.position(request.name))
            if not cast(Peer, request.receiver).version.fills_by_link:
                coded_only.add(file)
        askers = len({request.receiver for request in requests})
        whole = self._ledger.choose_whole(files, coded_only, askers, now)
        self.diagnosis.note_window(revision, requests, whole, self._roster.peers, now)
        return EncodingJob(revision, self._ledger, requests, whole)

    def _start_filling(self, now: float, bytes_per_second: float) -> float:
        due_at = max(self._ledger.next_step_at(), self._next_step_at)
        if now < due_at:
            return due_at
        is_encoding = self._window_encoder.is_busy or self._fill_encoder.is_busy
        # A pull names files by number, so each receiver must have the present manifest.
        is_changing = any(len(cast(Peer, peer).revisions) > 1 for peer in self._sender.listening)
        if is_encoding or is_changing or not self._sender.has_room_to_fill:
            return math.inf
        revision = self._roster.revision
        step = self._ledger.take_step(
            min(timing.FILL_STEP_SECONDS * bytes_per_second, _LARGEST_STEP), now
        )
        if step.bundle:
            self._fill_encoder.begin(EncodingJob(revision, self._ledger, [], step.bundle))
        for receiver, files in step.pulls.items():
            peer = cast(Peer, receiver)
            peer.pulls_sent += 1
            peer.tell(Pull(revision.id, files))
        has_clients = now - self.asked_at < timing.CLIENTS_STAY_SECONDS
        fraction = _FRACTION_BESIDE_CLIENTS if has_clients else 1
        self._next_step_at = now + step.size / (fraction * bytes_per_second)
        return now
