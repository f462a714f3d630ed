"""A receiver's HTTP side: an ordinary web server for the library's names."""

import asyncio
import time
from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from urllib.parse import unquote

from aiohttp import web

from .. import _limits as limits
from .. import _timing as timing
from .ahead import ReadAhead
from .answer import Answer, Outdated
from .direct import answer_directly
from .headers import name_in, redirect_to_folder, response_for
from .heap import trim_heap
from .listing import Listing
from .receiver import Receiver
from .supply import Supply
from .upstream import Upstream

_MOST_TRIES = 4
_SOON = {"Retry-After": "1"}


class Front:
    """The application that answers clients. It reads up to `read_ahead` files beyond theirs."""

    def __init__(self, receiver: Receiver, upstream: Upstream, read_ahead: int) -> None:
        self._upstream = upstream
        self._follower = receiver.follower
        self._receiver = receiver
        self._supply = Supply(receiver)
        self._ahead = ReadAhead(self._supply, self._follower, read_ahead)
        self._answers: dict[Answer, web.Request] = {}
        self._clients = Counter[Hashable]()
        self._served_bytes = 0
        self._asked_at = time.monotonic()
        self.app = web.Application()
        self.app.router.add_get("/{name:(?s:.*)}", self._answer)

    async def keep_tidy(self) -> None:
        """Free the memory that clients no longer need, even while no request comes."""
        while True:
            await asyncio.sleep(timing.TIDYING_SECONDS)
            self._ahead.tidy()
            self._receiver.tidy()
            if time.monotonic() > self._asked_at + timing.HEAP_IDLE_SECONDS:
                trim_heap()

    async def _answer(self, request: web.Request) -> web.StreamResponse:
        self._asked_at = time.monotonic()
        try:
            async with asyncio.timeout(timing.FIRST_MANIFEST_SECONDS):
                await self._follower.has_listing.wait()
        except TimeoutError:
            text = "this receiver has not had its server's manifest yet\n"
            raise web.HTTPServiceUnavailable(text=text, headers=_SOON) from None
        name = name_in(request)
        response = None if name is None else await self._answer_for(request, name)
        if response is None:
            self._receiver.report_not_found(name or unquote(request.rel_url.raw_path)[1:])
            raise web.HTTPNotFound(text="the library has no such file\n")
        return response

    async def _answer_for(self, request: web.Request, name: str) -> web.StreamResponse | None:
        """The answer with the file `name`, or None if there is no such file."""
        follower = self._follower
        shown = follower.listing.find(name)
        if shown is None:
            redirect_to_folder(request, name, follower.listing)
        if (shown is None and follower.may_have_folder) or shown in follower.unsettled:
            await self._require_session()
        # A file that has just come under exactly this name wins over one that is spelled alike.
        if shown not in (None, name) and follower.can_ask_directly:
            response = await self._answer_directly(request, name)
            if response is not None:
                return response
        for _ in range(_MOST_TRIES):
            with suppress(Outdated):
                return await self._answer_under(follower.listing, request, name)
        raise web.HTTPServiceUnavailable(text="the file keeps changing\n")

    async def _require_session(self) -> None:
        """Wait briefly for the server, or raise 503. A player would not try again after a 404."""
        try:
            async with asyncio.timeout(timing.UNLISTED_NAME_SECONDS):
                if self._follower.session is None:
                    await self._follower.is_in_step.wait()
        except TimeoutError:
            text = "only the server can say whether there is such a file, and it is away\n"
            raise web.HTTPServiceUnavailable(text=text, headers=_SOON) from None

    async def _answer_under(
        self, listing: Listing, request: web.Request, asked: str
    ) -> web.StreamResponse | None:
        name = listing.find(asked)
        if name is None and not self._follower.may_have_folder:
            return None
        if name is None or name in self._follower.unsettled:
            return await self._answer_directly(request, name or asked)
        try:
            return await self._answer_listed(listing, request, name)
        except web.HTTPBadGateway:
            if not self._follower.can_ask_directly:
                raise
        return await self._answer_directly(request, name)  # It may have changed just now.

    async def _answer_directly(self, request: web.Request, name: str) -> web.StreamResponse | None:
        with self._admitted(object(), size=0):
            return await answer_directly(request, name, self._upstream, self._receiver.metrics)

    async def _answer_listed(
        self, listing: Listing, request: web.Request, name: str
    ) -> web.StreamResponse:
        size = listing.catalog.size_of(name)
        response, wanted = response_for(request, name, size, listing.validators(name))
        if request.method == "HEAD" or not wanted:
            return response
        answer = Answer(self._receiver, self._supply, self._ahead, listing, name, wanted)
        size = listing.catalog.size_of(answer.slices[0].name)
        # Clients of one file share its bytes in memory, unless each is at another of its parts.
        sharers = answer if name in listing.catalog.parts else (name, size)
        with self._admitted(sharers, size):
            self._answers[answer] = request
            try:
                await answer.send(request, response)
            finally:
                del self._answers[answer]
        return response

    def _cut_off_paused(self) -> None:
        """End the answers whose clients have long taken no bytes, to make room for others."""
        for answer, request in self._answers.items():
            is_paused = time.monotonic() > answer.blocked_since + timing.WRITE_SECONDS
            if is_paused and request.transport is not None:
                request.transport.abort()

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
            self._cut_off_paused()
            raise web.HTTPServiceUnavailable(text="too many requests\n", headers=_SOON)
        self._clients[sharers] += 1
        self._served_bytes += more
        try:
            yield
        finally:
            self._clients[sharers] -= 1
            if not self._clients[sharers]:
                del self._clients[sharers]
                self._served_bytes -= in_memory
