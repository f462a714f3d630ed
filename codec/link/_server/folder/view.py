"""The files of a folder that a server offers."""

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from codec._library.folder import Signature, is_excluded, path_in, scan, signature_of

from ..._service import log


class View:
    """A folder without what the patterns in `exclude` match, or is `private`. Its calls block."""

    def __init__(self, folder: Path, exclude: Sequence[str], private: Iterable[Path]) -> None:
        self.folder = folder.resolve()
        inside = [path.resolve() for path in private if path.resolve().is_relative_to(self.folder)]
        self._private = tuple(f"{path.relative_to(self.folder).as_posix()}/" for path in inside)
        self._exclude = exclude
        self._complaints: dict[str, int | None] = {}

    def path_of(self, name: str) -> Path:
        """The path of a file or folder. A name that is not offered raises `OSError`."""
        path = path_in(self.folder, name)
        if self._is_private(name):
            raise FileNotFoundError
        steps = name.split("/")
        for depth in range(1, len(steps) + 1) if self._exclude else ():
            is_folder = depth < len(steps) or os.path.isdir(path)
            if is_excluded("/".join(steps[:depth]), is_folder, self._exclude):
                raise FileNotFoundError
        return path

    def signature_of(self, name: str) -> Signature | None:
        try:
            return signature_of(self.path_of(name))
        except OSError:
            return None

    @property
    def is_there(self) -> bool:
        """Whether the folder can be listed. If not, its files are out of reach and not removed."""
        try:
            os.scandir(self.folder).close()
        except OSError:
            return False
        return True

    def files(self, under: str = "") -> Iterator[tuple[str, Signature]]:
        """All files, or those of a subfolder, which is named with its final slash."""
        for name, signature in scan(self.folder, self._exclude, under, self._complain):
            if not self._is_private(name):
                yield name, signature

    def _is_private(self, name: str) -> bool:
        return f"{name}/".startswith(self._private)

    def _complain(self, name: str, error: OSError) -> None:
        has_vanished = name and isinstance(error, FileNotFoundError | NotADirectoryError)
        if not has_vanished and self._complaints.get(name) != error.errno:
            self._complaints[name] = error.errno
            log.warning("cannot read %r: %s", str(self.folder / name), error.strerror)
