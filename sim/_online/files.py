"""The file contents of a simulation. Only one slot's files need be in memory."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable

import numpy as np

import codec
from codec import limits

from .config import Config

KEEP_ALL_UP_TO = 256 << 20


class Files:
    """A folder's files or seeded random ones, behind one `codec.Library`."""

    def __init__(self, config: Config) -> None:
        self._sizes = dict(zip(config.workload.names, config.sizes.tolist(), strict=True))
        self._folder = (
            None
            if config.library is None
            else codec.Library.open(config.library, exclude=config.exclude)
        )
        self._real = set(() if self._folder is None else self._folder.names)
        self._kept: dict[str, bytes] = {}
        self.small = sum(self._sizes.values()) <= KEEP_ALL_UP_TO
        largest = np.sort(config.sizes)[-config.users :]
        size = 2 * int(largest.sum()) + int(largest[-1]) * (1 + 4 * codec.get_threads())
        remedy = "lower --users or --file-size, or use --measure plan"
        limits.require_memory(size, "one slot's files and broadcast", remedy)
        made_up = (size for name, size in self._sizes.items() if name not in self._real)
        words = -(-max(made_up, default=0) // 8)
        self._noise = np.asarray(np.random.SFC64(config.seed).random_raw(words))
        if self.small:
            self._kept = {name: self.read(name) for name in self._sizes}
            self.library = codec.Library.from_bytes(self._kept)
        else:
            self.library = codec.Library(self._sizes, self.read)

    def read(self, name: str) -> bytes:
        if name in self._kept:
            return self._kept[name]
        if self._folder is not None and name in self._real:
            return self._folder.read(name)
        # One random file times an odd key for each name: far quicker than drawing each afresh.
        key = int.from_bytes(hashlib.sha256(name.encode()).digest()[:8]) | 1
        words = self._noise[: -(-self._sizes[name] // 8)] * np.uint64(key)
        return np.asarray(words, "<u8").view(np.uint8)[: self._sizes[name]].tobytes()

    def keep(self, names: Iterable[str]) -> codec.Library:
        """Hold these files in memory and let the others go. Gives a library that has them."""
        if self.small:
            return self.library
        wanted = set(names)
        self._kept = {name: data for name, data in self._kept.items() if name in wanted}
        size = sum(self._sizes[name] for name in wanted if name not in self._kept)
        limits.require_memory(2 * size, "one slot's files and broadcast", "use --measure plan")
        for name in wanted:
            self._kept[name] = self.read(name)
        return codec.Library.from_bytes(self._kept)
