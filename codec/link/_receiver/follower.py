"""Keeping a receiver's store in step with the server's manifest.

A `Hello` names a manifest to fetch, and the store takes no broadcast until it has followed that. A
`Change` says how the next differs from the last, and everything goes on meanwhile. The server sends
all broadcasts under the old manifest before any under the new. So the store first decodes those,
and the later ones wait for it to follow.
"""

import asyncio
import base64
import binascii
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

import codec
from codec._placement.changes import apply_change

from .. import _timing as timing
from .._protocol.bundles import manifest_id_in
from .._protocol.messages import Change, Dates, Hello, Pull, Seat, Unsettled
from .._protocol.validators import DateTable
from .._rehearsal import rehearse, rehearse_every_design
from .._service import log
from .keeper import Keeper
from .listing import Listing
from .session import News, NotByBroadcast, Session
from .upstream import Replaced, Unavailable, Upstream

_POLL_SECONDS = 0.005


class _Announced(NamedTuple):
    """A change still to be followed, the wanted broadcasts that came before it, and its dates."""

    change: Change
    earlier_broadcasts: set[int]
    dates: list[Dates]


class Follower:
    """Takes the server's news of its manifest, and has the store follow.

    Attributes:
        listing: what clients are shown. It is there once `has_listing` is set. After a `Hello`, the
            store may still be of an earlier manifest.
        session: the one with the server, or None while there is none.
        is_in_step: set while the server is there, and `listing` is of its `Hello` or later.
        unsettled: the files of `listing` that have changed since.
        may_have_folder: whether the server may have files that its manifest lacks. It is false
            once a server has greeted this receiver, unless one has told of a folder.
    """

    listing: Listing

    def __init__(self, upstream: Upstream, keeper: Keeper, say: Callable[[str], None]) -> None:
        self._upstream = upstream
        self._keeper = keeper
        self._say = say
        self.session: Session | None = None
        self.is_ready = asyncio.Event()
        self.has_listing = asyncio.Event()
        self.is_in_step = asyncio.Event()
        self.had_cache = keeper.listing is not None
        self.unsettled = set[str]()
        self.may_have_folder = True
        self._has_had_folder = False
        self._latest_unsettled: Unsettled | None = None
        self._next_dates: list[Dates] = []  # Those of a manifest that is still to be announced.
        self._greeting_dates: list[Dates] = []  # Until `listing` has them.
        self._announced_id = ""  # That of the session's latest `Hello` or `Change`.
        self._greeting: Hello | None = None  # The latest, until the store has followed it.
        self._greeted_at = 0.0
        self._changes = deque[_Announced]()
        self._has_news = asyncio.Event()
        self._has_moved = asyncio.Event()
        self._is_up_to_date = asyncio.Event()  # The store has followed the latest `Hello`.
        self._users_of = Counter[str]()  # By manifest id, the broadcasts that wait or are decoded.
        self._earlier: dict[str, Listing] = {}  # For the bundles that come after a change.
        self._rehearsed = ""
        if keeper.listing is not None:
            self._show(keeper.listing)

    def _show(self, listing: Listing) -> None:
        self.listing = listing
        self.has_listing.set()

    def note_session(self, session: Session | None) -> None:
        self.session = session
        self._latest_unsettled = None
        self._announced_id = ""
        self._next_dates = []
        self.is_in_step.clear()
        self._changes.clear()
        self._note_moved()

    @property
    def can_ask_directly(self) -> bool:
        """Whether the server is there, and has a folder whose files the manifest may lack."""
        return self._latest_unsettled is not None

    def is_outdated(self, listing: Listing) -> bool:
        """Whether there is a later manifest than that of `listing`, or is about to be."""
        if self._greeting is not None:
            return listing.id != self._greeting.manifest
        return listing is not self.listing or bool(
            self._changes and not self._keeper.store.is_held_up
        )

    def on_news(self, news: News, session: Session) -> None:
        match news:
            case Seat(user):
                if self._upstream.user not in ("", user):
                    log.warning(
                        "another receiver is %r, so this one is now %r", self._upstream.user, user
                    )
                self._upstream.user = user
            case Hello():
                self._greeting = news
                self._greeting_dates = self._dates_for(news.manifest)
                self.may_have_folder = self._has_had_folder
                self._greeted_at = asyncio.get_running_loop().time()
                self._changes.clear()
                self.is_in_step.clear()
                self._is_up_to_date.clear()
                self._note_moved()
            case Change():
                dates = self._dates_for(news.manifest)
                self._changes.append(_Announced(news, session.wanted_broadcasts(), dates))
            case Dates():
                self._note_dates(news)
            case Unsettled():
                self.may_have_folder = self._has_had_folder = True
                self._latest_unsettled = news
                self._update_unsettled()
        self._has_news.set()

    def _dates_for(self, manifest_id: str) -> list[Dates]:
        """Note that a manifest has been announced, and take the dates that came before it."""
        self._announced_id = manifest_id
        dates = self._next_dates
        self._next_dates = []
        return dates

    def _note_dates(self, dates: Dates) -> None:
        if dates.manifest != self._announced_id:
            self._next_dates.append(dates)
        elif self._changes:
            self._changes[-1].dates.append(dates)
        elif self.is_in_step.is_set() and self.listing.id == dates.manifest:
            self.listing.dates.take(dates)
        else:
            self._greeting_dates.append(dates)

    def _update_unsettled(self) -> None:
        """Take in the server's list. A file leaves ours once the listing has its new bytes."""
        names = [] if self._latest_unsettled is None else self._latest_unsettled.names
        if self._changes or not self.is_in_step.is_set():
            self.unsettled.update(names)
        else:
            self.unsettled = set(names)

    def on_pull(self, pull: Pull, session: Session) -> None:
        self._keeper.pull(pull, session)

    def on_bundle(self, bundle: bytes) -> asyncio.Future[None]:
        return asyncio.ensure_future(self._keep(bundle))

    async def _keep(self, bundle: bytes) -> None:
        with suppress(
            codec.CodecError, NotByBroadcast
        ):  # The cache then goes on lacking its files.
            async with self.listing_with(manifest_id_in(bundle)) as listing:
                writing = self._keeper.keep(listing, listing.files_in(bundle))
            if writing is not None:
                await asyncio.shield(writing)

    def tidy(self) -> None:
        if self.session is None or not self.session.is_collecting():
            self._earlier.clear()

    @asynccontextmanager
    async def listing_with(self, identity: str) -> AsyncIterator[Listing]:
        """Wait for the store to reach the manifest with this id, and keep it there meanwhile."""
        self._users_of[identity] += 1
        try:
            while self._keeper.listing is None or self._keeper.listing.id != identity:
                if any(one.change.manifest == identity for one in self._changes):
                    await self._wait_for_move()
                elif identity in self._earlier:
                    yield self._earlier[identity]
                    return
                else:
                    raise Replaced("the server has another manifest by now")
            yield self._keeper.listing
        finally:
            self._users_of -= Counter([identity])

    async def _wait_for_move(self) -> None:
        if self._keeper.store.is_held_up:
            raise NotByBroadcast("the cache is being updated")
        with suppress(TimeoutError):
            async with asyncio.timeout(timing.LONGEST_RETRY_SECONDS):
                await self._has_moved.wait()

    def _note_moved(self) -> None:
        self._has_moved.set()
        self._has_moved = asyncio.Event()

    async def wait_for_changes(self) -> None:
        """Wait until the changes so far have been followed, unless that takes too long."""
        last = self._changes[-1] if self._changes else None
        with suppress(NotByBroadcast):
            while any(one is last for one in self._changes) and self._greeting is None:
                await self._wait_for_move()

    async def wait_for_store(self) -> None:
        """Wait until the store has followed the latest `Hello`, unless that takes too long."""
        if self.is_in_step.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout_at(self._greeted_at + timing.STORE_UPDATE_SECONDS):
                    await self._is_up_to_date.wait()

    async def run(self) -> None:
        """Follow the server's manifest. While that fails, clients get their files by HTTP."""
        pause: float | None = None
        refill_pause = timing.FIRST_UPDATE_RETRY_SECONDS
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self._has_news.wait()
            self._has_news.clear()
            try:
                if self._greeting is not None:
                    await self._follow_greeting(self._greeting)
                while self._greeting is None and self._changes and self.session is not None:
                    await self._follow_change(self._changes[0], self.session)
                pause = None
                refill_pause = timing.FIRST_UPDATE_RETRY_SECONDS
            except codec.CodecError as error:
                if isinstance(error, Unavailable):
                    pause = timing.LONGEST_RETRY_SECONDS
                elif self.is_ready.is_set() or self.had_cache:
                    self.is_ready.set()
                    pause = refill_pause
                    refill_pause = min(2 * refill_pause, timing.LONGEST_UPDATE_RETRY_SECONDS)
                else:
                    raise
                self._say(f"the cache is not up to date, so files come by HTTP: {error}")

    async def _follow_greeting(self, greeting: Hello) -> None:
        identity = greeting.manifest
        held = self._keeper.listing
        if held is not None and held.id == identity:
            self._show(held)
        elif not (self.has_listing.is_set() and self.listing.id == identity):
            self._show(await asyncio.to_thread(Listing, await self._upstream.manifest(identity)))
        if greeting is self._greeting and self.session is not None:
            if not self.is_in_step.is_set():
                self.listing.dates = DateTable.empty(len(self.listing.catalog.names))
                for dates in self._greeting_dates:
                    self.listing.dates.take(dates)
            self.is_in_step.set()
            self._update_unsettled()
        if self._rehearsed != identity:
            await asyncio.to_thread(rehearse, self.listing.manifest)
            self._rehearsed = identity
        if self.can_ask_directly:  # That server learns, and may choose any design.
            await asyncio.to_thread(rehearse_every_design)
        await self._keeper.follow(self.listing)
        if self._keeper.fills_first and not self.is_ready.is_set():
            self._is_up_to_date.set()  # A client need not wait for the fill.
            await self._keeper.fill(self.listing, self.session)
        if greeting is self._greeting and self.session is not None and self.is_in_step.is_set():
            self._greeting = None
            self._keeper.tune(self.session)
            self._is_up_to_date.set()
            self.is_ready.set()

    async def _follow_change(self, announced: _Announced, session: Session) -> None:
        before = self.listing
        try:
            listing = await asyncio.to_thread(_changed, before, announced.change)
            while session.is_collecting(announced.earlier_broadcasts):
                await asyncio.sleep(_POLL_SECONDS)
            await asyncio.sleep(0)  # Those that have just arrived begin to be decoded.
            while self._users_of[before.id]:
                await asyncio.sleep(_POLL_SECONDS)
            if not (self._changes and self._changes[0] is announced):
                return
            await self._keeper.follow_change(listing, session)
            for dates in announced.dates:
                listing.dates.take(dates)
        except codec.CodecError:
            self._changes.clear()
            self._note_moved()
            session.end()  # The next session names the whole manifest.
            raise
        if session.is_collecting():
            self._earlier = {before.id: before}
        self._rehearsed = listing.id
        self._show(listing)
        if self._changes and self._changes[0] is announced:
            self._changes.popleft()
        self._update_unsettled()
        self._note_moved()


def _changed(before: Listing, change: Change) -> Listing:
    try:
        difference = base64.b64decode(change.difference, validate=True)
    except (binascii.Error, ValueError):
        raise codec.FormatError("the change of the manifest is not in base 64") from None
    listing = Listing(apply_change(before.manifest, difference))
    if listing.id != change.manifest:
        raise codec.MismatchError("the change gives another manifest than the server announced")
    numbers = before.catalog.positions_in(listing.catalog)
    listing.dates = before.dates.changed(numbers, len(listing.catalog.names))
    return listing
