"""One user's cache, as far as it has been filled."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
from blake3 import blake3

from .._delivery.broadcast import Broadcast, transmission_of
from .._errors import DigestError, MismatchError, OutputError
from .._library.library import Library
from .._place import place
from .._placement.cache import Cache
from .._placement.designed.placement import DesignedPlacement
from .._placement.manifest import Manifest, placement_of
from .._placement.needs import (
    BASIS_KEYS,
    MANIFEST_KEY,
    NEXT_MANIFEST_KEY,
    Needs,
    read_basis,
    stored_bases,
    whole_file_key,
)
from .._shelf import HEADER_BYTES, Shelf
from .._types import Flags, Ints, Keys
from .opening import StoreFiles, sound_extents, writing

# The file may outgrow its contents by M over this divisor plus so many bytes, which saves moves.
_SLACK_DIVISOR = 32
_SLACK_BYTES = 1 << 20
_FILES_OF_A_LARGE_STORE = 1024

Gap = tuple[str, int]


class Store:
    """A cache that keeps whichever sections it is given. Only one thread may use it at a time.

    A section that turns out to be damaged is dropped, and so is lacking again. A write that fails
    raises `OutputError`. All methods but `follow` need a manifest to be in force.

    `path` may be a store, a cache that `place` wrote, or nothing yet. Any other file is refused.
    So is another user's, unless `user` is None.

    Attributes:
        user: whose sections it holds, or None while that is not known.
        lacking: for each file of the manifest, the bytes of its section that are not held.
        changes_often: if set, a large store waits for the caller to call `rest`. That takes time
            for every section, and so does the next write after it.
    """

    def __init__(self, path: Path, user: str | None) -> None:
        self._path = path
        self.user = user
        self.changes_often = False
        self._needs: Needs | None = None
        self._settled_id: bytes | None = None  # The manifest's, once `follow` has finished.
        self.lacking: Ints = np.zeros(0, np.int64)
        with writing(path), ExitStack() as on_failure:
            self._files = StoreFiles(path, user)
            on_failure.callback(self.close)
            self._shelf = Shelf(self._files.file, self._files.index, BASIS_KEYS)
            self._resume()
            on_failure.pop_all()

    def _resume(self) -> None:
        """Put the stored manifest in force, and finish a change of manifest that was cut short.

        If none is stored, the sections wait for `follow` to say what they are.
        """
        cache_basis = self._files.cache_basis
        bases = stored_bases(self._shelf) if cache_basis is None else [read_basis(cache_basis)]
        if not bases:
            return
        user, earliest = bases[0]
        if self.user not in (None, user):  # A damaged header no longer says whose it is.
            raise MismatchError(f"{str(self._path)!r} is the cache of user {user!r}")
        self.user = self._files.user = user
        self._use(Needs(earliest, user))
        in_use = np.concatenate([self._current.keys, np.array(BASIS_KEYS, np.uint64)])
        self._shelf.set_spares(np.setdiff1d(self._shelf.keys(), in_use))
        if self._files.is_at_rest and self.damage is None:
            self._settled_id = self._current.placement.id
        else:
            with suppress(OutputError):  # What it holds can serve until the disk has room.
                latest_user, latest = bases[-1]
                self.follow(latest, latest_user)

    def _use(self, needs: Needs) -> None:
        self._needs = needs
        self._shelf.allow(_limit(needs))
        self.lacking = needs.lacking(self._shelf.bits_held(needs.keys))

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """A block that writes to the store. If that completes it, its file gets the index too."""
        with writing(self._path):
            self._files.begin_change()
            yield
        if not (self.changes_often and len(self.lacking) > _FILES_OF_A_LARGE_STORE):
            self.rest()

    def rest(self) -> None:
        """Let the store's file stand alone, if the store is complete."""
        if self._settled_id is not None and not (self._files.is_at_rest or self.lacking.any()):
            with writing(self._path):
                self._put_basis(MANIFEST_KEY, self._current)  # It may have been damaged too.
                self._files.come_to_rest()

    def close(self) -> None:
        self._files.close()

    @property
    def damage(self) -> str | None:
        """What opening found to be damaged, or None."""
        return self._files.damage

    @property
    def needs_checksums(self) -> bool:
        """Whether the file is a damaged cache. `follow` keeps only what `salvage` has found."""
        return self._files.is_damaged_cache

    def salvage(self, manifest: Manifest, user: str, checksums: Mapping[str, int]) -> None:
        """Keep those sections of a damaged cache that have the right checksums under `manifest`."""
        self.user = user
        self._shelf.keep_only(np.zeros(0, np.uint64))
        for extent in sound_extents(self._files.file, Needs(manifest, user), checksums):
            self._files.index.add(extent)

    @property
    def manifest(self) -> Manifest | None:
        """The manifest in force, or None if there has been none yet."""
        return None if self._needs is None else self._needs.manifest

    @property
    def _current(self) -> Needs:
        assert self._needs is not None
        return self._needs

    def follow(self, manifest: Manifest, user: str | None = None) -> None:
        """Put another manifest in force, keep all that still fits it, and drop the rest.

        Under a design, sections follow their files' bytes to other names. The sections of files
        that have left the manifest stay as *spares*, until their room is needed.

        With `user`, the store becomes that user's. Under a design, it keeps its whole files.
        If a write fails, the earlier manifest stays in force. Call this again to finish.
        """
        user = user or self.user
        assert user is not None
        if placement_of(manifest).id == self._settled_id and user == self.user:
            return
        needs = Needs(manifest, user, self._needs)
        is_own = user == self.user or (self.user is None and self._files.is_for(user))
        self._files.user = self.user or user
        with self._changing():
            self._settled_id = None
            try:
                # Only under a design does a section's key depend on whose it is.
                if not (is_own or isinstance(needs.placement, DesignedPlacement)):
                    self._shelf.keep_only(np.array(BASIS_KEYS, np.uint64))
                self._change_to(needs)
                self._needs = needs
                self.user = self._files.user = user
                self._files.begin_change()  # This writes the header anew if the user has changed.
            finally:
                if self._needs is not None:
                    self._use(self._needs)
            self._settled_id = needs.placement.id

    def _change_to(self, needs: Needs) -> None:
        """Change the contents in an order that lets `_resume` finish after a kill at any point.

        A whole file can be cut down only while both manifests are known. So the new basis is
        stored beside the old one first, and replaces it last.
        """
        old = self._needs
        recut = [] if old is None else needs.to_recut(old)
        recut_keys = [self._current.key(file) for file, _ in recut]
        self._follow_content(old, needs, recut_keys)
        self._fit_to(needs, [*BASIS_KEYS, *recut_keys])
        limit = self._limit_spares(needs)
        self._shelf.allow(limit + (0 if old is None else len(old.basis)))
        if old is not None and old.basis != needs.basis:
            self._put_basis(NEXT_MANIFEST_KEY, needs)
        for old_file, file in recut:
            self._recut(old_file, needs, file)
        self._put_basis(MANIFEST_KEY, needs)
        self._shelf.drop(NEXT_MANIFEST_KEY)
        self._shelf.shrink_to(limit)

    def _follow_content(self, old: Needs | None, needs: Needs, recut_keys: list[int]) -> None:
        """Make spares of the sections whose files have gone, and take up those that are needed."""
        shelf = self._shelf
        if not isinstance(needs.placement, DesignedPlacement):
            shelf.set_spares(shelf.spares[:0])
            return
        is_absent = (needs.lengths > 0) & (shelf.bits_held(needs.keys) == 0)
        released = np.zeros(0, np.int64)
        # Under an unchanged manifest, a kill may have left any section among the spares.
        if old is not None and old.basis != needs.basis:
            is_absent &= ~np.isin(needs.keys, old.keys)
            if isinstance(old.placement, DesignedPlacement):
                kept_keys = np.concatenate([needs.keys, np.array(recut_keys, np.uint64)])
                is_held = shelf.bits_held(old.keys) > 0
                released = np.flatnonzero(is_held & ~np.isin(old.keys, kept_keys))
        if not (len(released) or len(shelf.spares)):
            return
        absent = np.flatnonzero(is_absent)
        wanted_keys = needs.nameless_keys(absent)
        if old is not None and len(released):
            self._make_spares(old, released, needs, wanted_keys)
        shelf.rekey(wanted_keys, needs.keys[absent])
        shelf.set_spares(shelf.spares[~np.isin(shelf.spares, needs.keys)])

    def _make_spares(self, old: Needs, files: Ints, needs: Needs, wanted_keys: Keys) -> None:
        """Keep the sections of the `files` of `old` that are gone or have other names now."""
        released = old.catalog.select(files)
        keys = old.nameless_keys(files)
        is_kept = (released.positions_in(needs.catalog) < 0) | np.isin(keys, wanted_keys)
        self._shelf.rekey(old.keys[files[is_kept]], keys[is_kept])
        # Bytes that were written over seldom come back, so their sections are the first to go.
        is_replaced = np.array([name in needs.catalog.positions for name in released.names])
        in_order = keys[is_kept & is_replaced], self._shelf.spares, keys[is_kept & ~is_replaced]
        self._shelf.set_spares(np.concatenate(in_order))

    def _limit_spares(self, needs: Needs) -> int:
        """Drop the spares that exceed the memory, and return the most bytes for the file."""
        shelf = self._shelf
        budget = needs.manifest.budget_bytes
        if len(shelf.spares) and budget == needs.catalog.total_bytes:
            # A manifest states no more memory than its files take, so the earlier limit holds.
            return max(_limit(needs), shelf.limit)
        held_bits = shelf.bits_held(np.concatenate([needs.keys, shelf.spares]))
        shelf.drop_spares(int(held_bits.sum()) // 8 - budget)
        return _limit(needs)

    def _put_basis(self, key: int, needs: Needs) -> None:
        if self._shelf.read(key) != needs.basis:
            self._shelf.drop(key)
            self._shelf.append(key, memoryview(needs.basis), 8 * len(needs.basis))
            self._files.sync()  # Else a power cut could keep the next writes and lose this one.

    def _fit_to(self, needs: Needs, kept_keys: Sequence[int]) -> None:
        """Drop the values that `needs` has no use for, and shorten the others.

        The spares stay, and so do the values of `kept_keys`.
        """
        keys = needs.keys[needs.lengths > 0]
        self._shelf.keep_only(
            np.concatenate([keys, self._shelf.spares, np.array(kept_keys, np.uint64)])
        )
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
        old.placement.read_whole(old.user, old_file, np.frombuffer(section, np.uint8), data)
        name = needs.catalog.names[file]
        with suppress(MismatchError):  # The old section was not what it claimed to be.
            library = Library.from_bytes({name: data.data})
            section = place(needs.manifest, library, needs.user, only=[name]).section(name)
            self._shelf.drop(needs.key(file))
            self._shelf.append(needs.key(file), memoryview(section), int(needs.bits[file]))

    def gaps(self, names: Iterable[str]) -> list[Gap]:
        """Return the named files whose sections are incomplete, each with the bytes held."""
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
            cache = place(self._current.manifest, library, self._current.user, only=library.names)
        except MismatchError:
            raise DigestError("a file that came whole is not the manifest's") from None
        with self._changing():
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
        with self._changing():
            for (name, skip), length in zip(gaps, lengths, strict=True):
                self._add(name, skip, rest[:length])
                rest = rest[length:]

    def _add(self, name: str, skip: int, rest: memoryview) -> None:
        needs = self._current
        file = needs.catalog.position(name)
        if self.lacking[file] != len(rest):  # It has been filled or dropped meanwhile.
            return
        self.lacking[file] = needs.lengths[file]
        if self._shelf.append(needs.key(file), rest, int(needs.bits[file]) - 8 * skip):
            self.lacking[file] = 0

    def add_own(self, digest: bytes, data: memoryview) -> None:
        """Keep a whole file in the *own room*: the memory that the manifest's sections leave free.

        The file becomes a spare. So it also serves as a section, if a later manifest has it whole.
        Call `rest` once the writes have ended.
        """
        key = whole_file_key(digest)
        room = self._current.free_bytes
        if 0 < len(data) <= room and not self._shelf.has_spare(key):
            with writing(self._path):
                self._files.begin_change()
                self._shelf.drop_spares(self._shelf.spare_bytes + len(data) - room)
                self._shelf.add_spare(key, data)

    def has_own(self, digest: bytes) -> bool:
        """Whether the own room has the file with this digest. Any thread may ask."""
        return self._shelf.has_spare(whole_file_key(digest))

    def read_own(self, digest: bytes) -> bytes | None:
        """Return a file from the own room, or None if it is not there or is damaged."""
        key = whole_file_key(digest)
        with writing(self._path):
            data = self._shelf.use_spare(key)
            if data is not None and blake3(data).digest() != digest:
                self._shelf.drop(key)
                return None
        return data

    def discard(self, names: Iterable[str]) -> None:
        """Drop sections that cannot be trusted."""
        needs = self._current
        with self._changing():
            for file in map(needs.catalog.position, names):
                self.lacking[file] = needs.lengths[file]
                self._shelf.drop(needs.key(file))

    def needed_for(self, broadcast: Broadcast) -> list[str]:
        """The files whose sections this user may need to decode a broadcast."""
        needs = self._current
        demand, _ = transmission_of(broadcast).under(needs.placement)
        others = demand.files[~needs.placement.whole[demand.files]].tolist()
        files = dict.fromkeys([*demand.requests_by_user.get(needs.user, ()), *others])
        return [needs.catalog.names[file] for file in files]

    def cache_of(self, names: Iterable[str]) -> Cache:
        """Return a cache with each named file's section, if that is complete and sound."""
        needs = self._current
        present: Flags = needs.lengths == 0
        sections = []
        for file in sorted(set(map(needs.catalog.position, names))):
            if present[file] or self.lacking[file]:
                continue
            if (section := self._read(file)) is not None:
                sections.append(section)
                present[file] = True
        data = np.frombuffer(b"".join(sections), np.uint8)
        return Cache(needs.manifest, needs.user, data, present)

    def _read(self, file: int) -> bytes | None:
        """Read a file's section, as far as it is held. A damaged section becomes lacking."""
        with writing(self._path):
            section = self._shelf.read(self._current.key(file))
        if section is None:
            self.lacking[file] = self._current.lengths[file]
        return section

    def check(self) -> None:
        """Read every section, so that a damaged one is lacking from now on."""
        if self._files.cache_basis is None:  # A cache was checked when it was opened.
            for file in np.flatnonzero(self._current.lengths > self.lacking).tolist():
                self._read(file)


def _limit(needs: Needs) -> int:
    budget = max(needs.manifest.budget_bytes, int(needs.lengths.sum()))
    return HEADER_BYTES + 2 * len(needs.basis) + budget + budget // _SLACK_DIVISOR + _SLACK_BYTES
