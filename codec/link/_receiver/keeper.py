"""Filling a receiver's store, and telling the server what it lacks."""

import asyncio
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

import codec
from codec._placement.changes import surviving_sections

from .. import _limits as limits
from .. import _timing as timing
from .._protocol.ledger import Ints
from .._protocol.messages import BACKGROUND, PAUSED, Fill, Gaps, Pull
from .._service import in_background, log
from .gap_reports import GapReports
from .listing import Listing
from .session import Session
from .upstream import Refused, Replaced, Unavailable, Upstream
from .worker import StoreWorker

# This way to fill is the receiver's own affair. To the server it is `BACKGROUND`.
FIRST = "first"

# A section may turn out to be damaged, and then its start as well.
_DECODING_TRIES = 3
# How a store fills alone: while it serves clients, and before the receiver is ready.
_LONE_STEP_BYTES = limits.MIB // 2
_FIRST_FILL_STEP_BYTES = 8 * limits.MIB
# A file counts as this much larger, which keeps the list of names in a request short.
_REQUEST_BYTES_PER_FILE = 4096


class _Keeping(NamedTuple):
    """Whole files, of `size` bytes in all, whose sections the store's thread is to keep."""

    names: list[str]
    size: int
    writing: asyncio.Future[None]


class Keeper:
    """Keeps a receiver's store as full as its way of filling allows.

    Sections come in three ways: cut from whole files, fetched when the server says so, and fetched
    by the receiver alone. The last is for the fill `FIRST`, and for a server too old to say what to
    fetch. After a failed write it takes nothing for a while, and tells the server so.

    Attributes:
        store: the store, which the receiver also reads.
        listing: that of the manifest in force, or None if there has been none.
    """

    def __init__(self, upstream: Upstream, store: StoreWorker, fill: str) -> None:
        self._upstream = upstream
        self.store = store
        self.fills_first = fill == FIRST
        self._mode = BACKGROUND if self.fills_first else fill
        upstream.user = store.user or ""
        self.listing = store.contents[0]
        self._followed: tuple[Listing, str] | None = None
        self._must_fill_alone = asyncio.Event()
        self._session: Session | None = None
        self._reports: GapReports | None = None
        self._fetching = asyncio.Lock()
        self._to_keep = asyncio.Queue[_Keeping]()
        self._bytes_to_keep = 0
        self._pulls = asyncio.Queue[tuple[list[str], Session]]()
        self._pause = float(timing.FIRST_WRITE_PAUSE_SECONDS)
        self._paused_until: float | None = None
        self._was_full = False
        self._has_followed_a_change = False  # From then on, being complete is no news.

    async def _change_to(self, listing: Listing) -> None:
        user = self._upstream.user
        self._followed = None
        await self.store.change_to(listing, user)
        self.listing = listing
        self._followed = listing, user

    async def follow_change(self, listing: Listing, session: Session) -> None:
        """Go on to the manifest that a `Change` has made of the present one."""
        assert self.listing is not None
        numbers = await asyncio.to_thread(
            surviving_sections, self.listing.manifest, listing.manifest
        )
        await self._change_to(listing)
        if self._reports is not None:
            self._reports.change(listing.manifest.cached_bytes(self._upstream.user), numbers)
        self._has_followed_a_change = True
        session.note_followed(listing.id)
        self._report()
        if self.fills_first:
            self._must_fill_alone.set()

    async def follow(self, listing: Listing) -> None:
        """Bring the store in line with the server's manifest, unless it is so already."""
        if self._followed == (listing, self._upstream.user):
            return
        self._reports = None
        if self.store.needs_checksums:
            await self._salvage(listing)
        await self._change_to(listing)
        full_bytes = self.store.full_bytes
        held_bytes = full_bytes - self.store.lacking_bytes
        log.info(
            "the cache of %s holds %s of its %s bytes of manifest %s",
            *(self._upstream.user, f"{held_bytes:,}", f"{full_bytes:,}", listing.id[:8]),
        )
        self._was_full = held_bytes == full_bytes

    async def _salvage(self, listing: Listing) -> None:
        """Have the server say which sections of a damaged cache are sound."""
        checksums: dict[str, int] = {}
        lengths = listing.manifest.cached_bytes(self._upstream.user)
        with suppress(Refused):  # An older server cannot, so all is fetched again.
            for names in _in_steps(listing, lengths, _FIRST_FILL_STEP_BYTES):
                checksums |= await self._upstream.checksums(listing.id, names)
        await self.store.salvage(listing, self._upstream.user, checksums)

    async def fill(self, listing: Listing, session: Session | None) -> None:
        """Check every section, and fetch by HTTP each that is lacking and that the server has."""
        await self.store.check(listing)
        _, lacking = self.store.contents
        for names in _in_steps(listing, lacking, _FIRST_FILL_STEP_BYTES):
            if session is not None:
                session.tell_if_known(Gaps(self.store.lacking_bytes, [], 0))
            await self._fetch_what_can_be(listing, names)

    def tune(self, session: Session) -> None:
        """Tell the server, whose manifest the store is now of, that it can take broadcasts."""
        assert self.listing is not None
        self._session = session
        self._reports = GapReports(self.listing.manifest.cached_bytes(self._upstream.user))
        session.expect_offers()
        self._announce()

    def _announce(self) -> None:
        """Tell the server how this cache grows, and what it lacks."""
        if self._session is None or self.listing is None or self._reports is None:
            return
        is_paused = self._paused_until is not None
        self._session.tell_if_known(Fill(self.listing.id, PAUSED if is_paused else self._mode))
        self._report()
        self._session.listen_under(self.listing.id, "the cache's disk is full" if is_paused else "")
        if self.fills_first or (
            self._mode == BACKGROUND and not self._session.version.fills_by_link
        ):
            self._must_fill_alone.set()

    def _report(self) -> None:
        listing, lacking = self.store.contents
        if self._session is None or self._reports is None or listing is not self.listing:
            return
        lacking = lacking.copy()
        for message in self._reports.messages(lacking, self._session.pulls_done):
            self._session.tell_if_known(message)
        is_full = not lacking.any()
        if is_full and not self._was_full:
            if not self._has_followed_a_change:
                log.info("the cache is complete")
            self._pause = timing.FIRST_WRITE_PAUSE_SECONDS
        self._was_full = is_full

    async def decode(self, listing: Listing, broadcast: codec.Broadcast, name: str) -> bytes:
        """Decode a file of a broadcast. Any section that this needs and is lacking is fetched."""
        for _ in range(_DECODING_TRIES):
            outcome = await self.store.try_decoding(listing, broadcast, name)
            if isinstance(outcome, bytes):
                return outcome
            await self._fetch(listing, outcome)
            self._report()  # Or else the next window might send these files whole.
        raise codec.OutputError("the cache does not keep what is written to it")

    async def _fetch(self, listing: Listing, names: Sequence[str]) -> None:
        """Fetch by HTTP whatever the cache still lacks of these files' sections."""
        async with self._fetching:
            if not (gaps := await self.store.gaps(listing, names)):
                return
            if self._paused_until is not None:
                raise codec.OutputError("the cache's disk is full")
            sections = await self._upstream.sections(listing.id, gaps)
            await self._written(self.store.add_sections(listing, gaps, sections))

    async def _written(self, writing: asyncio.Future[None]) -> None:
        """Wait for a write. If it fails, take nothing more for a while."""
        try:
            await writing
        except codec.OutputError as error:
            if self._paused_until is None:
                log.warning("%s; for %g s, files come by HTTP", error, self._pause)
                self._paused_until = time.monotonic() + self._pause
                self._pause = min(2 * self._pause, timing.LONGEST_WRITE_PAUSE_SECONDS)
                self._announce()
            raise

    def keep(
        self, listing: Listing, files: Mapping[str, memoryview]
    ) -> asyncio.Future[None] | None:
        """Keep what the store lacks of some whole files. Gives the writing, if there is any."""
        size = sum(map(len, files.values()))
        if self._paused_until is not None or self._bytes_to_keep > limits.BYTES_TO_KEEP:
            self._note_sent(list(files))
            return None
        self._bytes_to_keep += size
        writing = self.store.add_files(listing, files)
        self._to_keep.put_nowait(_Keeping(list(files), size, writing))
        return writing

    def _note_sent(self, names: Sequence[str]) -> None:
        if self.listing is not None and self._reports is not None:
            positions = self.listing.catalog.positions
            self._reports.note_sent([positions[name] for name in names if name in positions])

    def pull(self, pull: Pull, session: Session) -> None:
        """Fetch some sections by HTTP, as the server has asked in this session."""
        names = []
        if self.listing is not None and self.listing.id == pull.manifest:
            all_names = self.listing.catalog.names
            names = [all_names[file] for file in pull.files if file < len(all_names)]
        self._pulls.put_nowait((names, session))

    async def _fill_alone(self) -> None:
        while True:
            await self._must_fill_alone.wait()
            self._must_fill_alone.clear()
            listing, lacking = self.store.contents
            if listing is None or self._paused_until is not None:
                continue
            try:
                for names in _in_steps(listing, lacking, _LONE_STEP_BYTES):
                    await self._fetch_what_can_be(listing, names)
                    await asyncio.sleep(0 if self.fills_first else timing.LONE_FILL_PAUSE_SECONDS)
            except (Replaced, codec.OutputError):
                pass  # The next announcement starts it again.
            except Unavailable:
                await asyncio.sleep(timing.FIRST_WRITE_PAUSE_SECONDS)
                self._must_fill_alone.set()

    async def run(self) -> None:
        """Do the store's own work, for as long as the receiver runs."""
        async with in_background(self._finish_keeping(), self._do_pulls(), self._fill_alone()):
            while True:
                await asyncio.sleep(timing.GAP_REPORT_SECONDS)
                if self._paused_until is not None and time.monotonic() >= self._paused_until:
                    self._paused_until = None
                    self._announce()
                self._report()

    async def _finish_keeping(self) -> None:
        while True:
            names, size, writing = await self._to_keep.get()
            with suppress(codec.CodecError):  # The next report says what is still lacking.
                await self._written(writing)
            self._bytes_to_keep -= size
            self._note_sent(names)

    async def _do_pulls(self) -> None:
        while True:
            names, session = await self._pulls.get()
            if (listing := self.listing) is not None and session is self._session:
                names = [name for name in names if name in listing.catalog.positions]
                with suppress(Unavailable, codec.OutputError):
                    await self._fetch_what_can_be(listing, names)
                self._note_sent(names)
            session.pulls_done += 1
            self._report()

    async def _fetch_what_can_be(self, listing: Listing, names: list[str]) -> None:
        """Fetch what the cache lacks of these files, except those that the server cannot give."""
        try:
            await self._fetch(listing, names)
        except (Unavailable, codec.OutputError):
            raise
        except codec.CodecError as error:
            if len(names) == 1:
                log.warning("the cache cannot have its section of %r: %s", names[0], error)
                return
            middle = len(names) // 2
            await self._fetch_what_can_be(listing, names[:middle])
            await self._fetch_what_can_be(listing, names[middle:])


def _in_steps(listing: Listing, lengths: Ints, step_bytes: int) -> Iterator[list[str]]:
    """The names of the files whose `lengths` are not 0, in lists of about `step_bytes`."""
    files = np.flatnonzero(lengths)
    steps = np.cumsum(lengths[files] + _REQUEST_BYTES_PER_FILE) // step_bytes
    for own in np.split(files, np.flatnonzero(np.diff(steps)) + 1):
        yield [listing.catalog.names[file] for file in own.tolist()]
