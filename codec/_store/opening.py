"""A store's two files on disk: opening them, and making them from nothing or from a cache."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .._errors import OutputError
from .._placement.cache import Cache, holding_of
from .._placement.needs import Needs
from .._shelf.header import HEADER_BYTES, header_for
from .._shelf.index import Extent, Index, write_at
from .._shelf.shelf import checksum_of
from .._system.mapping import RELEASED_FROM, release_pages
from .._system.output import atomic_output
from .._types import bounds_of
from .._wire.frame import data_offset


def index_path(path: Path) -> Path:
    real = Path(os.path.realpath(path))
    return real.with_name(f"{real.name}.index")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's errors in the block into `OutputError`."""
    try:
        yield
    except OSError as error:
        raise OutputError(f"cannot write {str(path)!r}: {error.strerror}") from None


def first_bytes(path: Path) -> bytes:
    """The start of a regular file, or nothing if there is no such file or it cannot be read."""
    try:
        if path.is_file():
            with open(path, "rb") as file:
                return file.read(HEADER_BYTES)
    except OSError:
        pass
    return b""


def create(path: Path, user: str) -> None:
    """Make an empty store. What was at `path` is replaced."""
    _require_own_index(path)
    with atomic_output(path, force=True) as file:
        file.write(header_for(user))
    index_path(path).write_bytes(b"")


def _require_own_index(path: Path) -> None:
    """Refuse to overwrite a file that only happens to have the index's name."""
    index = index_path(path)
    if index.exists():
        with open(index, "rb") as file:
            if not Index.is_one(file):
                raise OutputError(
                    f"{str(index)!r} is in the way of the store's index; move it, or choose "
                    "another --cache"
                )


def open_to_write(path: Path) -> BinaryIO:
    """Open a store's file, and keep other processes from doing so."""
    file = open(path, "r+b", buffering=0)  # noqa: SIM115
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            raise OutputError(f"{str(path)!r} is in use by another receiver") from None
    return file


def open_index(path: Path) -> BinaryIO:
    """Open a store's index. One that is missing is made anew, empty."""
    index_path(path).touch()
    return open(index_path(path), "r+b", buffering=0)


def convert(path: Path, file: BinaryIO, cache: Cache, needs: Needs) -> None:
    """Turn the cache at `path`, which is open as `file`, into a store. No section moves.

    The header is written last. Until then the file is still the cache that it was.
    """
    _require_own_index(path)
    data = holding_of(cache).data
    start = data_offset(os.fstat(file.fileno()).st_size, len(data))
    bounds = bounds_of(needs.lengths).tolist()
    with open(index_path(path), "w+b", buffering=0) as index_file:
        index = Index(index_file, HEADER_BYTES, 0)
        for number in np.flatnonzero(needs.lengths).tolist():
            first, stop = bounds[number : number + 2]
            checksum = checksum_of(data[first:stop].data)
            bits = int(needs.bits[number])
            index.add(Extent(needs.key(number), 0, start + first, bits, checksum))
            if first // RELEASED_FROM != stop // RELEASED_FROM:
                release_pages(data)
        os.fsync(index_file.fileno())
    write_at(file, 0, memoryview(header_for(cache.user)))
    os.fsync(file.fileno())
