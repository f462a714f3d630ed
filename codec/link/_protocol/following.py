"""The rules by which a receiver follows its server's manifest. It has no input, output or clock.

A server *announces* a manifest in one of two ways, and a receiver takes the announcements in order:

    Hello   names a whole manifest.     FETCH -> shown -> UPDATE_STORE -> LISTEN
    Change  gives a difference.         APPLY_CHANGE -> (readers end) -> UPDATE_STORE -> shown

The rules, and why they hold:

1. Clients are shown a `Hello`'s manifest as soon as it has been fetched. The server no longer
   answers for the manifest before, so clients must not wait for the store.
2. Clients are shown a `Change`'s manifest only once the store has it. The server goes on answering
   for the manifest before, so no request need fall back to HTTP meanwhile.
3. A broadcast is encoded under the manifest that was announced last before the broadcast's own
   message. It can be decoded only while the store is at that manifest.
4. So a broadcast with a wanted file is a *reader* of its manifest. The store does not follow a
   `Change` until the readers of the manifest before have ended. Readers of a later manifest wait
   for the store. No reader waits for a later reader, so none waits for ever.
5. A `Hello`, the end of the session, or a `Change` that fails makes every announcement *void* that
   is still pending. Whoever waits for a void announcement gives up.
6. A file stays unsettled until the manifest that is shown has its new bytes. So the server's list
   of unsettled files replaces the receiver's only while no `Change` is pending.
"""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Generic, Protocol, TypeVar

from .messages import Change, Dates


class Shown(Protocol):
    """A manifest in the form in which a receiver shows it to clients."""

    id: str

    def take_dates(self, dates: Dates) -> None: ...

    def forget_dates(self) -> None: ...


M = TypeVar("M", bound=Shown)


class Step(Enum):
    """Work that `Following` asks of its caller, who reports the end by the method named here."""

    FETCH = auto()  # `note_manifest`
    APPLY_CHANGE = auto()  # `note_manifest`
    UPDATE_STORE = auto()  # `note_stored`
    LISTEN = auto()  # `note_listening`


@dataclass(eq=False)
class Announcement(Generic[M]):
    """A manifest that the server has named, and how far the receiver has got with it.

    Attributes:
        change: the message that named it, or None if that was a `Hello`.
        dates: those that have come for it, until it is shown.
        manifest: None until it has been fetched or worked out.
        is_stored: whether the store has reached it. The store may have gone on since.
    """

    id: str
    change: Change | None = None
    dates: list[Dates] = field(default_factory=list)
    manifest: M | None = None
    is_stored: bool = False
    is_void: bool = False
    readers: int = 0


