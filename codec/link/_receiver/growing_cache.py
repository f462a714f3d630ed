"""A cache that serves from the start, and fills as files go by or as the server sends them."""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

import codec
from codec._store.store import Store, is_store

from .. import _limits as limits
from .._protocol.messages import BACKGROUND, PAUSED, Fill, Pull
from .._service import in_background, log
from .gap_reports import GapReports
from .holdings import Holdings, load_cache, whole_file
from .listing import Listing
from .tuner import Tuner
from .upstream import Replaced, Unavailable, Upstream

T = TypeVar("T")

_REPORT_SECONDS = 0.5
_FIRST_PAUSE_SECONDS = 2
_LONGEST_PAUSE_SECONDS = 60
# A section may turn out to be damaged, and then its start as well.
_DECODING_TRIES = 3
# How a cache fills in the background from a server that cannot say what to fetch when.
_LONE_STEP_BYTES = limits.MIB // 2
_LONE_STEP_SECONDS = 0.05
_FIRST_FILL_STEP_BYTES = 8 * limits.MIB
# A file counts as this much larger, which keeps the list of names in a request short.
_REQUEST_BYTES_PER_FILE = 4096


class _Keeping(NamedTuple):
    """Whole files, of `size` bytes in all, whose sections the store's thread is to keep."""

    listing: Listing
    names: list[str]
    size: int
    writing: asyncio.Future[None]


