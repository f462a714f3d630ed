"""Opening a store's two files in whatever state they are, even as a cache that `place` wrote."""

import os
import stat
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .._errors import CodecError, FormatError, MismatchError, OutputError, VersionError
from .._placement.cache import Cache, cache_head, holding_of
from .._placement.making import read_placement
from .._placement.needs import MANIFEST_KEY, Needs
from .._placement.protocol import Placement
from .._shelf import (
    HEADER_BYTES,
    Extent,
    Index,
    check_header,
    checksum_of,
    has_right_checksum,
    header_for,
    is_header,
    is_sound,
    read_at,
    read_trailer,
    trailer_for,
    write_at,
)
from .._system.buffers import RELEASED_FROM, map_file, release_pages
from .._system.output import sync_folder, try_lock
from .._types import bounds_of
from .._wire import FRAME_BYTES, MAGIC, TAGS, Reader, data_offset, parse_as, without_appendix

# --------------------------------------------------------------------------------------------------
# Finding the sections in a cache that `place` wrote, so that a store can use them in place.


def index_of_cache(file: BinaryIO, user: str | None) -> tuple[Index, bytes]:
    """Check a cache's file, and return an index of its sections and its basis.

    It raises `FormatError` if the file is damaged, and `MismatchError` if it is another user's.
    """
    # A kill may have left a basis after the cache, while that was becoming a store.
    frame = without_appendix(map_file(file, os.fstat(file.fileno()).st_size))
    cache = parse_as(Cache, frame)
    if user not in (None, cache.user):
        raise MismatchError(f"the cache of user {cache.user!r}")
    needs = Needs(cache.manifest, cache.user)
    data = holding_of(cache).data
    start = data_offset(len(frame), len(data))
    bounds = bounds_of(needs.lengths).tolist()
    index = Index(b"", 0)
    for number in np.flatnonzero(needs.lengths).tolist():
        first, stop = bounds[number : number + 2]
        checksum = checksum_of(data[first:stop].data)
        index.add(Extent(needs.key(number), 0, start + first, int(needs.bits[number]), checksum))
        if first // RELEASED_FROM != stop // RELEASED_FROM:
            release_pages(data)
    return index, needs.basis


def sound_extents(file: BinaryIO, needs: Needs, checksums: Mapping[str, int]) -> list[Extent]:
    """The sections in a damaged cache that have the right `checksums`, which go by name.

    The damage may be in the cache's own manifest. So they are sought where that puts them, and
    else where they would be in a cache of the manifest of `needs`.
    """
    placements = [needs.placement]
    with suppress(CodecError):
        frame = map_file(file, os.fstat(file.fileno()).st_size)
        placements.insert(0, read_placement(Reader(frame, "cache", skip_checksum=True)))
    best: list[Extent] = []
    for placement in {placement.id: placement for placement in placements}.values():
        with suppress(CodecError):  # An explicit placement may not have this user.
            best = max(best, _extents_under(placement, file, needs, checksums), key=len)
    return best


def _extents_under(
    placement: Placement, file: BinaryIO, needs: Needs, checksums: Mapping[str, int]
) -> list[Extent]:
    lengths = placement.cached_bytes(needs.user)
    head_bytes = FRAME_BYTES + len(cache_head(placement, needs.user))
    offsets = data_offset(head_bytes, 0) + bounds_of(lengths)
    extents = []
    for name, checksum in checksums.items():
        if name in placement.catalog.positions:
            number = needs.catalog.positions[name]
            offset = int(offsets[placement.catalog.positions[name]])
            extent = Extent(needs.key(number), 0, offset, int(needs.bits[number]), checksum)
            if is_sound(memoryview(read_at(file, offset, extent.length)), extent):
                extents.append(extent)
    return extents


# --------------------------------------------------------------------------------------------------
# A store's two files on disk, and the state that they are in.

_REMEDY = "remove it, or choose another --cache"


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


def size_of(file: BinaryIO) -> int:
    return os.fstat(file.fileno()).st_size


