"""Answering HTTP on a socket, within the number of files that the process may open."""

import asyncio
import logging
import socket
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

from . import _limits as limits
from ._service import in_background, log

_SHUTDOWN_SECONDS = 0.5
_IDLE_SECONDS = 75
# Besides its connections, a process needs descriptors of its own, and for its downloads.
_OWN_DESCRIPTORS = 64
_MOST_SHARE_FOR_DOWNLOADS = 0.25
_REFUSALS_AT_ONCE = 16
_REFUSAL_SECONDS = 0.1
_RETRY_SECONDS = 0.05
_REQUEST_BYTES = 1 << 16
_REFUSAL = (
    b"HTTP/1.1 503 Service Unavailable\r\nRetry-After: 1\r\nConnection: close\r\n"
    b"Content-Type: text/plain\r\nContent-Length: 21\r\n\r\ntoo many connections\n"
)


def _allow_connections() -> int:
    """Raise the soft limit on open files as far as needed, and return the connections it allows."""
    if sys.platform == "win32":
        return limits.CONNECTIONS
    import resource

    needed = limits.CONNECTIONS + limits.DOWNLOADS + _OWN_DESCRIPTORS
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return limits.CONNECTIONS
    with suppress(ValueError, OSError):
        raised = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (raised, hard))
        soft = raised
    for_downloads = min(limits.DOWNLOADS, int(_MOST_SHARE_FOR_DOWNLOADS * soft))
    return max(1, soft - for_downloads - _OWN_DESCRIPTORS)


@asynccontextmanager
async def serving(app: web.Application, listener: socket.socket) -> AsyncIterator[None]:
    # Malformed requests get their status, and would otherwise each print a traceback.
    quiet = logging.Logger("codec.link.http")
    quiet.addFilter(_is_our_fault)
    quiet.parent = log
    runner = web.AppRunner(
        app,
        access_log=None,
        logger=quiet,
        shutdown_timeout=_SHUTDOWN_SECONDS,
        keepalive_timeout=_IDLE_SECONDS,
    )
    await runner.setup()
    assert runner.server is not None
    try:
        async with in_background(_accept(listener, runner.server, _allow_connections())):
            yield
    finally:
        listener.close()
        await runner.cleanup()


def _is_our_fault(record: logging.LogRecord) -> bool:
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, HttpProcessingError | ConnectionError)


async def _accept(listener: socket.socket, server: web.Server, most: int) -> None:
    """Accept connections one at a time. asyncio would take all that wait, and run out of files."""
    loop = asyncio.get_running_loop()
    listener.setblocking(False)
    may_refuse = asyncio.Semaphore(_REFUSALS_AT_ONCE)
    has_warned = False
    async with asyncio.TaskGroup() as refusals:
        while True:
            try:
                connection, _ = await loop.sock_accept(listener)
                if len(server.connections) < most:
                    await loop.connect_accepted_socket(server, connection)
                    continue
            except OSError:  # Something else in the process has taken the descriptors.
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            if not has_warned:
                remedy = "; ulimit -n allows no more" if most < limits.CONNECTIONS else ""
                log.warning("connections beyond %d get 503%s", most, remedy)
                has_warned = True
            await may_refuse.acquire()
            refusals.create_task(_refuse(connection, may_refuse))


async def _refuse(connection: socket.socket, may_refuse: asyncio.Semaphore) -> None:
    with connection, suppress(OSError):
        # Closing with the request unread would reset the connection, and might lose the answer.
        with suppress(TimeoutError):
            async with asyncio.timeout(_REFUSAL_SECONDS):
                await asyncio.get_running_loop().sock_recv(connection, _REQUEST_BYTES)
        connection.send(_REFUSAL)
    may_refuse.release()
