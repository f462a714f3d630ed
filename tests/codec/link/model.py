"""Clients, receivers and a server in made-up time, on the link's own rules for what goes when.

A broadcast costs what `subsets:12,3` sends for its loads, and takes its time at 100 Mbit/s.
"""

import heapq
import math
import random
from collections import Counter
from itertools import count

from codec.link._protocol.requests import Request, Urgency
from codec.link._protocol.windows import Windows
from codec.link._receiver.guesses import Guesser, wants_of
from codec.link._receiver.series import Numbering

SEATS, COPIES = 12, 3
BYTES_PER_SECOND = 12.5e6
DECODING_SECONDS = 0.02


def coded_bytes(loads):
    """Each message is as long as the longest load among its seats."""
    rising = sorted([*loads, *[0] * (SEATS - len(loads))])
    symbols = sum(load * math.comb(place, COPIES) for place, load in enumerate(rising))
    return symbols / math.comb(SEATS, COPIES)


class Model:
    """A client is a generator that yields a name to fetch, or a time to sleep until."""

    def __init__(self, sizes, receivers=SEATS, depth=3, window=1.0, late=0.0):
        """A share `late` of the deliveries takes most of a second longer, as it may under loss."""
        self._late = late
        self.sizes = sizes
        self.now = 0.0
        self.sent = 0
        self.taken = 0
        self.waits = []
        self._numbering = Numbering(sorted(sizes))
        self._windows = Windows(window)
        self._windows.listening.update(range(receivers))
        self._guessers = [Guesser(depth) for _ in range(receivers)]
        self._open = [{} for _ in range(receivers)]
        self._held = [set() for _ in range(receivers)]
        self._blocked = {}
        self._events = []
        self._order = count()
        self._free_at = 0.0
        self._rng = random.Random(0)

    @property
    def ratio(self):
        return self.sent / self.taken

    def run(self, clients):
        """`clients` has pairs of a receiver and a client."""
        for receiver, client in clients:
            self._at(0, self._resume, receiver, client)
        while True:
            closes_at = max(self._windows.closes_at(), self._free_at)
            if small := self._windows.take_small():
                self._send(small)
            elif self._events and self._events[0][0] < closes_at:
                self.now, _, action, arguments = heapq.heappop(self._events)
                action(*arguments)
            elif closes_at < math.inf:
                self.now = max(self.now, closes_at)
                self._send(self._windows.take(self.now))
            else:
                return self

    def _at(self, time, action, *arguments):
        heapq.heappush(self._events, (max(time, self.now), next(self._order), action, arguments))

    def _resume(self, receiver, client):
        step = next(client, None)
        if isinstance(step, str):
            self._fetch(receiver, client, step)
        elif step is not None:
            self._at(step, self._resume, receiver, client)

    def _fetch(self, receiver, client, name):
        self.taken += self.sizes[name]
        if name in self._held[receiver]:
            self._held[receiver].remove(name)
            self.waits.append(0)
            self._at(self.now + 0.001, self._resume, receiver, client)
        else:
            self._blocked.setdefault((receiver, name), []).append((client, self.now))
            self._want(receiver, name, Urgency.NOW)
        guesser = self._guessers[receiver]
        guesser.expire(self.now)
        guesser.took(name, self._numbering.stretches_of(name), self.now)
        wants = wants_of(guesser.guesses())
        for other, request in list(self._open[receiver].items()):
            is_needed = other in wants or (receiver, other) in self._blocked
            if not is_needed and self._windows.remove(request):
                del self._open[receiver][other]
        for other, urgency in wants.items():
            if other not in self._held[receiver]:
                self._want(receiver, other, urgency)

    def _want(self, receiver, name, urgency):
        if name in self._open[receiver]:
            self._windows.urge(self._open[receiver][name], urgency, self.now)
        else:
            request = Request(receiver, name, self.sizes[name], self.now, urgency)
            self._open[receiver][name] = request
            self._windows.add(request)

    def _send(self, requests):
        loads = Counter()
        for request in requests:
            loads[request.receiver] += request.size
        size = coded_bytes(loads.values())
        self.sent += size
        self._free_at = max(self._free_at, self.now) + size / BYTES_PER_SECOND
        for request in requests:
            delay = self._rng.uniform(0, DECODING_SECONDS) + 0.8 * (self._rng.random() < self._late)
            self._at(self._free_at + delay, self._arrive, request)

    def _arrive(self, request):
        self._windows.note_served(request, self.now)
        del self._open[request.receiver][request.name]
        clients = self._blocked.pop((request.receiver, request.name), [])
        if not clients:
            self._held[request.receiver].add(request.name)
        for client, asked_at in clients:
            self.waits.append(self.now - asked_at)
            self._at(self.now + 0.001, self._resume, request.receiver, client)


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
