"""When to look for better tiers."""

# A review is due when the slots that a learner remembers have grown by this fraction.
_GROWTH = 0.1
# Missed bytes bring it forward only if they are this fraction of those requested after the last.
_MISSED_FRACTION = 0.02


class Reviews:
    """The schedule for one option's reviews.

    Args:
        misses: how many mean requests' bytes must be missed, of files that would be cached by now,
            to bring a review forward.

    Attributes:
        requests: those since the last review.
    """

    def __init__(self, misses: float) -> None:
        self._misses = misses
        self.all_requests = 0
        self._all_bytes = 0
        self.begin(0)
        self._slots_left = 0.0

    def begin(self, slots: float, needed_requests: int = 0) -> None:
        """Start the wait for the next review, which takes at least so many requests."""
        self._slots_left = max(1.0, _GROWTH * slots)
        self._needed_requests = needed_requests
        self.requests = 0
        self._requested_bytes = 0
        self._missed_bytes = 0

    def note_slot(self, requests: int, requested_bytes: int, missed_bytes: int) -> None:
        self._slots_left -= 1
        self.requests += requests
        self.all_requests += requests
        self._requested_bytes += requested_bytes
        self._all_bytes += requested_bytes
        self._missed_bytes += missed_bytes

    def is_due(self, price: int, is_urgent: bool) -> bool:
        """Whether to review now. `price` is the fewest bytes that any change would cost."""
        if self.requests < self._needed_requests:
            return False
        mean_request = self._all_bytes / max(1, self.all_requests)
        bearable = price + max(
            self._misses * mean_request, _MISSED_FRACTION * self._requested_bytes
        )
        return is_urgent or self._slots_left <= 0 or self._missed_bytes > bearable
