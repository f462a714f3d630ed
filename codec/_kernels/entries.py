"""The kernel cache on disk: where it is, and which of its entries may be loaded.

Numba runs whatever machine code an entry holds, and does not check it. So each entry gets a file
beside it with its checksum. An entry that does not match its checksum is removed before numba can
load it, and is then compiled again.
"""

import logging
import os
import shutil
import stat
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numba
from numba.core import event
from xxhash import xxh3_64, xxh3_128

from .._errors import OutputError

_PACKAGE = Path(__file__).parents[1]
_ENTRY_SUFFIXES = (".nbi", ".nbc")
_CHECKSUM_SUFFIX = ".checksum"
# These have no kernel, and no kernel imports them.
_WITHOUT_KERNELS = ("link", "_store")
_FOLDER_NAMES = "kernels-" + 16 * "[0-9a-f]"
_UNUSED_SECONDS = 14 * 86_400


def stamp(package: Path = _PACKAGE) -> str:
    """A short text that changes with anything that can change a kernel's machine code.

    Numba notices only an edit to the kernel's own file. It misses the functions and constants
    that come from other files, the bounds-check setting, and a patch to numba itself.
    """
    digest = xxh3_64(f"{llvmlite.__version__} {bool(numba.config.BOUNDSCHECK)}".encode())
    numba_sources = sorted(Path(numba.__file__).parent.glob("core/*.py"))
    own = [
        path
        for path in package.rglob("*.py")
        if path.relative_to(package).parts[0] not in _WITHOUT_KERNELS
    ]
    for path in [*sorted(own), *numba_sources]:
        digest.update(path.name.encode())
        digest.update(path.read_bytes())
    return digest.hexdigest()


def writable_folder() -> Path | None:
    """The folder for the kernels of this very code, or None if there is nowhere to write."""
    name = f"kernels-{stamp()}"
    for parent in _places():
        with suppress(OSError):
            (parent / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=parent / name).close()
            _remove_unused(parent / name)
            return (parent / name).absolute()
    return None


def _remove_unused(own: Path) -> None:
    """Mark this code's folder as used, and remove the others that have long been unused.

    Another install may share the place, so a folder that is merely not ours must stay.
    """
    with suppress(OSError):
        os.utime(own)
        for folder in own.parent.glob(_FOLDER_NAMES):
            if time.time() - folder.lstat().st_mtime > _UNUSED_SECONDS:
                shutil.rmtree(folder, ignore_errors=True)


def _places() -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR)
    yield _PACKAGE / "__pycache__"
    with suppress(RuntimeError):  # The user has no home folder.
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "codedcache")
    with suppress(OSError):
        yield _private_folder()


def _private_folder() -> Path:
    """A temporary folder that no one else can write, since cached code gets executed."""
    if sys.platform == "win32":
        raise OSError("no way to check ownership")
    folder = Path(tempfile.gettempdir(), f"codedcache-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or not stat.S_ISDIR(status.st_mode) or status.st_mode & 0o077:
        raise OSError(f"{folder} is not private")
    return folder


class _Version(NamedTuple):
    """What changes when a file is replaced or edited."""

    inode: int
    size: int
    changed_at: int


class Checksums:
    """The checksums of the entries under one folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        # By path, the version of each entry that is known to match its checksum.
        self._sound: dict[str, _Version] = {}

    def remove_damaged(self) -> None:
        """Remove each entry that has no checksum, or does not match it."""
        for path, version in self._unchecked():
            with suppress(OSError):
                if Path(path + _CHECKSUM_SUFFIX).read_bytes() == _checksum(path):
                    self._sound[path] = version
                    continue
            try:
                Path(path).unlink(missing_ok=True)
                self._sound.pop(path, None)
            except OSError as error:
                raise OutputError(
                    f"cannot remove the damaged kernel {path!r}: {error.strerror}"
                ) from None

    def record_new(self) -> None:
        """Write the checksum of each entry that has been written since `remove_damaged`."""
        for path, version in self._unchecked():
            if path in self._sound and self._sound[path].inode == version.inode:
                continue  # Numba replaces a file and never edits it, so this change is damage.
            with suppress(OSError):  # An entry with no checksum costs only the next start.
                Path(path + _CHECKSUM_SUFFIX).write_bytes(_checksum(path))
                self._sound[path] = version

    def _unchecked(self) -> Iterable[tuple[str, _Version]]:
        """The path and version of each entry that is new, or has changed since its check."""
        found = []
        for parent, _, names in os.walk(self._folder):
            for name in names:
                if not name.endswith(_ENTRY_SUFFIXES):
                    continue
                path = os.path.join(parent, name)
                with suppress(FileNotFoundError):  # Another process may remove it at any time.
                    status = os.stat(path)
                    version = _Version(status.st_ino, status.st_size, status.st_ctime_ns)
                    if self._sound.get(path) != version:
                        found.append((path, version))
        return found


def _checksum(path: str) -> bytes:
    entry = Path(path)
    return xxh3_128(entry.name.encode() + entry.read_bytes()).digest()


class _ChecksumKeeper(event.Listener):  # type: ignore[misc]
    """Checks the entries when numba takes its compiler lock, and records new ones when it lets go.

    Numba loads and saves entries only while it holds that lock.
    """

    def __init__(self, checksums: Checksums) -> None:
        self._checksums = checksums
        self._mutex = threading.Lock()
        self._holders = 0  # The lock is re-entrant, and threads that wait for it count too.

    def on_start(self, _: Any) -> None:
        with self._mutex:
            if not self._holders:
                self._checksums.remove_damaged()
            self._holders += 1

    def on_end(self, _: Any) -> None:
        with self._mutex:
            self._holders = max(0, self._holders - 1)
            if not self._holders:
                self._checksums.record_new()


class _Announcer(event.Listener):  # type: ignore[misc]
    """Tells the user why the first run takes so long."""

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("codec."):
            _announce_compiling()

    def on_end(self, _: Any) -> None:
        """The end is no news."""


@cache
def _announce_compiling() -> None:
    logging.getLogger("codec").info("compiling the kernels; later runs reuse them")


def watch(folder: Path | None) -> None:
    """From now on, keep numba from loading a damaged entry of `folder`, and log compiling."""
    event.register("numba:compile", _Announcer())
    if folder is not None:
        event.register("numba:compiler_lock", _ChecksumKeeper(Checksums(folder)))
