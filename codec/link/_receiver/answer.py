"""One answer to a client: it gets the file or each part in turn, writes it, and reports it."""

import asyncio
import time
from contextlib import suppress

from aiohttp import web

import codec

from .. import _timing as timing
from .._protocol.messages import FROM_CACHE, Took
from .._service import log
from .._serving import Client
from .ahead import ReadAhead
from .follower import Follower
from .listing import Listing, Slice
from .supply import Held, Supply
from .upstream import Unavailable

_WRITE_BYTES = 256 << 10
_MEDIA_TYPES = ("video/", "audio/")


class Outdated(Exception):
    """A new manifest has changed the file, before any byte of the answer was sent."""


class Answer:
    """Sends the `wanted` bytes of the shown file `name`, as `listing` has it.

    A client may take its time, as a paused player does.
    """

    def __init__(
        self,
        follower: Follower,
        supply: Supply,
        ahead: ReadAhead,
        listing: Listing,
        name: str,
        wanted: range,
    ) -> None:
        self._follower = follower
        self._supply = supply
        self._ahead = ahead
        self._listing = listing
        self._name = name
        self._wanted = wanted
        self.slices = listing.slices(name, wanted)
        self._asked_at = time.monotonic()
        self._way = FROM_CACHE
        self._part = name  # The manifest's file that is being written.
        self._early_byte = b""  # It has been sent, and its file has yet to come.
        self._written = 0
        self._reported = 0

    async def send(self, client: Client, response: web.StreamResponse) -> None:
        """Write the answer. A failure raises an HTTP error, or ends the connection if too late."""
        request = client.request
        beginning = asyncio.create_task(self._begin_early(request, response))
        try:
            for number, piece in enumerate(self.slices):
                held = await self._get(number, is_ranged="Range" in request.headers)
                beginning.cancel()
                await response.prepare(request)
                await self._write(client, response, held, piece)
        except (codec.CodecError, Outdated) as error:
            if not response.prepared:
                raise refusal(self._name, error) from None
            log.warning("%r ends short: %s", self._name, error)
            response.force_close()  # That tells the client that the promised length will not come.
        except OSError:  # The client has left, or has been cut off.
            if request.transport is not None:
                request.transport.abort()
        finally:
            beginning.cancel()
            self._ahead.note_needs(self, ())
            if 0 < self._written < len(self._wanted):
                self._report(is_last=True)

    async def _begin_early(self, request: web.Request, response: web.StreamResponse) -> None:
        """Send the first byte of audio or video that is slow to come.

        An adaptive player times a download from its first byte on. If that came with the last, the
        player would take the link for as fast as this receiver, choose too high a rate, and stall.
        Headers alone will not do, since Chromium shows them to a script only with a byte.
        """
        if len(self._wanted) == 1 or not response.content_type.startswith(_MEDIA_TYPES):
            return
        await asyncio.sleep(timing.EARLY_BYTE_SECONDS)
        if (session := self._follower.session) is None:
            return
        piece = self.slices[0]
        value = await session.peek(self._listing.id, piece.name, piece.start)
        with suppress(OSError):  # The client has left, as the next write will show.
            await response.prepare(request)
            self._early_byte = bytes([value])
            await response.write(self._early_byte)

    async def _get(self, number: int, is_ranged: bool) -> Held:
        name = self.slices[number].name
        arriving = self._supply.take(self._listing, name, is_ranged)
        if number == 0:
            self._ahead.note_request(self._listing, self._name, self._wanted)
        following = self.slices[number + 1 : number + 1 + self._ahead.depth]
        self._ahead.note_needs(self, [piece.name for piece in following])
        held = await arriving
        if held is None or held.digest != self._listing.manifest.digest(name):
            raise Outdated("a new manifest has changed it")
        return held

    async def _write(
        self, client: Client, response: web.StreamResponse, held: Held, piece: Slice
    ) -> None:
        self._report(is_last=False)
        self._part = piece.name
        self._way = held.way_of_next(piece.stop - piece.start)
        first = piece.start + len(self._early_byte)
        if held.data[piece.start : first] != self._early_byte:
            raise codec.MismatchError("the server told another first byte than the file has")
        self._written += len(self._early_byte)
        self._early_byte = b""
        for start in range(first, piece.stop, _WRITE_BYTES):
            data = held.data[start : min(piece.stop, start + _WRITE_BYTES)]
            self._written += len(data)
            # The report goes first, so that it is on its way when the client has its last byte.
            if self._written == len(self._wanted):
                self._report(is_last=True)
            await client.write(response, data)

    def _report(self, is_last: bool) -> None:
        size = self._written - self._reported
        if size or is_last:
            total = self._written if is_last else 0
            took = Took(self._part, self._way, size, total, age=0)
            self._follower.report(took, self._name, self._asked_at)
            self._reported = self._written


def refusal(name: str, error: Exception) -> Exception:
    """What to raise for a failure that came before the answer's first byte."""
    if isinstance(error, Outdated):
        return error
    log.warning("%r: %s", name, error)
    if isinstance(error, Unavailable):
        return web.HTTPServiceUnavailable(text=f"{error}\n")
    if isinstance(error, codec.OutputError):
        return web.HTTPInsufficientStorage(text=f"{error}\n")
    return web.HTTPBadGateway(text=f"{error}\n")
