"""The files that a server holds."""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Self

import numpy as np

from .._errors import InputError, MismatchError, OutputError
from .._system.buffers import frozen, read_input
from .._system.threads import run_each
from .._types import Bytes, BytesLike, Location, StrPath
from .catalog import Catalog, digest_of

# File systems round their timestamps, so a fresh one does not prove that nothing changed.
_TIMESTAMP_GRAIN_NS = 2 * 10**9


class Library:
    """Named files: in memory, in a folder, or produced on demand.

    `Library(sizes, read)` is the general form: `read(name)` returns a file's bytes, and must
    return the same bytes every time.

    >>> Library.from_bytes({"b": b"22", "a": b"1"}).sizes
    {'a': 1, 'b': 2}
    """

    def __init__(self, sizes: Mapping[str, int], read: Callable[[str], bytes]) -> None:
        self._catalog = Catalog.from_sizes(sizes)
        self._read = read
        self._digests: dict[str, tuple[object, bytes]] = {}
        # Only for contents that are in memory anyway: the views that have been checked.
        self._verified: dict[tuple[str, int, bytes], Bytes] | None = None

    @classmethod
    def from_bytes(cls, files: Mapping[str, BytesLike]) -> Self:
        """A library of the given contents, by name."""
        contents = {name: frozen(data, f"file {name!r}") for name, data in files.items()}
        library = cls({name: len(data) for name, data in contents.items()}, contents.__getitem__)
        library._verified = {}
        return library

    @staticmethod
    def open(folder: StrPath) -> "Library":
        """The regular files under `folder`, named by relative path with `/` between parts."""
        return _FolderLibrary(Path(folder))

    @property
    def names(self) -> tuple[str, ...]:
        """The file names, sorted."""
        return self._catalog.names

    @property
    def sizes(self) -> dict[str, int]:
        """Each file's size in bytes."""
        return self._catalog.sizes_by_name()

    def __len__(self) -> int:
        return len(self.names)

    def read(self, name: str) -> bytes:
        """The contents of one file."""
        return self._read(self.names[self._catalog.position(name)])

    def _view(self, name: str) -> Bytes:
        return np.frombuffer(frozen(self._read(name), f"file {name!r}"), np.uint8)

    def _version(self, name: str) -> object:
        """A value that differs whenever the file's contents may differ."""
        return None

    def _digest(self, name: str, size: int, data: Bytes | None = None) -> bytes:
        version = self._version(name)
        known = self._digests.get(name)
        if known is None or known[0] != version:
            data = self._view(name) if data is None else data
            known = self._digests[name] = version, digest_of(data)
        if data is not None and len(data) != size:
            raise MismatchError(
                f"library file {name!r} has changed: it has {len(data):,} bytes, not {size:,}"
            )
        return known[1]

    def _current_catalog(self) -> Catalog:
        names, sizes = self.names, self._catalog.sizes
        digests = run_each(
            lambda file: self._digest(names[file], int(sizes[file])),
            range(len(names)),
            self._catalog.total_bytes,
        )
        return Catalog(names, sizes, b"".join(digests))

    def _hashing_work(self, catalog: Catalog, files: list[int]) -> int:
        return sum(int(catalog.sizes[f]) for f in files if catalog.names[f] not in self._digests)

    def _verified_view(self, catalog: Catalog, file: int) -> Bytes:
        """The bytes of a manifest's file, provided that they still match its digest."""
        name = catalog.names[file]
        if name not in self._catalog.positions:
            raise MismatchError(f"file {name!r} is in the manifest but not in the library")
        size, digest = int(catalog.sizes[file]), catalog.digest(file)
        if self._verified and (data := self._verified.get((name, size, digest))) is not None:
            return data
        data = self._view(name)
        if self._digest(name, size, data) != digest:
            raise MismatchError(f"library file {name!r} has changed since the manifest was made")
        if self._verified is not None:
            self._verified[name, size, digest] = data
        return data

    def check_output(self, out: Location | None) -> None:
        """Raise `OutputError` if writing to `out` would replace one of the library's files."""


class _FolderLibrary(Library):
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        try:
            sizes = dict(_scan(folder))
        except OSError as error:
            raise InputError(f"cannot read library {error.filename!r}: {error.strerror}") from error
        if not sizes:
            raise InputError(f"the library is empty: {str(folder)!r} holds no file")
        super().__init__(sizes, lambda name: self._view(name).tobytes())

    def _view(self, name: str) -> Bytes:
        return np.frombuffer(read_input(self._folder / name), np.uint8)

    def _version(self, name: str) -> object:
        try:
            status = (self._folder / name).stat()
        except OSError as error:
            raise InputError(f"cannot read library file {name!r}: {error.strerror}") from error
        if time.time_ns() - status.st_ctime_ns < _TIMESTAMP_GRAIN_NS:
            return object()
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns

    def check_output(self, out: Location | None) -> None:
        if isinstance(out, str | os.PathLike) and os.path.isfile(out):
            size = os.path.getsize(out)
            for file in np.flatnonzero(self._catalog.sizes == size):
                path = self._folder / self.names[file]
                if path.exists() and path.samefile(out):
                    raise OutputError(f"the output {os.fspath(out)!r} is a file of the library")


def _scan(folder: Path) -> Iterator[tuple[str, int]]:
    waiting = [(os.fspath(folder), "", frozenset([os.path.realpath(folder)]))]
    while waiting:
        path, prefix, ancestors = waiting.pop()
        with os.scandir(path) as entries:
            for entry in entries:
                if entry.is_file():
                    yield prefix + entry.name, entry.stat().st_size
                elif entry.is_dir() and (real := os.path.realpath(entry)) not in ancestors:
                    waiting.append((entry.path, f"{prefix}{entry.name}/", ancestors | {real}))
