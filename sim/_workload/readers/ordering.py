"""Putting a trace's requests in time order."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._types import Ints
from .content import Content


def _stable_order(times: NDArray[Any]) -> Ints:
    count = len(times)
    if times.dtype.kind not in "iu" or (int(times.max()) - int(times.min()) + 1) * count >= 2**63:
        return np.argsort(times, kind="stable")
    # Sorting plain keys is several times faster than a stable argsort.
    keys: Ints = (times - times.min()).astype(np.int64, copy=False)
    keys *= count
    keys += np.arange(count)
    keys.sort()
    return keys % count


def in_time_order(
    names: list[str], codes: Ints, times: NDArray[Any] | None, notes: tuple[str, ...]
) -> Content:
    """Requests with equal times, or with none, keep the order of the file."""
    if times is not None and np.any(times[1:] < times[:-1]):
        codes = codes[_stable_order(times)]
        notes = (*notes, "sorted by time")
    return Content(names, np.bincount(codes, minlength=len(names)).astype(np.float64), codes, notes)
