"""Sending a file of the folder as it is now, whatever the manifest says."""

import asyncio
import errno
from contextlib import closing

from aiohttp import web

import codec

from .. import _timing as timing
from .._protocol.direct import FRAME_LENGTH, Query, tagger_for
from .._protocol.messages import BY_HTTP
from .._protocol.ranges import outcome_for
from .._protocol.validators import Validators
from .._protocol.versions import SessionVersion
from .._service import log
from .._serving import Client
from .reading import KeepsChanging, OpenFile
from .records import Records
from .source import Source

_NO_FILE = (errno.ENOTDIR, errno.EISDIR, errno.EINVAL, errno.ENAMETOOLONG, errno.ELOOP, errno.ENXIO)
_MOST_TRIES = 10


class Download:
    """One answer with a file as it is now. Its receiver may pause for as long as a player does."""

    def __init__(
        self, client: Client, version: SessionVersion, user: str, records: Records
    ) -> None:
        self._client = client
        self._version = version
        self._user = user
        self._records = records

    async def send(self, source: Source, key: bytes) -> web.StreamResponse:
        packed = await self._client.request.read()
        try:
            query = Query.parse(packed)
        except codec.FormatError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        tagger = tagger_for(key, packed)
        response = web.StreamResponse()
        sent = 0
        with closing(await self._opened(source, query.name)) as reading:
            size, validators = reading.description
            if not self._version.has_dates:  # The receiver must come to the same outcome.
                validators = Validators(validators.etag)
            _, wanted = outcome_for(query.method, query.conditions, size, validators)
            pieces = reading.pieces(wanted if query.method == "GET" else range(0))
            await response.prepare(self._client.request)
            try:
                await self._write(response, tagger.seal(reading.description.pack(self._version)))
                while (data := await asyncio.to_thread(next, pieces, None)) is not None:
                    await self._write(response, tagger.seal(data))
                    sent += len(data)
            except (KeepsChanging, OSError) as error:
                if not isinstance(error, ConnectionError | TimeoutError):
                    log.warning("%r ends short: %s", query.name, error)
                response.force_close()
        if sent:
            self._records.count_bytes(BY_HTTP, sent)
            self._records.log_request(BY_HTTP, self._user, query.name, sent, 0, sent < size)
        return response

    async def _write(self, response: web.StreamResponse, frame: bytes) -> None:
        self._records.link_bytes.labels("http").inc(FRAME_LENGTH.size + len(frame))
        await self._client.write(response, FRAME_LENGTH.pack(len(frame)) + frame)

    async def _opened(self, source: Source, name: str) -> OpenFile:
        for _ in range(_MOST_TRIES):
            try:
                return await asyncio.to_thread(source.open_directly, name)
            except KeepsChanging:
                await asyncio.sleep(timing.REREAD_SECONDS)
            except OSError as error:
                if not (isinstance(error, FileNotFoundError) or error.errno in _NO_FILE):
                    text = f"cannot read {name!r}: {error.strerror}\n"
                    raise web.HTTPInternalServerError(text=text) from None
                if not self._version.reports_not_found:
                    self._records.log_not_found(self._user, name)
                raise web.HTTPNotFound(text="the library has no such file\n") from None
        raise web.HTTPServiceUnavailable(text="the file keeps changing\n")
