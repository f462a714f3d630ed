"""Array and path aliases shared by the package."""

import os
from typing import BinaryIO, TypeAlias

import numpy as np
from numpy.typing import NDArray

Bytes: TypeAlias = NDArray[np.uint8]
Flags: TypeAlias = NDArray[np.bool_]
Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Keys: TypeAlias = NDArray[np.uint64]
Symbols: TypeAlias = NDArray[np.uint32]

BytesLike: TypeAlias = bytes | bytearray | memoryview | Bytes
StrPath: TypeAlias = str | os.PathLike[str]
Location: TypeAlias = StrPath | BinaryIO


def bounds_of(lengths: Ints) -> Ints:
    """Where each of some runs laid end to end starts, followed by where the last one ends."""
    bounds = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=bounds[1:])
    return bounds
