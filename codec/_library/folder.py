"""A library that is the regular files under a folder."""

import os
import time
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from .._errors import InputError, OutputError
from .._system.buffers import read_input
from .._types import Bytes, Location
from .contents import Contents

# File systems round their timestamps, so a fresh one does not prove that nothing changed.
_TIMESTAMP_GRAIN_NS = 2 * 10**9


class FolderContents(Contents):
    def __init__(self, folder: Path, exclude: Sequence[str]) -> None:
        self._folder = folder.absolute()  # Another process may work in another folder.
        try:
            sizes = dict(_scan(folder, exclude))
        except OSError as error:
            raise InputError(f"cannot read library {error.filename!r}: {error.strerror}") from error
        if not sizes:
            rest = " that is not excluded" if exclude else ""
            raise InputError(f"the library is empty: {str(folder)!r} holds no file{rest}")
        super().__init__(sizes, self._copy)

    def _copy(self, name: str) -> bytes:
        return self.view(name).tobytes()

    def view(self, name: str) -> Bytes:
        return np.frombuffer(read_input(self._folder / name), np.uint8)

    def version(self, name: str) -> object:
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
            for file in np.flatnonzero(self.catalog.sizes == size):
                path = self._folder / self.catalog.names[file]
                if path.exists() and path.samefile(out):
                    raise OutputError(f"the output {os.fspath(out)!r} is a file of the library")


def _is_excluded(entry: os.DirEntry[str], prefix: str, patterns: Sequence[str]) -> bool:
    spellings = [entry.name, prefix + entry.name]
    if patterns and entry.is_dir():
        spellings += [f"{spelling}/" for spelling in spellings]
    return any(
        fnmatchcase(s, pattern.removeprefix("./")) for s in spellings for pattern in patterns
    )


def _scan(folder: Path, exclude: Sequence[str]) -> Iterator[tuple[str, int]]:
    waiting = [(os.fspath(folder), "", frozenset([os.path.realpath(folder)]))]
    while waiting:
        path, prefix, ancestors = waiting.pop()
        with os.scandir(path) as entries:
            for entry in entries:
                if _is_excluded(entry, prefix, exclude):
                    continue
                if entry.is_file():
                    yield prefix + entry.name, entry.stat().st_size
                elif entry.is_dir() and (real := os.path.realpath(entry)) not in ancestors:
                    waiting.append((entry.path, f"{prefix}{entry.name}/", ancestors | {real}))
