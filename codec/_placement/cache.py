"""One user's cache: the manifest, and the symbols placed in it."""

from typing import Self

import numpy as np
from bitarray import bitarray

from .._errors import InputError
from .._types import Bytes, Flags, bounds_of
from .._wire.frame import VERSION, Frame, Reader, pack_names, write_frame
from .._wire.stored import Stored
from .kinds import ExplicitPlacement
from .manifest import Manifest


class Cache(Stored):
    """What one user stores. Make one with `place`, or read one with `load`.

    Attributes:
        manifest: the manifest that it was placed under.
        user: whose cache it is.
        fetched_bytes: what the `place` that made it read from the library; None if loaded.
    """

    def __init__(
        self,
        manifest: Manifest,
        user: str,
        data: Bytes,
        present: Flags | None = None,
        fetched_bytes: int | None = None,
    ) -> None:
        self.manifest, self.user, self.fetched_bytes = manifest, user, fetched_bytes
        self._data = data
        self._present = np.ones(len(manifest.names), np.bool_) if present is None else present
        self._bounds = bounds_of(manifest.cached_bytes(user) * self._present)

    @property
    def stored_bytes(self) -> int:
        """The file content in the cache, without the manifest and the frame."""
        return len(self._data)

    def mask(self, file: str) -> bitarray:
        """One bit for each whole symbol of `file`: 1 where this cache holds it."""
        mask = self.manifest.mask(self.user, file)
        if not self._present[self.manifest._catalog.position(file)]:
            mask.setall(0)
        return mask

    def describe(self) -> dict[str, object]:
        own = {"kind": "cache", "version": VERSION, "user": self.user}
        return own | self.manifest.describe() | own | {"stored_bytes": self.stored_bytes}

    def _section(self, file: int) -> Bytes:
        return self._data[self._bounds[file] : self._bounds[file + 1]]

    def _frame(self) -> Frame:
        if not self._present.all():
            raise InputError("a cache placed with only= is incomplete and cannot be stored")
        head = cache_head(self.manifest, self.user)
        return write_frame("cache", head, len(self._data), lambda out: np.copyto(out, self._data))

    @classmethod
    def _parse(cls, frame: Frame) -> Self:
        reader = Reader(frame, "cache")
        manifest = Manifest._read(reader)
        (user,) = reader.names(1, "user")
        if isinstance(manifest._placement, ExplicitPlacement):
            reader.require(user in manifest._placement.users, "its user is not in its placement")
        data = reader.take(int(manifest.cached_bytes(user).sum()), "the cached symbols")
        reader.finish()
        return cls(manifest, user, data)


def cache_head(manifest: Manifest, user: str) -> bytes:
    return manifest._body + pack_names([user], "user")
