"""How fast to send: as fast as the path carries, and never above the ceiling.

Loss from congestion shrinks when the rate does, and loss from noise does not. So when a receiver
loses more than it used to, the rate dips below what reached it. What it loses then is noise, and
the rest of the loss says how much its path carries. `Backlog` lowers the rate for a queue as well.
"""

import math
from bisect import bisect_right
from collections.abc import Hashable
from statistics import median_high
from typing import NamedTuple

from .messages import Heard
from .packets import Packet

# --------------------------------------------------------------------------------------------------
# Leaving room for other traffic, by draining each queue that the packets meet.
#
# TCP backs off at far less loss than the send rate does, and a queue alone can starve it. So once
# packets have waited long, the rate stays below what gets through, until they no longer wait. A
# queue of our own is soon gone, and the path stays full meanwhile. One that others keep up is not:
# they take what we leave, and the rate sinks to a floor, which is a fixed fraction of the path.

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
# measured anew if packets are lost near the floor twice within a few intervals. TCP causes such
# loss too, but then backs off for longer.
_FADING = 0.97
_NEAR_FLOOR = 1.1
_FEW_INTERVALS = 4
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
        self._intervals_since_loss_at_floor = math.inf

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

    def note_interval(
        self, sent_rate: float, fraction: float, seconds: float, has_overflowed: bool
    ) -> None:
        """Note the latest `seconds` of sending. The queue has let a `fraction` of them through."""
        self.refill_rate = 0.0
        self._intervals_since_loss_at_floor += 1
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
        if self._intervals_since_loss_at_floor <= _FEW_INTERVALS:
            self.capacity = 0.0
            self._most_carried = self._carried
        self._intervals_since_loss_at_floor = 0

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
        """Return the next rate after an interval with no loss. Call it only if `holds_back`."""
        floor = _FLOOR * self.capacity
        if not self._is_draining:
            return floor
        eased = (1 - self._easing) * self._carried
        self._easing = min(_EASING_GROWTH * self._easing, _MOST_EASING)
        return max(floor, min(rate, eased))


# --------------------------------------------------------------------------------------------------
# When each recent packet went out, so that a receiver's report can name one.

_BLOCKS_KEPT = 512


class Mark(NamedTuple):
    """A packet's position in the sequence of all packets that were sent.

    Attributes:
        packets: how many were sent, up to and including it.
        sending_seconds: the time until then, without that in which there was nothing to send.
    """

    packets: int
    sending_seconds: float
    sent_at: float


class _Burst(NamedTuple):
    """Chunks of one block that went out together, and the first chunk's `mark`."""

    chunk: int
    length: int
    mark: Mark


class SentLog:
    """When each recent packet went out. Its broadcast, block and chunk identify a packet.

    Attributes:
        end: the mark of the latest packet.
    """

    def __init__(self) -> None:
        self.end = Mark(0, 0.0, 0.0)
        self._runs: dict[tuple[int, int], list[_Burst]] = {}
        self._sending_seconds = 0.0
        self._counted_until: float | None = None  # None while there is nothing to send.

    def add(self, first: Packet, count: int, now: float) -> Mark:
        """Note that `count` chunks of one block went out, and return the last one's mark."""
        self.pause(now)
        self._counted_until = now
        mark = Mark(self.end.packets + 1, self._sending_seconds, now)
        runs = self._runs.setdefault((first.broadcast, first.block), [])
        runs.append(_Burst(first.chunk, count, mark))
        if len(self._runs) > _BLOCKS_KEPT:
            del self._runs[next(iter(self._runs))]
        self.end = mark._replace(packets=self.end.packets + count)
        return self.end

    def pause(self, at: float) -> None:
        """Stop the clock of `sending_seconds` until the next packet."""
        if self._counted_until is not None:
            self._sending_seconds += max(0.0, at - self._counted_until)
        self._counted_until = None

    def find(self, broadcast: int, block: int, chunk: int) -> Mark | None:
        runs = self._runs.get((broadcast, block), [])
        if not (after := bisect_right(runs, chunk, key=lambda run: run.chunk)):
            return None
        first, length, mark = runs[after - 1]
        if chunk >= first + length:
            return None
        return mark._replace(packets=mark.packets + chunk - first)


# --------------------------------------------------------------------------------------------------
# How fast to send: as fast as the path carries, and never above the ceiling.

SLOWEST_RATE = 100_000
# An interval of packets is judged once it has so many, or has fewer but took so long.
_INTERVAL_PACKETS = 128
_FEWEST_PACKETS = 32
_INTERVAL_SECONDS = 0.5
_LOCAL_INTERVAL_SECONDS = 0.05
# Loss beyond the noise is tolerated up to this fraction, and so many standard deviations.
_TOLERATED_LOSS = 0.04
_DEVIATIONS = 2.5
# A cut leaves this fraction of what the path carried, so that its queue drains.
_HEADROOM = 0.9
# A receiver that was cut off for a moment must not bring the rate to a crawl.
_DEEPEST_CUT = 1 / 8
# After a cut the rate grows slowly, and then ever faster while nothing is lost.
_FIRST_GAIN = 0.01
_GAIN_GROWTH = 1.4
_MOST_GAIN = 0.3
# After a queue of our own, it starts again from this fraction of what the path carried.
_REFILL = 0.98
# A receiver whose way carries less than this fraction of the others' rate is left behind.
_NARROW = 0.7
# Noise can hide congestion of the same size, so it is measured again after so many intervals.
_INTERVALS_BETWEEN_DIPS = 100
# A receiver has no say if it has reported none of the packets of so many seconds of sending.
_SAY_SECONDS = 2


