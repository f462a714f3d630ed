"""The files of a folder that a server offers."""

import os
import stat
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

from codec._library.folder import (
    Signature,
    Subfolder,
    TolerantScanner,
    is_excluded,
    open_regular,
    path_in,
)

from ..._service import log
from .private import PrivateFiles, identity_at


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
        self._identity_of_folder = lru_cache(4)(identity_at)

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
            self._private.refresh()
            if self._is_private(path, os.fstat(file.fileno())):
                raise FileNotFoundError
            on_failure.pop_all()
        return file

    def _is_private(self, path: Path | str, status: os.stat_result) -> bool:
        return self._private.has_file(os.path.realpath(path), status, os.path.realpath(self.folder))

    @property
    def is_there(self) -> bool:
        """Whether the folder can be listed. If not, its files are out of reach and not removed."""
        try:
            os.scandir(self.folder).close()
        except OSError:
            return False
        return True

    def files(self, under: str = "") -> Iterator[tuple[str, Signature]]:
        self._private.refresh()
        return super().files(under)

    def _entries(self, subfolder: Subfolder) -> list[os.DirEntry[str]]:
        self._on_listing(subfolder.name)
        self._identity_of_folder.cache_clear()
        return super()._entries(subfolder)

    def _enters(self, subfolder: Subfolder) -> bool:
        if super()._enters(subfolder):
            library, *_, real_path = subfolder.real_paths
            return not self._private.is_in_state(real_path, library)
        if not self._has_warned_of_links:
            self._has_warned_of_links = True
            log.warning(
                "symbolic links lead on to further links, as in %r; files under such names are "
                "served directly, and are not listed or cached",
                subfolder.name,
            )
        return False

    def _offers(self, entry: os.DirEntry[str], subfolder: Subfolder) -> bool:
        if entry.is_symlink():
            return not self._is_private(entry.path, entry.stat())
        folder = self._identity_of_folder(subfolder.real_paths[-1])
        return not self._private.has(entry.path, entry.stat(), folder)

    def _on_error(self, name: str, error: OSError) -> None:
        has_vanished = name and isinstance(error, FileNotFoundError | NotADirectoryError)
        if not has_vanished and self._complaints.get(name) != error.errno:
            self._complaints[name] = error.errno
            log.warning("cannot read %r: %s", str(self.folder / name), error.strerror)
