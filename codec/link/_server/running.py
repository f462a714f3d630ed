"""Starting a server: its sockets, its source, its station and its routes."""

from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, closing
from pathlib import Path
from typing import NamedTuple

from .._rebinding import refuse_rebound_names
from .._service import Ready, in_background, log
from .._serving import serving
from .._sockets import LOOPBACK_GROUP, Address, is_loopback, listening_socket
from .._tls import Certificate
from .outlet import Outlet
from .records import Records
from .routes import Routes
from .source import Source
from .station import Station
from .status import Status


class ServerOptions(NamedTuple):
    """The checked arguments of `serve`. `ceiling` is in bits a second, and `window` in seconds."""

    open_source: Callable[[], AbstractAsyncContextManager[Source]]
    listen: Address
    group: Address | None
    interface: str | None
    mtu: int | None
    ceiling: float
    window: float
    key: bytes
    certificate: Certificate | None
    access_log: Path | None


@asynccontextmanager
async def running(options: ServerOptions) -> AsyncIterator[Ready]:
    key = options.key
    certificate = options.certificate
    with listening_socket(options.listen) as listener:
        listen = options.listen._replace(port=listener.getsockname()[1])
        group = options.group or Address(LOOPBACK_GROUP, 0)
        if is_loopback(group.host) and not is_loopback(listen.host):
            log.warning("the group is on loopback, so other machines get their files by HTTP")
        group = group._replace(port=group.port or listen.port)
        with closing(Outlet(group, options.interface, options.mtu)) as outlet:
            is_routed = options.interface is None and not is_loopback(group.host)
            if is_routed:
                log.warning(
                    "broadcasts leave from %s, as this machine's routes say; --interface names "
                    "another address",
                    outlet.source,
                )
            if listen.host == "0.0.0.0" and not is_loopback(group.host):
                # A receiver listens on the interface that leads to this URL.
                listen = listen._replace(host=outlet.source)
            records = Records(options.access_log)
            async with options.open_source() as source:
                tagging_key = key if certificate is None else None
                station = Station(
                    source, outlet, options.ceiling, options.window, tagging_key, records
                )
                status = Status(station, records, certificate)
                jobs = [*station.jobs(), status.keep_history()]
                app = Routes(station, status, key, records, outlet if is_routed else None).app
                if not key:
                    refuse_rebound_names(app, listen.host)

                def reload() -> None:
                    log.info("reloading")
                    source.look_again()
                    if certificate is not None:
                        certificate.reload()

                async with in_background(*jobs), serving(app, listener, certificate):
                    yield Ready(listen.url(is_secure=certificate is not None), reload)
