"""One user's cache, as far as it has been filled."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from .._delivery.broadcast import Broadcast, transmission_of
from .._errors import DigestError, FormatError, MismatchError
from .._library.library import Library
from .._place import Fetch, place
from .._placement.cache import Cache
from .._placement.manifest import Manifest, placement_of
from .._placement.needs import MANIFEST_KEY, Needs, pack_basis, read_basis
from .._shelf.header import HEADER_BYTES, check_header, header_for, is_header
from .._shelf.index import write_at
from .._shelf.shelf import Shelf
from .._types import Flags, Ints
from . import opening

# Beyond its contents, the file may take this share of M and so many bytes. That saves moving them.
_SLACK_SHARE = 32
_SLACK_BYTES = 1 << 20

Gap = tuple[str, int]


def is_store(path: Path, user: str) -> bool:
    """Whether `path` is a store, and not a cache that `place` wrote or anything else."""
    return is_header(opening.first_bytes(path), user)


class Store:
    """A cache that keeps whichever sections it is given. Only one thread may use it at a time.

    A section that turns out to be damaged is dropped, and so is lacking again. A write that fails
    raises `OutputError`. All methods but `follow` need a manifest to be in force.

    Args:
        cache: the complete cache at `path`, if that is what the file is. It stays as it is until
            the manifest changes. Otherwise anything at `path` but a store is replaced.

    Attributes:
        lacking: for each file of the manifest, the bytes of its section that are not held.
    """

    def __init__(self, path: Path, user: str, cache: Cache | None = None) -> None:
        self._path = path
        self._user = user
        self._cache = cache
        self._needs: Needs | None = None
        self._settled_id: bytes | None = None  # The manifest's, once `follow` has finished.
        self.lacking: Ints = np.zeros(0, np.int64)
        self._files = ExitStack()
        if cache is not None:
            self._needs = Needs(cache.manifest, user)
            self._settled_id = self._needs.placement.id
            self.lacking = np.zeros_like(self._needs.lengths)
            return
        with opening.writing(path), ExitStack() as on_failure:
            on_failure.push(self._files)
            if not is_store(path, user):
                opening.create(path, user)
            self._open(start=opening.first_bytes(path))
            on_failure.pop_all()

    def _open(self, start: bytes) -> None:
        check_header(start, self._user, repr(str(self._path)))
        file = self._files.enter_context(opening.open_to_write(self._path))
        if start != header_for(self._user):
            write_at(file, 0, memoryview(header_for(self._user)))
        self._shelf = Shelf(file, self._files.enter_context(opening.open_index(self._path)))
        with suppress(FormatError):  # Then the sections wait for `follow` to say what they are.
            _, manifest = read_basis(self._shelf.read(MANIFEST_KEY))
            self.follow(manifest)

    def close(self) -> None:
        self._files.close()

    @property
    def manifest(self) -> Manifest | None:
        """The manifest in force, or None if there has been none yet."""
        return None if self._needs is None else self._needs.manifest

    @property
    def _current(self) -> Needs:
        assert self._needs is not None
        return self._needs

    def follow(self, manifest: Manifest) -> None:
        """Put another manifest in force, keep all that still fits it, and drop the rest.

        If a write fails, the manifest may or may not be in force. Call this again to finish.
        """
        if placement_of(manifest).id == self._settled_id:
            return
        needs = Needs(manifest, self._user)
        with opening.writing(self._path):
            if self._cache is not None:
                self._convert(self._cache)
            self._settled_id = None
            try:
                self._change_to(needs)
            finally:
                self._needs = needs
                self.lacking = needs.lacking(self._shelf.bits_held(needs.keys))
        self._settled_id = needs.placement.id

    def _convert(self, cache: Cache) -> None:
        with ExitStack() as files:
            file = files.enter_context(opening.open_to_write(self._path))
            opening.convert(self._path, file, cache, self._current)
            self._shelf = Shelf(file, files.enter_context(opening.open_index(self._path)))
            self._files = files.pop_all()
        self._cache = None

    def _change_to(self, needs: Needs) -> None:
        basis = pack_basis(self._user, needs.manifest)
        is_stored = self._shelf.read(MANIFEST_KEY) == basis
        recut = [] if self._needs is None else needs.to_recut(self._needs)
        spared = [self._current.key(old_file) for old_file, _ in recut]
        if is_stored:
            spared.append(MANIFEST_KEY)
        self._fit_to(needs, spared)
        self._shelf.allow(_limit(needs, len(basis)))
        for old_file, file in recut:
            self._recut(old_file, needs, file)
        self._shelf.shrink_to(_limit(needs, len(basis)))
        if not is_stored:
            self._shelf.append(MANIFEST_KEY, memoryview(basis), 8 * len(basis))

    def _fit_to(self, needs: Needs, spared: Sequence[int]) -> None:
        """Drop the values that `needs` has no use for, except `spared`, and shorten the others."""
        keys = needs.keys[needs.lengths > 0]
        self._shelf.keep_only(np.concatenate([keys, np.array(spared, np.uint64)]))
        held_bits = self._shelf.bits_held(needs.keys)
        usable = needs.lengths - needs.lacking(held_bits)
        for file in np.flatnonzero((held_bits != needs.bits) & (held_bits > 8 * usable)).tolist():
            self._shelf.cut(needs.key(file), int(usable[file]))

    def _recut(self, old_file: int, needs: Needs, file: int) -> None:
        """Make a file's new section from its old one, which held all of it in another form."""
        old = self._current
        section = self._shelf.read(old.key(old_file))
        self._shelf.drop(old.key(old_file))
        if section is None or len(section) != old.lengths[old_file]:
            return
        data = np.empty(len(section), np.uint8)
        old.placement.read_whole(self._user, old_file, np.frombuffer(section, np.uint8), data)
        name = needs.catalog.names[file]
        with suppress(MismatchError):  # The old section was not what it claimed to be.
            library = Library.from_bytes({name: data.data})
            section = place(needs.manifest, library, self._user, only=[name]).section(name)
            self._shelf.drop(needs.key(file))
            self._shelf.append(needs.key(file), memoryview(section), int(needs.bits[file]))

    def gaps(self, names: Iterable[str]) -> list[Gap]:
        """Those of the named files whose sections are not complete, each with the bytes held."""
        needs = self._current
        gaps = []
        for name in names:
            file = needs.catalog.position(name)
            if self.lacking[file]:
                gaps.append((name, int(needs.lengths[file] - self.lacking[file])))
        return gaps

    def add_files(self, files: Mapping[str, bytes | memoryview]) -> None:
        """Keep this user's sections of some whole files, or raise `DigestError` if one is wrong."""
        if not (gaps := self.gaps(files)):
            return
        library = Library.from_bytes({name: files[name] for name, _ in gaps})
        try:
            cache = place(self._current.manifest, library, self._user, only=library.names)
        except MismatchError:
            raise DigestError("a file that came whole is not the manifest's") from None
        for name, skip in gaps:
            section = memoryview(cache.section(name))
            self._add(name, skip, section[skip:])
            self._add(name, 0, section)  # This acts only if the start turned out to be damaged.

    def add_sections(self, gaps: Sequence[Gap], fetched: bytes) -> None:
        """Fill some gaps with the rest of their sections, which `fetched` has end to end.

        A section whose start turns out to be damaged is then lacking altogether.
        """
        needs = self._current
        lengths = [int(needs.lengths[needs.catalog.position(name)]) - skip for name, skip in gaps]
        if len(fetched) != sum(lengths):
            raise MismatchError(
                f"{len(fetched):,} bytes were fetched for sections of {sum(lengths):,}"
            )
        rest = memoryview(fetched)
        for (name, skip), length in zip(gaps, lengths, strict=True):
            self._add(name, skip, rest[:length])
            rest = rest[length:]

    def _add(self, name: str, skip: int, rest: memoryview) -> None:
        needs = self._current
        file = needs.catalog.position(name)
        if self.lacking[file] != len(rest):  # It has been filled or dropped meanwhile.
            return
        self.lacking[file] = needs.lengths[file]
        with opening.writing(self._path):
            if self._shelf.append(needs.key(file), rest, int(needs.bits[file]) - 8 * skip):
                self.lacking[file] = 0

    def discard(self, names: Iterable[str]) -> None:
        """Drop sections that cannot be trusted. A complete cache stays as it is."""
        needs = self._current
        if self._cache is None:
            for file in map(needs.catalog.position, names):
                self.lacking[file] = needs.lengths[file]
                with opening.writing(self._path):
                    self._shelf.drop(needs.key(file))

    def needed_for(self, broadcast: Broadcast) -> list[str]:
        """The files whose sections this user may need to decode a broadcast."""
        needs = self._current
        demand, _ = transmission_of(broadcast).under(needs.placement)
        others = demand.files[~needs.placement.whole[demand.files]].tolist()
        files = dict.fromkeys([*demand.requests_by_user.get(self._user, ()), *others])
        return [needs.catalog.names[file] for file in files]

    def cache_of(self, names: Iterable[str]) -> Cache:
        """A cache with those of the named files' sections that are complete and sound.

        It may be used only until the next `follow`.
        """
        if self._cache is not None:
            return self._cache
        needs = self._current
        present: Flags = needs.lengths == 0
        sections = []
        for file in sorted(set(map(needs.catalog.position, names))):
            if present[file] or self.lacking[file]:
                continue
            with opening.writing(self._path):
                section = self._shelf.read(needs.key(file))
            if section is None:
                self.lacking[file] = needs.lengths[file]
            else:
                sections.append(section)
                present[file] = True
        data = np.frombuffer(b"".join(sections), np.uint8)
        return Cache(needs.manifest, self._user, data, present)

    def complete(self, manifest: Manifest, fetch: Fetch) -> Cache:
        """Replace the store by a complete cache, as `place` writes it. It fetches only gaps."""
        self.follow(manifest)

        def from_either(wanted: list[Gap]) -> bytes:
            names = [name for name, _ in wanted]
            self.cache_of(names)  # This finds those that are damaged.
            while gaps := self.gaps(names):
                self.add_sections(gaps, fetch(gaps))
            cache = self.cache_of(names)
            return b"".join(cache.section(name)[skip:] for name, skip in wanted)

        fetched_bytes = int(self.lacking.sum())
        cache = place(manifest, from_either, self._user, out=self._path, force=True)
        cache.fetched_bytes = fetched_bytes
        self.close()
        with suppress(OSError):
            opening.index_path(self._path).unlink()
        return cache


def _limit(needs: Needs, basis_bytes: int) -> int:
    budget = max(needs.manifest.budget_bytes, int(needs.lengths.sum()))
    return HEADER_BYTES + basis_bytes + budget + budget // _SLACK_SHARE + _SLACK_BYTES