class Interval(NamedTuple):
    """Packets that went out in a row at `rate`, in bits a second, and how many of them arrived."""

    rate: float
    seconds: float
    sent: int
    heard: int

    @property
    def fraction(self) -> float:
        return min(1.0, self.heard / self.sent)

    def is_long_enough(self, times: int = 1) -> bool:
        is_slow = self.sent >= _FEWEST_PACKETS and self.seconds >= _INTERVAL_SECONDS
        return is_slow or self.sent >= times * _INTERVAL_PACKETS

    def margin(self, usual_fraction: float) -> float:
        """Return by how much `fraction` may differ from the usual fraction through chance."""
        deviation = math.sqrt(usual_fraction * (1 - usual_fraction) / self.sent)
        return _TOLERATED_LOSS * usual_fraction + _DEVIATIONS * deviation

    def loses_more_than(self, usual_fraction: float) -> bool:
        return self.fraction < usual_fraction - self.margin(usual_fraction)


class _Limit:
    """An estimate of the capacity of a path or an interface, in bits a second."""

    def __init__(self, rate: float) -> None:
        self.rate = rate
        self._gain = _MOST_GAIN

    def cut(self, used_rate: float, carried_fraction: float) -> None:
        self.rate = used_rate * max(_DEEPEST_CUT, _HEADROOM * carried_fraction)
        self._gain = _FIRST_GAIN

    def hold(self, rate: float) -> None:
        self.rate = rate
        self._gain = _FIRST_GAIN / 4

    def grow(self, used_rate: float) -> None:
        self.rate = max(self.rate, (1 + self._gain) * used_rate)
        self._gain = min(_GAIN_GROWTH * self._gain, _MOST_GAIN)


class _Dip(NamedTuple):
    """A trial at a lower rate, after the loss in `cause`. `seen` is what it has shown so far."""

    cause: Interval
    rate_before: float
    seen: Interval = Interval(0, 0, 0, 0)


class _Path:
    """What is known of the way to one receiver.

    Attributes:
        mark, heard: the packet up to which it has been judged, and how many it had heard by then.
    """

    def __init__(self, rate: float, mark: Mark) -> None:
        self.limit = _Limit(rate)
        self.mark = mark
        self.heard = 0
        self._usual_fraction = 1.0  # The fraction of packets that noise lets through.
        self._dip: _Dip | None = None
        self._intervals_since_dip = 0
        self.backlog = Backlog()

    def judge(self, interval: Interval) -> None:
        fraction_without_noise = min(
            1.0, interval.fraction / max(self._usual_fraction, _DEEPEST_CUT)
        )
        has_lost = interval.loses_more_than(self._usual_fraction)
        self.backlog.note_interval(
            interval.rate, fraction_without_noise, interval.seconds, has_lost
        )
        dip = self._dip
        self._intervals_since_dip += 1
        is_noisy = self._usual_fraction < 1 - _TOLERATED_LOSS
        is_dip_due = is_noisy and self._intervals_since_dip > _INTERVALS_BETWEEN_DIPS
        if dip is not None and _shows_only_noise(interval, dip.cause):
            self._continue_dip(dip, interval)
        elif has_lost or is_dip_due:
            self._dip = _Dip(interval, self.limit.rate if dip is None else dip.rate_before)
            self.limit.cut(interval.rate, interval.fraction)
        elif dip is not None:
            self._dip = None
            self.limit.rate = max(self.limit.rate, interval.rate)
        else:
            if interval.fraction > self._usual_fraction + interval.margin(self._usual_fraction):
                self._usual_fraction = (self._usual_fraction + interval.fraction) / 2
            if self.backlog.holds_back:
                self.limit.hold(self.backlog.next_rate(self.limit.rate))
            elif self.backlog.refill_rate:
                self.limit.hold(max(self.limit.rate, _REFILL * self.backlog.refill_rate))
            else:
                self.limit.grow(interval.rate)

    def _continue_dip(self, dip: _Dip, interval: Interval) -> None:
        seen = Interval(
            interval.rate,
            dip.seen.seconds + interval.seconds,
            dip.seen.sent + interval.sent,
            dip.seen.heard + interval.heard,
        )
        if not seen.is_long_enough(times=2):
            self._dip = dip._replace(seen=seen)
            return
        self._dip = None
        self._intervals_since_dip = 0
        self._usual_fraction = seen.fraction
        if dip.cause.loses_more_than(seen.fraction):
            self.limit.cut(dip.cause.rate, dip.cause.fraction / seen.fraction)
        else:
            self.limit = _Limit(dip.rate_before)


