"""LFU's choice: the most requested files that fit, whole."""

import numpy as np

from .._fitting import first_that_fit
from .._types import Flags, Floats, Ints
from .tally import HEAD_STARTS_IN_A_ROOT

_TIE = 1e-9


def most_requested(sizes: Ints, counts: Floats, is_held: Flags, budget: int) -> tuple[Ints, float]:
    """The files to hold, and the count that another must exceed to come in.

    A tie goes to a file that is held, and then to the lower number. A size of 0 is no file.
    """
    scores = counts.copy()
    scores[is_held] += np.sqrt(counts[is_held]) // HEAD_STARTS_IN_A_ROOT + _TIE
    may_fit = (sizes > 0) & (sizes <= budget)
    scored = np.flatnonzero(may_fit & (scores > 0))
    scored = scored[np.argsort(-scores[scored], kind="stable")]
    order = np.concatenate([scored, np.flatnonzero(may_fit & (scores <= 0))])
    taken, _ = first_that_fit(sizes, order, budget)
    scores[taken] = 0
    return taken, float(scores[order].max(initial=0))
