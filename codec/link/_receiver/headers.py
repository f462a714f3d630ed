"""The status and headers of a receiver's answer: names, types, ranges and conditions."""

import mimetypes
import re
from collections.abc import Collection
from contextlib import suppress
from email.utils import formatdate
from http import HTTPStatus
from pathlib import PurePosixPath
from urllib.parse import unquote

from aiohttp import web
from yarl import URL

from codec import InputError

from .._protocol.downloads import CONDITIONS, Validators, outcome_for
from .listing import Listing
from .read_ahead import PLAYLIST_TYPES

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
    """Return the request's headers that decide which bytes it gets."""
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


# --------------------------------------------------------------------------------------------------
# Letting scripts of web pages from other origins read a receiver's answers (CORS).

_ANY = "*"
_ORIGIN = re.compile(r"[a-z][a-z0-9+.-]*://[^/?#@*\s,]+/?", re.IGNORECASE)
# A player needs these to work with ranges.
_EXPOSED = "Accept-Ranges, Content-Length, Content-Range, Date, ETag"
_PREFLIGHT_SECONDS = 7200


def checked_origin(text: str) -> str:
    """An origin as browsers spell it: in lower case, with no slash and no default port."""
    if text == _ANY:
        return text
    with suppress(ValueError):
        if isinstance(text, str) and _ORIGIN.fullmatch(text):
            url = URL(text.lower())
            return str(url.with_port(None) if url.is_default_port() else url).removesuffix("/")
    raise InputError(
        f"an origin has no path, and is like https://player.example:8443 or is *, not {text!r}"
    )


def allow_origins(app: web.Application, origins: Collection[str]) -> None:
    if not origins:
        return

    def is_allowed(request: web.Request) -> bool:
        return _ANY in origins or request.headers.get("Origin") in origins

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        response.headers["Vary"] = "Origin"
        if is_allowed(request):
            origin = _ANY if _ANY in origins else request.headers["Origin"]
            response.headers["Access-Control-Allow-Origin"] = origin
            response.headers["Access-Control-Expose-Headers"] = _EXPOSED

    async def preflight(request: web.Request) -> web.Response:
        if not is_allowed(request):
            raise web.HTTPForbidden(text="no --allow-origin names this origin\n")
        asked = request.headers.get("Access-Control-Request-Headers", "Range")
        headers = {
            "Access-Control-Allow-Methods": "GET, HEAD",
            "Access-Control-Allow-Headers": asked,
            "Access-Control-Max-Age": str(_PREFLIGHT_SECONDS),
            # A page on the internet needs this to reach a receiver on a private network.
            "Access-Control-Allow-Private-Network": "true",
        }
        return web.Response(status=204, headers=headers)

    app.on_response_prepare.append(add_headers)
    app.router.add_route("OPTIONS", "/{name:(?s:.*)}", preflight)
