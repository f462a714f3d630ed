"""Arrays of words, as working space for kernels."""

import numpy as np
from numba.extending import register_jitable

from .._types import Ints
from .intrinsics import BLOCK_WORDS, LINE
from .jit import inlined


@register_jitable  # type: ignore[untyped-decorator]
def zero_words(words: int) -> Ints:
    """Zeroed words that start at a cache line, with room to read a block at any of them."""
    room = np.zeros(words + 2 * BLOCK_WORDS, np.int64)
    return room[-np.int64(room.ctypes.data) % LINE // 8 :][: words + BLOCK_WORDS]


@inlined
def accumulate(values: Ints) -> None:
    """Replace `values` by their running sums. This compiles far sooner than `np.cumsum`."""
    for i in range(1, len(values)):
        values[i] += values[i - 1]
