"""nginx on the server's host, as the plain web server to compare with."""

import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from . import network
from .hosts import process

_PORT = 8080
_START_SECONDS = 10
_CONFIGURATION = """
daemon off; master_process off; pid nginx.pid; error_log stderr; events {}
http {
    access_log off;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .;
    scgi_temp_path .;
    server { listen %d; %s }
}
"""


@contextmanager
def nginx(folder: Path, directives: str = "root library; sendfile on;") -> Iterator[str]:
    """Run nginx in `folder` with one server that has these directives, and give its URL."""
    (folder / "nginx.conf").write_text(_CONFIGURATION % (_PORT, directives))
    address = network.address(network.SERVER), _PORT
    command = ["nginx", "-p", str(folder), "-c", "nginx.conf"]
    with process(network.on(network.SERVER, command), folder):
        give_up_at = time.monotonic() + _START_SECONDS
        while not _is_listening(address):
            if time.monotonic() > give_up_at:
                raise RuntimeError("nginx did not start")
            time.sleep(0.05)
        yield f"http://{address[0]}:{_PORT}"


def _is_listening(address: tuple[str, int]) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(address) == 0
