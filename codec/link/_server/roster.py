"""The connected receivers, and what each has been told of the manifest and the folder."""

from collections.abc import Sequence

from .._protocol.messages import Unsettled
from .._service import log
from .peer import Peer
from .records import Records
from .revision import Revision
from .seating import needless_sharers
from .source import Source


class Roster:
    """Who is connected, under which revision. It keeps the source's seating up to date.

    Attributes:
        revision: the one in force.
    """

    def __init__(self, source: Source, records: Records) -> None:
        self._source = source
        self.revision = source.first_revision
        self.peers: set[Peer] = set()
        self._unsettled = Unsettled([])
        self._known_sharers = set[tuple[str, str]]()
        records.receivers.set_function(lambda: len(self.peers))
        records.users.set_function(lambda: len({peer.user for peer in self.peers}))
        records.lacking_bytes.set_function(lambda: sum(peer.lacking_bytes for peer in self.peers))

    def add(self, peer: Peer) -> None:
        """Enter a receiver that has been greeted."""
        self.peers.add(peer)
        self._note_seats()

    def tell_unsettled(self, peer: Peer) -> None:
        if self._source.watches_folder:
            peer.tell_if_known(self._unsettled)

    def remove(self, peer: Peer) -> None:
        self.peers.discard(peer)
        self._note_seats()

    def put_in_force(self, revision: Revision) -> None:
        self.revision = revision
        self._note_seats()

    def _note_seats(self) -> None:
        self._source.seating.note_connected({peer.user for peer in self.peers})
        sharers = set(needless_sharers(self.revision, self.peers))
        for one, other in sorted(sharers - self._known_sharers):
            log.warning(
                "receivers %r and %r share a seat, so they gain nothing from each other; leave out "
                "--user, or number them u1, u2 and so on",
                *(one, other),
            )
        self._known_sharers = sharers

    def revision_with(self, identity: str) -> Revision | None:
        """The revision with this id, if it is in force or some receiver has yet to leave it."""
        for revision in self.revision, *(one for peer in self.peers for one in peer.revisions):
            if revision.id == identity:
                return revision
        return None

    def note_unsettled(self, names: Sequence[str]) -> None:
        """Tell the receivers which files no longer match the manifest, if that has changed."""
        if self._unsettled.names != list(names):
            self._unsettled = Unsettled(list(names))
            for peer in self.peers:
                peer.tell_if_known(self._unsettled)
