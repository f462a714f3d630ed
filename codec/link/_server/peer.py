"""A connected receiver, as the server sees it."""

import asyncio
import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from .. import _limits as limits
from .._protocol.ledger import Ints
from .._protocol.messages import Dates, FromServer, is_in_version
from .._protocol.versions import SessionVersion
from .revision import Revision

_REMEMBERED_CHUNKS = 20_000


@dataclass(eq=False)
class Peer:
    """One session. None in `outbox` ends it.

    Attributes:
        asked_at: when it last asked for a file.
        lacking_bytes: what its cache lacks, by its latest report.
        revisions: the one that its cache is of or is to fetch, and each that has followed since.
        parts_taken: by file in parts, how many parts of an answer it has reported in version 2.
        is_heard: set whenever a frame comes from it.
    """

    user: str
    version: SessionVersion
    address: str = ""
    names_itself: bool = True
    revisions: list[Revision] = field(default_factory=list)
    parts_taken: dict[str, int] = field(default_factory=dict)
    is_heard: asyncio.Event = field(default_factory=asyncio.Event)
    outbox: asyncio.Queue[FromServer | None] = field(default_factory=asyncio.Queue)
    lacking_bytes: int = 0
    has_reported_gaps: bool = False
    pulls_sent: int = 0
    asked_at: float = -math.inf
    _due_chunks: float = 0
    _lost_chunks: float = 0

    @property
    def loss(self) -> float | None:
        """The fraction of its latest packets that it has lost, or None if it has been sent none."""
        return self._lost_chunks / self._due_chunks if self._due_chunks else None

    def note_first_pass(self, due: int, lost: int) -> None:
        """Note how many chunks it lacked when all of a broadcast's had gone out once."""
        kept = _REMEMBERED_CHUNKS / (_REMEMBERED_CHUNKS + due)
        self._due_chunks = kept * self._due_chunks + due
        self._lost_chunks = kept * self._lost_chunks + min(lost, due)

    def tell(self, message: FromServer) -> None:
        self.outbox.put_nowait(message if self.outbox.qsize() < limits.MESSAGES_QUEUED else None)

    def tell_if_known(self, message: FromServer) -> None:
        """Send a message, unless the receiver is too old to know it."""
        if is_in_version(message, self.version):
            self.tell(message)

    def tell_dates(self, dates: Iterable[Dates]) -> None:
        for message in dates:
            self.tell_if_known(message)

    def present_numbers(self) -> Ints | None:
        """By the receiver's number for a file, the server's or -1. None if they all agree."""
        numbers = None
        for revision in self.revisions[1:]:
            assert revision.succession is not None
            onward = revision.succession.numbers
            numbers = onward if numbers is None else np.where(numbers >= 0, onward[numbers], -1)
        return numbers