class Following(Generic[M]):
    """The one holder of a receiver's current manifest.

    The session tells it what the server says. A follower does each `next_step`, one at a time, and
    reports the outcome.

    Args:
        stored: the store's manifest at the start, if the store has one.
        on_news: called after anything has changed.

    Attributes:
        current: the manifest that clients are shown, or None while there has been none.
        latest: what the server announced last. A broadcast that it announces now is under this.
        unsettled: the files of `current` that have changed on the server since.
        is_store_overdue: whether an update of the store has failed, or has taken too long for a
            client to wait for it. That lasts until an update succeeds.
        may_have_folder: whether the server may have files that its manifest lacks. It is false
            after a `Hello`, unless a server has ever told of unsettled files.
    """

    def __init__(self, stored: M | None, on_news: Callable[[], None]) -> None:
        self._on_news = on_news
        self.current = stored
        self.latest = Announcement[M]("", is_void=True)
        self._pending = deque[Announcement[M]]()
        self._shown: Announcement[M] | None = None  # That of `current`, unless a `Hello` is due.
        self._early_dates: list[Dates] = []
        self.unsettled = set[str]()
        self._servers_unsettled: list[str] | None = None
        self._has_had_folder = False
        self.may_have_folder = True
        self.is_store_overdue = False

    # What the server says.

    def note_hello(self, manifest_id: str) -> None:
        self._void_pending()
        self.may_have_folder = self._has_had_folder
        self._announce(Announcement(manifest_id))

    def note_change(self, change: Change) -> None:
        if not self.latest.is_void:
            self._announce(Announcement(change.manifest, change))

    def _announce(self, announcement: Announcement[M]) -> None:
        announcement.dates = self._early_dates
        self._early_dates = []
        self.latest = announcement
        self._pending.append(announcement)
        self._on_news()

    def note_dates(self, dates: Dates) -> None:
        """Take in some files' dates. They are for the latest manifest, or else for the next."""
        if dates.manifest != self.latest.id:
            self._early_dates.append(dates)
        elif self.latest is self._shown and self.current is not None:
            self.current.take_dates(dates)
        else:
            self.latest.dates.append(dates)

    def note_unsettled(self, names: Iterable[str]) -> None:
        self._servers_unsettled = list(names)
        self._has_had_folder = True
        self.may_have_folder = True
        self._update_unsettled()

    def note_session_ended(self) -> None:
        self._void_pending()
        self.latest = Announcement("", is_void=True)
        self._early_dates = []
        self._servers_unsettled = None
        self._on_news()

    def _void_pending(self) -> None:
        while self._pending:
            self._pending.pop().is_void = True
        self._shown = None

    def _update_unsettled(self) -> None:
        names = self._servers_unsettled or ()
        if self.latest is self._shown:
            self.unsettled = set(names)
        else:
            self.unsettled.update(names)

    # Broadcasts.

    def begin_reading(self) -> Announcement[M]:
        """Note a broadcast with a wanted file. Pass the result to `end_reading` in any case."""
        self.latest.readers += 1
        return self.latest

    def end_reading(self, announcement: Announcement[M]) -> None:
        announcement.readers -= 1
        if not announcement.readers and self._pending:
            self._on_news()

    def is_worth_awaiting(self, announcement: Announcement[M]) -> bool:
        """Whether the store has yet to reach a manifest, and will do so soon."""
        return not (announcement.is_stored or announcement.is_void or self.is_store_overdue)

    # The follower's work.

    def next_step(self) -> tuple[Step, Announcement[M]] | None:
        """The work that is due, and for which announcement. It is the same until that is done."""
        if not self._pending:
            return None
        first = self._pending[0]
        if first.manifest is None:
            return (Step.FETCH if first.change is None else Step.APPLY_CHANGE), first
        if first.change is None:
            return (Step.LISTEN if first.is_stored else Step.UPDATE_STORE), first
        assert self._shown is not None
        return None if self._shown.readers else (Step.UPDATE_STORE, first)

    def note_manifest(self, announcement: Announcement[M], manifest: M) -> None:
        if announcement.is_void:
            return
        announcement.manifest = manifest
        if announcement.change is None:
            manifest.forget_dates()
            self._show(announcement, manifest)

    def note_stored(self, announcement: Announcement[M]) -> None:
        assert announcement.manifest is not None
        announcement.is_stored = True
        self.is_store_overdue = False
        if announcement.change is not None:
            # Even a void change is shown, since the store can serve no earlier manifest.
            self.current = announcement.manifest
            if not announcement.is_void:
                self._pending.popleft()
                self._show(announcement, announcement.manifest)
        self._on_news()

    def note_listening(self, announcement: Announcement[M]) -> None:
        if not announcement.is_void:
            self._pending.popleft()
            self._on_news()

    def note_overdue(self) -> None:
        """Note that the update of the store that is under way is taking too long."""
        self.is_store_overdue = True
        self._on_news()

    def note_failure(self, step: Step, announcement: Announcement[M]) -> bool:
        """Note that a step has failed. Returns whether only a new session can repair that.

        Otherwise the step is due again.
        """
        if step is Step.UPDATE_STORE:
            self.note_overdue()
        if announcement.change is None or announcement.is_void:
            return False
        self.note_session_ended()
        return True

    def _show(self, announcement: Announcement[M], manifest: M) -> None:
        self.current = manifest
        self._shown = announcement
        self._update_unsettled()
        self._on_news()
        while announcement.dates:
            manifest.take_dates(announcement.dates.pop(0))

    # What a client's request needs to know.

    @property
    def is_in_step(self) -> bool:
        """Whether the server is there, and answers for `current`."""
        return self._shown is not None

    @property
    def has_folder(self) -> bool:
        """Whether the server is there, and has a folder whose files can be fetched directly."""
        return self._servers_unsettled is not None

    @property
    def is_store_catching_up(self) -> bool:
        """Whether the store is about to reach `current`."""
        return self._shown is not None and self.is_worth_awaiting(self._shown)

    def is_outdated(self, manifest: M) -> bool:
        """Whether a later manifest than this one is shown, or soon will be."""
        if self._pending and self._pending[0].change is None:
            return manifest.id != self._pending[0].id
        return manifest is not self.current or self.is_worth_awaiting(self.latest)

    def is_change_awaited(self, announcement: Announcement[M]) -> bool:
        """Whether the store will soon follow this `Change`. A `Hello` may take long to finish."""
        is_next_a_change = bool(self._pending) and self._pending[0].change is not None
        return is_next_a_change and self.is_worth_awaiting(announcement)
