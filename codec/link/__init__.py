"""Delivery between machines: `serve` a library, and `receive` it for any HTTP client.

Both need the extra `link`. They run on a thread of their own, and log to "codec.link".
"""

import math
import os
from collections.abc import Iterable
from functools import partial
from importlib.util import find_spec
from numbers import Integral, Real
from pathlib import Path

from codec import InputError

from ._access import read_key
from ._protocol.pace import SLOWEST_RATE
from ._protocol.packets import SMALLEST_MTU
from ._service import Service
from ._sockets import Address, checked_ipv4, is_loopback

__all__ = ["Service", "receive", "serve"]

_StrPath = str | os.PathLike[str]
_FILLS = ("first", "background", "listen")


def serve(
    manifest: _StrPath,
    library: _StrPath,
    *,
    listen: str = "127.0.0.1:8750",
    group: str | None = None,
    interface: str | None = None,
    rate: float = 100e6,
    window: float = 1.0,
    key_file: _StrPath | None = None,
    access_log: _StrPath | None = None,
    mtu: int | None = None,
) -> Service:
    """Send the files in the folder `library` to receivers, in coded broadcasts.

    Args:
        manifest: its path. Replace that file, and the receivers follow.
        listen: "HOST:PORT" for HTTP. Port 0 picks a free one.
        group: "ADDRESS:PORT" for UDP. Left out, it stays on this machine. Port 0 is HTTP's.
        interface: the address of the interface to send from.
        rate: the most bits a second, headers included. It sends slower if the path is slower.
        window: the seconds for which a request may wait for others.
        key_file: a secret that the receivers share. Off loopback, it is required.
        access_log: a file to append each request to, in the Common Log Format.
        mtu: the most bytes in an IP packet, if the path takes fewer than the interface does.
    """
    _require_extra()
    from ._server import routes

    address = Address.parse(listen, "the address to listen on")
    to = None if group is None else Address.parse(group, "the group")
    hosts = [address.host, *([checked_ipv4(to.host, "the group")] if to else [])]
    hosts += [] if interface is None else [checked_ipv4(interface, "the interface")]
    if key_file is None and (outside := [host for host in hosts if not is_loopback(host)]):
        raise InputError(f"{outside[0]} is not on loopback, so the server needs --key-file")
    if not (isinstance(rate, Real) and SLOWEST_RATE <= rate < math.inf):
        raise InputError(f"the rate must be at least {SLOWEST_RATE:,} bits a second, not {rate!r}")
    if not (isinstance(window, Real) and 0 <= window < math.inf):
        raise InputError(f"the window must be a number of seconds, not {window!r}")
    if mtu is not None and not (isinstance(mtu, Integral) and mtu >= SMALLEST_MTU):
        raise InputError(f"the MTU must be at least {SMALLEST_MTU} bytes, not {mtu!r}")
    log_path = _path(access_log)
    if log_path and log_path.exists() and _is_input(log_path, manifest, key_file, library):
        raise InputError(f"the access log {str(log_path)!r} is also an input")
    if to and interface is None and address.host[0].isdecimal() and ":" not in address.host:
        interface = None if is_loopback(address.host) != is_loopback(to.host) else address.host
    if interface == "0.0.0.0":
        interface = None
    paths = (Path(manifest), Path(library))
    key = read_key(_path(key_file))
    return Service(
        partial(routes.running, *paths, address, to, interface, mtu, rate, window, key, log_path)
    )


def receive(
    url: str,
    user: str,
    cache: _StrPath,
    *,
    listen: str = "127.0.0.1:8751",
    interface: str | None = None,
    key_file: _StrPath | None = None,
    read_ahead: int = 3,
    fill: str = "first",
    allow_origin: str | Iterable[str] = (),
) -> Service:
    """Keep the cache of `user` in the file `cache`, and serve the library of the server at `url`.

    Args:
        listen: "HOST:PORT" for the clients, who need no key. Port 0 picks a free one.
        interface: the address of the interface that hears the group; else that towards the server.
        key_file: the server's key.
        read_ahead: how many segments or parts to fetch beyond the one that a client is taking.
            With 0, a file is fetched only when a client asks for it.
        fill: how the cache fills. With "first", it does so alone by HTTP before this returns. With
            "background", the server sends what is lacking while the link is free. With "listen",
            it fills only from the files that receivers ask for.
        allow_origin: the origins, such as "https://player.example", whose pages' scripts may read
            the files. "*" allows every page.
    """
    _require_extra()
    from yarl import URL

    from ._receiver import front
    from ._receiver.origins import checked_origin

    try:
        server = URL(url)
    except ValueError:
        server = URL()
    if server.scheme not in ("http", "https") or not server.host:
        raise InputError(f"the server's URL must be like http://127.0.0.1:8750, not {url!r}")
    address = Address.parse(listen, "the address to listen on")
    key = read_key(_path(key_file))
    interface = interface and checked_ipv4(interface, "the interface")
    if isinstance(read_ahead, bool) or not (isinstance(read_ahead, Integral) and read_ahead >= 0):
        raise InputError(f"read_ahead must be a whole number of 0 or more, not {read_ahead!r}")
    if fill not in _FILLS:
        raise InputError(f"fill must be one of {', '.join(_FILLS)}, not {fill!r}")
    named = [allow_origin] if isinstance(allow_origin, str) else allow_origin
    origins = set(map(checked_origin, named))
    place = (Path(cache), address, interface)
    return Service(
        partial(front.running, server, user, *place, key, int(read_ahead), fill, origins)
    )


def _path(path: _StrPath | None) -> Path | None:
    return None if path is None else Path(path)


def _is_input(path: Path, *inputs: _StrPath | None) -> bool:
    return any(path.resolve().is_relative_to(Path(one).resolve()) for one in inputs if one)


def _require_extra() -> None:
    if not all(map(find_spec, ("aiohttp", "prometheus_client", "raptorq"))):
        raise InputError("serve and receive need the link extra: pip install '.[link]'")
