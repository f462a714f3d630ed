"""Sending a file of the folder as it is now, whatever the manifest says."""

import asyncio
import errno
from contextlib import closing

from aiohttp import web

import codec

from .. import _limits as limits
from .._protocol.direct import FRAME_LENGTH, Query, tagger_for
from .._protocol.messages import BY_HTTP
from .._protocol.ranges import outcome_for
from .._service import log
from .reading import KeepsChanging, OpenFile
from .records import Records
from .source import Source

_NO_FILE = (errno.ENOTDIR, errno.EISDIR, errno.EINVAL, errno.ENAMETOOLONG, errno.ELOOP, errno.ENXIO)
_MOST_TRIES = 10
_RETRY_SECONDS = 0.03


async def send_directly(
    request: web.Request, user: str, source: Source, key: bytes, records: Records
) -> web.StreamResponse:
    packed = await request.read()
    try:
        query = Query.parse(packed)
    except codec.FormatError as error:
        raise web.HTTPBadRequest(text=f"{error}\n") from None
    tagger = tagger_for(key, packed)
    response = web.StreamResponse()

    async def send(data: bytes) -> None:
        frame = tagger.seal(data)
        records.link_bytes.labels("http").inc(FRAME_LENGTH.size + len(frame))
        async with asyncio.timeout(limits.WRITE_SECONDS):
            await response.write(FRAME_LENGTH.pack(len(frame)) + frame)

    sent = 0
    with closing(await _opened(source, query)) as reading:
        await response.prepare(request)
        try:
            await send(reading.description.pack())
            while data := await asyncio.to_thread(reading.next_piece):
                await send(data)
                sent += len(data)
        except (KeepsChanging, OSError) as error:
            if not isinstance(error, ConnectionError | TimeoutError):
                log.warning("%r ends short: %s", query.name, error)
            response.force_close()
    if sent:
        records.count_bytes(BY_HTTP, sent)
        records.log_request(BY_HTTP, user, query.name, sent, 0, sent < reading.description.size)
    return response


async def _opened(source: Source, query: Query) -> OpenFile:
    for _ in range(_MOST_TRIES):
        try:
            return await asyncio.to_thread(_open, source, query)
        except KeepsChanging:
            await asyncio.sleep(_RETRY_SECONDS)
        except OSError as error:
            if isinstance(error, FileNotFoundError) or error.errno in _NO_FILE:
                raise web.HTTPNotFound(text="the library has no such file\n") from None
            text = f"cannot read {query.name!r}: {error.strerror}\n"
            raise web.HTTPInternalServerError(text=text) from None
    raise web.HTTPServiceUnavailable(text="the file keeps changing\n")


def _open(source: Source, query: Query) -> OpenFile:
    reading = source.open_directly(query.name)
    try:
        _, wanted = outcome_for(query.method, query.conditions, *reading.description)
        reading.select(wanted if query.method == "GET" else range(0))
    except BaseException:
        reading.close()
        raise
    return reading
