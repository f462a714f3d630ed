"""Letting scripts of web pages from other origins read a receiver's answers (CORS)."""

import re
from collections.abc import Collection
from contextlib import suppress

from aiohttp import web
from yarl import URL

from codec import InputError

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
