"""Starting a receiver, and answering on its status port."""

import socket
from collections.abc import AsyncIterator, Collection
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from pathlib import Path
from typing import NamedTuple

from aiohttp import web

from .._metrics import ReceiverMetrics
from .._service import Ready, in_background, log
from .._serving import refuse_rebound_names, serving
from .._sockets import Address, listening_socket
from .follower import Follower
from .front import Front
from .headers import allow_origins
from .keeper import Keeper
from .listing import Listings
from .supply import Supply
from .upstream import Server, Upstream, client_session
from .worker import StoreWorker

# --------------------------------------------------------------------------------------------------
# A receiver's status port: whether it has a session, and its metrics.


def health_app(follower: Follower, store: StoreWorker, metrics: ReceiverMetrics) -> web.Application:
    def has_session() -> bool:
        return follower.session is not None

    def fraction_full() -> float:
        if store.listing is None:
            return 0
        return 1 - store.lacking_bytes / max(1, store.full_bytes)

    async def health(_: web.Request) -> web.Response:
        if not has_session():
            raise web.HTTPServiceUnavailable(text="no session with the server\n")
        return web.Response(text="ok\n")

    metrics.gauge("connected", "1 while it has a session with its server.", has_session)
    metrics.gauge("cache_full_ratio", "How full its cache is, from 0 to 1.", fraction_full)
    metrics.gauge("lacking_bytes", "Bytes that its cache lacks.", lambda: store.lacking_bytes)
    app = web.Application()
    app.add_routes([web.get("/health", health), web.get("/metrics", metrics.page)])
    return app


# --------------------------------------------------------------------------------------------------
# Starting a receiver: its store, its sessions, its clients' port and its status port.

# The kernel would otherwise take megabytes that a player has not asked for yet, and may never play.
_UNSENT_BYTES = 128 << 10


class ReceiverOptions(NamedTuple):
    """The checked arguments of `receive`."""

    server: Server
    user: str | None
    cache: Path
    listen: Address
    status: Address | None
    interface: str | None
    read_ahead: int
    fill: str
    origins: Collection[str]


@asynccontextmanager
async def running(options: ReceiverOptions) -> AsyncIterator[Ready]:
    server = options.server

    def reload() -> None:
        log.info("reloading")
        if server.authorities is not None:
            server.authorities.reload()

    async with AsyncExitStack() as stack:

        async def answer_on(listener: socket.socket, address: Address, app: web.Application) -> str:
            refuse_rebound_names(app, address.host)
            await stack.enter_async_context(serving(app, listener))
            return address._replace(port=listener.getsockname()[1]).url()

        listener = stack.enter_context(listening_socket(options.listen))
        with suppress(AttributeError, OSError):  # Not every system has this option.
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)
        if options.status is not None:
            status_listener = stack.enter_context(listening_socket(options.status))
        upstream = Upstream(await stack.enter_async_context(client_session()), server, options.user)
        store = stack.enter_context(closing(StoreWorker(options.cache, upstream.user or None)))
        upstream.user = store.user or ""
        listings = Listings(store.listing)
        metrics = ReceiverMetrics()
        keeper = Keeper(upstream, store, listings, options.fill)
        follower = Follower(upstream, keeper, listings, options.interface, metrics)
        supply = Supply(listings, follower, keeper, upstream, options.cache.parent, metrics)
        front = Front(listings, supply, follower, upstream, metrics, options.read_ahead)
        allow_origins(front.app, options.origins)
        following = follower.stay_connected(), follower.follow_manifests()
        jobs = *following, keeper.run(), front.keep_tidy()
        await stack.enter_async_context(in_background(*jobs))
        url = await answer_on(listener, options.listen, front.app)
        status_url = None
        if options.status is not None:
            app = health_app(follower, store, metrics)
            status_url = await answer_on(status_listener, options.status, app)
        await follower.wait_until_ready()
        yield Ready(url, reload, status_url)
