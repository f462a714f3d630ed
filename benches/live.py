"""`make live`: a server and eight receivers on loopback, each of which plays another film."""

import os
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import codec

from .hosts import (
    codedcache,
    fetch,
    fetch_and_compare,
    metric,
    missed_by_lfu,
    process,
    url_when_ready,
)

RECEIVERS = 8
SEGMENTS = 12
SEGMENT_BYTES = 400_000
MEMORY = "25%"


def run(folder: Path) -> None:
    films = [[f"film{film}/{part}.ts" for part in range(SEGMENTS)] for film in range(RECEIVERS)]
    for name in (names := [name for film in films for name in film]):
        (folder / "library" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "library" / name).write_bytes(os.urandom(SEGMENT_BYTES))
    line = f"init library --memory {MEMORY} --design auto --users {RECEIVERS} -o manifest"
    with process(codedcache(line), folder) as init:
        print(init.communicate()[0], end="", flush=True)
        if init.returncode:
            raise subprocess.CalledProcessError(init.returncode, line)

    with ExitStack() as running:

        def start(line: str) -> subprocess.Popen[str]:
            return running.enter_context(
                process(codedcache(f"{line} --listen 127.0.0.1:0"), folder)
            )

        server = url_when_ready(start("serve manifest --library library"))
        users = [f"u{number}" for number in range(1, RECEIVERS + 1)]
        started = [start(f"receive {server} --user {user} --cache {user}.cache") for user in users]
        urls = [url_when_ready(receiver) for receiver in started]
        delivered = fetch_and_compare(list(zip(urls, films, strict=True)), folder / "library")
        metrics = next(fetch(server, ["metrics"])).decode()
        for receiver in started:  # First, so that none of them misses the server.
            receiver.terminate()
            receiver.wait()

    lfu = SEGMENT_BYTES * len(missed_by_lfu(codec.Manifest.load(folder / "manifest"), names))
    print(f"\n{RECEIVERS} receivers fetched {len(names)} files by HTTP, and all match the library.")
    for label, size in [
        ("delivered to the clients", delivered),
        ("on the link, with packet headers and control", metric(metrics, "link_bytes_total")),
        (f"what LFU caches of {MEMORY} would have sent", lfu),
        (
            "filling the caches beforehand, much as for LFU",
            metric(metrics, "placement_bytes_total"),
        ),
    ]:
        print(f"{label:48}{size:13,.0f} bytes  {size / delivered:4.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        run(Path(scratch))
