"""XOR of equally long runs of bytes: every source is combined in registers and stored once."""

from collections.abc import Sequence

import numpy as np

from ._errors import InputError
from ._intrinsics import (
    BLOCK,
    LANE,
    LINE,
    fence,
    load_block,
    load_byte,
    load_lane,
    prefetch,
    store_block,
    store_byte,
    store_lane,
    stream_block,
    xor,
)
from ._jit import inlined, lean_kernel
from ._threads import run_ranges
from ._types import Bytes, Ints

# Beyond this much traffic the result has left the CPU's caches before anyone reads it.
_STREAM_FROM = 16 << 20
_AHEAD = 512


@inlined
def xor_run(target: int, sources: Ints, start: int, stop: int) -> None:
    """XOR bytes [start, stop) at the `sources` addresses into the same bytes at `target`."""
    offset = start
    while offset + BLOCK <= stop:
        block = load_block(sources[0] + offset)
        for j in range(1, len(sources)):
            block = xor(block, load_block(sources[j] + offset))
        store_block(target + offset, block)
        offset += BLOCK
    while offset + LANE <= stop:
        lane = load_lane(sources[0] + offset)
        for j in range(1, len(sources)):
            lane = xor(lane, load_lane(sources[j] + offset))
        store_lane(target + offset, lane)
        offset += LANE
    while offset < stop:
        byte = load_byte(sources[0] + offset)
        for j in range(1, len(sources)):
            byte = xor(byte, load_byte(sources[j] + offset))
        store_byte(target + offset, byte)
        offset += 1


@lean_kernel
def xor_range(target: int, sources: Ints, start: int, stop: int, streaming: bool) -> None:
    offset = min(stop, start + -(target + start) % LINE)
    xor_run(target, sources, start, offset)
    if streaming:
        while offset + BLOCK <= stop:
            block = load_block(sources[0] + offset)
            for j in range(1, len(sources)):
                prefetch(sources[j] + offset + _AHEAD)
                prefetch(sources[j] + offset + _AHEAD + LINE)
                block = xor(block, load_block(sources[j] + offset))
            stream_block(target + offset, block)
            offset += BLOCK
        fence()
    xor_run(target, sources, offset, stop)


@lean_kernel
def address_of(array: Bytes) -> int:
    """Several times quicker than `array.ctypes.data` from Python."""
    return np.int64(array.ctypes.data)  # type: ignore[return-value]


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
    _check(out, "out")
    flags, length = out.flags, len(out)
    if not flags.writeable:
        raise InputError("out is read-only")
    if not flags.c_contiguous:
        result = np.empty(length, np.uint8)
        xor_into(result, sources)
        out[:] = result
        return
    target = address_of(out)
    kept, addresses = [], []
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
    streaming = traffic >= _STREAM_FROM
    run_ranges(
        lambda start, stop: xor_range(target, table, start, stop, streaming), length, traffic
    )
