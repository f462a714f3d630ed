"""Putting a trace's requests in time order."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._types import Ints
from .content import Content


def in_time_order(
    names: list[str], codes: Ints, times: NDArray[Any] | None, notes: tuple[str, ...]
) -> Content:
    """Requests with equal times, or with none, keep the order of the file."""
    if times is not None and np.any(times[1:] < times[:-1]):
        codes = codes[np.argsort(times, kind="stable")]
        notes = (*notes, "sorted by time")
    return Content(names, np.bincount(codes, minlength=len(names)).astype(np.float64), codes, notes)
