"""Timing contenders against each other, and giving out what was found."""

import json
import os
import platform
import random
import re
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from llvmlite.binding import get_host_cpu_name
from numpy.typing import NDArray

import codec
from sim._report.model import Cell, Table
from sim.cli._terminal import print_table

Bytes: TypeAlias = NDArray[np.uint8]

MIB = 1 << 20


class Contender(NamedTuple):
    """A call to time.

    `check` is given what `run` returned. `prepare` runs before each timing, untimed.
    """

    run: Callable[[], object]
    check: Callable[[object], bool]
    threads: int | None = None
    prepare: Callable[[], object] = lambda: None


def giving(expected: object, run: Callable[[], object]) -> Contender:
    return Contender(run, lambda result: bool(result == expected))


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    codec.set_threads(count)
    try:
        yield
    finally:
        codec.set_threads(None)


def race(contenders: Mapping[str, Contender], rounds: int, repeats: int = 1) -> dict[str, float]:
    """The median seconds a call of each contender.

    Turns come in random order, so that noise hits all alike.
    """
    times: dict[str, list[float]] = {name: [] for name in contenders}
    shuffled = random.Random(0).sample
    for _ in range(1 + rounds):  # The first round warms up.
        for name, contender in shuffled(list(contenders.items()), len(contenders)):
            with using_threads(contender.threads):
                if (
                    repeats > 1
                ):  # Short calls would find the CPU's caches as the last one left them.
                    contender.run()
                contender.prepare()
                start = time.perf_counter()
                for _ in range(repeats):
                    result = contender.run()
                times[name].append((time.perf_counter() - start) / repeats)
            if not contender.check(result):
                raise AssertionError(f"{name} gave a wrong result")
            del result
    return {name: statistics.median(samples[1:]) for name, samples in times.items()}


def random_bytes(size: int, seed: int) -> Bytes:
    words = np.random.SFC64(seed).random_raw(-(-size // 8))
    return np.asarray(words).view(np.uint8)[:size]


def memcpy(size: int) -> Contender:
    """A copy of `size` bytes at its best: on one thread, between buffers that are paged in."""
    source = random_bytes(size, 0)
    target = np.ones(size, np.uint8)
    return Contender(
        lambda: np.copyto(target, source),
        lambda _: np.array_equal(target, source),
        prepare=lambda: target[::4096].fill(0),
    )


def machine() -> dict[str, Cell]:
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpuinfo.read_text() if cpuinfo.exists() else "")
    return {
        "cpu": f"{named[1] if named else platform.processor()} ({get_host_cpu_name()})",
        "cores": os.cpu_count(),
        "threads": codec.get_threads(),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        **{package: version(package) for package in ("numpy", "numba", "bitarray")},
    }


def show(table: Table) -> Table:
    print(f"\n{table.title}")
    print_table([table.columns, *table.rows])
    return table


def save(facts: Mapping[str, Cell], tables: Sequence[Table], path: Path) -> None:
    content = {
        "machine": facts,
        "tables": {t.title: [dict(zip(t.columns, r, strict=True)) for r in t.rows] for t in tables},
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content, indent=1) + "\n")
