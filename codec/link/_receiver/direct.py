"""Passing on a file that the manifest lacks or that has changed, as the server's folder has it."""

from collections.abc import Awaitable, Callable

from aiohttp import web

import codec

from .._protocol.direct import Description
from .._protocol.messages import BY_HTTP
from .._service import log
from .answer import refusal
from .headers import conditions_of, response_for
from .metrics import ReceiverMetrics
from .upstream import Missing, Upstream


async def answer_directly(
    request: web.Request, name: str, upstream: Upstream, metrics: ReceiverMetrics
) -> web.StreamResponse:
    try:
        async with upstream.direct(name, request.method, conditions_of(request)) as next_frame:
            size, tag = Description.parse(await next_frame())
            response, wanted = response_for(request, name, size, tag)
            response.headers["Cache-Control"] = "no-cache"
            if request.method == "GET":
                await _pass_on(request, response, name, len(wanted), next_frame, metrics)
            return response
    except Missing:
        raise web.HTTPNotFound(text="the library has no such file\n") from None
    except codec.CodecError as error:
        raise refusal(name, error) from None


async def _pass_on(
    request: web.Request,
    response: web.StreamResponse,
    name: str,
    size: int,
    next_frame: Callable[[], Awaitable[bytes]],
    metrics: ReceiverMetrics,
) -> None:
    try:
        while size > 0:
            data = await next_frame()
            await response.prepare(request)
            metrics.count_delivered(BY_HTTP, min(size, len(data)))
            await response.write(data[:size])
            size -= len(data)
    except codec.CodecError as error:
        if not response.prepared:
            raise
        log.warning("%r ends short: %s", name, error)
        response.force_close()
    except OSError:  # The client has left.
        response.force_close()
