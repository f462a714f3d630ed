"""The thread count, and a pool that runs kernels side by side."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from typing import TypeVar

from .._errors import InputError
from .._units import whole_number
from .cgroups import cpu_quota

T = TypeVar("T")
R = TypeVar("R")

_MAX_THREADS = 256
# Waking a thread costs about as much as moving this many bytes.
_BYTES_PER_THREAD = 4 << 20

_chosen: int | None = None
_pool: ThreadPoolExecutor
_quota = cache(cpu_quota)
_state = threading.local()


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(_MAX_THREADS, "codedcache")


_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


def set_threads(count: int | None) -> None:
    """Set how many threads one call may use. None restores the default."""
    global _chosen
    _chosen = None if count is None else whole_number(count, "the thread count", 1, _MAX_THREADS)


def get_threads() -> int:
    """The count from `set_threads`, else from CODEDCACHE_THREADS, else the usable cores.

    A container's CPU quota lowers those.
    """
    if _chosen is not None:
        return _chosen
    if text := os.environ.get("CODEDCACHE_THREADS"):
        if not (text.isdecimal() and 1 <= int(text) <= _MAX_THREADS):
            raise InputError(f"CODEDCACHE_THREADS must be from 1 to {_MAX_THREADS}, not {text!r}")
        return int(text)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _quota() or _MAX_THREADS, _MAX_THREADS)


def threads_for(work: int) -> int:
    """How many threads pay for a job that costs as much as moving `work` bytes."""
    if work < 2 * _BYTES_PER_THREAD or getattr(_state, "inside", False):
        return 1
    return min(get_threads(), work // _BYTES_PER_THREAD)


def run_each(task: Callable[[T], R], items: Sequence[T], work: int) -> list[R]:
    """`task` applied to each item, in order. The calling thread takes part."""
    threads = min(threads_for(work), len(items))
    if threads <= 1:
        return [task(item) for item in items]
    waiting = list(reversed(range(len(items))))
    results: dict[int, R] = {}

    def drain() -> None:
        _state.inside = True
        try:
            while True:
                try:
                    position = waiting.pop()
                except IndexError:
                    return
                results[position] = task(items[position])
        finally:
            waiting.clear()
            _state.inside = False

    helpers: list[Future[None]] = []
    try:
        with suppress(RuntimeError):  # No thread can start: the caller does it all.
            helpers.extend(_pool.submit(drain) for _ in range(threads - 1))
        drain()
    finally:
        wait(helpers)  # They hold raw addresses of buffers that the caller is about to free.
    for helper in helpers:
        helper.result()
    return [results[position] for position in range(len(items))]


def run_ranges(task: Callable[[int, int], object], length: int, work: int) -> None:
    """Call `task(start, stop)` on ranges that together make up `range(length)`."""
    parts = min(threads_for(work), length)
    if parts <= 1:
        task(0, length)
        return
    parts = min(4 * parts, length)  # Spare parts even out a slow core.
    run_each(lambda i: task(length * i // parts, length * (i + 1) // parts), range(parts), work)
