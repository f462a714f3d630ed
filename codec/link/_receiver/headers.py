"""The status and headers of a receiver's answer: names, types, ranges and conditions."""

import mimetypes
from http import HTTPStatus
from pathlib import PurePosixPath
from urllib.parse import unquote

from aiohttp import web
from yarl import URL

from .._protocol.ranges import CONDITIONS, outcome_for
from .listing import Listing

_INDEX = "index.html"
_TYPES = mimetypes.MimeTypes().types_map[True] | {
    ".m3u8": "application/vnd.apple.mpegurl",
    ".ts": "video/mp2t",
    ".mpd": "application/dash+xml",
    ".m4s": "video/iso.segment",
    ".m4a": "audio/mp4",
    ".mkv": "video/x-matroska",
    ".m4v": "video/mp4",
    ".cmfv": "video/mp4",
    ".cmfa": "audio/mp4",
    ".flac": "audio/flac",
    ".ogg": "audio/ogg",
    ".oga": "audio/ogg",
    ".ogv": "video/ogg",
    ".vtt": "text/vtt",
    ".webp": "image/webp",
    ".m2ts": "video/mp2t",
    ".mts": "video/mp2t",
    ".avif": "image/avif",
    ".ttf": "font/ttf",
    ".otf": "font/otf",
    ".ttc": "font/collection",
    ".woff": "font/woff",
    ".woff2": "font/woff2",
}
_BODILESS = {
    HTTPStatus.PRECONDITION_FAILED: web.HTTPPreconditionFailed,
    HTTPStatus.NOT_MODIFIED: web.HTTPNotModified,
}


def name_in(request: web.Request) -> str:
    """The name of the file that a request asks for. A folder names its index.html."""
    path = unquote(request.rel_url.raw_path)
    return path[1:] + _INDEX if path.endswith("/") else path[1:]


def file_for(request: web.Request, listing: Listing) -> str | None:
    """The shown file that a request names, or None if the listing has none."""
    url = request.rel_url
    asked = name_in(request)
    if (name := listing.find(asked)) is None and listing.find(f"{asked}/{_INDEX}") is not None:
        # The page's own links need the slash. A relative URL also holds behind a proxy's prefix.
        query = f"?{url.raw_query_string}" if url.raw_query_string else ""
        raise web.HTTPMovedPermanently(URL(f"./{url.raw_name}/{query}", encoded=True))
    return name


def conditions_of(request: web.Request) -> dict[str, str]:
    """Those of a request's headers that decide which bytes it gets."""
    present = [header for header in CONDITIONS if header in request.headers]
    return {header: ",".join(request.headers.getall(header)) for header in present}


def response_for(
    request: web.Request, name: str, size: int, tag: str
) -> tuple[web.StreamResponse, range]:
    """The response to a request, with no body yet, and the range of the file to send in it.

    A response that needs none of the file, such as 304, is raised.
    """
    status, wanted = outcome_for(request.method, conditions_of(request), size, tag)
    headers = {"ETag": tag, "Accept-Ranges": "bytes", "X-Content-Type-Options": "nosniff"}
    if status in _BODILESS:
        raise _BODILESS[status](headers=headers)
    if status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
        raise web.HTTPRequestRangeNotSatisfiable(headers={"Content-Range": f"bytes */{size}"})
    if status == HTTPStatus.PARTIAL_CONTENT:
        headers["Content-Range"] = f"bytes {wanted[0]}-{wanted[-1]}/{size}"
    kind = _TYPES.get(PurePosixPath(name).suffix.lower(), "application/octet-stream")
    response = web.StreamResponse(status=status, headers=headers | {"Content-Type": kind})
    response.content_length = len(wanted)
    return response, wanted
