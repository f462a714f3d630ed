"""The status and headers of a receiver's answer: names, types, ranges and conditions."""

import mimetypes
import re
from http import HTTPStatus
from pathlib import PurePosixPath
from urllib.parse import unquote

from aiohttp import web
from yarl import URL

from .listing import Listing

_RANGE = re.compile(r"bytes=(\d{0,20})-(\d{0,20})", re.ASCII | re.IGNORECASE)
_TAG = re.compile(r'(?:W/)?"[^"]*"')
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


def file_for(request: web.Request, listing: Listing) -> str:
    """The shown file that a request names. A folder names its index.html."""
    url = request.rel_url
    path = unquote(url.raw_path)
    if (name := listing.find(path[1:] + _INDEX if path.endswith("/") else path[1:])) is not None:
        return name
    if listing.find(f"{path[1:]}/{_INDEX}") is not None:
        # The page's own links need the slash. A relative URL also holds behind a proxy's prefix.
        query = f"?{url.raw_query_string}" if url.raw_query_string else ""
        raise web.HTTPMovedPermanently(URL(f"./{url.raw_name}/{query}", encoded=True))
    raise web.HTTPNotFound(text="the library has no such file\n")


def response_for(
    request: web.Request, listing: Listing, name: str
) -> tuple[web.StreamResponse, range]:
    """The response to a request, with no body yet, and the range of the file to send in it.

    A response that needs none of the file, such as 304, is raised.
    """
    tag = listing.tag(name)
    size = listing.catalog.size_of(name)
    kind = _TYPES.get(PurePosixPath(name).suffix.lower(), "application/octet-stream")
    headers = {"ETag": tag, "Accept-Ranges": "bytes", "X-Content-Type-Options": "nosniff"}
    if "If-Match" in request.headers and not _tags_in(request, "If-Match") & {"*", tag}:
        raise web.HTTPPreconditionFailed(headers=headers)
    if _tags_in(request, "If-None-Match") & {"*", tag, f"W/{tag}"}:
        raise web.HTTPNotModified(headers=headers)
    response = web.StreamResponse(headers=headers | {"Content-Type": kind})
    wanted = None
    if request.method == "GET" and request.headers.get("If-Range", tag) == tag:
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


def _tags_in(request: web.Request, header: str) -> set[str]:
    listed = ",".join(request.headers.getall(header, ()))
    return {"*"} if listed.strip() == "*" else set(_TAG.findall(listed))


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
