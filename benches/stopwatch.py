"""A TCP relay that times how long a web server takes to begin each answer."""

import selectors
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

_BYTES = 1 << 16
_POLL_SECONDS = 0.2


@contextmanager
def timing(url: str, waits: list[tuple[str, float]]) -> Iterator[str]:
    """Relay to the server at `url`, and give the relay's URL.

    For each request, `waits` gains its path and the seconds until the answer's first byte.
    """
    server = urlsplit(url)
    has_ended = threading.Event()

    def accept() -> None:
        while not has_ended.is_set():
            with suppress(TimeoutError):
                client, _ = listener.accept()
                upstream = socket.create_connection((server.hostname, server.port or 80))
                threading.Thread(target=_relay, args=(client, upstream, waits), daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(_POLL_SECONDS)
        acceptor = threading.Thread(target=accept)
        acceptor.start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            has_ended.set()
            acceptor.join()


def _relay(client: socket.socket, server: socket.socket, waits: list[tuple[str, float]]) -> None:
    """Pass bytes both ways until either end closes. Each request must come in one piece."""
    asked: tuple[str, float] | None = None
    with client, server, selectors.DefaultSelector() as selector, suppress(OSError):
        for end, other in (client, server), (server, client):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            selector.register(end, selectors.EVENT_READ, (end, other))
        while True:
            for key, _ in selector.select():
                source, target = key.data
                if not (data := source.recv(_BYTES)):
                    return
                if source is client:
                    asked = data.split()[1].decode(), time.perf_counter()
                elif asked is not None:
                    waits.append((asked[0], time.perf_counter() - asked[1]))
                    asked = None
                target.sendall(data)
