"""nginx, to compare with: as a plain web server, and as an ordinary cache on each box."""

import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from . import network
from .hosts import process

_PORT = 8080
_START_SECONDS = 10
_CONFIGURATION = """
daemon off; pid nginx.pid; error_log stderr; %s events {}
http {
    access_log off;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .;
    scgi_temp_path .;
    %s
    server { listen %d; %s }
}
"""
_CACHE = """
proxy_cache_path cache keys_zone=box:8m max_size=%d inactive=1y use_temp_path=off;
upstream origin { server %s; keepalive 8; }
"""
_PROXY = """location / {
    proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";
    proxy_cache box; proxy_cache_valid 200 1y; proxy_cache_lock on;
}"""


@contextmanager
def nginx(folder: Path, directives: str = "root library; sendfile on;") -> Iterator[str]:
    """Run nginx in `folder` with one server that has these directives, and give its URL."""
    configuration = _CONFIGURATION % ("master_process off;", "", _PORT, directives)
    with _running(folder, network.SERVER, configuration) as url:
        yield url


@contextmanager
def proxy_caches(folder: Path, boxes: int, memory_bytes: int) -> Iterator[list[str]]:
    """Run nginx on the library in `folder`, and give the URL of an empty cache on each box."""
    with ExitStack() as stack:
        origin = stack.enter_context(nginx(folder))
        cache = _CACHE % (memory_bytes, origin.removeprefix("http://"))
        # Only with a master process does a cache keep to its size.
        configuration = _CONFIGURATION % ("user root;", cache, _PORT, _PROXY)
        urls = []
        for box in range(1, boxes + 1):
            own = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=folder)))
            urls.append(stack.enter_context(_running(own, box, configuration)))
        yield urls


@contextmanager
def _running(folder: Path, host: int, configuration: str) -> Iterator[str]:
    (folder / "nginx.conf").write_text(configuration)
    address = network.address(host), _PORT
    command = ["nginx", "-p", str(folder), "-c", "nginx.conf"]
    with process(network.on(host, command), folder):
        give_up_at = time.monotonic() + _START_SECONDS
        while not _is_listening(address):
            if time.monotonic() > give_up_at:
                raise RuntimeError("nginx did not start")
            time.sleep(0.05)
        yield f"http://{address[0]}:{_PORT}"


def _is_listening(address: tuple[str, int]) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(address) == 0
