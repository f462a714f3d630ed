"""Checks `replay` against the link: one small log, replayed, and played on loopback in real time.

python -m benches.prediction
"""

import json
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path

from .harness import random_bytes
from .hosts import codedcache, fetch, fetch_and_compare, metric, process, url_when_ready
from .video_log import SEGMENT_SECONDS, Service

_SERVICE = Service(boxes=8, films=10, hours=0.1, segments=12, segment_bytes=200_000)
_CACHES = "--memory 26% --design grid:4,1"
# The log is played this many times as fast, and the server's window is as much shorter.
_SPEED = 8


def _output(line: str, folder: Path) -> str:
    with process(codedcache(line), folder, quiet=True) as started:
        output, _ = started.communicate()
    if started.returncode:
        raise subprocess.CalledProcessError(started.returncode, line)
    return output


def _predicted(folder: Path) -> dict[str, int]:
    line = f"replay access.log --library library --users {_SERVICE.boxes} {_CACHES}"
    (row,) = json.loads(_output(f"{line} --window {SEGMENT_SECONDS}s --json", folder))["windows"]
    return dict(row)


def _played(folder: Path) -> float:
    """The bytes of the broadcasts that a server makes for the log's requests."""
    _output(f"init library {_CACHES} -o manifest", folder)
    requests = _SERVICE.requests()
    window = SEGMENT_SECONDS / _SPEED
    with ExitStack() as running:

        def start(line: str) -> subprocess.Popen[str]:
            command = codedcache(f"{line} --listen 127.0.0.1:0")
            return running.enter_context(process(command, folder, quiet=True))

        server = url_when_ready(start(f"serve manifest --library library --window {window / 2}s"))
        # As in a replay, boxes become users in order of first request.
        receivers = {}
        for number, box in enumerate(dict.fromkeys(request.box for request in requests), 1):
            options = f"--user u{number} --cache u{number} --fill listen --read-ahead 0"
            receivers[box] = start(f"receive {server} {options}")
        urls = {box: url_when_ready(receiver) for box, receiver in receivers.items()}

        pool = running.enter_context(ThreadPoolExecutor(4))
        began = time.monotonic()
        answers = []
        for number, group in groupby(requests, lambda one: one.seconds // SEGMENT_SECONDS):
            time.sleep(max(0, began + number * window - time.monotonic()))
            clients = [(urls[request.box], [request.name]) for request in group]
            answers.append(pool.submit(fetch_and_compare, clients, folder / "library"))
        for answer in answers:
            answer.result()
        return metric(next(fetch(server, ["metrics"])).decode(), "broadcast_bytes_total")


def run(folder: Path) -> None:
    _SERVICE.write(folder)
    for seed, (name, size) in enumerate(_SERVICE.catalog().items()):
        path = folder / "library" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(random_bytes(size, seed).data)
    row = _predicted(folder)
    played = _played(folder)
    print(f"requested            {row['requested_bytes']:14,}")
    print(f"replay, from empty   {row['coded_total_bytes']:14,}")
    print(f"serve's broadcasts   {played:14,.0f}   {played / row['coded_total_bytes']:.3f} of that")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        run(Path(scratch))
