"""The cache of `--fill first`: complete if it can be, and else a store with all that can be had."""

import asyncio
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import codec
from codec._store.store import is_store

from .._protocol.messages import BACKGROUND, Pull
from .._service import in_background, log
from .full_cache import FullCache
from .growing_cache import GrowingCache
from .holdings import Holdings
from .listing import Listing
from .tuner import Tuner
from .upstream import Refused, Upstream


class FirstFill(Holdings):
    """A complete cache needs every file of the library, and a store does not.

    So it is a store while some file has changed on the server. Under the next manifest, or after
    a restart, it tries again to be complete.
    """

    def __init__(self, upstream: Upstream, user: str, path: Path) -> None:
        self._new_store = partial(GrowingCache, upstream, user, path, BACKGROUND)
        self._new_full = partial(FullCache, upstream, user, path)
        self._cache: Holdings = self._new_store() if is_store(path, user) else self._new_full()
        self._is_settled = isinstance(self._cache, FullCache)
        self._has_changed = asyncio.Event()

    @property
    def listing(self) -> Listing | None:
        return self._cache.listing

    def is_of(self, identity: str) -> bool:
        return self._is_settled and self._cache.is_of(identity)

    async def follow(self, listing: Listing, tuner: Tuner | None) -> None:
        self._is_settled = False
        if isinstance(self._cache, GrowingCache):
            await self._cache.retire()
            self._use(self._new_full())
        try:
            await self._cache.follow(listing, tuner)
        except Refused as error:
            log.warning("%s; the cache takes the other files, and is a store meanwhile", error)
            self._cache.close()
            self._use(store := self._new_store())
            await store.follow(listing, tuner)
            await store.fetch_all(listing)
        self._is_settled = True

    def _use(self, cache: Holdings) -> None:
        self._cache = cache
        self._has_changed.set()

    async def run(self) -> None:
        while True:
            self._has_changed.clear()
            async with in_background(self._cache.run()):
                await self._has_changed.wait()

    def tune(self, tuner: Tuner) -> None:
        self._cache.tune(tuner)

    def holds_whole(self, listing: Listing, name: str) -> bool:
        return self._cache.holds_whole(listing, name)

    async def read_whole(self, listing: Listing, name: str) -> memoryview:
        return await self._cache.read_whole(listing, name)

    async def decode(self, listing: Listing, broadcast: codec.Broadcast, name: str) -> bytes:
        if self.listing is None:
            raise codec.MismatchError("the cache is being updated")
        return await self._cache.decode(listing, broadcast, name)

    def keep(
        self, listing: Listing, files: Mapping[str, memoryview]
    ) -> asyncio.Future[None] | None:
        return self._cache.keep(listing, files)

    def pull(self, pull: Pull, tuner: Tuner) -> None:
        self._cache.pull(pull, tuner)

    def tidy(self) -> None:
        self._cache.tidy()

    def close(self) -> None:
        self._cache.close()
