"""Least frequently used, with no coding."""

from .._types import Flags
from .counts import Counting
from .fitting import BestThatFit
from .protocol import Setting


class Lfu(Counting):
    """The most requested files, whole. A tie goes to a file that is already cached."""

    coded = False

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._best = BestThatFit(setting)

    def choose(self) -> Flags:
        return self._best(self.counts)
