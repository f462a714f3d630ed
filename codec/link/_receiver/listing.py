"""The library as a receiver's clients see it, where a file in parts is one file."""

import asyncio
import base64
import binascii
import unicodedata
from bisect import bisect_right
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from blake3 import blake3

import codec
from codec._inner import apply_change, catalog_of, id_of, placement_of

from .._protocol.downloads import DateTable, Validators, etag_of_digest, etag_of_tag
from .._protocol.following import Announcement, Following
from .._protocol.messages import Change, Dates, unpack_bundle
from .._protocol.series import Numbering, Series, SeriesRange


class Slice(NamedTuple):
    """The bytes from `start` to before `stop` of a manifest's file, which may be a part."""

    name: str
    start: int
    stop: int


class Listing:
    """A manifest, with what only a receiver needs of it: its clients' names, tags and ranges.

    A *shown* file is one that a client can ask for. It may be in parts.

    Attributes:
        dates: what the server has told of the files' dates.
    """

    def __init__(self, manifest: codec.Manifest) -> None:
        self.manifest = manifest
        self.catalog = catalog = catalog_of(manifest)
        self.id = id_of(manifest)
        self.dates = DateTable.empty(len(catalog.names))
        self._series = {name: Series(parts, None) for name, parts in catalog.parts.items()}
        self._digests_in_parts: dict[str, bytes] = {}
        self._numbering = Numbering(catalog.uncut_names)
        # The cached files, in the order of their digests' first eight bytes.
        self._digest_starts = catalog.digest_rows.view("<u8")[:, 0]
        cached = np.flatnonzero(placement_of(manifest).cached)
        self._cached = cached[np.argsort(self._digest_starts[cached])]
        self._cached_starts = self._digest_starts[self._cached]
        self._by_composed_name: dict[str, str] = {}
        for name in catalog.uncut_names:
            if not name.isascii():
                self._by_composed_name.setdefault(unicodedata.normalize("NFC", name), name)

    def take_dates(self, dates: Dates) -> None:
        self.dates.take(dates)

    def forget_dates(self) -> None:
        self.dates = DateTable.empty(len(self.catalog.names))

    def after(self, change: Change) -> "Listing":
        """The listing that a change makes of this one. This call blocks."""
        try:
            difference = base64.b64decode(change.difference, validate=True)
        except (binascii.Error, ValueError):
            raise codec.FormatError("the change of the manifest is not in base 64") from None
        listing = Listing(apply_change(self.manifest, difference))
        if listing.id != change.manifest:
            raise codec.MismatchError("the change gives another manifest than the server announced")
        numbers = self.catalog.positions_in(listing.catalog)
        listing.dates = self.dates.changed(numbers, len(listing.catalog.names))
        return listing

    def find(self, name: str) -> str | None:
        """Return the shown file with this name, even if its accents are composed otherwise."""
        if self.files_of(name) and name not in self.catalog.part_spans:
            return name
        return self._by_composed_name.get(unicodedata.normalize("NFC", name))

    def source_of(self, name: str) -> str:
        """Return the file to fetch for `name`: an equal file if only that one is cached."""
        file = self.catalog.positions.get(name)
        if file is None or placement_of(self.manifest).cached[file]:
            return name
        place = self._cached_starts.searchsorted(self._digest_starts[file])
        for other in self._cached[place : place + 1].tolist():
            if self.catalog.digest(other) == self.catalog.digest(file):
                return self.catalog.names[int(other)]
        return name

    def validators(self, name: str) -> Validators:
        """A shown file's ETag and date."""
        file = self.catalog.first_position(name)
        modified = self.dates.dates.item(file)
        if tag := self.dates.tags.item(file):
            return Validators(etag_of_tag(tag), modified)
        if name in self.catalog.parts and name not in self._digests_in_parts:
            digests = map(self.manifest.digest, self.catalog.parts[name])
            self._digests_in_parts[name] = blake3(b"".join(digests)).digest()
        digest = self._digests_in_parts.get(name) or self.manifest.digest(name)
        return Validators(etag_of_digest(digest), modified)

    def is_whole(self, name: str) -> bool:
        """Whether each cache holds all of this file."""
        file = self.catalog.positions.get(name)
        return file is not None and bool(placement_of(self.manifest).whole[file])

    def is_cached(self, name: str) -> bool:
        """Whether each cache holds a section of this file, or all of it."""
        file = self.catalog.positions.get(name)
        return file is not None and bool(placement_of(self.manifest).cached[file])

    def has_same(self, other: "Listing", name: str) -> bool:
        """Whether this listing has the file `name`, with the same bytes as `other` has."""
        is_there = name in self.catalog.positions
        return is_there and self.manifest.digest(name) == other.manifest.digest(name)

    def files_in(self, bundle: bytes) -> dict[str, memoryview]:
        """A bundle's files by name. Their digests are still to be checked."""
        names = self.catalog.names
        files = unpack_bundle(bundle, self.id)
        if max(files, default=0) >= len(names):
            raise codec.FormatError("a bundle has a file that its manifest has not")
        return {names[file]: data for file, data in files.items()}

    def files_of(self, name: str) -> Sequence[str]:
        """The manifest's files that make up `name`: itself, its parts, or none if it is unknown."""
        return [name] if name in self.catalog.positions else self.catalog.parts.get(name, [])

    def slices(self, name: str, wanted: range) -> list[Slice]:
        """Where the wanted bytes of a shown file lie, in order. `wanted` must not be empty."""
        if name not in self.catalog.parts:
            return [Slice(name, wanted.start, wanted.stop)]
        series, first, last = self._parts_with(name, wanted)
        slices = []
        for part in series.names[first : last + 1]:
            span = self.catalog.span_of(part)
            start = max(wanted.start, span.start)
            stop = min(wanted.stop, span.stop)
            slices.append(Slice(part, start - span.start, stop - span.start))
        return slices

    def places(self, name: str, wanted: range) -> list[SeriesRange]:
        """Return a request's position in each series that a client might be following."""
        if name in self.catalog.parts and len(wanted) < self.catalog.size_of(name):
            return [self._parts_with(name, wanted)]
        return self._numbering.places_of(name)

    def same_place(self, series: Series, position: int) -> SeriesRange | None:
        """Return where a file of an earlier listing's series is in this listing, or None."""
        name = series.names[position]
        if series.counting is None:
            span = self.catalog.part_spans.get(name)
            return span and SeriesRange(self._series[span.name], position, position)
        for place in self._numbering.places_of(name):
            if place.series.counting == series.counting:
                return place
        return None

    def _parts_with(self, name: str, wanted: range) -> SeriesRange:
        bounds = self.catalog.part_bounds[name]
        first = bisect_right(bounds, wanted[0]) - 1
        last = bisect_right(bounds, wanted[-1]) - 1
        return SeriesRange(self._series[name], first, last)


class Listings(Following[Listing]):
    """The receiver's current listing and those to come, with a way to wait for news of them."""

    def __init__(self, stored: Listing | None) -> None:
        self._has_news = asyncio.Event()
        super().__init__(stored, self.wake_waiters)

    def wake_waiters(self) -> None:
        """Have each `wait_until` look at its condition again."""
        self._has_news.set()
        self._has_news.clear()

    async def wait_until(self, is_so: Callable[[], object], seconds: float | None = None) -> bool:
        """Wait for a condition, at most for `seconds`. Returns whether the condition holds."""
        if not is_so():
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    while not is_so():
                        await self._has_news.wait()
        return bool(is_so())

    async def wait_for_store(self, announcement: Announcement[Listing]) -> Listing | None:
        """Wait until the store has reached an announced manifest, and return that listing.

        Returns None if the announcement is void, or if the store takes too long.
        """
        await self.wait_until(lambda: not self.is_worth_awaiting(announcement))
        return announcement.manifest if announcement.is_stored else None

    @property
    def shown(self) -> Listing:
        """The current listing, once there is one."""
        assert self.current is not None
        return self.current
