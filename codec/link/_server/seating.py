"""Which user each receiver is, for those that do not name themselves.

A receiver's cache has its user's name, and it asks for that name again. It gets it unless another
receiver is connected under it, as a clone of its cache would be. So no seat depends on what the
server remembers. That only keeps a newcomer out of the seats of those who are switched off.
"""

import itertools
import time
from collections.abc import Collection, Iterator, Mapping

from codec._placement.designed.placement import number_in

from .peer import Peer
from .revision import Revision

_KEPT_SECONDS = 7 * 86_400
# However long the server has been away, each user has so long to come back to its seat.
_RETURN_SECONDS = 10


class Seating:
    """The users that have been there lately.

    Args:
        seen_at: by user, when it was last connected, in seconds since 1970.
        kept_seconds: for how long the seat of a user that is away is kept for it.
    """

    def __init__(self, seen_at: Mapping[str, float], kept_seconds: float = _KEPT_SECONDS) -> None:
        earliest = time.time() - kept_seconds + _RETURN_SECONDS
        self.seen_at = {user: max(at, earliest) for user, at in seen_at.items()}
        self._kept_seconds = kept_seconds
        self._connected: Collection[str] = ()
        self._ranks: dict[str, int] = {}

    def note_connected(self, users: Collection[str]) -> None:
        """Say who is connected now."""
        now = time.time()
        seen_at = self.seen_at | dict.fromkeys([*self._connected, *users], now)
        self._connected = users
        self.seen_at = {user: at for user, at in seen_at.items() if now - at <= self._kept_seconds}
        self._ranks = {user: rank for rank, user in enumerate(sorted(self.seen_at, key=_order))}

    def refresh(self) -> None:
        self.note_connected(self._connected)

    def rank_of(self, user: str) -> int:
        """A user's place among all, from 0. For the users u1 to uK, it is their seat."""
        return self._ranks.get(user, 0)

    def user_for(self, asked: str, seats: int | None) -> str:
        """The name for a receiver whose cache has the name `asked`, or "" if it has none.

        `seats` is how many the design has, if that cannot grow.
        """
        self.refresh()
        if asked and asked not in self._connected:
            return asked
        taken = set(map(number_in, self.seen_at))
        number = next(number for number in itertools.count() if number not in taken)
        if seats is not None and number >= seats:  # Sharing costs more than taking over does.
            in_use = set(map(number_in, self._connected))
            idle = [f"u{seat + 1}" for seat in range(seats) if seat not in in_use]
            if idle:
                return min(idle, key=lambda user: self.seen_at.get(user, 0))
        return f"u{number + 1}"


def _order(user: str) -> tuple[bool, int, str]:
    number = number_in(user)
    return number is None, number or 0, user


def needless_sharers(revision: Revision, peers: Collection[Peer]) -> Iterator[tuple[str, str]]:
    """Pairs of users that have one seat by their own names, though there is room for both."""
    by_seat: dict[int | str, Peer] = {}
    for peer in sorted(peers, key=lambda peer: peer.user):
        seat = revision.seat_of(peer.user) if len(peers) <= revision.seats else peer.user
        first = by_seat.setdefault(seat, peer)
        if first is not peer and (first.names_itself or peer.names_itself):
            yield first.user, peer.user
