"""The decorators that compile kernels.

There are two ways to compile. The quick way, in `compiler`, overrides private parts of numba, which
any release of numba may change. The plain way is `numba.njit`. It takes longer on the first run,
and is used whenever the quick way fails its trial.
"""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar, cast

import numba
import numpy as np

from . import entries

F = TypeVar("F", bound=Callable[..., Any])

_FOLDER = entries.writable_folder()
entries.watch(_FOLDER)


class Way(Protocol):
    """A way to compile."""

    NAME: str

    def kernel(self, function: F, *, allocates: bool, nogil: bool, cache: bool) -> F: ...

    def inlined(self, function: F) -> F: ...


class PlainWay:
    """Compiles through numba's public interface alone."""

    NAME = "plain"

    def kernel(self, function: F, *, allocates: bool, nogil: bool, cache: bool) -> F:
        return cast(F, numba.njit(nogil=nogil, cache=cache, error_model="numpy")(function))

    def inlined(self, function: F) -> F:
        return cast(F, numba.njit(forceinline=True, error_model="numpy")(function))


@contextmanager
def _caching_for(way: Way) -> Iterator[bool]:
    """Point numba at the way's own folder for a while. Yields whether there is such a folder."""
    configured = numba.config.CACHE_DIR
    if _FOLDER is not None:
        numba.config.CACHE_DIR = str(_FOLDER / way.NAME)
    try:
        yield _FOLDER is not None
    finally:
        numba.config.CACHE_DIR = configured


def _compile(way: Way, function: F, *, allocates: bool, nogil: bool = True) -> F:
    with _caching_for(way) as can_cache:
        return way.kernel(function, allocates=allocates, nogil=nogil, cache=can_cache)


def _trial_square(value: int) -> int:
    return value * value


def _trial_squares(count: int) -> Any:
    squares = np.empty(count, np.int64)
    for value in range(count):
        squares[value] = _square(value)
    return squares


def _trial_sum(count: int) -> int:
    total = 0
    for square in _squares(count):
        total += square
    return total


_square: Callable[[int], int]
_squares: Callable[[int], Any]


def _passes_trial(way: Way) -> bool:
    """Whether a kernel that calls another, which allocates and calls a helper, comes out right.

    The trial is cached like any kernel, so it is compiled again only when the stamp changes.
    """
    global _square, _squares  # A cached kernel must find its callees among the globals.
    _square = way.inlined(_trial_square)
    _squares = _compile(way, _trial_squares, allocates=True)
    return _compile(way, _trial_sum, allocates=True)(4) == 0 + 1 + 4 + 9


def _best_way() -> Way:
    if os.environ.get("CODEDCACHE_COMPILER") == PlainWay.NAME:
        return PlainWay()
    try:
        from .compiler import QuickWay

        if _passes_trial(QuickWay()):
            return QuickWay()
        cause = "a wrong result"
    except Exception as error:  # A change in numba's internals can raise anything.
        cause = repr(error)
    logging.getLogger("codec").debug("compiling with plain njit; the quick way gave %s", cause)
    return PlainWay()


WAY = _best_way()


def kernel(function: F) -> F:
    """Compile a function that may allocate arrays."""
    return _compile(WAY, function, allocates=True)


def lean_kernel(function: F) -> F:
    """Compile a function that allocates nothing, without the cost of reference counts."""
    return _compile(WAY, function, allocates=False)


def brief_kernel(function: F) -> F:
    """Compile a function that allocates nothing, and is too short to be worth releasing the GIL."""
    return _compile(WAY, function, allocates=False, nogil=False)


def inlined(function: F) -> F:
    """Compile a helper into each kernel that calls it. It is not for Python to call."""
    return WAY.inlined(function)
