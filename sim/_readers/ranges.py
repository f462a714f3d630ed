"""Video is fetched in ranges: responses of status 206 that make up one request."""

from typing import NamedTuple

import numpy as np

from .._types import Flags, Floats, Ints
from .clients import NO_CLIENT
from .numbers import UNKNOWN

LONGEST_GAP_SECONDS = 300


class Ranges(NamedTuple):
    """Responses of status 206: their rows, their bytes, and the whole file's if above 0."""

    rows: Ints
    sent: Ints
    totals: Ints


def join(ranges: Ranges, files: Ints, clients: Ints, seconds: Floats) -> tuple[Flags, Ints]:
    """Which of the responses begin a request, and for each of those the file's size.

    The other arguments have an entry for each response.
    """
    order = np.lexsort((ranges.rows, seconds, clients, files))
    begins = np.ones(len(order), np.bool_)
    begins[1:] = np.diff(seconds[order]) > LONGEST_GAP_SECONDS
    begins[1:] |= (np.diff(files[order]) != 0) | (np.diff(clients[order]) != 0)
    begins |= clients[order] == NO_CLIENT
    starts = np.flatnonzero(begins)
    totals = np.maximum.reduceat(ranges.totals[order], starts)
    known = np.maximum(ranges.sent[order], 0).astype(np.float64)
    sent = np.minimum(np.add.reduceat(known, starts), 2.0**62)
    sent[np.maximum.reduceat(ranges.sent[order], starts) == UNKNOWN] = UNKNOWN
    is_first = np.zeros_like(begins)
    sizes = np.zeros_like(order)
    is_first[order[starts]] = True
    sizes[order[starts]] = np.where(totals > 0, totals, sent)
    return is_first, sizes[is_first]
