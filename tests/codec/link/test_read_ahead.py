"""Reading ahead on loopback, what is counted, and ends that speak different versions."""

import sys
from urllib.parse import urlsplit

import pytest

import codec
from codec.link import _limits as limits
from codec.link._protocol import messages
from codec.link._receiver import upstream
from codec.link._server import routes
from tests.codec.link.conftest import FILES, at_once, get
from tests.support import random_files, write_folder

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs broadcast on loopback")

SIZE = 40_000
SEGMENTS = {f"film/{n}.ts": data for n, data in enumerate(random_files(12, SIZE).values())}


@pytest.fixture
def live(live):
    write_folder(live.library, SEGMENTS)
    live.init()
    return live


def play(receiver, numbers):
    for number in numbers:
        assert get(receiver, f"film/{number}.ts").data == SEGMENTS[f"film/{number}.ts"]


def test_the_next_segment_comes_unasked_and_counts_once_it_is_taken(live):
    live.serve(access_log=live.folder / "log")
    receiver = live.receive()
    play(receiver, range(2))
    assert live.reaches("broadcasts_total", 3) and live.reaches("requests_total", 2)
    assert live.metric("delivered_bytes_total") == 2 * SIZE
    play(receiver, range(2, 12))
    assert live.reaches('delivered_bytes_total{way="broadcast', 12 * SIZE)
    assert live.log() == [("u1", f"/{name}", 200, SIZE) for name in SEGMENTS]
    assert live.metric("broadcasts_total") == 12


@pytest.mark.parametrize("way_off", ["option", "AHEAD_BYTES", "AHEAD_FILES"])
def test_nothing_is_read_ahead_if_it_is_off_or_beyond_its_limits(live, monkeypatch, way_off):
    live.serve()
    if way_off != "option":
        monkeypatch.setattr(limits, way_off, SIZE - 1 if way_off == "AHEAD_BYTES" else 0)
    receiver = live.receive(read_ahead=0 if way_off == "option" else 3)
    play(receiver, range(5))
    # An urgent file that was read ahead would have gone before this one, or with it.
    assert get(receiver, "a.ts").data == FILES["a.ts"]
    assert live.metric("broadcast_bytes_total") < 0.5 * (5.5 * SIZE + len(FILES["a.ts"]))


@pytest.mark.parametrize("value", [-1, 1.5, "2", True, None])
def test_read_ahead_must_be_a_count(live, value):
    live.serve()
    with pytest.raises(codec.InputError, match="read_ahead must be a whole number"):
        live.receive(read_ahead=value)


def test_a_file_that_is_served_again_from_memory_counts_again(live):
    live.serve(access_log=live.folder / "log")
    receiver = live.receive()
    for _ in range(8):
        assert get(receiver, "a.ts", Range="bytes=0-").data == FILES["a.ts"]
    assert get(receiver, "b.m3u8", Range="bytes=0-99").data == FILES["b.m3u8"][:100]
    assert live.reaches("requests_total", 9) and live.metric("broadcasts_total") == 2
    assert live.metric('delivered_bytes_total{way="broadcast') == 60_001 + 100
    assert live.metric('delivered_bytes_total{way="cache') == 7 * 60_001
    assert live.log() == [("u1", "/a.ts", 200, 60_001)] * 8 + [("u1", "/b.m3u8", 206, 100)]


def test_what_is_taken_while_the_server_is_away_is_counted_later(live):
    address = urlsplit(live.serve().url).netloc
    receiver = live.receive()
    live.server.close()
    assert get(receiver, "a.ts", method="HEAD").status == 200
    live.said("trying again")
    assert get(receiver, "whole.html").data == FILES["whole.html"]
    live.serve(listen=address)
    assert live.reaches("delivered_bytes_total", 60_001)


def test_a_file_that_was_read_ahead_is_not_served_once_it_has_changed(live):
    live.serve()
    receiver = live.receive()
    live.said("is complete")
    play(receiver, range(2))
    assert live.reaches("broadcasts_total", 3)
    (live.library / "film/2.ts").write_bytes(bytes(SIZE))
    live.init()
    live.said("is complete")
    assert get(receiver, "film/2.ts").data == bytes(SIZE)


def test_a_server_of_version_1_gets_no_new_message(live, monkeypatch):
    monkeypatch.setattr(routes, "VERSIONS", (1,))
    live.serve(access_log=live.folder / "log")
    receiver = live.receive()
    play(receiver, range(5))
    for name in "a.ts", "a.ts", "whole.html":
        assert get(receiver, name, Range="bytes=0-").data == FILES[name]
    assert live.reaches("delivered_bytes_total", 5 * SIZE + 3 * 60_001)
    assert (live.metric("broadcasts_total"), len(live.log())) == (6, 8)


def test_receivers_of_both_versions_share_a_broadcast(live, monkeypatch):
    live.serve(window=50)
    new = live.receive("u1")
    monkeypatch.setattr(upstream, "VERSIONS", (1,))
    old = live.receive("u2")
    assert at_once([(new, "a.ts"), (old, "b.m3u8")]) == [FILES["a.ts"], FILES["b.m3u8"]]
    assert live.reaches("delivered_bytes_total", 2 * 60_001)
    assert live.metric("broadcasts_total") == 1


@pytest.mark.parametrize(
    ("message", "versions"),
    [
        (messages.Want("a"), [1, 2]),
        (messages.Hit("a", 1), [1]),
        (messages.Ahead("a", 1), [2]),
        (messages.Urge("a", 3), []),
        (messages.Forget("a"), [2]),
        (messages.Took("a", "http", 1, 1, 0), [2]),
        (messages.Took("a", "pigeon", 1, 1, 0), []),
    ],
)
def test_each_version_has_its_own_messages(message, versions):
    assert [version for version in (1, 2) if messages.is_in_version(message, version)] == versions
