"""Keeping out web pages whose own name has been made to point to this machine (DNS rebinding).

A browser takes such a page and our port for one origin, and lets the page read our answers. The
request gives it away: its Host has our port, and a name that is not this machine's. A proxy that
passes on its own Host has its own port there.
"""

import ipaddress
import re
import socket
from contextlib import suppress
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from ._sockets import is_loopback

_HOST = re.compile(r"(?P<name>.*?)(:(?P<port>[0-9]{0,9}))?", re.DOTALL)
_HOSTS_FILE = Path("/etc/hosts")
_USUAL_PORTS = {"http": 80, "https": 443}


def refuse_rebound_names(app: web.Application, own_name: str) -> None:
    """Have `app` answer 403 to such requests on loopback. `own_name` is the host it listens on."""
    own_names = {own_name.lower(), *_names_of_this_machine()}

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        address, port, *_ = request.get_extra_info("sockname") or ("localhost", None)
        host = _HOST.fullmatch(request.headers.get("Host", "localhost"))
        assert host is not None
        has_own_port = port is None or int(host["port"] or _USUAL_PORTS[request.scheme]) == port
        if is_loopback(address) and has_own_port and not _is_own(host["name"], own_names):
            raise web.HTTPForbidden(
                text="the Host is no name of this machine; ask by its address, or as localhost\n"
            )
        return await handler(request)

    app.middlewares.insert(0, check)


def _is_own(name: str, own_names: set[str]) -> bool:
    name = name.lower().removesuffix(".")
    with suppress(ValueError):  # An address cannot be made to point elsewhere.
        ipaddress.ip_address(name.removeprefix("[").removesuffix("]"))
        return True
    return name in own_names or name.endswith(".localhost")


def _names_of_this_machine() -> set[str]:
    """Its names, as far as they are known without DNS, whose answers a page's owner can choose."""
    hostname = socket.gethostname().lower()
    names = {"localhost", hostname, f"{hostname.partition('.')[0]}.local"}
    with suppress(OSError):
        for line in _HOSTS_FILE.read_text(errors="replace").lower().splitlines():
            fields = line.partition("#")[0].split()
            if fields and (is_loopback(fields[0]) or hostname in fields):
                names.update(fields[1:])
    return names
