"""The send rate on made-up paths, in made-up time."""

import random
from collections import deque

import pytest

from codec.link._protocol.messages import Heard
from codec.link._protocol.packets import Packet
from codec.link._protocol.rate_control import RateControl

BITS = 8 * 1514
MBIT = 1e6
BURST_SECONDS = 0.004
BLOCK = 1024


class Path:
    """A queue of `queue` seconds before a line of `rate`, and then random loss."""

    def __init__(self, rate=10_000, noise=0.0, queue=0.05, seed=0, jitter=0.0):
        self.rate = rate * MBIT
        self.noise = noise
        self.queue = queue
        self.jitter = jitter
        self.heard = 0
        self._rng = random.Random(seed)
        self._free_at = 0.0
        self._on_the_way = deque()
        self._reported = (0, -1.0)

    def carry(self, packet, now):
        if self._free_at - now <= self.queue:
            self._free_at = max(self._free_at, now) + BITS / self.rate
            if self._rng.random() >= self.noise:
                self._on_the_way.append((self._free_at, packet))

    def report(self, now):
        packet = None
        while self._on_the_way and self._on_the_way[0][0] <= now:
            arrived_at, packet = self._on_the_way.popleft()
            self.heard += 1
        heard, at = self._reported
        if packet is None or now - at < (0.05 if self.heard - heard >= 64 else 0.5):
            return None
        self._reported = self.heard, now
        arrived_at += self._rng.uniform(0, self.jitter)
        return Heard(self.heard, *packet[:3], int(1000 * arrived_at) + 12345)


class PathWithTcp(Path):
    """The same with a download that keeps a window of packets on the way, as Reno does.

    It halves the window after a loss, and else raises it by one each round, up to `most_window`.
    """

    def __init__(self, rate, queue, most_window):
        super().__init__(rate, queue=queue)
        self.downloaded = 0
        self._window = 2
        self._most_window = most_window
        self._arrivals = deque()
        self._resumes_at = 0.0

    def end_download(self):
        self._resumes_at = float("inf")

    def carry(self, packet, now):
        super().carry(packet, now)
        while self._arrivals and self._arrivals[0] <= now:
            self._arrivals.popleft()
            self.downloaded += 1
            self._window = min(self._window + 1 / self._window, self._most_window)
        while len(self._arrivals) < self._window and now >= self._resumes_at:
            if self._free_at - now > self.queue:
                self._window = max(1, self._window / 2)
                self._resumes_at = self._free_at
            else:
                self._free_at = max(self._free_at, now) + BITS / self.rate
                self._arrivals.append(self._free_at)


class Run:
    def __init__(self, paths, ceiling=100, is_old=False):
        self.paths = paths
        self.rate_control = RateControl(ceiling * MBIT, BITS)
        self.now = 0.0
        self.sent = 0
        self._is_old = is_old
        self._heard_before = dict.fromkeys(paths, 0)
        for path in () if is_old else paths:
            self.rate_control.watch(path)

    def go(self, seconds):
        """The mean rate in Mbit/s, and the packets sent for each that the first path carried."""
        end = self.now + seconds
        sent, heard = self.sent, self.paths[0].heard
        while self.now < end:
            self._burst()
        sent = self.sent - sent
        return sent * BITS / seconds / MBIT, sent / max(1, self.paths[0].heard - heard)

    def _burst(self):
        number, first = divmod(self.sent, BLOCK)
        count = min(BLOCK - first, max(1, int(BURST_SECONDS / self.rate_control.packet_seconds)))
        packets = [Packet(number, 0, first + n, b"") for n in range(count)]
        self.rate_control.note_sent(packets[0], count, self.now)
        for path in self.paths:
            for packet in packets:
                path.carry(packet, self.now)
        self.sent += count
        self.now += count * self.rate_control.packet_seconds
        for path in self.paths:
            heard = path.report(self.now)
            if self._is_old and first + count == BLOCK:
                lacking = BLOCK - (path.heard - self._heard_before[path])
                self._heard_before[path] = path.heard
                self.rate_control.note_first_pass(path, number, [BLOCK], max(0, lacking))
            elif heard is not None:
                self.rate_control.note_heard(path, heard)


@pytest.mark.parametrize("queue", [0.01, 0.05, 0.4])
@pytest.mark.parametrize(("ceiling", "rate"), [(100, 20), (100, 70), (1000, 20), (100, 2)])
@pytest.mark.parametrize("noise", [0, 0.05, 0.2])
def test_it_finds_a_slow_paths_rate_within_five_seconds(ceiling, rate, queue, noise):
    run = Run([Path(rate, noise, queue)], ceiling)
    run.go(5)
    mean, sent_per_heard = run.go(400 / rate)
    assert mean >= 0.75 * rate and sent_per_heard * (1 - noise) <= 1.15


