"""The ordinary alternative to any placement: each user keeps what it has fetched."""

from collections import OrderedDict

from ..._policies.protocol import Setting, budget_bytes
from ..._policies.whole_files import WholeFiles
from ..._types import Ints
from ..._workload.slots import Slot
from ..choices.protocol import Choice
from .protocol import NO_FILLING, Filling, Measurement


class OwnCaches:
    """Each user's own LRU cache in a replay. It is both the policy and its meter."""

    coded = False

    def __init__(self, setting: Setting) -> None:
        assert setting.size_bytes is not None
        self._size_of = setting.size_bytes.item
        self._budget = budget_bytes(setting.memory, setting.size_bytes)
        self._mean_size = float(setting.size_bytes.mean())
        self._nothing = WholeFiles(setting.size_bytes[:0], 0, 0)
        # By user: its files, least recently used first, and the room that they leave.
        self._held = [OrderedDict[int, None]() for _ in range(setting.users)]
        self._free = [self._budget] * setting.users

    def choose(self) -> WholeFiles:
        return self._nothing

    def observe(self, requests: Ints, users: Ints | None = None, elapsed: int = 1) -> None:
        """Do nothing, since `serve` has already updated the caches."""

    def switch(self, chosen: Choice) -> Filling:
        return NO_FILLING

    def adjust(self, added: list[int], dropped: list[int]) -> Filling:
        return NO_FILLING

    def serve(self, slot: Slot) -> Measurement:
        """Count the files that some user misses, each once, and update the caches.

        Hits are decided at the start of the slot.
        """
        assert slot.users is not None
        requests = list(zip(slot.users.tolist(), slot.requests.tolist(), strict=True))
        missed = {file for user, file in requests if file not in self._held[user]}
        for user, file in requests:
            held = self._held[user]
            size = self._size_of(file)
            if file in held:
                held.move_to_end(file)
            elif size <= self._budget:
                held[file] = None
                self._free[user] -= size
                while self._free[user] < 0:
                    self._free[user] += self._size_of(held.popitem(last=False)[0])
        sent = sum(map(self._size_of, missed))
        rate = sent / self._mean_size
        return Measurement(rate, rate, sent, sent, total_bytes=sent)
