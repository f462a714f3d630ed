"""Clients, receivers and a server in made-up time, on the link's own rules for what goes when.

A coded broadcast costs what `subsets:12,3` sends for its loads, or another number of seats.
"""

import heapq
import math
import random
from collections import Counter
from itertools import count

from codec.link._protocol.messages import Fetch, Lack, Urgency
from codec.link._protocol.sender import Sender
from codec.link._protocol.series import Numbering
from codec.link._protocol.windows import Request
from codec.link._receiver.read_ahead import Guesser, wants_of

SEATS, COPIES = 12, 3
DECODING_SECONDS = 0.02
# Far larger than a real one, so that there are few of them.
CHUNK_BYTES = 16_000


def coded_bytes(loads, seats=SEATS):
    """Each message is as long as the longest load among its seats."""
    rising = sorted([*loads, *[0] * (seats - len(loads))])
    symbols = sum(load * math.comb(place, COPIES) for place, load in enumerate(rising))
    return symbols / math.comb(seats, COPIES)


class Clock:
    """Runs clients. Each is a generator that yields a name to fetch, or a time to sleep until."""

    def __init__(self, sizes, megabits):
        self.sizes = sizes
        self.bytes_per_second = megabits * 1e6 / 8
        self.now = 0.0
        self.sent = 0
        self.taken = 0
        self._events = []
        self._order = count()

    @property
    def ratio(self):
        return self.sent / self.taken

    def run(self, clients):
        """`clients` has pairs of a receiver and a client."""
        for receiver, client in clients:
            self._at(0, self._resume, receiver, client)
        while True:
            wake_at = self._work()
            if self._events and self._events[0][0] < wake_at:
                self.now, _, action, arguments = heapq.heappop(self._events)
                action(*arguments)
            elif wake_at < math.inf:
                self.now = max(self.now, wake_at)
            else:
                return self

    def _at(self, time, action, *arguments):
        heapq.heappush(self._events, (max(time, self.now), next(self._order), action, arguments))

    def _resume(self, receiver, client):
        step = next(client, None)
        if isinstance(step, str):
            self.taken += self.sizes[step]
            self._fetch(receiver, client, step)
        elif step is not None:
            self._at(step, self._resume, receiver, client)


class PlainHttp(Clock):
    """Downloads take equal fractions of the link."""

    def __init__(self, sizes, megabits):
        super().__init__(sizes, megabits)
        self._left = {}
        self._counted_until = 0.0

    def _fetch(self, receiver, client, name):
        self._work()
        self._left[receiver, client] = self.sizes[name]
        self.sent += self.sizes[name]

    def _work(self):
        carried = (self.now - self._counted_until) * self.bytes_per_second
        self._counted_until = self.now
        self._left = {key: left - carried / len(self._left) for key, left in self._left.items()}
        for key in [key for key, left in self._left.items() if left < 1]:
            del self._left[key]
            self._at(self.now + 0.001, self._resume, *key)
        if not self._left:
            return math.inf
        return self.now + min(self._left.values()) * len(self._left) / self.bytes_per_second


