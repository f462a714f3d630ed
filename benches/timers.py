"""Timing the same call in this checkout and in a baseline, each in a process of its own."""

import json
import os
import statistics
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from .checkouts import THIS_CHECKOUT


class Times(NamedTuple):
    """The median seconds of a call."""

    own: float
    baseline: float

    @property
    def speed_up(self) -> float:
        return self.baseline / self.own


class Timers:
    """Two processes that run `timed_calls.py`: this checkout's, and the baseline's."""

    def __init__(self, processes: list[subprocess.Popen[str]], rounds: int) -> None:
        self._processes = processes
        self.rounds = rounds

    def time(self, *job: object) -> Times:
        """Run a job in both by turns, and check that they give the same bytes."""
        turns = [[_run(one, job) for one in self._processes] for _ in range(1 + self.rounds)]
        if len({digest for turn in turns for _, digest in turn}) > 1:
            raise AssertionError(f"the bytes differ for {job}")
        own, baseline = zip(*turns[1:], strict=True)  # The first round warms up.
        return Times(*(statistics.median(seconds for seconds, _ in of) for of in (own, baseline)))


def _run(process: subprocess.Popen[str], job: object) -> tuple[float, str]:
    assert process.stdin and process.stdout
    print(json.dumps(job), file=process.stdin, flush=True)
    seconds, digest = json.loads(process.stdout.readline())
    return seconds, digest


@contextmanager
def timers_beside(baseline: Path, rounds: int, threads: int | None = None) -> Iterator[Timers]:
    command = [sys.executable, str(Path(__file__).with_name("timed_calls.py"))]
    limit = {} if threads is None else {"CODEDCACHE_THREADS": str(threads)}
    with ExitStack() as stack:
        processes = []
        for checkout in THIS_CHECKOUT, baseline:
            environment = os.environ | limit | {"PYTHONPATH": str(checkout)}
            process = subprocess.Popen(
                command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
            )
            processes.append(stack.enter_context(process))
        yield Timers(processes, rounds)
