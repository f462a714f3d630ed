"""Passing on a file that the manifest lacks or that has changed, as the server's folder has it."""

from collections.abc import Awaitable, Callable

from aiohttp import web

import codec

from .._protocol.messages import BY_HTTP
from .._service import log
from .._serving import Client
from .answer import refusal
from .headers import conditions_of, response_for
from .metrics import ReceiverMetrics
from .upstream import Missing, Upstream


async def answer_directly(
    client: Client, name: str, upstream: Upstream, metrics: ReceiverMetrics
) -> web.StreamResponse | None:
    """Answer with the server's file of this name. Returns None if the server has none."""
    request = client.request
    try:
        asking = upstream.direct(name, request.method, conditions_of(request))
        async with asking as (description, next_frame):
            response, wanted = response_for(request, name, *description, is_settled=False)
            if request.method == "GET":
                await _pass_on(client, response, name, len(wanted), next_frame, metrics)
            return response
    except Missing:
        return None
    except codec.CodecError as error:
        raise refusal(name, error) from None


async def _pass_on(
    client: Client,
    response: web.StreamResponse,
    name: str,
    size: int,
    next_frame: Callable[[], Awaitable[bytes]],
    metrics: ReceiverMetrics,
) -> None:
    try:
        while size > 0:
            data = await next_frame()
            await response.prepare(client.request)
            metrics.count_delivered(BY_HTTP, min(size, len(data)))
            await client.write(response, data[:size])
            size -= len(data)
    except codec.CodecError as error:
        if not response.prepared:
            raise
        log.warning("%r ends short: %s", name, error)
        response.force_close()
    except OSError:  # The client has left.
        response.force_close()
