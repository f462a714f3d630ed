"""The status and headers of a receiver's answer: names, types, ranges and conditions."""

import mimetypes
from email.utils import formatdate
from http import HTTPStatus
from pathlib import PurePosixPath
from urllib.parse import unquote

from aiohttp import web
from yarl import URL

from .._protocol.ranges import CONDITIONS, outcome_for
from .._protocol.validators import Validators
from .guesses import PLAYLIST_TYPES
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
    ".epub": "application/epub+zip",
    ".apk": "application/vnd.android.package-archive",
    ".deb": "application/vnd.debian.binary-package",
    ".xhtml": "application/xhtml+xml",
    ".md": "text/markdown",
    ".rtf": "application/rtf",
    ".docx": "application/vnd.openxmlformats-officedocument.wordprocessingml.document",
    ".xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    ".pptx": "application/vnd.openxmlformats-officedocument.presentationml.presentation",
    ".odt": "application/vnd.oasis.opendocument.text",
    ".ods": "application/vnd.oasis.opendocument.spreadsheet",
    ".odp": "application/vnd.oasis.opendocument.presentation",
    ".odg": "application/vnd.oasis.opendocument.graphics",
}
_BODILESS = {
    HTTPStatus.PRECONDITION_FAILED: web.HTTPPreconditionFailed,
    HTTPStatus.NOT_MODIFIED: web.HTTPNotModified,
}


def name_in(request: web.Request) -> str | None:
    """The name of the file that a request asks for, or None if the path leads above the root.

    Dot segments and repeated slashes are resolved. A folder names its index.html.
    """
    segments = unquote(request.rel_url.raw_path).split("/")
    steps: list[str] = []
    for segment in segments:
        if segment == "..":
            if not steps:
                return None
            steps.pop()
        elif segment not in ("", "."):
            steps.append(segment)
    if segments[-1] in ("", ".", ".."):
        steps.append(_INDEX)
    return "/".join(steps)


def redirect_to_folder(request: web.Request, name: str, listing: Listing) -> None:
    """Raise a redirect if `name` is a folder with an index page, whose links need the slash."""
    if listing.find(f"{name}/{_INDEX}") is not None:
        url = request.rel_url
        query = f"?{url.raw_query_string}" if url.raw_query_string else ""
        # A relative URL also holds behind a proxy's prefix.
        raise web.HTTPMovedPermanently(URL(f"./{url.raw_name}/{query}", encoded=True))


def conditions_of(request: web.Request) -> dict[str, str]:
    """Those of a request's headers that decide which bytes it gets."""
    present = [header for header in CONDITIONS if header in request.headers]
    return {header: ",".join(request.headers.getall(header)) for header in present}


def response_for(
    request: web.Request, name: str, size: int, validators: Validators, is_settled: bool = True
) -> tuple[web.StreamResponse, range]:
    """The response to a request, with no body yet, and the range of the file to send in it.

    A response that needs none of the file, such as 304, is raised.
    """
    status, wanted = outcome_for(request.method, conditions_of(request), size, validators)
    etag, modified = validators
    headers = {"ETag": etag, "Accept-Ranges": "bytes", "X-Content-Type-Options": "nosniff"}
    if modified:
        headers["Last-Modified"] = formatdate(modified, usegmt=True)
    # A playlist that has stood still for a while may yet be live.
    if not is_settled or name.lower().endswith(PLAYLIST_TYPES):
        headers["Cache-Control"] = "no-cache"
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
