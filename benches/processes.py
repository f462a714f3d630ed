"""Timing whole processes, and watching their memory."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_POLL_SECONDS = 0.02


class Usage(NamedTuple):
    """A process's time, peak heap and output.

    The heap leaves out mapped files, which the system can drop at will. It is None except on Linux.
    """

    seconds: float
    heap_mib: float | None
    out: str


def run_python(
    *arguments: object, cwd: Path | None = None, env: Mapping[str, str] | None = None
) -> Usage:
    command = [sys.executable, *map(str, arguments)]
    heap = 0
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])} | dict(env or {})
    start = time.perf_counter()
    with subprocess.Popen(
        command, cwd=cwd, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        while True:
            with suppress(OSError):
                status = Path(f"/proc/{process.pid}/status").read_text()
                heap = max([heap, *map(int, re.findall(r"RssAnon:\s*(\d+)", status))])
            with suppress(subprocess.TimeoutExpired):
                out, errors = process.communicate(timeout=_POLL_SECONDS)
                break
    if process.returncode:
        raise RuntimeError(f"{command} failed: {errors}")
    return Usage(time.perf_counter() - start, heap / 1024 or None, out)


def run_command(line: str, cwd: Path | None = None, env: Mapping[str, str] | None = None) -> Usage:
    return run_python("-m", "sim.cli", *line.split(), cwd=cwd, env=env)
