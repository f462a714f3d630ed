"""A receiver's HTTP side: an ordinary web server for the library's names."""

import asyncio
import mimetypes
import re
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from http import HTTPStatus
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import unquote

import aiohttp
from aiohttp import web
from yarl import URL

import codec

from .. import _limits as limits
from .._service import in_background, log, serving
from .._sockets import Address, listening_socket
from .receiver import Listing, Receiver
from .upstream import TIMEOUT, Unavailable, Upstream

_RANGE = re.compile(r"bytes=(\d{0,20})-(\d{0,20})", re.ASCII)
_TYPES = mimetypes.MimeTypes().types_map[True] | {
    ".m3u8": "application/vnd.apple.mpegurl",
    ".ts": "video/mp2t",
    ".mpd": "application/dash+xml",
    ".m4s": "video/iso.segment",
    ".m4a": "audio/mp4",
    ".mkv": "video/x-matroska",
    ".webp": "image/webp",
}
_KEPT_SECONDS = 300
_WRITE_BYTES = 256 << 10


@asynccontextmanager
async def running(
    url: URL, user: str, cache: Path, listen: Address, interface: str | None, key: bytes
) -> AsyncIterator[str]:
    with listening_socket(listen) as listener:
        connector = aiohttp.TCPConnector(limit=0)
        async with aiohttp.ClientSession(connector=connector, timeout=TIMEOUT) as http:
            receiver = Receiver(Upstream(http, url, user, key), user, cache, key, interface)
            async with in_background(receiver.stay_connected(), receiver.follow_manifest()):
                await receiver.is_ready.wait()
                app = web.Application()
                app.router.add_get("/{name:(?s:.*)}", _Front(receiver).answer)
                async with serving(app, listener):
                    yield listen._replace(port=listener.getsockname()[1]).url


class _Kept(NamedTuple):
    data: memoryview
    used_at: float


class _Front:
    def __init__(self, receiver: Receiver) -> None:
        self._receiver = receiver
        self._clients = Counter[tuple[str, int]]()
        self._served_bytes = 0
        self._fetches: dict[str, asyncio.Task[tuple[Listing, memoryview] | None]] = {}
        self._may_fetch = asyncio.Semaphore(limits.WANTS_OF_A_RECEIVER)
        # By digest, least recently used first. A player asks for one range after another.
        self._kept: dict[bytes, _Kept] = {}

    async def answer(self, request: web.Request) -> web.StreamResponse:
        name = unquote(request.rel_url.raw_path)[1:]
        listing = self._receiver.listing
        if name not in listing.sizes:
            raise web.HTTPNotFound(text="the library has no such file\n")
        response, part = _response(request, listing, name)
        if request.method == "HEAD" or not part:
            return response
        async with self._admitted(name, listing.sizes[name]):
            is_hit = self._receiver.holds_whole(listing, name)
            found, data = await self._file(listing, name, keep="Range" in request.headers)
            if found is not listing:
                response, part = _response(request, found, name)
            await response.prepare(request)
            if is_hit:
                self._receiver.report_hit(name, len(part))
            for start in part[::_WRITE_BYTES]:
                async with asyncio.timeout(limits.WRITE_SECONDS):
                    await response.write(data[start : min(part.stop, start + _WRITE_BYTES)])
        return response

    @asynccontextmanager
    async def _admitted(self, name: str, size: int) -> AsyncIterator[None]:
        """Count a client against the limits for as long as the block runs, or answer 503.

        Clients of one file share its bytes in memory. A large file's bytes are on disk.
        """
        file = (name, size)
        in_memory = size if size <= limits.LARGEST_BROADCAST_FILE else 0
        more = 0 if file in self._clients else in_memory
        if (
            self._clients.total() >= limits.CLIENTS
            or self._served_bytes + more > limits.SERVED_BYTES
        ):
            raise web.HTTPServiceUnavailable(
                text="too many requests\n", headers={"Retry-After": "1"}
            )
        self._clients[file] += 1
        self._served_bytes += more
        try:
            yield
        finally:
            self._clients[file] -= 1
            if not self._clients[file]:
                del self._clients[file]
                self._served_bytes -= in_memory

    async def _file(self, listing: Listing, name: str, keep: bool) -> tuple[Listing, memoryview]:
        if (kept := self._kept.pop(listing.manifest.digest(name), None)) is not None:
            data = kept.data
            keep = True
        else:
            listing, data = await self._fetched(name)
        if keep:
            self._kept[listing.manifest.digest(name)] = _Kept(data, time.monotonic())
        self._let_go()
        return listing, data

    async def _fetched(self, name: str) -> tuple[Listing, memoryview]:
        async def fetch() -> tuple[Listing, memoryview] | None:
            try:
                async with self._may_fetch:
                    return await self._receiver.get(name)
            finally:
                del self._fetches[name]

        if name not in self._fetches:
            self._fetches[name] = asyncio.create_task(fetch())
        try:
            found = await asyncio.shield(self._fetches[name])
        except codec.CodecError as error:
            log.warning("%r: %s", name, error)
            if isinstance(error, Unavailable):
                raise web.HTTPServiceUnavailable(text=f"{error}\n") from None
            if isinstance(error, codec.OutputError):
                raise web.HTTPInsufficientStorage(text=f"{error}\n") from None
            raise web.HTTPBadGateway(text=f"{error}\n") from None
        if found is None:
            raise web.HTTPNotFound(text="the library no longer has this file\n")
        return found

    def _let_go(self) -> None:
        small_bytes = 0
        large_files = 0
        for digest, (data, used_at) in reversed(list(self._kept.items())):
            if len(data) > limits.LARGEST_BROADCAST_FILE:
                large_files += 1
                is_extra = large_files > limits.KEPT_LARGE_FILES
            else:
                small_bytes += max(len(data), _WRITE_BYTES)
                is_extra = small_bytes > limits.KEPT_BYTES
            if is_extra or time.monotonic() - used_at > _KEPT_SECONDS:
                del self._kept[digest]


def _response(
    request: web.Request, listing: Listing, name: str
) -> tuple[web.StreamResponse, range]:
    """The response to a request, with no body yet, and the range of the file to send in it."""
    size = listing.sizes[name]
    tag = f'"{listing.manifest.digest(name)[:16].hex()}"'
    kind = _TYPES.get(PurePosixPath(name).suffix.lower(), "application/octet-stream")
    headers = {"ETag": tag, "Accept-Ranges": "bytes", "X-Content-Type-Options": "nosniff"}
    if tag in request.headers.get("If-None-Match", ""):
        raise web.HTTPNotModified(headers=headers)
    response = web.StreamResponse(headers=headers | {"Content-Type": kind})
    part = range(size)
    # HTTP lets a server ignore a range, as this one does several, or one that makes no sense.
    asked = _RANGE.fullmatch(request.headers.get("Range", ""))
    if asked and any(asked.groups()) and request.headers.get("If-Range", tag) == tag:
        first, last = (int(text) if text else None for text in asked.groups())
        if first is None:
            part = part[max(0, size - (last or 0)) :]
        elif last is None or first <= last:
            part = part[first : None if last is None else last + 1]
        else:
            asked = None
        if asked and not part:
            raise web.HTTPRequestRangeNotSatisfiable(headers={"Content-Range": f"bytes */{size}"})
        if asked:
            response.set_status(HTTPStatus.PARTIAL_CONTENT)
            response.headers["Content-Range"] = f"bytes {part[0]}-{part[-1]}/{size}"
    response.content_length = len(part)
    return response, part