@pytest.mark.parametrize("is_old", [False, True])
def test_it_speeds_up_when_the_path_clears(is_old):
    run = Run([Path(20)], is_old=is_old)
    run.go(5)
    mean, sent_per_heard = run.go(10)
    assert mean >= 14 and sent_per_heard <= 1.15
    run.paths[0].rate = 1000 * MBIT
    run.go(10 if is_old else 4)
    assert run.rate_control.rate == 100 * MBIT


@pytest.mark.parametrize("receivers", [1, 4])
@pytest.mark.parametrize("noise", [0.03, 0.05, 0.2, 0.4])
@pytest.mark.parametrize("ceiling", [20, 100])
def test_noise_does_not_slow_it(ceiling, noise, receivers):
    run = Run([Path(noise=noise, seed=seed) for seed in range(receivers)], ceiling)
    assert run.go(800 / ceiling)[0] >= 0.93 * ceiling


@pytest.mark.parametrize("others", [1, 3])
@pytest.mark.parametrize("bad", [{"rate": 5}, {"noise": 0.9}, {"noise": 1}])
def test_one_bad_receiver_does_not_slow_the_rest(bad, others):
    run = Run([*(Path() for _ in range(others)), Path(**bad)])
    assert run.go(4)[0] >= 99


def test_a_receiver_that_hears_nothing_does_not_keep_it_fast():
    run = Run([Path(20), Path(noise=1)])
    run.go(5)
    assert run.go(5)[1] <= 1.15


def test_noise_that_gives_way_to_congestion_is_found_out():
    run = Run([path := Path(noise=0.25)])
    run.go(2)
    path.noise = 0
    path.rate = 75 * MBIT
    run.go(6)
    assert run.go(3)[1] <= 1.15


def test_noise_that_takes_nearly_all_does_not_bring_it_to_a_crawl():
    run = Run([Path(noise=0.95)])
    assert run.go(6)[0] >= 70


@pytest.mark.parametrize(("loss", "recovery_seconds"), [(1, 4), (0.995, 20)])
def test_a_second_with_next_to_no_packet_is_made_good(loss, recovery_seconds):
    run = Run([path := Path()])
    for path.noise, seconds in (0, 1), (loss, 1), (0, recovery_seconds):
        run.go(seconds)
    assert run.rate_control.rate == 100 * MBIT


@pytest.mark.parametrize("queue", [0.02, 0.05, 0.4])
@pytest.mark.parametrize("rate", [3, 9, 20])
def test_alone_it_fills_a_path_without_loss(rate, queue):
    run = Run([Path(rate, queue=queue)])
    run.go(10)
    mean, sent_per_heard = run.go(30)
    assert mean >= 0.97 * rate and sent_per_heard <= (1.01 if queue > 0.02 else 1.02)


@pytest.mark.parametrize("others", [0, 3])
@pytest.mark.parametrize("most_window", [32, 10_000])
@pytest.mark.parametrize(("ceiling", "queue"), [(100, 0.02), (100, 0.05), (20, 0.05), (100, 0.4)])
def test_it_shares_a_path_with_tcp_and_fills_it_afterwards(ceiling, queue, most_window, others):
    path = PathWithTcp(20, queue, most_window)
    run = Run([path, *(Path(20, queue=queue) for _ in range(others))], ceiling)
    run.go(5)
    before = path.downloaded
    mean, sent_per_heard = run.go(30)
    assert mean / sent_per_heard >= 5 and (path.downloaded - before) * BITS / 30 >= 5 * MBIT
    path.end_download()
    run.go(8)
    assert run.go(5)[0] >= 18.5


@pytest.mark.parametrize("narrower", [15, 5])
def test_it_fills_a_path_that_has_become_narrower(narrower):
    run = Run([path := Path(20)])
    run.go(5)
    path.rate = narrower * MBIT
    run.go(12)
    mean, sent_per_heard = run.go(10)
    assert mean >= 0.95 * narrower and sent_per_heard <= 1.01


def test_delays_that_vary_by_some_milliseconds_do_not_slow_it():
    run = Run([Path(jitter=0.01, seed=seed) for seed in range(4)], ceiling=20)
    assert run.go(20)[0] >= 19.9
