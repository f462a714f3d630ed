"""`make live`: a server and eight receivers on loopback, whose caches start empty."""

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
    process,
    sent_by_listening_lfu,
    url_when_ready,
)

RECEIVERS = 8
SEGMENTS = 12
SEGMENT_BYTES = 400_000
MEMORY = "25%"
FILMS_EACH = 6


def _segments(film: int) -> list[str]:
    return [f"film{film % RECEIVERS}/{number}.ts" for number in range(SEGMENTS)]


def _make_library(folder: Path) -> codec.Manifest:
    for film in range(RECEIVERS):
        (folder / "library" / f"film{film}").mkdir(parents=True)
        for name in _segments(film):
            (folder / "library" / name).write_bytes(os.urandom(SEGMENT_BYTES))
    line = f"init library --memory {MEMORY} --design auto --users {RECEIVERS} -o manifest"
    with process(codedcache(line), folder) as init:
        print(init.communicate()[0], end="", flush=True)
        if init.returncode:
            raise subprocess.CalledProcessError(init.returncode, line)
    return codec.Manifest.load(folder / "manifest")


def run(folder: Path) -> None:
    manifest = _make_library(folder)
    with ExitStack() as running:

        def start(line: str) -> subprocess.Popen[str]:
            command = codedcache(f"{line} --listen 127.0.0.1:0")
            return running.enter_context(process(command, folder))

        server = url_when_ready(start("serve manifest --library library"))
        users = [f"u{number}" for number in range(1, RECEIVERS + 1)]
        started = [start(f"receive {server} --user {u} --cache {u} --fill listen") for u in users]
        urls = [url_when_ready(receiver) for receiver in started]

        print(
            f"\n{RECEIVERS} receivers start with empty caches of {MEMORY}, and fill by listening."
        )
        print("In each turn, each takes another film by HTTP. These are the bytes so far.\n")
        print(f"{'turn':4}{'plain HTTP':>14}{'LFU, listening':>22}{'coded, listening':>22}")
        slots: list[tuple[str, ...]] = []
        delivered = 0
        for turn in range(FILMS_EACH):
            films = [_segments(receiver + turn) for receiver in range(RECEIVERS)]
            slots += zip(*films, strict=True)
            delivered += fetch_and_compare(list(zip(urls, films, strict=True)), folder / "library")
            metrics = next(fetch(server, ["metrics"])).decode()
            sent = metric(metrics, "link_bytes_total") + metric(metrics, "placement_bytes_total")
            columns = [sent_by_listening_lfu(manifest, slots), sent]
            shown = "".join(f"{size:16,.0f}{size / delivered:6.2f}" for size in columns)
            print(f"{turn + 1:4}{delivered:14,}{shown}", flush=True)
        for receiver in started:  # First, so that none of them misses the server.
            receiver.terminate()
            receiver.wait()

    print(
        f"\nAll {RECEIVERS * len(slots)} files match the library. The last column is the server's "
        "count of every byte,\nwith packet headers, control and manifests. The others are worked "
        "out from the same\nrequests, and count only the files."
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        run(Path(scratch))
