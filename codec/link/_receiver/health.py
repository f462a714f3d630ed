"""A receiver's status port: whether it has a session, and its metrics."""

from aiohttp import web

from .follower import Follower
from .metrics import ReceiverMetrics
from .worker import StoreWorker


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
