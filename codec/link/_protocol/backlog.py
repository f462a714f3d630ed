"""Leaving room for other traffic, by draining each queue that the packets meet.

TCP backs off at far less loss than the pace does, and a queue alone can starve it. So once packets
have waited long, the rate stays below what gets through, until they no longer wait. A queue of our
own is soon gone, and the path stays full meanwhile. One that others keep up is not: they take what
we leave, and the rate sinks to a floor, which is a fixed fraction of the path.
"""

import math

# Draining begins when two reported packets in a row have waited so long, and ends with one that has
# hardly waited. Delays that merely vary seldom begin it, and soon end it.
_LONG_WAIT_SECONDS = 0.012
_NO_WAIT_SECONDS = 0.002
_CLOCK_DRIFT = 0.0005
# How far the rate stays below what gets through: at first, and after some steps.
_FIRST_EASING = 0.05
_EASING_GROWTH = 1.4
_MOST_EASING = 0.15
_FLOOR = 0.42
# A path may become narrower. So its capacity fades a little with each queue of our own, and is
# measured anew if packets are lost near the floor twice within a few stretches. TCP causes such
# loss too, but then backs off for longer.
_FADING = 0.97
_NEAR_FLOOR = 1.1
_FEW_STRETCHES = 4
# If what got through fell below this fraction while the queue drained, others took the rest.
_ALONE = 0.85
# The rate then stays low for so long, since they may be too gentle to keep a queue up.
_YIELDING_SECONDS = 3


class Backlog:
    """The queue on the way to one receiver, as the delays of its reported packets show it.

    Attributes:
        capacity: the bits a second that the way has carried behind a queue, or 0 if none has stood.
        refill_rate: what fills the way, if a queue of our own has just drained, and else 0.
    """

    def __init__(self) -> None:
        self.capacity = 0.0
        self.refill_rate = 0.0
        self._least_delay = math.inf
        self._wait = 0.0
        self._growth = 0.0
        self._is_draining = False
        self._easing = _FIRST_EASING
        self._carried = 0.0
        self._most_carried = 0.0  # While this queue drains.
        self._yielding_seconds_left = 0.0
        self._stretches_since_loss_at_floor = math.inf

    @property
    def holds_back(self) -> bool:
        return self._is_draining or self._yielding_seconds_left > 0

    def note_delay(self, delay: float, elapsed: float) -> None:
        """Note a packet's delay, which includes the offset between two clocks that may drift."""
        self._least_delay = min(self._least_delay + _CLOCK_DRIFT * elapsed, delay)
        wait = delay - self._least_delay
        self._growth = wait - self._wait
        self._wait = wait
        self._yielding_seconds_left -= elapsed

    def note_stretch(
        self, sent_rate: float, fraction: float, seconds: float, has_overflowed: bool
    ) -> None:
        """Note the latest `seconds` of sending. The queue has let a `fraction` of them through."""
        self.refill_rate = 0.0
        self._stretches_since_loss_at_floor += 1
        has_waited_long = min(self._wait, self._wait - self._growth) > _LONG_WAIT_SECONDS
        if self._wait <= _NO_WAIT_SECONDS:
            self._end_draining()
        elif self._is_draining or has_waited_long or has_overflowed:
            self._is_draining = True
            # They took longer to arrive than to leave, by as much as the queue grew.
            arriving_seconds = max(seconds + self._growth, (1 - _MOST_EASING) * seconds)
            self._carried = fraction * sent_rate * (seconds / arriving_seconds if seconds else 1)
            self._most_carried = max(self._most_carried, self._carried)
            if has_overflowed and sent_rate <= _NEAR_FLOOR * _FLOOR * self.capacity:
                self._note_loss_at_floor()
            self.capacity = max(self.capacity, self._carried)

    def _note_loss_at_floor(self) -> None:
        if self._stretches_since_loss_at_floor <= _FEW_STRETCHES:
            self.capacity = 0.0
            self._most_carried = self._carried
        self._stretches_since_loss_at_floor = 0

    def _end_draining(self) -> None:
        if not self._is_draining:
            return
        if self._carried < _ALONE * self._most_carried or self._yielding_seconds_left > 0:
            self._yielding_seconds_left = _YIELDING_SECONDS
        else:
            self.capacity = max(self._most_carried, _FADING * self.capacity)
            self.refill_rate = self._most_carried
        self._is_draining = False
        self._easing = _FIRST_EASING
        self._most_carried = 0.0

    def next_rate(self, rate: float) -> float:
        """What is to follow `rate`, after a stretch without loss. Call it only if `holds_back`."""
        floor = _FLOOR * self.capacity
        if not self._is_draining:
            return floor
        eased = (1 - self._easing) * self._carried
        self._easing = min(_EASING_GROWTH * self._easing, _MOST_EASING)
        return max(floor, min(rate, eased))
