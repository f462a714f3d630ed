"""A cache that is filled first, alone and by HTTP, and is complete whenever it is in use."""

import asyncio
from pathlib import Path

import codec
from codec._store.store import Store, is_store

from .. import _limits as limits
from .._protocol.messages import Gaps
from .._service import log
from .holdings import Holdings, load_cache, whole_file
from .listing import Listing
from .tuner import Tuner
from .upstream import Unavailable, Upstream

# A design decodes this much in milliseconds. A thread would mostly wait for the interpreter.
_DECODED_AT_ONCE = 4 * limits.MIB


class FullCache(Holdings):
    def __init__(self, upstream: Upstream, user: str, path: Path) -> None:
        self._upstream = upstream
        self._user = user
        self._path = path
        self._store = Store(path, user) if is_store(path, user) else None
        self._cache = load_cache(path, user) if self._store is None else None
        if self._cache is not None:
            self._listing = Listing(self._cache.manifest)

    def close(self) -> None:
        if self._store is not None:
            self._store.close()

    async def follow(self, listing: Listing, tuner: Tuner | None) -> None:
        loop = asyncio.get_running_loop()
        is_cancelled = False
        lacking_bytes = self._at_most_lacking(listing.manifest)

        async def fetch_and_report(wanted: list[tuple[str, int]]) -> bytes:
            nonlocal lacking_bytes
            if tuner is not None:
                tuner.tell_if_known(Gaps(lacking_bytes, [], 0))
            sections = await self._upstream.sections(listing.id, wanted)
            lacking_bytes = max(0, lacking_bytes - len(sections))
            return sections

        def fetch(wanted: list[tuple[str, int]]) -> bytes:
            if is_cancelled:
                raise Unavailable("the receiver is closing")
            return asyncio.run_coroutine_threadsafe(fetch_and_report(wanted), loop).result()

        def fill() -> codec.Cache:
            if self._store is not None:
                return self._store.complete(listing.manifest, fetch)
            return codec.place(
                listing.manifest,
                fetch,
                self._user,
                previous=self._cache,
                out=self._path,
                force=True,
            )

        try:
            self._cache = await asyncio.to_thread(fill)
        finally:
            is_cancelled = True
        self._store = None
        self._listing = listing
        log.info(
            "the cache holds %s bytes of manifest %s, of which %s were fetched",
            *(f"{self._cache.stored_bytes:,}", listing.id[:8], f"{self._cache.fetched_bytes:,}"),
        )

    def _at_most_lacking(self, manifest: codec.Manifest) -> int:
        """The bytes that an update fetches. If the files are others, that is only a bound."""
        before = None if self._cache is None else self._cache.manifest
        if before is not None and before.names != manifest.names:
            before = None
        return int(manifest.cached_bytes(self._user, beyond=before).sum())

    def tune(self, tuner: Tuner) -> None:
        assert self.listing is not None
        tuner.tell_if_known(Gaps(0, [], 0))
        tuner.listen_under(self.listing.id)

    def holds_whole(self, listing: Listing, name: str) -> bool:
        if self.listing is None or not self.listing.is_whole(name):
            return False
        return self.listing.manifest.digest(name) == listing.manifest.digest(name)

    async def read_whole(self, listing: Listing, name: str) -> memoryview:
        assert self._cache is not None
        size = listing.catalog.size_of(name)
        return await asyncio.to_thread(whole_file, self._cache, name, size, self._path)

    async def decode(self, listing: Listing, broadcast: codec.Broadcast, name: str) -> bytes:
        assert self._cache is not None
        if broadcast.wire_bytes <= _DECODED_AT_ONCE and listing.manifest.tiers.design:
            return codec.decode(broadcast, self._cache, file=name)
        return await asyncio.to_thread(codec.decode, broadcast, self._cache, file=name)
