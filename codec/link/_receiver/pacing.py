"""Sending a player its cached segments no faster than it could get the uncached ones.

An adaptive player picks its bit rate by how fast segments come. One that comes at once from the
cache sends the player to the highest rate, which a learning server may not have cached. On a narrow
link the player then stalls, since its buffer is still short.
"""

import math

from .. import _timing as timing
from .read_ahead import PLAYLIST_TYPES

# The first segment goes so many times as fast as uncached ones have come.
_FIRST_FACTOR = 1.5
# Each further one goes faster by this factor. The buffer grows meanwhile, and can bear a miss.
_GROWTH = 1.1
_MOST_FACTOR = 1e6
# In the link's speed, the latest segment has this weight.
_LATEST_WEIGHT = 0.3


class Pacing:
    """Knows how fast the link has brought uncached segments, and whether a player is about."""

    def __init__(self) -> None:
        self._seconds_per_byte = 0.0
        self._factor = _FIRST_FACTOR
        self._player_seen_at = -math.inf

    def note_request(self, name: str, is_media: bool, now: float) -> bool:
        """Note a client's request, and return whether it is a player's for a segment."""
        has_player = now - self._player_seen_at <= timing.RUN_SECONDS
        if name.lower().endswith(PLAYLIST_TYPES):
            self._factor = _FIRST_FACTOR
            self._player_seen_at = now
            return False
        if has_player and is_media:
            self._player_seen_at = now
        return has_player and is_media

    def note_uncached(self, size: int, seconds: float) -> None:
        """Note how long a player has waited for a segment that no cache holds."""
        weight = _LATEST_WEIGHT if self._seconds_per_byte else 1
        self._seconds_per_byte += weight * (seconds / size - self._seconds_per_byte)
        self._factor = _FIRST_FACTOR

    def take_seconds_per_byte(self, size: int) -> float:
        """The pace of the next other segment. It is 0 until an uncached one has been timed."""
        pace = min(self._seconds_per_byte / self._factor, timing.LONGEST_PACING_SECONDS / size)
        self._factor = min(self._factor * _GROWTH, _MOST_FACTOR)
        return pace
