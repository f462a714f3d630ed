"""A library that is the regular files under a folder."""

import errno
import os
import re
import stat
import time
from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import BinaryIO, NamedTuple, Self

import numpy as np

from .._errors import InputError, OutputError
from .._system.buffers import read_input
from .._types import Bytes, Location
from .contents import Contents

# File systems round their timestamps, so a fresh one does not prove that nothing changed.
_TIMESTAMP_GRAIN_NS = 2 * 10**9
# A path has lost the second slash.
_URL = re.compile(r"[a-z][a-z0-9+.-]+:/", re.IGNORECASE)


class Signature(NamedTuple):
    """What changes when a file is written or replaced."""

    inode: int
    size: int
    modified_ns: int
    changed_ns: int

    @classmethod
    def of(cls, status: os.stat_result) -> Self:
        return cls(status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)

    @property
    def is_fresh(self) -> bool:
        """Whether the file could change again, and keep this signature."""
        return abs(time.time_ns() - self.changed_ns) < _TIMESTAMP_GRAIN_NS


def signature_of(path: Path | str) -> Signature | None:
    """The signature of the regular file at `path`, or None if there is no such file."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return Signature.of(status) if stat.S_ISREG(status.st_mode) else None


def require_folder(folder: Path) -> None:
    """Raise `InputError` unless a library's folder is there and can be listed."""
    try:
        os.scandir(folder).close()
    except OSError as error:
        cause = error.strerror
        if _URL.match(str(folder)):
            cause = "a library is a folder on this machine, not a URL; download or mount it first"
        raise InputError(f"cannot read library {str(folder)!r}: {cause}") from None


def open_regular(path: Path) -> BinaryIO:
    """Open a file to read. Any but a regular one raises `OSError`, since a pipe would block."""
    file = open(path, "rb", opener=_open_without_blocking)  # noqa: SIM115
    if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
        file.close()
        raise OSError(errno.EINVAL, "it is not a regular file")
    return file


def _open_without_blocking(path: str, flags: int) -> int:
    return os.open(path, flags | getattr(os, "O_NONBLOCK", 0))


def path_in(folder: Path, name: str) -> Path:
    """The path of a library's file. A name that no listing of `folder` gives raises `OSError`."""
    path = folder / name
    if "\0" in name or {"", ".", ".."} & set(name.split("/")) or not path.is_relative_to(folder):
        raise OSError(errno.ENOENT, os.strerror(errno.ENOENT))
    return path


class FolderContents(Contents):
    """The files that a folder had at the start. Each is read when it is needed."""

    def __init__(self, folder: Path, exclude: Sequence[str]) -> None:
        require_folder(folder)
        self._folder = folder.absolute()  # Another process may work in another folder.
        try:
            sizes = {name: signature.size for name, signature in scan(folder, exclude)}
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
        signature = Signature.of(status)
        return object() if signature.is_fresh else signature

    def check_output(self, out: Location | None) -> None:
        if isinstance(out, str | os.PathLike) and os.path.isfile(out):
            size = os.path.getsize(out)
            for file in np.flatnonzero(self.catalog.sizes == size):
                path = self._folder / self.catalog.names[file]
                if path.exists() and path.samefile(out):
                    raise OutputError(f"the output {os.fspath(out)!r} is a file of the library")


def is_excluded(name: str, is_folder: bool, patterns: Sequence[str]) -> bool:
    """Whether a pattern matches a file or folder, by its name in the library or its own alone."""
    spellings = [name.rpartition("/")[2], name]
    if is_folder:
        spellings += [f"{spelling}/" for spelling in spellings]
    return any(
        fnmatchcase(s, pattern.removeprefix("./")) for s in spellings for pattern in patterns
    )


def _raise(name: str, error: OSError) -> None:
    raise error


def scan(
    folder: Path,
    exclude: Sequence[str],
    under: str = "",
    on_error: Callable[[str, OSError], None] = _raise,
) -> Iterator[tuple[str, Signature]]:
    """The regular files of a library, by name. Symbolic links are followed, but not in a circle.

    Args:
        under: the subfolder to keep to, with its final slash.
        on_error: called with the name of each file or folder that cannot be looked at.
    """
    start = folder / under
    above = [start, *list(start.parents)[: under.count("/")]]
    waiting = [(os.fspath(start), under, frozenset(map(os.path.realpath, above)))]
    while waiting:
        path, prefix, ancestors = waiting.pop()
        try:
            with os.scandir(path) as listing:
                entries = list(listing)
        except OSError as error:
            on_error(prefix, error)
            continue
        for entry in entries:
            name = prefix + entry.name
            try:
                if exclude and is_excluded(name, entry.is_dir(), exclude):
                    continue
                if entry.is_file():
                    yield name, Signature.of(entry.stat())
                elif entry.is_dir() and (real := os.path.realpath(entry)) not in ancestors:
                    waiting.append((entry.path, f"{name}/", ancestors | {real}))
            except OSError as error:
                on_error(name, error)
