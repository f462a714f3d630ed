"""Who goes first on a busy link: the groups of requests, their turns, and adaptive players."""

from collections import Counter
from functools import cache

import pytest
from hypothesis import given
from hypothesis import strategies as st

from benches import adaptive
from codec.link._protocol.messages import Urgency
from codec.link._protocol.packets import CHUNK_BYTES
from codec.link._protocol.sender import Offers, Sender
from codec.link._protocol.windows import Request, groups_of, read_ahead_to_add

from .model import Model, PlainHttp

PLAYERS = 10
MEGABITS = 8.5


def request(receiver, size, is_coded=True, name=None, urgency=Urgency.NOW):
    return Request(receiver, name or f"{receiver}/{size}", size, 0, urgency, is_coded)


def sizes_of(groups):
    return [[one.size for one in group] for group in groups]


def test_coded_files_go_with_those_of_about_their_size():
    requests = [request(receiver, size) for receiver, size in enumerate([1600, 200, 450, 900])]
    assert sizes_of(groups_of(requests, moment_bytes=0, bundles=12)) == [[200, 450], [900, 1600]]
    assert len(groups_of(requests, moment_bytes=1000, bundles=12)) == 1


def test_whole_files_go_apart_unless_they_are_the_same_or_too_many():
    requests = [request(receiver, 100, False, name) for receiver, name in enumerate("abcda")]
    assert [len(group) for group in groups_of(requests, 0, bundles=12)] == [2, 1, 1, 1]
    assert [len(group) for group in groups_of(requests, 0, bundles=2)] == [3, 2]


@given(
    st.lists(st.tuples(st.integers(1, 10**6), st.booleans()), max_size=30), st.integers(0, 10**5)
)
def test_each_request_is_in_one_group_and_waits_for_no_far_larger_file(files, moment_bytes):
    requests = [request(receiver, *file) for receiver, file in enumerate(files)]
    groups = groups_of(requests, moment_bytes, bundles=4)
    assert Counter(one for group in groups for one in group) == Counter(requests)
    for group, sizes in zip(groups, sizes_of(groups), strict=True):
        assert max(sizes) <= 3 * min(sizes) + moment_bytes
        assert len({one.is_coded for one in group}) == 1


def test_files_that_are_read_ahead_ride_only_where_they_cost_little():
    ahead = [
        request("b", 7000),
        request("b", 1200),
        request("c", 500, is_coded=False),
        request("a", 900),
        request("a", 100),
        request("d", 600),
        request("d", 500),
    ]
    added = read_ahead_to_add([request("a", 1000)], ahead)
    assert [one.name for one in added] == ["b/1200", "d/600", "a/100", "d/500"]


def sender_with(*broadcasts):
    """Each broadcast is its receivers, as letters, and its length in packets."""
    sender = Sender(window=1)
    for receivers, packets in broadcasts:
        for receiver in receivers:
            sender.listen(receiver, True)
        sender.start([request(one, packets) for one in receivers], bytes(packets * CHUNK_BYTES))
    return sender


def order(sender, packets):
    return [sender.next_packets(1)[0][0].broadcast for _ in range(packets)]


def test_of_two_equal_broadcasts_the_older_gets_more_but_not_all():
    assert order(sender_with(("a", 100), ("b", 100)), 100).count(0) == pytest.approx(70, abs=1)


def test_a_file_that_is_read_ahead_counts_once_its_client_waits():
    sender = sender_with()
    ahead = [request(receiver, 900, urgency=Urgency.NEXT) for receiver in "abc"]
    for one in *ahead, (awaited := request("z", 200)):
        sender.listen(one.receiver, True)
        sender.want(one)
    sender.start(ahead, bytes(900 * CHUNK_BYTES))
    sender.start([awaited], bytes(200 * CHUNK_BYTES))
    assert order(sender, 100).count(1) == pytest.approx(50, abs=1)
    for receiver in "abc":
        sender.urge(request(receiver, 900))
    assert order(sender, 100).count(1) == pytest.approx(25, abs=1)


@pytest.mark.parametrize(("has_playlist", "wait"), [(True, 0.1), (False, 0.5 * 2)])
def test_on_a_busy_link_a_first_segment_waits_least(has_playlist, wait):
    sender = sender_with(("a", 5000))
    sender.bytes_per_second = 100_000
    sender.listen("b", True)
    if has_playlist:
        sender.want(request("b", 900))
    sender.want(request("b", 200_000))
    assert sender.window_closes_at() == pytest.approx(wait)


@pytest.mark.parametrize(("waiting", "fraction"), [("a", 1 / 2), ("abc", 1 / 4)])
def test_a_short_broadcast_gets_its_receivers_share_beside_a_long_one(waiting, fraction):
    sender = sender_with((waiting, 900), ("z", 100))
    assert order(sender, 100).count(1) == pytest.approx(100 * fraction, abs=1)


def test_a_coded_broadcast_lets_a_bundle_go_first_that_it_needs():
    sender = sender_with()
    for receiver in "ab":
        sender.listen(receiver, True)
    bundled = request("a", 1, is_coded=False, name="x")
    sender.start([bundled], bytes(20 * CHUNK_BYTES), Offers("bundle", ["b"]))
    sender.start([request("b", 1, name="x")], bytes(2 * CHUNK_BYTES))
    assert order(sender, 22) == [0] * 20 + [1] * 2


def watched(model, spread):
    """What ten adaptive players see, if they start within `spread` seconds."""
    viewings = [adaptive.Viewing() for _ in range(PLAYERS)]

    def client(film):
        yield delays[film]
        yield from adaptive.steps(film, model.sizes, lambda: model.now, viewings[film])

    delays = adaptive.start_delays(PLAYERS, spread)
    model.run((film, client(film)) for film in range(PLAYERS))
    return adaptive.summary(viewings, model.sent)


@cache
def by_http(spread):
    return watched(PlainHttp(adaptive.catalog(PLAYERS), MEGABITS), spread)


@pytest.mark.parametrize("spread", [0, 12, 60])
@pytest.mark.parametrize("is_coded", [False, True], ids=["empty caches", "full caches"])
def test_adaptive_players_fare_no_worse_than_by_http(spread, is_coded):
    model = Model(adaptive.catalog(PLAYERS), PLAYERS, megabits=MEGABITS, is_coded=is_coded)
    ours = watched(model, spread)
    plain = by_http(spread)
    for start in "start, mean s", "worst":
        assert ours[start] <= 1.25 * plain[start] + 0.3
    assert ours["stalled, mean s"] <= plain["stalled, mean s"] + 1
    assert ours["kbit/s played"] >= (2.5 if is_coded else 0.95) * plain["kbit/s played"]
    assert ours["link over delivered"] <= (0.4 if is_coded else 1.01)