class GrowingCache(Holdings):
    """A store, with one thread that does all work on it in the order of asking.

    So a file that has come whole is kept before a later broadcast needs it.
    """

    update_seconds = 5

    def __init__(self, upstream: Upstream, user: str, path: Path, mode: str) -> None:
        self._upstream = upstream
        self._user = user
        self._path = path
        self._mode = mode
        self._store = Store(path, user, None if is_store(path, user) else load_cache(path, user))
        if self._store.manifest is not None:
            self._listing = Listing(self._store.manifest)
        self._thread = ThreadPoolExecutor(1, "codedcache store")
        self._tuner: Tuner | None = None
        self._reports: GapReports | None = None
        self._fetching = asyncio.Lock()
        self._to_keep = asyncio.Queue[_Keeping]()
        self._bytes_to_keep = 0
        self._pulls = asyncio.Queue[tuple[Pull, Tuner]]()
        self._pause = float(_FIRST_PAUSE_SECONDS)
        self._paused_until: float | None = None
        self._was_full = False
        self._latest: tuple[codec.Broadcast, codec.Cache] | None = None

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
        self._store.close()

    async def retire(self) -> None:
        """Close the store, once the work that is under way is done."""
        self._listing = None
        self._tuner = None
        await asyncio.wrap_future(self._thread.submit(self._store.close))

    def tidy(self) -> None:
        self._latest = None

    def _submit(self, listing: Listing, work: Callable[[], T]) -> asyncio.Future[T]:
        """Have the thread do some work, provided that `listing` is still in force by then."""

        def guarded() -> T:
            if listing is not self.listing:
                raise Replaced("the cache has another manifest by now")
            return work()

        return asyncio.wrap_future(self._thread.submit(guarded))

    async def follow(self, listing: Listing, tuner: Tuner | None) -> None:
        def change() -> None:
            self._listing = None
            self._latest = None
            self._store.follow(listing.manifest)

        self._reports = None
        await asyncio.wrap_future(self._thread.submit(change))
        self._listing = listing
        full_bytes = int(listing.manifest.cached_bytes(self._user).sum())
        held_bytes = full_bytes - int(self._store.lacking.sum())
        log.info(
            "the cache holds %s of its %s bytes of manifest %s",
            *(f"{held_bytes:,}", f"{full_bytes:,}", listing.id[:8]),
        )

    def tune(self, tuner: Tuner) -> None:
        assert self.listing is not None
        self._tuner = tuner
        self._reports = GapReports(self.listing.manifest.cached_bytes(self._user))
        self._was_full = not self._store.lacking.any()
        tuner.expect_offers()
        self._announce()
        if tuner.version == 1 and self._mode == BACKGROUND:
            self._fill_alone(self.listing, tuner)

    def _announce(self) -> None:
        """Tell the server how this cache grows, and what it lacks."""
        if self._tuner is None or self.listing is None or self._reports is None:
            return
        is_paused = self._paused_until is not None
        self._tuner.tell_if_known(Fill(self.listing.id, PAUSED if is_paused else self._mode))
        self._report()
        self._tuner.listen_under(self.listing.id, "the cache's disk is full" if is_paused else "")

    def _report(self) -> None:
        if self._tuner is None or self._reports is None:
            return
        lacking = self._store.lacking.copy()
        for message in self._reports.messages(lacking, self._tuner.pulls_done):
            self._tuner.tell_if_known(message)
        is_full = not lacking.any()
        if is_full and not self._was_full:
            log.info("the cache is complete")
            self._pause = _FIRST_PAUSE_SECONDS
        self._was_full = is_full

    def holds_whole(self, listing: Listing, name: str) -> bool:
        lacking = self._store.lacking  # It is read first, since an update replaces it.
        if listing is not self.listing or not listing.is_whole(name):
            return False
        return not lacking[listing.catalog.position(name)]

    async def read_whole(self, listing: Listing, name: str) -> memoryview:
        def read() -> memoryview:
            cache = self._store.cache_of([name])
            if self._store.gaps([name]):
                raise codec.DigestError("the cache's copy was damaged")
            try:
                return whole_file(cache, name, listing.catalog.size_of(name), self._path)
            except codec.DigestError:
                self._store.discard([name])
                raise

        return await self._submit(listing, read)

    async def decode(self, listing: Listing, broadcast: codec.Broadcast, name: str) -> bytes:
        for _ in range(_DECODING_TRIES):
            outcome = await self._submit(listing, lambda: self._decode(broadcast, name))
            if isinstance(outcome, bytes):
                return outcome
            await self._fetch(listing, outcome)
            self._report()  # Or else the next window might send these files whole.
        raise codec.OutputError("the cache does not keep what is written to it")

    def _decode(self, broadcast: codec.Broadcast, name: str) -> bytes | list[str]:
        """The file, or else the names of the files whose sections must be fetched first."""
        latest = self._latest
        if latest is None or latest[0] is not broadcast:  # It may carry many files.
            needed = self._store.needed_for(broadcast)
            cache = self._store.cache_of(needed)
            if self._store.gaps(needed):
                return needed
            self._latest = latest = broadcast, cache
        try:
            return codec.decode(broadcast, latest[1], file=name)
        except codec.DigestError:  # A section was wrong from the start, and nothing says which.
            self._store.discard(self._store.needed_for(broadcast))
            raise

    async def _fetch(self, listing: Listing, names: Sequence[str]) -> None:
        """Fetch by HTTP whatever the cache still lacks of these files' sections."""
        async with self._fetching:
            if not (gaps := await self._submit(listing, lambda: self._store.gaps(names))):
                return
            if self._paused_until is not None:
                raise codec.OutputError("the cache's disk is full")
            sections = await self._upstream.sections(listing.id, gaps)
            writing = self._submit(listing, lambda: self._store.add_sections(gaps, sections))
            await self._written(writing)

    async def _written(self, writing: asyncio.Future[None]) -> None:
        """Wait for a write. If it fails, take nothing more for a while."""
        try:
            await writing
        except codec.OutputError as error:
            if self._paused_until is None:
                log.warning("%s; for %g s, files come by HTTP", error, self._pause)
                self._paused_until = time.monotonic() + self._pause
                self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)
                self._announce()
            raise

    def keep(
        self, listing: Listing, files: Mapping[str, memoryview]
    ) -> asyncio.Future[None] | None:
        size = sum(map(len, files.values()))
        if self._paused_until is not None or self._bytes_to_keep > limits.BYTES_TO_KEEP:
            self._note_sent(listing, list(files))
            return None
        self._bytes_to_keep += size
        writing = self._submit(listing, lambda: self._store.add_files(files))
        self._to_keep.put_nowait(_Keeping(listing, list(files), size, writing))
        return writing

    def _note_sent(self, listing: Listing, names: Sequence[str]) -> None:
        if listing is self.listing and self._reports is not None:
            self._reports.note_sent([listing.catalog.position(name) for name in names])

    def pull(self, pull: Pull, tuner: Tuner) -> None:
        self._pulls.put_nowait((pull, tuner))

    def _fill_alone(self, listing: Listing, tuner: Tuner) -> None:
        for files in self._lacking_in_steps(_LONE_STEP_BYTES):
            self.pull(Pull(listing.id, files), tuner)

    def _lacking_in_steps(self, step_bytes: int) -> list[list[int]]:
        lacking = self._store.lacking
        files = np.flatnonzero(lacking)
        steps = np.cumsum(lacking[files] + _REQUEST_BYTES_PER_FILE) // step_bytes
        return [own.tolist() for own in np.split(files, np.flatnonzero(np.diff(steps)) + 1)]

    async def fetch_all(self, listing: Listing) -> None:
        """Fetch by HTTP every section that is lacking, and that the server can give."""
        for files in self._lacking_in_steps(_FIRST_FILL_STEP_BYTES):
            await self._fetch_what_can_be(listing, [listing.manifest.names[file] for file in files])

    async def run(self) -> None:
        async with in_background(self._finish_keeping(), self._do_pulls()):
            while True:
                await asyncio.sleep(_REPORT_SECONDS)
                if self._paused_until is not None and time.monotonic() >= self._paused_until:
                    self._paused_until = None
                    self._announce()
                self._report()

    async def _finish_keeping(self) -> None:
        while True:
            listing, names, size, writing = await self._to_keep.get()
            with suppress(codec.CodecError):  # The next report says what is still lacking.
                await self._written(writing)
            self._bytes_to_keep -= size
            self._note_sent(listing, names)

    async def _do_pulls(self) -> None:
        while True:
            pull, tuner = await self._pulls.get()
            listing = self.listing
            if listing is not None and listing.id == pull.manifest and tuner is self._tuner:
                all_names = listing.manifest.names
                names = [all_names[file] for file in pull.files if file < len(all_names)]
                with suppress(Unavailable, codec.OutputError):
                    await self._fetch_what_can_be(listing, names)
                self._note_sent(listing, names)
            tuner.pulls_done += 1
            self._report()
            if tuner.version == 1:
                await asyncio.sleep(_LONE_STEP_SECONDS)

    async def _fetch_what_can_be(self, listing: Listing, names: list[str]) -> None:
        """Like `_fetch`, but a file that has changed on the server keeps no other from coming."""
        try:
            await self._fetch(listing, names)
        except (Unavailable, codec.OutputError):
            raise
        except codec.CodecError as error:
            if len(names) == 1:
                log.warning("the cache cannot have its share of %r: %s", names[0], error)
                return
            middle = len(names) // 2
            await self._fetch_what_can_be(listing, names[:middle])
            await self._fetch_what_can_be(listing, names[middle:])
