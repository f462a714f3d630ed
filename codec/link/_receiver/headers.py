"""The status and headers of a receiver's answer: types, ranges and conditions."""

import mimetypes
import re
from http import HTTPStatus
from pathlib import PurePosixPath

from aiohttp import web

from .listing import Listing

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


def response_for(
    request: web.Request, listing: Listing, name: str
) -> tuple[web.StreamResponse, range]:
    """The response to a request, with no body yet, and the range of the file to send in it.

    A response that needs none of the file, such as 404, is raised.
    """
    tag = listing.tag(name)
    if tag is None:
        raise web.HTTPNotFound(text="the library has no such file\n")
    size = listing.shown_sizes[name]
    kind = _TYPES.get(PurePosixPath(name).suffix.lower(), "application/octet-stream")
    headers = {"ETag": tag, "Accept-Ranges": "bytes", "X-Content-Type-Options": "nosniff"}
    if tag in request.headers.get("If-None-Match", ""):
        raise web.HTTPNotModified(headers=headers)
    response = web.StreamResponse(headers=headers | {"Content-Type": kind})
    wanted = None
    if request.headers.get("If-Range", tag) == tag:
        wanted = _asked_range(request.headers.get("Range", ""), size)
    if wanted is None:
        wanted = range(size)
    elif wanted:
        response.set_status(HTTPStatus.PARTIAL_CONTENT)
        response.headers["Content-Range"] = f"bytes {wanted[0]}-{wanted[-1]}/{size}"
    else:
        raise web.HTTPRequestRangeNotSatisfiable(headers={"Content-Range": f"bytes */{size}"})
    response.content_length = len(wanted)
    return response, wanted


def _asked_range(header: str, size: int) -> range | None:
    """The bytes that a Range header asks for, or None to ignore it.

    HTTP lets a server ignore a range, as this one does several, or one that makes no sense.
    """
    asked = _RANGE.fullmatch(header)
    if asked is None or not any(asked.groups()):
        return None
    first, last = asked.groups()
    everything = range(size)
    if not first:
        return everything[max(0, size - int(last)) :]
    if not last:
        return everything[int(first) :]
    return everything[int(first) : int(last) + 1] if int(first) <= int(last) else None