class StoreFiles:
    """A store's file, which is locked for as long as this is open, and its index.

    The file is *at rest* while it stands alone: it is empty, or a cache that `place` wrote, or a
    complete store with its trailer. The index is then in memory, and opening writes nothing.
    Call `begin_change` before any write. From then on, the index's file is kept up to date.

    Attributes:
        user: whose file it is to be. With None it may be anyone's, and cannot be written yet.
        cache_basis: for a cache that `place` wrote, the value that it still lacks to be a store.
        damage: what opening found to be damaged, or None.
        is_damaged_cache: whether it is a cache that `place` wrote, and fails its checksum. Nothing
            in it says where the damage is, so the index is empty.
    """

    def __init__(self, path: Path, user: str | None) -> None:
        self._path = path
        self.user = user
        self._where = repr(str(path))
        self.is_at_rest = True
        self.cache_basis: bytes | None = None
        self.damage: str | None = None
        self.is_damaged_cache = False
        self._index_file: BinaryIO | None = None
        self._cannot_write: OSError | None = None
        with ExitStack() as on_failure:
            self.file = on_failure.enter_context(self._open())
            if not try_lock(self.file):
                raise OutputError(f"{self._where} is in use by another receiver")
            on_failure.callback(self.close)
            self.index = self._read_index()
            on_failure.pop_all()

    def _open(self) -> BinaryIO:
        if self._path.exists() and not stat.S_ISREG(self._path.stat().st_mode):
            raise OutputError(f"cannot write {self._where}: it is a folder or a special file")
        try:
            return open(os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666), "r+b", buffering=0)
        except OSError as error:
            if not self._path.exists():
                raise
            self._cannot_write = error  # A file at rest can serve all the same.
            return open(self._path, "rb", buffering=0)

    def close(self) -> None:
        if self._index_file is not None:
            self._index_file.close()
        if not self.file.closed and not size_of(self.file):
            with suppress(OSError):
                if os.path.samestat(os.fstat(self.file.fileno()), self._path.stat()):
                    self._path.resolve().unlink()
        self.file.close()

    def _read_index(self) -> Index:
        start = read_at(self.file, 0, HEADER_BYTES)
        size = size_of(self.file)
        if is_header(start) and has_right_checksum(start):
            check_header(start, self.user, self._where)
            return self._index_of_store(size)
        self._require_own_index()
        if not size:
            return Index(b"", 0)
        if start.startswith(MAGIC + TAGS["cache"]):
            return self._index_of_cache()
        if not (is_header(start, self.user) or self._has_a_sound_extent(size)):
            raise OutputError(f"{self._where} is neither a cache nor a store; {_REMEDY}")
        self.damage = f"{self._where} is damaged in its first bytes"
        return self._index_of_store(size)

    def _has_a_sound_extent(self, size: int) -> bool:
        """Whether an index shows that the file is a store, whatever its first bytes are."""
        index = read_trailer(partial(read_at, self.file), size)
        if index is None and index_path(self._path).exists():
            index = Index(index_path(self._path).read_bytes(), size)
        if index is None:
            return False
        for slot in index.slots().tolist():
            extent = index[slot]
            if is_sound(memoryview(read_at(self.file, extent.offset, extent.length)), extent):
                return True
        return False

    def _index_of_store(self, size: int) -> Index:
        if (index := read_trailer(partial(read_at, self.file), size)) is not None:
            return index
        self._index_file = self._open_index()
        self.is_at_rest = False
        return Index(self._index_file.read(), size, self._index_file)

    def _index_of_cache(self) -> Index:
        try:
            index, self.cache_basis = index_of_cache(self.file, self.user)
        except VersionError as error:
            raise OutputError(f"{self._where}: {error}; or {_REMEDY}") from None
        except MismatchError as error:
            raise MismatchError(f"{self._where} is {error}") from None
        except FormatError as error:
            self.damage = f"{self._where}: {error}"
            self.is_damaged_cache = True
            return Index(b"", 0)
        return index

    def _require_own_index(self) -> None:
        """Refuse to overwrite a file that only happens to have the index's name."""
        index = index_path(self._path)
        if index.exists():
            with open(index, "rb") as file:
                if not Index.is_one(file):
                    raise OutputError(
                        f"{str(index)!r} is in the way of the store's index; move it, or choose "
                        "another --cache"
                    )

    def _open_index(self) -> BinaryIO:
        if self._cannot_write is not None:
            raise self._cannot_write
        index_path(self._path).touch()
        return open(index_path(self._path), "r+b", buffering=0)

    def _repair_header(self) -> None:
        assert self.user is not None
        if not self.is_for(self.user):
            write_at(self.file, 0, memoryview(header_for(self.user)))
            os.fsync(self.file.fileno())

    def is_for(self, user: str) -> bool:
        """Whether the file's header says that it is the store of `user`."""
        return read_at(self.file, 0, HEADER_BYTES) == header_for(user)

    def begin_change(self) -> None:
        """Make the file a store whose index lies beside it. No section moves.

        The header is written last. Until then, a cache is still a cache.
        """
        if not self.is_at_rest:
            self._repair_header()
            return
        self._index_file = self._index_file or self._open_index()
        if self.cache_basis is not None:
            self._append_basis(memoryview(self.cache_basis))
        self.index.write_to(self._index_file)
        self.sync()
        sync_folder(index_path(self._path).parent)
        self._repair_header()
        self.file.truncate(self.index.end())
        self.cache_basis = None
        self.is_damaged_cache = False
        self.is_at_rest = False

    def sync(self) -> None:
        """Wait until the disk has all that has been written."""
        os.fsync(self.file.fileno())
        if self._index_file is not None:
            os.fsync(self._index_file.fileno())

    def _append_basis(self, basis: memoryview) -> None:
        size = size_of(self.file)
        if self.index.slots_of(MANIFEST_KEY):
            return
        try:
            write_at(self.file, size, basis)
        except OSError:
            self.file.truncate(size)
            raise
        self.index.add(Extent(MANIFEST_KEY, 0, size, 8 * len(basis), checksum_of(basis)))

    def come_to_rest(self) -> None:
        """Let the file of a complete store stand alone, if the disk has room for its trailer."""
        if self.is_at_rest:
            return
        end = self.index.end()
        with suppress(OSError):
            self.file.truncate(end)
            write_at(self.file, end, memoryview(trailer_for(self.index, end)))
            self.index.leave_file()
            self.is_at_rest = True
