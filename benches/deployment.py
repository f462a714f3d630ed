"""A library with its manifest and key, and a server with receivers that run on it."""

import hmac
import re
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import codec

from . import network
from .hosts import codedcache, fetch, metric, process, url_when_ready

RECEIVERS = 12
FFMPEG = "ffmpeg -nostdin -loglevel error"
_KEY = b"a key for this benchmark"


def write_manifest_and_key(
    folder: Path, part_size: str | None = None, users: int = RECEIVERS, memory: str = "25%"
) -> None:
    """Prepare `folder`, which has the files in its subfolder "library", for a design."""
    library = codec.Library.open(folder / "library")
    manifest = codec.Manifest.create(
        library, memory, users=users, design="auto", part_size=part_size
    )
    manifest.save(folder / "manifest", force=True)
    (folder / "key").write_bytes(_KEY)


def metrics_page(server: str) -> str:
    token = hmac.digest(_KEY, b"metrics", "sha256").hex()
    return next(fetch(server, ["metrics"], Authorization=f"Bearer {token}")).decode()


def metric_of(server: str, name: str) -> float:
    return metric(metrics_page(server), name)


class Link(NamedTuple):
    """The URLs of a server and its receivers, and their process ids, the server's first.

    `ready_seconds` is the time from the receivers' launch until all were ready.
    """

    server: str
    receivers: list[str]
    process_ids: list[int]
    ready_seconds: float

    def metric(self, name: str) -> float:
        return metric_of(self.server, name)


def memory_mib(process_id: int, field: str) -> float:
    """A figure of the kernel's for a process's memory, such as "RssAnon" or "VmHWM"."""
    status = Path(f"/proc/{process_id}/status").read_text()
    (kib,) = re.findall(rf"{field}:\s*(\d+)", status)
    return int(kib) / 1024


@contextmanager
def running(
    folder: Path, receivers: int, options: str = "", apart: bool = True, receiver_options: str = ""
) -> Iterator[Link]:
    """Run a server and receivers: each on a host of its own if `apart`, else on loopback."""
    with ExitStack() as stack:

        def start(host: int, line: str) -> subprocess.Popen[str]:
            line += f" --key-file key --listen {network.address(host) if apart else '127.0.0.1'}:0"
            command = network.on(host, codedcache(line)) if apart else codedcache(line)
            return stack.enter_context(process(command, folder, quiet=True))

        network.set_loss(receivers, 0)
        line = f"serve manifest --library library {options}"
        if apart:
            line += f" --group {network.GROUP}:8750"
        server = start(network.SERVER, line)
        url = url_when_ready(server)
        launched_at = time.perf_counter()
        started = [
            start(host, f"receive {url} --user u{host} --cache u{host}.cache {receiver_options}")
            for host in range(1, receivers + 1)
        ]
        urls = [url_when_ready(receiver) for receiver in started]
        ready_seconds = time.perf_counter() - launched_at
        yield Link(url, urls, [one.pid for one in (server, *started)], ready_seconds)
