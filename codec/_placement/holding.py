"""The bytes in one user's cache, section by section."""

import numpy as np

from .._errors import MismatchError
from .._kernels.xor import address_of
from .._types import Bytes, Flags, Ints, bounds_of
from .protocol import Placement


class Holding:
    """The sections of one user's cache, end to end.

    `present` is false for the files whose sections were left out.
    """

    def __init__(self, placement: Placement, user: str, data: Bytes, present: Flags) -> None:
        self.placement = placement
        self.user = user
        self.data = data
        self.present = present
        self._bounds = bounds_of(placement.cached_bytes(user) * present)

    def section(self, file: int) -> Bytes:
        return self.data[self._bounds[file] : self._bounds[file + 1]]

    def addresses(self, files: Ints) -> Ints:
        return address_of(self.data) + self._bounds[files]

    def lengths(self, files: Ints) -> Ints:
        return np.subtract(self._bounds[files + 1], self._bounds[files])

    def require_present(self, files: Ints) -> None:
        if len(absent := files[~self.present[files]]):
            name = self.placement.catalog.names[absent[0]]
            raise MismatchError(f"decoding needs {name!r}, which only= left out of the cache")