class Model(Clock):
    """The link. With `is_coded` false, the caches are empty and every file goes whole."""

    def __init__(
        self, sizes, receivers=SEATS, depth=3, window=1.0, late=0.0, megabits=100, is_coded=True
    ):
        """A share `late` of the deliveries takes most of a second longer, as it may under loss."""
        super().__init__(sizes, megabits)
        self._late = late
        self._is_coded = is_coded
        self.waits = []
        self._numbering = Numbering(sorted(sizes))
        self._sender = Sender(window)
        self._sender.chunk_bytes = CHUNK_BYTES
        self._sender.bytes_per_second = self.bytes_per_second
        for receiver in range(receivers):
            self._sender.listen(receiver, True)
        self._guessers = [Guesser(depth) for _ in range(receivers)]
        self._open = [set() for _ in range(receivers)]
        self._held = [set() for _ in range(receivers)]
        self._blocked = {}
        self._broadcasts = []  # Each one's requests, and its bytes that are still to go.
        self._free_at = 0.0
        self._rng = random.Random(0)

    def _work(self):
        for requests in filter(
            None, [self._sender.take_small(), *self._sender.take_window(self.now)]
        ):
            self._start(requests)
        if self.now >= self._free_at and (taken := self._sender.next_packets(1)):
            self._send(taken[0][0].broadcast)
        free_at = self._free_at if self._free_at > self.now else math.inf
        return min(free_at, self._sender.window_closes_at())

    def _fetch(self, receiver, client, name):
        if name in self._held[receiver]:
            self._held[receiver].remove(name)
            self.waits.append(0)
            self._at(self.now + 0.001, self._resume, receiver, client)
        else:
            self._blocked.setdefault((receiver, name), []).append((client, self.now))
            self._want(receiver, name, Urgency.NOW)
        guesser = self._guessers[receiver]
        guesser.expire(self.now)
        guesser.took(name, self._numbering.places_of(name), self.now)
        wants = wants_of(guesser.guesses())
        for other in sorted(self._open[receiver] - wants.keys()):
            if (receiver, other) not in self._blocked:
                self._sender.forget(receiver, other)
        while self._sender.outbox:
            whose, message = self._sender.outbox.popleft()
            if isinstance(message, Fetch):
                self._open[whose].remove(message.name)
        for other, urgency in wants.items():
            if other not in self._held[receiver]:
                self._want(receiver, other, urgency if self._is_coded else Urgency.LATER)

    def _want(self, receiver, name, urgency):
        self._open[receiver].add(name)
        size = self.sizes[name]
        self._sender.want(Request(receiver, name, size, self.now, urgency, self._is_coded))

    def _start(self, requests):
        loads = Counter()
        for request in requests:
            loads[request.receiver] += request.size
        if self._is_coded:
            size = math.ceil(coded_bytes(loads.values(), max(len(self._open), COPIES + 1)))
        else:
            size = sum({request.name: request.size for request in requests}.values())
        self.sent += size
        self._sender.start(requests, bytes(size))
        self._broadcasts.append([requests, size])

    def _send(self, number):
        requests, left = self._broadcasts[number]
        self._broadcasts[number][1] -= CHUNK_BYTES
        self._free_at = self.now + min(left, CHUNK_BYTES) / self.bytes_per_second
        if left > CHUNK_BYTES:
            return
        for receiver in dict.fromkeys(request.receiver for request in requests):
            delay = self._rng.uniform(0, DECODING_SECONDS) + 0.8 * (self._rng.random() < self._late)
            self._at(self._free_at + delay, self._arrive, receiver, number)

    def _arrive(self, receiver, number):
        self._sender.report(receiver, Lack(number, []), self.now)
        for request in self._broadcasts[number][0]:
            if request.receiver != receiver:
                continue
            self._open[receiver].discard(request.name)
            clients = self._blocked.pop((receiver, request.name), [])
            if not clients:
                self._held[receiver].add(request.name)
            for client, asked_at in clients:
                self.waits.append(self.now - asked_at)
                self._at(self.now + 0.001, self._resume, receiver, client)


def library(films=SEATS, segments=30, spread=0.03, seed=0):
    """Each film has video segments of about 750 kB, and as many of audio."""
    rng = random.Random(seed)
    sizes = {}
    for film in range(films):
        sizes[f"{film}/index.m3u8"] = 900
        for number in range(segments):
            sizes[f"{film}/v{number}.ts"] = int(750_000 * rng.lognormvariate(0, spread))
            sizes[f"{film}/a{number}.ts"] = 50_000
    return sizes


def player(model, film, start, streams="v", numbers=range(30), seconds=4, buffered=2):
    """It takes `buffered` segments of each stream at once, and then one as each is played."""
    yield start
    yield f"{film}/index.m3u8"
    for played, number in enumerate(numbers):
        if played == buffered:
            start = model.now
        if played >= buffered:
            yield start + (played - buffered + 1) * seconds
        for stream in streams:
            yield f"{film}/{stream}{number}.ts"