def _shows_only_noise(interval: Interval, cause: Interval) -> bool:
    """Whether an interval went slowly enough that its loss cannot be from congestion."""
    if interval.loses_more_than(cause.fraction):  # A queue had hidden some of the earlier loss.
        return False
    if interval.rate <= cause.rate * cause.fraction:
        return True
    # No cut may go as deep as that, but a far lower rate has not helped at all.
    is_far_lower = interval.rate <= 2 * _DEEPEST_CUT * cause.rate
    return is_far_lower and not cause.loses_more_than(interval.fraction)


class RateControl:
    """Sets the server's send rate, to one that the faster half of the receivers can take.

    It also heeds a queue on the way to any one, unless that way is far narrower than the others.

    Attributes:
        rate: in bits a second.
    """

    def __init__(self, ceiling: float, packet_bits: int) -> None:
        self.rate = ceiling
        self._ceiling = ceiling
        self._packet_bits = packet_bits
        self._log = SentLog()
        self._paths: dict[Hashable, _Path] = {}
        # The server's own interface, which shows that it is full by refusing packets.
        self._local = _Limit(ceiling)
        self._local_mark = self._log.end
        self._was_refused = False
        self._followed_rate = ceiling

    @property
    def packet_seconds(self) -> float:
        return self._packet_bits / self.rate

    def note_sent(self, first: Packet, count: int, now: float) -> None:
        """Note that `count` chunks of one block went out, from `first` on."""
        mark = self._log.add(first, count, now)
        interval = self._interval(self._local_mark, mark, heard=0)
        if interval.is_long_enough() and interval.seconds >= _LOCAL_INTERVAL_SECONDS:
            if self._was_refused:
                self._local.cut(interval.rate, 1)
            else:
                self._local.grow(interval.rate)
            self._local_mark = mark
            self._was_refused = False
            self._update_rate()

    def note_refused(self) -> None:
        """Note that the server's own interface had no room for a packet."""
        self._was_refused = True

    def note_idle(self, since: float) -> None:
        self._log.pause(since)

    def watch(self, receiver: Hashable) -> None:
        """Expect reports from a receiver, which counts its packets from now on."""
        self._paths[receiver] = _Path(self._followed_rate, self._log.end)

    def leave(self, receiver: Hashable) -> None:
        self._paths.pop(receiver, None)

    def note_heard(self, receiver: Hashable, heard: Heard) -> None:
        path = self._paths.get(receiver)
        mark = self._log.find(heard.broadcast, heard.block, heard.chunk)
        if path is None or mark is None:
            return
        interval = self._interval(path.mark, mark, max(0, heard.packets - path.heard))
        if interval.is_long_enough():
            delay = heard.milliseconds / 1000 - mark.sent_at
            path.backlog.note_delay(delay, elapsed=max(0, mark.sent_at - path.mark.sent_at))
            path.judge(interval)
            path.mark = mark
            path.heard = heard.packets
            self._follow_receivers()

    def note_first_pass(
        self, receiver: Hashable, broadcast: int, chunks: list[int], lacking: int
    ) -> None:
        """Learn from a receiver that sends no `Heard`, by what it lacked after a first pass.

        `chunks` has the length of each of the broadcast's blocks.
        """
        first = self._log.find(broadcast, 0, 0)
        last = self._log.find(broadcast, len(chunks) - 1, chunks[-1] - 1)
        if first is None or last is None:
            return
        interval = self._interval(first, last, heard=0)
        interval = interval._replace(sent=sum(chunks), heard=max(0, sum(chunks) - lacking))
        if interval.is_long_enough():
            path = self._paths.setdefault(receiver, _Path(self._followed_rate, last))
            path.judge(interval)
            path.mark = last
            self._follow_receivers()

    def _interval(self, after: Mark, last: Mark, heard: int) -> Interval:
        sent = last.packets - after.packets
        seconds = last.sending_seconds - after.sending_seconds
        # Packets leave in bursts, so a short interval may seem to have taken no time.
        rate = min(self._ceiling, sent * self._packet_bits / seconds) if seconds > 0 else self.rate
        return Interval(rate, seconds, sent, heard)

    def _follow_receivers(self) -> None:
        latest = max(path.mark.sending_seconds for path in self._paths.values())
        silent_from = latest - _SAY_SECONDS
        paths = [path for path in self._paths.values() if path.mark.sending_seconds >= silent_from]
        common_rate = median_high(path.limit.rate for path in paths)
        least_capacity = _NARROW * min(common_rate, self._ceiling)
        self._followed_rate = common_rate
        for path in paths:
            if path.backlog.holds_back and path.backlog.capacity >= least_capacity:
                self._followed_rate = min(self._followed_rate, path.limit.rate)
        self._update_rate()

    def _update_rate(self) -> None:
        self.rate = max(SLOWEST_RATE, min(self._ceiling, self._local.rate, self._followed_rate))
