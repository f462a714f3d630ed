"""TCP relays: one that times a web server's answers, and one that stands for a long path."""

import math
import selectors
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from urllib.parse import urlsplit

_BYTES = 1 << 16
_POLL_SECONDS = 0.2


def timing(url: str, waits: list[tuple[str, float]]) -> AbstractContextManager[str]:
    """Relay to the server at `url`, and give the relay's URL.

    For each request, `waits` gains its path and the seconds until the answer's first byte. Each
    request must come in one piece.
    """
    return _relaying(url, "127.0.0.1", partial(_relay, delay=0, waits=waits))


def delaying(url: str, address: str, seconds: float) -> AbstractContextManager[str]:
    """Relay from `address` to the server at `url`, and hold back all that clients send."""
    return _relaying(url, address, partial(_relay, delay=seconds, waits=None))


@contextmanager
def _relaying(
    url: str, address: str, relay: Callable[[socket.socket, socket.socket], None]
) -> Iterator[str]:
    server = urlsplit(url)
    has_ended = threading.Event()

    def accept() -> None:
        while not has_ended.is_set():
            with suppress(TimeoutError):
                client, _ = listener.accept()
                upstream = socket.create_connection((server.hostname, server.port or 80))
                threading.Thread(target=relay, args=(client, upstream), daemon=True).start()

    with socket.create_server((address, 0)) as listener:
        listener.settimeout(_POLL_SECONDS)
        acceptor = threading.Thread(target=accept)
        acceptor.start()
        try:
            yield f"http://{address}:{listener.getsockname()[1]}"
        finally:
            has_ended.set()
            acceptor.join()


def _relay(
    client: socket.socket,
    server: socket.socket,
    delay: float,
    waits: list[tuple[str, float]] | None,
) -> None:
    """Pass bytes both ways until either end closes."""
    asked: tuple[bytes, float] | None = None
    held = deque[tuple[float, bytes]]()  # What the client has sent, and when to pass it on.
    with client, server, selectors.DefaultSelector() as selector, suppress(OSError):
        for end in client, server:
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            selector.register(end, selectors.EVENT_READ, end)
        while True:
            due_at = held[0][0] if held else math.inf
            for key, _ in selector.select(min(_POLL_SECONDS, due_at - time.perf_counter())):
                if not (data := key.data.recv(_BYTES)):
                    return
                now = time.perf_counter()
                if key.data is client:
                    asked = data, now
                    held.append((now + delay, data))
                    continue
                if waits is not None and asked is not None:
                    waits.append((asked[0].split()[1].decode(), now - asked[1]))
                    asked = None
                client.sendall(data)
            while held and held[0][0] <= time.perf_counter():
                server.sendall(held.popleft()[1])
