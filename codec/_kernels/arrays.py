"""The public XOR of arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types
from numba.core.errors import NumbaError

from .._errors import InputError
from .._system.resources import get_threads, run_ranges
from .._types import Bytes
from .jit import kernel
from .xor import address_of, xor_range

# By the bytes read and written. Streaming stores pay once those outgrow a core's own cache, and
# threads once they outgrow the shared one.
_STREAM_FROM = 4 << 20
_THREADS_FROM = 16 << 20
_ARITIES = (4, 8, 16)
_PADDING = {count: min(s for s in _ARITIES if s >= count) - count for count in range(1, 17)}


@kernel
def _xor_small(out: Bytes, sources: tuple[Bytes, ...], count: int) -> bool:
    """Check and XOR a few arrays in one call. Returns False if they need the general case.

    Checks in Python would add a tenth to the time of a 1 MiB XOR.
    """
    target = np.int64(out.ctypes.data)
    table = np.empty(count, np.int64)
    for i in range(count):
        table[i] = sources[i].ctypes.data
        if len(sources[i]) != len(out) or 0 < abs(table[i] - target) < len(out):
            return False
    xor_range(target, table, 0, len(out), len(out) * (count + 1) >= _STREAM_FROM)  # type: ignore[arg-type]
    return True


def _fix_signatures(dispatcher: Any) -> None:
    """Compile `dispatcher` for a few numbers of sources, and make it raise for any other types."""
    source = types.Array(types.uint8, 1, "C", readonly=True)
    for arity in _ARITIES:
        dispatcher.compile((types.uint8[::1], types.UniTuple(source, arity), types.int64))
    dispatcher.disable_compile()


_fix_signatures(_xor_small)


def _check(array: object, what: str) -> None:
    if not (isinstance(array, np.ndarray) and array.dtype == np.uint8 and array.ndim == 1):
        raise InputError(f"{what} must be a one-dimensional uint8 array")


def xor_into(out: Bytes, sources: Sequence[Bytes]) -> None:
    """Set `out` to the XOR of `sources`, all one-dimensional uint8 arrays of one length.

    `out` may be one of the sources or overlap them. With no sources it becomes zero.

    >>> out = np.empty(2, np.uint8)
    >>> xor_into(out, [np.array([1, 2], np.uint8), np.array([3, 2], np.uint8)])
    >>> out.tolist()
    [2, 0]
    """
    try:
        count = len(sources)
        alone = len(out) * (count + 1) < _THREADS_FROM or get_threads() == 1
        if (
            alone
            and count in _PADDING
            and _xor_small(out, (*sources, *(out,) * _PADDING[count]), count)
        ):
            return
    except (TypeError, ValueError, NumbaError):
        pass  # The general case copes, or names the cause.
    _xor_any(out, sources)


def _xor_any(out: Bytes, sources: Sequence[Bytes]) -> None:
    _check(out, "out")
    flags = out.flags
    length = len(out)
    if not flags.writeable:
        raise InputError("out is read-only")
    if not flags.c_contiguous:
        result = np.empty(length, np.uint8)
        xor_into(result, sources)
        out[:] = result
        return
    target = address_of(out)
    kept = []
    addresses = []
    for source in sources:
        _check(source, "each source")
        if len(source) != length:
            raise InputError(f"a source has {len(source):,} bytes, but out has {length:,}")
        if (
            not source.flags.c_contiguous
            or 0 < abs((address := address_of(source)) - target) < length
        ):
            source = source.copy()
            address = address_of(source)
        kept.append(source)
        addresses.append(address)
    if not kept:
        out[:] = 0
        return
    table = np.array(addresses, np.int64)
    traffic = length * (len(kept) + 1)
    if traffic < _THREADS_FROM:
        xor_range(target, table, 0, length, traffic >= _STREAM_FROM)
    else:
        run_ranges(lambda start, stop: xor_range(target, table, start, stop, True), length, traffic)
