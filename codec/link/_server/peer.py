"""A connected receiver, as the server sees it."""

import asyncio
from dataclasses import dataclass, field

from .. import _limits as limits
from .._protocol.messages import FromServer


@dataclass(eq=False)
class Peer:
    """One session. None in `outbox` ends it.

    Attributes:
        lacking_bytes: what its cache lacks, by its latest report.
    """

    user: str
    version: int
    outbox: asyncio.Queue[FromServer | None] = field(default_factory=asyncio.Queue)
    lacking_bytes: int = 0
    pulls_sent: int = 0

    def tell(self, message: FromServer) -> None:
        self.outbox.put_nowait(message if self.outbox.qsize() < limits.MESSAGES_QUEUED else None)
