"""A library's bytes, and the proof that they are those which a manifest describes."""

from collections.abc import Callable, Mapping

import numpy as np

from .._errors import MismatchError
from .._system.buffers import frozen
from .._system.threads import run_each
from .._types import Bytes, Ints, Location
from .catalog import Catalog, digest_of


class Contents:
    """Files that a function produces on demand. Each is hashed once."""

    def __init__(self, sizes: Mapping[str, int], read: Callable[[str], bytes]) -> None:
        self.catalog = Catalog.from_sizes(sizes)
        self.read = read
        self._digests: dict[str, tuple[object, bytes]] = {}

    def view(self, name: str) -> Bytes:
        return np.frombuffer(frozen(self.read(name), f"file {name!r}"), np.uint8)

    def version(self, name: str) -> object:
        """A value that differs whenever the file's bytes may differ."""
        return None

    def check_output(self, out: Location | None) -> None:
        """Raise `OutputError` if writing to `out` would replace one of the files."""

    def current_catalog(self) -> Catalog:
        """The catalog with digests, for which every file is read."""
        names = self.catalog.names
        sizes = self.catalog.sizes
        digests = run_each(
            lambda file: self._digest(names[file], int(sizes[file])),
            range(len(names)),
            self.catalog.total_bytes,
        )
        return Catalog(names, sizes, b"".join(digests))

    def verified_views(self, catalog: Catalog, files: Ints) -> list[Bytes]:
        """The bytes of some of a manifest's files, provided that they still match its digests."""
        numbers = files.tolist()
        unhashed = [file for file in numbers if catalog.names[file] not in self._digests]
        work = int(catalog.sizes[unhashed].sum())
        return run_each(lambda file: self._verified_view(catalog, file), numbers, work)

    def _verified_view(self, catalog: Catalog, file: int) -> Bytes:
        name = catalog.names[file]
        if name not in self.catalog.positions:
            raise MismatchError(f"file {name!r} is in the manifest but not in the library")
        data = self.view(name)
        if self._digest(name, int(catalog.sizes[file]), data) != catalog.digest(file):
            raise MismatchError(f"library file {name!r} has changed since the manifest was made")
        return data

    def _digest(self, name: str, size: int, data: Bytes | None = None) -> bytes:
        version = self.version(name)
        known = self._digests.get(name)
        if known is None or known[0] != version:
            data = self.view(name) if data is None else data
            known = self._digests[name] = version, digest_of(data)
        if data is not None and len(data) != size:
            raise MismatchError(
                f"library file {name!r} has changed: it has {len(data):,} bytes, not {size:,}"
            )
        return known[1]


class MemoryContents(Contents):
    """Files that are in memory anyway, so that a checked view can be kept."""

    def __init__(self, files: dict[str, bytes]) -> None:
        super().__init__({name: len(data) for name, data in files.items()}, files.__getitem__)
        self._verified: dict[tuple[str, int, bytes], Bytes] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_verified": {}}  # A pickled view would be a second copy.

    def _verified_view(self, catalog: Catalog, file: int) -> Bytes:
        key = catalog.names[file], int(catalog.sizes[file]), catalog.digest(file)
        if (data := self._verified.get(key)) is None:
            data = self._verified[key] = super()._verified_view(catalog, file)
        return data
