"""Recognising the server's own files, by whatever name the folder leads to them.

They are the key file, the TLS key, the certificate, the access log and the state. A symbolic or
hard link gives such a file another name, and so does renewing or rotating it. So a file is private
if any of these holds:

- It is one of them, or has been at any time since the server started.
- It lies beside one of them, and is named as a rotated or earlier version is.
- It has the bytes of a key, or lies beside a key and holds a private key in PEM form.
- It lies in the state's folder.
"""

import os
import re
import stat
import threading
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from codec._library.folder import Signature, open_regular

_VERSION_SUFFIX = re.compile(r"([._-](\d+|old|new|bak|orig|tmp|gz|xz|bz2|zst)|T\d+|~)+")
_PEM_KEY = re.compile(rb"^-----BEGIN [A-Z ]*PRIVATE KEY-----", re.MULTILINE)
_LARGEST_KEY_BYTES = 64 << 10
# Holding a file open keeps its inode's number from going to an innocent file.
_HOLDING_FLAGS = getattr(os, "O_PATH", os.O_RDONLY)

Identity = tuple[int, int]


class OwnPaths(NamedTuple):
    """Where a server's own files are. `keys` are the secret ones."""

    state: Path
    keys: Sequence[Path]
    others: Sequence[Path]


def identity_of(status: os.stat_result) -> Identity:
    return status.st_dev, status.st_ino


def identity_at(path: Path | str) -> Identity | None:
    try:
        return identity_of(os.stat(path))
    except OSError:
        return None


class PrivateFiles:
    """Tells whether a file is one of the server's own. Any thread may call it, and calls block."""

    def __init__(self, paths: OwnPaths) -> None:
        self._paths = paths
        self._lock = threading.Lock()
        self._descriptors: dict[Identity, int] = {}
        self._keys: dict[int, set[bytes]] = {}  # The bytes of every key so far, by their length.
        self._key_signatures: dict[Path, Signature] = {}
        self._names_in: dict[Identity, set[str]] = {}  # By folder, the own files that it has had.
        self._key_folders = set[Identity]()
        self.refresh()

    def close(self) -> None:
        with self._lock:
            while self._descriptors:
                os.close(self._descriptors.popitem()[1])

    def refresh(self) -> None:
        """Take note of the files to which the paths lead now."""
        with self._lock:
            for identity, descriptor in list(self._descriptors.items()):
                with suppress(OSError):
                    if os.fstat(descriptor).st_nlink:
                        continue
                os.close(self._descriptors.pop(identity))
            for path in self._own_files():
                with suppress(OSError):  # It is being replaced, or has yet to be written.
                    self._note(path)

    def _own_files(self) -> Iterable[Path]:
        state, keys, others = self._paths
        return *keys, *others, state / "state.sqlite", state / "state.sqlite-wal"

    def _note(self, path: Path) -> None:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            return
        is_key = path in self._paths.keys
        if identity_of(status) not in self._descriptors:
            descriptor = os.open(path, _HOLDING_FLAGS)
            if (identity := identity_of(os.fstat(descriptor))) in self._descriptors:
                os.close(descriptor)
            else:
                self._descriptors[identity] = descriptor
            for place in path, path.resolve():
                folder = identity_of(os.stat(place.parent))
                self._names_in[folder] = self._names_in.get(folder, set()) | {place.name}
                if is_key:
                    self._key_folders.add(folder)
        if is_key and self._key_signatures.get(path) != Signature.of(status):
            self._key_signatures[path] = Signature.of(status)
            if data := _start_of(path):
                self._keys.setdefault(len(data), set()).add(data)

    def is_in_state(self, real_path: str, library: str) -> bool:
        """Whether a folder is the state's or lies under it. The library may lie under it too."""
        state = identity_at(self._paths.state)
        for folder in Path(real_path), *Path(real_path).parents:
            if identity_at(folder) == state:
                return True
            if folder == Path(library):
                break
        return False

    def has(self, real_path: str, status: os.stat_result, folder: Identity | None) -> bool:
        """Whether a file outside the state's folder is private. `folder` is the one it lies in."""
        if identity_of(status) in self._descriptors:
            return True
        if folder is not None and folder in self._names_in:
            name = os.path.basename(real_path)
            for own in self._names_in[folder]:
                if name.startswith(own) and _VERSION_SUFFIX.fullmatch(name, len(own)):
                    return True
        is_beside_a_key = folder in self._key_folders and status.st_size <= _LARGEST_KEY_BYTES
        if not (is_beside_a_key or status.st_size in self._keys):
            return False
        data = _start_of(Path(real_path))
        return data in self._keys.get(len(data), ()) or (
            is_beside_a_key and _PEM_KEY.search(data) is not None
        )

    def has_file(self, real_path: str, status: os.stat_result, library: str) -> bool:
        """Whether a file is private, wherever it lies. `library` is the library's real path."""
        folder = os.path.dirname(real_path)
        return self.is_in_state(folder, library) or self.has(real_path, status, identity_at(folder))


def _start_of(path: Path) -> bytes:
    """As much of a file as a key can take. A file that cannot be read cannot be served either."""
    try:
        with open_regular(path) as file:
            return file.read(_LARGEST_KEY_BYTES)
    except OSError:
        return b""
