"""How fast to send: as fast as the path carries, and never above the ceiling.

Loss from congestion shrinks when the rate does, and loss from noise does not. So when a receiver
loses more than it used to, the rate dips below what reached it. What it loses then is noise, and
the rest of the loss says how much its path carries. `Backlog` lowers the rate for a queue as well.
"""

import math
from collections.abc import Hashable
from statistics import median_high
from typing import NamedTuple

from .backlog import Backlog
from .messages import Heard
from .packets import Packet
from .sent_log import Mark, SentLog

SLOWEST_RATE = 100_000
# A stretch of packets is judged once it has so many, or has fewer but took so long.
_STRETCH_PACKETS = 128
_FEWEST_PACKETS = 32
_STRETCH_SECONDS = 0.5
_LOCAL_STRETCH_SECONDS = 0.05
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
# Noise can hide congestion of the same size, so it is measured again after so many stretches.
_STRETCHES_BETWEEN_DIPS = 100
# A receiver has no say if it has reported none of the packets of so many seconds of sending.
_SAY_SECONDS = 2


class Stretch(NamedTuple):
    """Packets that went out in a row at `rate`, in bits a second, and how many of them arrived."""

    rate: float
    seconds: float
    sent: int
    heard: int

    @property
    def fraction(self) -> float:
        return min(1.0, self.heard / self.sent)

    def is_long_enough(self, times: int = 1) -> bool:
        is_slow = self.sent >= _FEWEST_PACKETS and self.seconds >= _STRETCH_SECONDS
        return is_slow or self.sent >= times * _STRETCH_PACKETS

    def margin(self, usual_fraction: float) -> float:
        """By how much `fraction` may differ from the usual one without meaning anything."""
        deviation = math.sqrt(usual_fraction * (1 - usual_fraction) / self.sent)
        return _TOLERATED_LOSS * usual_fraction + _DEVIATIONS * deviation

    def loses_more_than(self, usual_fraction: float) -> bool:
        return self.fraction < usual_fraction - self.margin(usual_fraction)


class _Limit:
    """The most that something on the way is believed to carry, in bits a second."""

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

    cause: Stretch
    rate_before: float
    seen: Stretch = Stretch(0, 0, 0, 0)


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
        self._stretches_since_dip = 0
        self.backlog = Backlog()

    def judge(self, stretch: Stretch) -> None:
        fraction_without_noise = min(
            1.0, stretch.fraction / max(self._usual_fraction, _DEEPEST_CUT)
        )
        has_lost = stretch.loses_more_than(self._usual_fraction)
        self.backlog.note_stretch(stretch.rate, fraction_without_noise, stretch.seconds, has_lost)
        dip = self._dip
        self._stretches_since_dip += 1
        is_noisy = self._usual_fraction < 1 - _TOLERATED_LOSS
        is_dip_due = is_noisy and self._stretches_since_dip > _STRETCHES_BETWEEN_DIPS
        if dip is not None and _shows_only_noise(stretch, dip.cause):
            self._continue_dip(dip, stretch)
        elif has_lost or is_dip_due:
            self._dip = _Dip(stretch, self.limit.rate if dip is None else dip.rate_before)
            self.limit.cut(stretch.rate, stretch.fraction)
        elif dip is not None:
            self._dip = None
            self.limit.rate = max(self.limit.rate, stretch.rate)
        else:
            if stretch.fraction > self._usual_fraction + stretch.margin(self._usual_fraction):
                self._usual_fraction = (self._usual_fraction + stretch.fraction) / 2
            if self.backlog.holds_back:
                self.limit.hold(self.backlog.next_rate(self.limit.rate))
            elif self.backlog.refill_rate:
                self.limit.hold(max(self.limit.rate, _REFILL * self.backlog.refill_rate))
            else:
                self.limit.grow(stretch.rate)

    def _continue_dip(self, dip: _Dip, stretch: Stretch) -> None:
        seen = Stretch(
            stretch.rate,
            dip.seen.seconds + stretch.seconds,
            dip.seen.sent + stretch.sent,
            dip.seen.heard + stretch.heard,
        )
        if not seen.is_long_enough(times=2):
            self._dip = dip._replace(seen=seen)
            return
        self._dip = None
        self._stretches_since_dip = 0
        self._usual_fraction = seen.fraction
        if dip.cause.loses_more_than(seen.fraction):
            self.limit.cut(dip.cause.rate, dip.cause.fraction / seen.fraction)
        else:
            self.limit = _Limit(dip.rate_before)


def _shows_only_noise(stretch: Stretch, cause: Stretch) -> bool:
    """Whether a stretch went slowly enough that its loss cannot be from congestion."""
    if stretch.loses_more_than(cause.fraction):  # A queue had hidden some of the earlier loss.
        return False
    if stretch.rate <= cause.rate * cause.fraction:
        return True
    # No cut may go as deep as that, but a far lower rate has not helped at all.
    is_far_lower = stretch.rate <= 2 * _DEEPEST_CUT * cause.rate
    return is_far_lower and not cause.loses_more_than(stretch.fraction)


class Pace:
    """The rate of one server's packets. It follows the faster half of the receivers.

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
        stretch = self._stretch(self._local_mark, mark, heard=0)
        if stretch.is_long_enough() and stretch.seconds >= _LOCAL_STRETCH_SECONDS:
            if self._was_refused:
                self._local.cut(stretch.rate, 1)
            else:
                self._local.grow(stretch.rate)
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
        stretch = self._stretch(path.mark, mark, max(0, heard.packets - path.heard))
        if stretch.is_long_enough():
            delay = heard.milliseconds / 1000 - mark.sent_at
            path.backlog.note_delay(delay, elapsed=max(0, mark.sent_at - path.mark.sent_at))
            path.judge(stretch)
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
        stretch = self._stretch(first, last, heard=0)
        stretch = stretch._replace(sent=sum(chunks), heard=max(0, sum(chunks) - lacking))
        if stretch.is_long_enough():
            path = self._paths.setdefault(receiver, _Path(self._followed_rate, last))
            path.judge(stretch)
            path.mark = last
            self._follow_receivers()

    def _stretch(self, after: Mark, last: Mark, heard: int) -> Stretch:
        sent = last.packets - after.packets
        seconds = last.sending_seconds - after.sending_seconds
        # Packets leave in bursts, so a short stretch may seem to have taken no time.
        rate = min(self._ceiling, sent * self._packet_bits / seconds) if seconds > 0 else self.rate
        return Stretch(rate, seconds, sent, heard)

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
