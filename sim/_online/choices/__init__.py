"""What a policy chooses for a slot, behind one interface.

A policy may return a set of files, tiers, or whole files that change a few at a time. Each kind
knows its own manifest, its exact bytes and its formula, so a meter need not tell them apart.
"""

import numpy as np
from numpy.typing import ArrayLike

import codec
from codec import InputError

from ..._policies.whole_files import WholeFiles
from ..._types import Flags
from .popular_set import SetChoice
from .protocol import Choice
from .tiers import TiersChoice
from .whole_files import WholeFilesChoice


def as_choice(answer: "ArrayLike | codec.Tiers", files: int, name: str, may_code: bool) -> Choice:
    """Check what the policy `name` returned from `choose`, and wrap it in its kind of `Choice`."""
    if isinstance(answer, WholeFiles):
        return WholeFilesChoice(answer, may_code)
    # An array is told apart first, since the name `Tiers` loads numba.
    if not isinstance(answer, np.ndarray | list | tuple | set) and isinstance(answer, codec.Tiers):
        if max([0, *answer.whole[-1:], *answer.coded[-1:]]) >= files:
            raise InputError(f"policy {name!r}: choose() must number files from 0 to {files - 1:,}")
        return TiersChoice(answer)
    return SetChoice(_as_mask(answer, files, name), may_code)


def _as_mask(answer: ArrayLike, files: int, name: str) -> Flags:
    """A new mask from a mask or from file numbers, which the policy cannot change afterwards."""
    array = np.array(sorted(answer) if isinstance(answer, set | frozenset) else answer)
    if array.dtype == np.bool_ and array.shape == (files,):
        return array
    mask = np.zeros(files, np.bool_)
    if array.shape == (0,):
        return mask
    if array.ndim != 1 or array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= files:
        raise InputError(
            f"policy {name!r}: choose() must return {files:,} booleans "
            f"or file numbers from 0 to {files - 1:,}"
        )
    mask[array] = True
    return mask
