"""The commands `serve` and `receive`."""

import signal
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from .._units import parse_duration, parse_rate
from ._codec import LibraryPath
from ._options import Threads, text_option
from ._terminal import show

if TYPE_CHECKING:
    from codec.link import Service

_RATE = "The most bits a second to send broadcasts at. On a slower path, the server slows down."

Listen = Annotated[
    str,
    typer.Option(
        metavar="HOST:PORT", help="Where to answer HTTP requests. Port 0 picks a free port."
    ),
]
Interface = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS", help="This machine's address on the network that carries the broadcasts."
    ),
]
KeyFile = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="A file with the secret that server and receivers share. It is required unless "
        "all run on one machine.",
    ),
]


def serve(
    manifest: Annotated[
        Path,
        typer.Argument(
            metavar="MANIFEST",
            help="The manifest that init wrote. Replace it, and the caches follow.",
        ),
    ],
    library: LibraryPath,
    listen: Listen = "127.0.0.1:8750",
    group: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS:PORT",
            help="The multicast or broadcast address to send to. Left out, the broadcasts stay "
            "on this machine.",
        ),
    ] = None,
    interface: Interface = None,
    rate: Annotated[str, text_option("BITS", _RATE, parse_rate)] = "100Mbit",
    window: Annotated[
        str,
        text_option(
            "TIME",
            "The longest that a request waits for others to share a broadcast.",
            parse_duration,
        ),
    ] = "1s",
    key_file: KeyFile = None,
    access_log: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Log each delivered file here, for replay and init --popularity."
        ),
    ] = None,
    mtu: Annotated[
        int | None,
        typer.Option(
            metavar="BYTES",
            help="The largest IP packet that the path takes, if that is less than the interface's.",
        ),
    ] = None,
    threads: Threads = None,
) -> None:
    """Send a library to receivers, in coded broadcasts over UDP."""
    import codec.link

    _run(
        lambda: codec.link.serve(
            manifest, library, listen=listen, group=group, interface=interface,
            rate=parse_rate(rate), window=parse_duration(window), key_file=key_file,
            access_log=access_log, mtu=mtu,
        )
    )  # fmt: skip


def receive(
    url: Annotated[str, typer.Argument(metavar="URL", help="The URL that serve printed.")],
    user: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="This receiver's user. Under a design, name them u1, u2 and so on."
        ),
    ],
    cache: Annotated[
        Path,
        typer.Option(
            metavar="FILE", help="The file that holds the cache. It is kept across restarts."
        ),
    ],
    listen: Listen = "127.0.0.1:8751",
    interface: Interface = None,
    key_file: KeyFile = None,
    read_ahead: Annotated[
        int,
        typer.Option(
            metavar="N",
            min=0,
            help="How many segments or parts to fetch beyond the one that a client is taking. "
            "0 turns reading ahead off.",
        ),
    ] = 3,
    fill: Annotated[
        Literal["first", "background", "listen"],
        typer.Option(
            help="How the cache fills. first: alone by HTTP, before it is ready. "
            "background: from the server, while the link is free. "
            "listen: only from the files that receivers ask for.",
        ),
    ] = "first",
    allow_origin: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ORIGIN",
            help="Let scripts of this origin's pages read the files, as hls.js must. It is like "
            "https://player.example, or * for all. Repeat it for several.",
        ),
    ] = None,
    threads: Threads = None,
) -> None:
    """Keep one user's cache, and offer the library to HTTP clients."""
    import codec.link

    _run(
        lambda: codec.link.receive(
            url, user, cache, listen=listen, interface=interface, key_file=key_file,
            read_ahead=read_ahead, fill=fill, allow_origin=allow_origin or (),
        )
    )  # fmt: skip


def _run(start: Callable[[], "Service"]) -> None:
    """Run a service until Ctrl-C or SIGTERM. The latter ends it with status 0."""

    def end(*_: object) -> None:
        raise typer.Exit

    before = signal.signal(signal.SIGTERM, end)
    try:
        with start() as service:
            show(f"ready {service.url}")
            service.wait()
    finally:
        signal.signal(signal.SIGTERM, before)
