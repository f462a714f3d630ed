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
from .._protocol.messages import NotFound
from .._serving import Client
from .ahead import ReadAhead
from .answer import Answer, Outdated
from .direct import answer_directly
from .follower import Follower
from .headers import name_in, redirect_to_folder, response_for
from .heap import trim_heap
from .listing import Listings
from .metrics import ReceiverMetrics
from .supply import Supply
from .upstream import Upstream

_SOON = {"Retry-After": "1"}


class Front:
    """The application that answers clients. It reads up to `read_ahead` files beyond theirs."""

    def __init__(
        self,
        listings: Listings,
        supply: Supply,
        follower: Follower,
        upstream: Upstream,
        metrics: ReceiverMetrics,
        read_ahead: int,
    ) -> None:
        self._listings = listings
        self._supply = supply
        self._follower = follower
        self._upstream = upstream
        self._metrics = metrics
        self._ahead = ReadAhead(supply, listings, read_ahead)
        self._clients = set[Client]()
        self._sharers = Counter[Hashable]()
        self._served_bytes = 0
        self._asked_at = time.monotonic()
        self._was_asked = asyncio.Event()
        self._was_asked.set()  # Starting leaves memory to give back too.
        self.app = web.Application()
        self.app.router.add_get("/{name:(?s:.*)}", self._answer)

    async def keep_tidy(self) -> None:
        """Free the memory that clients no longer need, until none is left to free."""
        while True:
            await self._was_asked.wait()
            await asyncio.sleep(timing.TIDYING_SECONDS)
            self._ahead.tidy()
            holds_files = self._supply.tidy()
            if time.monotonic() > self._asked_at + timing.HEAP_IDLE_SECONDS:
                trim_heap()
                if not (holds_files or self._clients):
                    self._was_asked.clear()

    async def _answer(self, request: web.Request) -> web.StreamResponse:
        self._asked_at = time.monotonic()
        self._was_asked.set()
        listings = self._listings
        if not await listings.wait_until(lambda: listings.current, timing.FIRST_MANIFEST_SECONDS):
            text = "this receiver has not had its server's manifest yet\n"
            raise web.HTTPServiceUnavailable(text=text, headers=_SOON)
        name = name_in(request)
        response = None if name is None else await self._answer_for(request, name)
        if response is None:
            if self._follower.session is not None:
                missing = name or unquote(request.rel_url.raw_path)[1:]
                self._follower.session.tell_if_known(NotFound(missing))
            raise web.HTTPNotFound(text="the library has no such file\n")
        return response

    async def _answer_for(self, request: web.Request, name: str) -> web.StreamResponse | None:
        """The answer with the file `name`, or None if there is no such file."""
        listings = self._listings
        shown = listings.shown.find(name)
        if shown is None:
            redirect_to_folder(request, name, listings.shown)
        if (shown is None and listings.may_have_folder) or shown in listings.unsettled:
            await self._require_session()
        # A file that has just come under exactly this name wins over one that is spelled alike.
        if shown not in (None, name) and listings.has_folder:
            response = await self._answer_directly(request, name)
            if response is not None:
                return response
        with suppress(Outdated):
            return await self._answer_as_listed(request, name)
        try:  # The file has changed before its first byte was sent, so the answer starts afresh.
            return await self._answer_as_listed(request, name)
        except Outdated:
            raise web.HTTPServiceUnavailable(text="the file keeps changing\n") from None

    async def _require_session(self) -> None:
        """Wait briefly for the server, or raise 503. A player would not try again after a 404."""
        listings = self._listings
        if self._follower.session is not None:
            return
        if not await listings.wait_until(lambda: listings.is_in_step, timing.UNLISTED_NAME_SECONDS):
            text = "only the server can say whether there is such a file, and it is away\n"
            raise web.HTTPServiceUnavailable(text=text, headers=_SOON)

    async def _answer_as_listed(
        self, request: web.Request, asked: str
    ) -> web.StreamResponse | None:
        """Answer as the current listing says: from the manifest's file, directly, or with None."""
        listings = self._listings
        name = listings.shown.find(asked)
        if name is None and not listings.may_have_folder:
            return None
        if name is None or name in listings.unsettled:
            return await self._answer_directly(request, name or asked)
        try:
            return await self._answer_from_manifest(request, name)
        except (web.HTTPBadGateway, Outdated):
            if not listings.has_folder:
                raise
        return await self._answer_directly(request, name)  # It has changed just now.

    async def _answer_directly(self, request: web.Request, name: str) -> web.StreamResponse | None:
        with self._admitted(request, sharers=object(), size=0) as client:
            return await answer_directly(client, name, self._upstream, self._metrics)

    async def _answer_from_manifest(self, request: web.Request, name: str) -> web.StreamResponse:
        listing = self._listings.shown
        size = listing.catalog.size_of(name)
        response, wanted = response_for(request, name, size, listing.validators(name))
        if request.method == "HEAD" or not wanted:
            return response
        answer = Answer(self._follower, self._supply, self._ahead, listing, name, wanted)
        size = listing.catalog.size_of(answer.slices[0].name)
        # Clients of one file share its bytes in memory, unless each is at another of its parts.
        sharers = answer if name in listing.catalog.parts else (name, size)
        with self._admitted(request, sharers, size) as client:
            await answer.send(client, response)
        return response

    @contextmanager
    def _admitted(self, request: web.Request, sharers: Hashable, size: int) -> Iterator[Client]:
        """Count a client against the limits for as long as the block runs, or answer 503.

        Clients with equal `sharers` hold `size` bytes together. A large file's are on disk.
        """
        in_memory = size if size <= limits.LARGEST_BROADCAST_FILE else 0
        more = 0 if sharers in self._sharers else in_memory
        if len(self._clients) >= limits.CLIENTS or self._served_bytes + more > limits.SERVED_BYTES:
            for other in self._clients:
                other.cut_off_if_paused()
            raise web.HTTPServiceUnavailable(text="too many requests\n", headers=_SOON)
        self._clients.add(client := Client(request))
        self._sharers[sharers] += 1
        self._served_bytes += more
        try:
            yield client
        finally:
            self._clients.remove(client)
            self._sharers[sharers] -= 1
            if not self._sharers[sharers]:
                del self._sharers[sharers]
                self._served_bytes -= in_memory
