"""A receiver's HTTP side: an ordinary web server for the library's names."""

import socket
from collections import Counter
from collections.abc import AsyncIterator, Hashable, Iterator
from contextlib import asynccontextmanager, closing, contextmanager, suppress
from pathlib import Path
from urllib.parse import unquote

import aiohttp
from aiohttp import web
from yarl import URL

from .. import _limits as limits
from .._protocol.messages import BACKGROUND, LISTEN
from .._service import in_background, serving
from .._sockets import Address, listening_socket
from .ahead import ReadAhead
from .answer import Answer, Outdated
from .full_cache import FullCache
from .growing_cache import GrowingCache
from .headers import response_for
from .holdings import Holdings
from .listing import Listing
from .receiver import Receiver
from .supply import Supply
from .upstream import TIMEOUT, Upstream

# The kernel would otherwise take megabytes that a player has not asked for yet, and may never play.
_UNSENT_BYTES = 128 << 10
_MOST_TRIES = 4


@asynccontextmanager
async def running(
    url: URL,
    user: str,
    cache: Path,
    listen: Address,
    interface: str | None,
    key: bytes,
    read_ahead: int,
    fill: str,
) -> AsyncIterator[str]:
    with listening_socket(listen) as listener:
        with suppress(AttributeError, OSError):  # Not every system has this option.
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)
        connector = aiohttp.TCPConnector(limit=0)
        async with aiohttp.ClientSession(connector=connector, timeout=TIMEOUT) as http:
            upstream = Upstream(http, url, user, key)
            with closing(_holdings(upstream, user, cache, fill)) as holdings:
                receiver = Receiver(upstream, holdings, cache.parent, key, interface)
                jobs = receiver.stay_connected(), receiver.follow_manifest(), holdings.run()
                async with in_background(*jobs):
                    await receiver.is_ready.wait()
                    front = _Front(receiver, read_ahead)
                    async with in_background(front.ahead.keep_tidy()), serving(front.app, listener):
                        yield listen._replace(port=listener.getsockname()[1]).url


def _holdings(upstream: Upstream, user: str, cache: Path, fill: str) -> Holdings:
    if fill in (BACKGROUND, LISTEN):
        return GrowingCache(upstream, user, cache, fill)
    return FullCache(upstream, user, cache)


class _Front:
    def __init__(self, receiver: Receiver, read_ahead: int) -> None:
        self._receiver = receiver
        self._supply = Supply(receiver)
        self.ahead = ReadAhead(self._supply, receiver.listing, read_ahead)
        self._clients = Counter[Hashable]()
        self._served_bytes = 0
        self.app = web.Application()
        self.app.router.add_get("/{name:(?s:.*)}", self._answer)

    async def _answer(self, request: web.Request) -> web.StreamResponse:
        name = unquote(request.rel_url.raw_path)[1:]
        for _ in range(_MOST_TRIES):
            with suppress(Outdated):
                return await self._answer_under(self._receiver.listing, request, name)
        raise web.HTTPServiceUnavailable(text="the file keeps changing\n")

    async def _answer_under(
        self, listing: Listing, request: web.Request, name: str
    ) -> web.StreamResponse:
        response, wanted = response_for(request, listing, name)
        if request.method == "HEAD" or not wanted:
            return response
        answer = Answer(self._receiver, self._supply, self.ahead, listing, name, wanted)
        size = listing.sizes[answer.slices[0].name]
        # Clients of one file share its bytes in memory, unless each is at another of its parts.
        sharers = answer if listing.is_in_parts(name) else (name, size)
        with self._admitted(sharers, size):
            await answer.send(request, response)
        return response

    @contextmanager
    def _admitted(self, sharers: Hashable, size: int) -> Iterator[None]:
        """Count a client against the limits for as long as the block runs, or answer 503.

        Clients with equal `sharers` hold `size` bytes together. A large file's are on disk.
        """
        in_memory = size if size <= limits.LARGEST_BROADCAST_FILE else 0
        more = 0 if sharers in self._clients else in_memory
        if (
            self._clients.total() >= limits.CLIENTS
            or self._served_bytes + more > limits.SERVED_BYTES
        ):
            raise web.HTTPServiceUnavailable(
                text="too many requests\n", headers={"Retry-After": "1"}
            )
        self._clients[sharers] += 1
        self._served_bytes += more
        try:
            yield
        finally:
            self._clients[sharers] -= 1
            if not self._clients[sharers]:
                del self._clients[sharers]
                self._served_bytes -= in_memory
