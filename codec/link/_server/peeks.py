"""Telling receivers single bytes of files, with which they can begin an answer early."""

import asyncio
from contextlib import suppress

import codec

from .. import _limits as limits
from .._protocol.messages import Byte, Peek
from .peer import Peer
from .revision import Revision


class Peeks:
    """Answers requests for one byte of a file, one at a time. Any may be dropped without harm."""

    def __init__(self) -> None:
        self._queue = asyncio.Queue[tuple[Peer, Revision, Peek]](limits.PEEKS_QUEUED)

    def add(self, peer: Peer, revision: Revision | None, peek: Peek) -> None:
        if revision is None or peek.name not in revision.catalog.positions:
            return
        if peek.offset < revision.catalog.size_of(peek.name) <= limits.LARGEST_BROADCAST_FILE:
            with suppress(asyncio.QueueFull):
                self._queue.put_nowait((peer, revision, peek))

    async def run(self) -> None:
        while True:
            peer, revision, peek = await self._queue.get()
            with suppress(codec.LimitError, MemoryError):
                value = await asyncio.to_thread(revision.files.byte_at, peek.name, peek.offset)
                if value is not None:
                    peer.tell(Byte(peek.ticket, value))
