"""A library that is the regular files under a folder."""

import errno
import os
import re
import stat
import time
from collections import Counter
from collections.abc import Iterator, Sequence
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
# An i64 holds the nanoseconds of the years 1678 to 2262. File systems have dates beyond both.
_LATEST_NS = 2**63 - 1
# Folders that link to each other have more names than could ever be listed.
_MOST_NAMES_OF_A_FOLDER = 10_000
_MOST_LINKS_IN_A_NAME = 3
# A path has lost the second slash.
_URL = re.compile(r"[a-z][a-z0-9+.-]+:/", re.IGNORECASE)


class Signature(NamedTuple):
    """What changes when a file is written or replaced. Each field fits into 64 bits."""

    inode: int
    size: int
    modified_ns: int
    changed_ns: int

    @classmethod
    def of(cls, status: os.stat_result) -> Self:
        modified_ns = status.st_mtime_ns
        changed_ns = status.st_ctime_ns
        if abs(modified_ns) > _LATEST_NS or abs(changed_ns) > _LATEST_NS:
            modified_ns = max(-_LATEST_NS, min(modified_ns, _LATEST_NS))
            changed_ns = max(-_LATEST_NS, min(changed_ns, _LATEST_NS))
        return cls(status.st_ino % 2**64, status.st_size, modified_ns, changed_ns)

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
    """Open a regular file to read. Any other raises `OSError`, since a pipe would block."""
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
            sizes = {name: signature.size for name, signature in Scanner(folder, exclude).files()}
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


class Subfolder(NamedTuple):
    """A folder of a library, by one of its names.

    Attributes:
        name: with its final slash, or "" for the library itself.
        real_paths: those of the library, of each folder on the way, and of this one.
        links: how many of the folders in its name are symbolic links.
    """

    name: str
    real_paths: tuple[str, ...]
    links: int = 0
    is_link: bool = False

    def child(self, step: str) -> "Subfolder":
        path = os.path.join(self.real_paths[-1], step)
        is_link = os.path.islink(path)
        real_paths = *self.real_paths, os.path.realpath(path) if is_link else path
        return Subfolder(f"{self.name}{step}/", real_paths, self.links + is_link, is_link)

    @property
    def is_circle(self) -> bool:
        return self.real_paths[-1] in self.real_paths[:-1]


class Scanner:
    """Lists the regular files of a library. Symbolic links are followed, but not in a circle.

    It lists every file or raises. A subclass may leave files and folders out.
    """

    def __init__(self, folder: Path, exclude: Sequence[str]) -> None:
        self.folder = folder
        self._exclude = exclude

    def files(self, under: str = "") -> Iterator[tuple[str, Signature]]:
        """All files by name, or those of the subfolder `under`, which has its final slash."""
        start = Subfolder("", (os.path.realpath(self.folder),))
        for step in under.split("/")[:-1]:
            start = start.child(step)
            if start.is_circle or not self._enters(start):
                return
        waiting = [start]
        names_of = Counter[str]()
        while waiting:
            subfolder = waiting.pop()
            if subfolder.is_link:
                names_of[subfolder.real_paths[-1]] += 1
                self._check_names(subfolder, names_of[subfolder.real_paths[-1]])
            for entry in self._entries(subfolder):
                name = subfolder.name + entry.name
                try:
                    if self._exclude and is_excluded(name, entry.is_dir(), self._exclude):
                        continue
                    if entry.is_file():
                        if self._offers(entry, subfolder):
                            yield name, Signature.of(entry.stat())
                    elif entry.is_dir():
                        child = subfolder.child(entry.name)
                        if not child.is_circle and self._enters(child):
                            waiting.append(child)
                except OSError as error:
                    self._on_error(name, error)

    def _entries(self, subfolder: Subfolder) -> list[os.DirEntry[str]]:
        try:
            with os.scandir(self.folder / subfolder.name) as listing:
                return list(listing)
        except OSError as error:
            self._on_error(subfolder.name, error)
            return []

    def _check_names(self, subfolder: Subfolder, count: int) -> None:
        if count > _MOST_NAMES_OF_A_FOLDER:
            raise InputError(
                f"symbolic links give the folder {subfolder.real_paths[-1]!r} more than "
                f"{_MOST_NAMES_OF_A_FOLDER:,} names; remove or exclude those that lead in circles"
            )

    def _enters(self, subfolder: Subfolder) -> bool:
        return True

    def _offers(self, entry: os.DirEntry[str], subfolder: Subfolder) -> bool:
        return True

    def _on_error(self, name: str, error: OSError) -> None:
        raise error


class TolerantScanner(Scanner):
    """Lists a library as a server does, which must go on whatever its folder has.

    It leaves out what cannot be read. It follows at most three links in one name, and only the
    first of them may lead to a folder of the library, which has a name without links as well.
    """

    def _enters(self, subfolder: Subfolder) -> bool:
        if not subfolder.is_link or subfolder.links == 1:
            return True
        is_inside = Path(subfolder.real_paths[-1]).is_relative_to(subfolder.real_paths[0])
        return not is_inside and subfolder.links <= _MOST_LINKS_IN_A_NAME

    def _check_names(self, subfolder: Subfolder, count: int) -> None:
        pass

    def _on_error(self, name: str, error: OSError) -> None:
        pass
