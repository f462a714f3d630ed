"""The file contents of a simulation, of which only one slot's need be in memory."""

import hashlib
from collections.abc import Iterable

import numpy as np

import codec
from codec import limits

from ._config import Config

KEEP_ALL_UP_TO = 256 << 20


class Files:
    """A folder's files or seeded random ones, behind one `codec.Library`."""

    def __init__(self, config: Config) -> None:
        self._sizes = dict(zip(config.workload.names, config.sizes.tolist(), strict=True))
        self._seed = config.seed
        self._folder = None if config.library is None else codec.Library.open(config.library)
        self._kept: dict[str, bytes] = {}
        self.small = sum(self._sizes.values()) <= KEEP_ALL_UP_TO
        largest = np.sort(config.sizes)[-config.users :]
        size = 2 * int(largest.sum()) + 4 * int(largest[-1]) * codec.get_threads()
        remedy = "lower --users or --file-size, or use --measure plan"
        limits.require_memory(size, "one slot's files and broadcast", remedy)
        self.library = codec.Library(self._sizes, self.read)
        if self.small:
            self._kept = {name: self.read(name) for name in self._sizes}

    def read(self, name: str) -> bytes:
        if name in self._kept:
            return self._kept[name]
        if self._folder is not None:
            return self._folder.read(name)
        key = int.from_bytes(hashlib.sha256(name.encode()).digest()[:16])
        words = np.random.SFC64([self._seed, key]).random_raw(-(-self._sizes[name] // 8))
        return np.asarray(words, "<u8").view(np.uint8)[: self._sizes[name]].tobytes()

    def keep(self, names: Iterable[str]) -> None:
        """Hold these files in memory, and let the others go."""
        if not self.small:
            wanted = set(names)
            self._kept = {name: data for name, data in self._kept.items() if name in wanted}
            for name in wanted:
                self._kept[name] = self.read(name)
