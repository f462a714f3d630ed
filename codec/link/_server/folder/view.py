"""Which files of a folder a server offers: all but the excluded ones, and its own."""

import math
import os
import re
import stat
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from codec._inner import Signature, Subfolder, TolerantScanner, is_excluded, open_regular, path_in

from ... import _timing as timing
from ..._service import log

# --------------------------------------------------------------------------------------------------
# Recognising the server's own files, by whatever name the folder leads to them.
#
# They are the key file, the TLS key, the certificate, the access log and the state. A symbolic or
# hard link gives such a file another name, and so does renewing or rotating it. So a file is
# private if any of these holds:
#
# - It is one of them, or has been at any time since the server started.
# - It lies beside one of them, and is named as a rotated or earlier version is.
# - It has the bytes of a key, or lies beside a key and holds a private key in PEM form.
# - It lies in the state's folder.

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


class _Place(NamedTuple):
    """A folder's identity, and whether it is the state's folder or lies under that."""

    identity: Identity | None
    is_in_state: bool


class PrivateFiles:
    """Tells whether a file is one of the server's own. Any thread may call it, and calls block."""

    def __init__(self, paths: OwnPaths, library: Path) -> None:
        self._paths = paths
        self._library = library
        self._places: dict[str, _Place] = {}  # By path, since the latest refresh.
        self._refreshed_at = -math.inf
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
        """Take note of the files and folders to which the paths lead now."""
        with self._lock:
            self._refreshed_at = time.monotonic()
            self._places = {}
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

    def place_of(self, folder: str) -> _Place:
        """What a folder's path leads to. The answer may be a moment old."""
        if time.monotonic() > self._refreshed_at + timing.OWN_FILES_CHECK_SECONDS:
            self.refresh()
        places = self._places
        if folder not in places:
            places[folder] = _Place(identity_at(folder), self._is_in_state(folder))
        return places[folder]

    def _is_in_state(self, folder: str) -> bool:
        state = identity_at(self._paths.state)
        library = identity_at(self._library)  # The library may itself lie under the state.
        real = Path(os.path.realpath(folder))
        for identity in map(identity_at, (real, *real.parents)):
            if identity is not None and identity in (state, library):
                return identity == state
        return False

    def has(self, path: str, status: os.stat_result, is_link: bool) -> bool:
        """Whether the file at `path` is private. `is_link` says if that is a symbolic link."""
        if is_link:
            path = os.path.realpath(path)
        folder_path, _, name = path.rpartition(os.sep)
        folder, is_in_state = self.place_of(folder_path or os.sep)
        if is_in_state or identity_of(status) in self._descriptors:
            return True
        if folder is not None and folder in self._names_in:
            for own in self._names_in[folder]:
                if name.startswith(own) and _VERSION_SUFFIX.fullmatch(name, len(own)):
                    return True
        is_beside_a_key = folder in self._key_folders and status.st_size <= _LARGEST_KEY_BYTES
        if not (is_beside_a_key or status.st_size in self._keys):
            return False
        data = _start_of(Path(path))
        return data in self._keys.get(len(data), ()) or (
            is_beside_a_key and _PEM_KEY.search(data) is not None
        )


def _start_of(path: Path) -> bytes:
    """Read as many bytes as a key can have. An unreadable file cannot be served either."""
    try:
        with open_regular(path) as file:
            return file.read(_LARGEST_KEY_BYTES)
    except OSError:
        return b""


# --------------------------------------------------------------------------------------------------
# The files of a folder that a server offers.


class View(TolerantScanner):
    """A folder without the `private` files, and without what the patterns in `exclude` match.

    The folder's path is resolved anew at each use, since a link or a mount may change it. Any
    thread may call a view, and its calls block.

    Args:
        on_listing: called with the name of each subfolder, just before that is listed.
    """

    def __init__(
        self,
        folder: Path,
        exclude: Sequence[str],
        private: PrivateFiles,
        on_listing: Callable[[str], None],
    ) -> None:
        super().__init__(folder.absolute(), exclude)
        self._private = private
        self._on_listing = on_listing
        self._complaints: dict[str, int | None] = {}
        self._has_warned_of_links = False

    def path_of(self, name: str) -> Path:
        """The path of a file or folder. A name that is excluded raises `OSError`."""
        path = path_in(self.folder, name)
        steps = name.split("/")
        for depth in range(1, len(steps) + 1) if self._exclude else ():
            is_folder = depth < len(steps) or os.path.isdir(path)
            if is_excluded("/".join(steps[:depth]), is_folder, self._exclude):
                raise FileNotFoundError
        return path

    def signature_of(self, name: str) -> Signature | None:
        """The signature of a file, or None if no such file is offered."""
        with suppress(OSError):
            path = self.path_of(name)
            status = os.stat(path)
            if stat.S_ISREG(status.st_mode) and not self._is_private(path, status):
                return Signature.of(status)
        return None

    def open(self, name: str) -> BinaryIO:
        """Open a file to read. One that is not offered raises `OSError`."""
        path = self.path_of(name)
        with ExitStack() as on_failure:
            file = on_failure.enter_context(open_regular(path))
            if self._is_private(path, os.fstat(file.fileno())):
                raise FileNotFoundError
            on_failure.pop_all()
        return file

    def open_with_care(self, name: str) -> BinaryIO:
        """Open a file whose bytes will be sent at once, with no digest to vouch for them."""
        self._private.refresh()
        return self.open(name)

    def _is_private(self, path: Path, status: os.stat_result) -> bool:
        return self._private.has(os.fspath(path), status, os.path.islink(path))

    @property
    def is_there(self) -> bool:
        """Whether the folder can be listed. If not, its files are out of reach and not removed."""
        try:
            os.scandir(self.folder).close()
        except OSError:
            return False
        return True

    def _entries(self, subfolder: Subfolder) -> list[os.DirEntry[str]]:
        self._on_listing(subfolder.name)
        return super()._entries(subfolder)

    def _enters(self, subfolder: Subfolder) -> bool:
        if super()._enters(subfolder):
            return not self._private.place_of(subfolder.real_paths[-1]).is_in_state
        if not self._has_warned_of_links:
            self._has_warned_of_links = True
            log.warning(
                "symbolic links lead on to further links, as in %r; files under such names are "
                "served directly, and are not listed or cached",
                subfolder.name,
            )
        return False

    def _offers(self, entry: os.DirEntry[str], subfolder: Subfolder) -> bool:
        return not self._private.has(entry.path, entry.stat(), entry.is_symlink())

    def _on_error(self, name: str, error: OSError) -> None:
        has_vanished = name and isinstance(error, FileNotFoundError | NotADirectoryError)
        if not has_vanished and self._complaints.get(name) != error.errno:
            self._complaints[name] = error.errno
            log.warning("cannot read %r: %s", str(self.folder / name), error.strerror)
