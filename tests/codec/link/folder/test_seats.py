"""Receivers that do not name themselves."""

import shutil
import sys
import time
from urllib.parse import urlsplit

import pytest

import codec
from codec.link import _timing as timing
from codec.link._receiver import upstream
from codec.link._server import routes, sessions
from codec.link._server.seating import Seating
from tests.codec.link.conftest import FILES, at_once, eventually, get

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs broadcast on loopback"),
    pytest.mark.usefixtures("brisk"),
]


def user_of(live, cache):
    return codec.inspect(live.folder / cache)["user"]


def test_each_gets_a_seat_keeps_it_and_fills_by_listening(live):
    live.learn()
    first, _ = live.box("first"), live.box("second")
    assert [user_of(live, "first"), user_of(live, "second")] == ["u1", "u2"]
    assert live.metric("users") == 2 and codec.inspect(live.folder / "first")["stored_bytes"] == 0
    first.close()
    assert live.falls_to("users", 1)
    live.box("third")
    live.box("first", fill="first")
    assert [user_of(live, "first"), user_of(live, "third")] == ["u1", "u3"]
    assert codec.inspect(live.folder / "first")["percent_full"] == 100


def test_a_clone_gets_a_seat_of_its_own_and_keeps_its_whole_files(live):
    live.serve(window=50)
    original = live.box("original", fill="first")
    shutil.copy(live.folder / "original", live.folder / "clone")
    before = live.metric("placement_bytes_total")
    clone = live.box("clone", fill="first")
    assert live.said("as after a copy") and user_of(live, "clone") == "u2"
    assert live.metric("placement_bytes_total") - before == 4 * 30_000
    assert at_once([(original, "a.ts"), (clone, "b.m3u8")]) == [FILES["a.ts"], FILES["b.m3u8"]]
    assert live.metric("broadcast_bytes_total") < 0.7 * 60_001


def test_a_box_that_lost_its_power_is_no_clone(live, monkeypatch):
    async def no_ping(*_):
        pass

    live.learn()
    live.box("frozen")
    for suffix in "", ".index":
        shutil.copy(live.folder / f"frozen{suffix}", live.folder / f"restarted{suffix}")
    monkeypatch.setattr(timing, "PONG_SECONDS", 0.05)
    monkeypatch.setattr(sessions.web.WebSocketResponse, "ping", no_ping)
    monkeypatch.setattr(timing, "FIRST_RETRY_SECONDS", 1e6)
    live.box("restarted")
    assert user_of(live, "restarted") == "u1"


def test_seats_outlast_the_server_and_its_state(live):
    address = urlsplit(live.learn().url).netloc
    live.box("away").close()
    stayer = live.box("stayer")
    live.server.close()
    live.learn(listen=address)
    live.box("new")
    assert user_of(live, "new") == "u3"
    live.server.close()
    shutil.rmtree(live.folder / "state")
    live.learn(listen=address)
    assert get(stayer, "a.ts").data == FILES["a.ts"] and user_of(live, "stayer") == "u2"


def test_the_seat_of_one_that_stays_away_is_used_again(monkeypatch):
    seating = Seating({}, kept_seconds=100)
    seating.note_connected({"u1", "box-2", "u3", "nameless"})
    seating.note_connected({"box-2"})
    assert seating.user_for("", 0, 0) == "u4"
    users = "u1", "box-2", "u3", "nameless"
    assert [seating.number_for_learner(user, 1) for user in users] == [0, 1, 2, 3]
    assert seating.user_for("", 3, 3) == "u1" and seating.user_for("u3", 0, 0) == "u3"
    monkeypatch.setattr(time, "time", lambda now=time.time(): now + 101)  # noqa: B008
    assert seating.user_for("", 0, 0) == "u1" == seating.user_for("box-2", 0, 0)


def test_the_learner_sees_the_seats_that_users_really_have():
    seating = Seating({})
    seating.note_connected({"u1", "u3", "u5", "box-108"})
    users = "u1", "u3", "u5", "box-108"
    assert [seating.number_for_learner(user, 4) for user in users] == [0, 2, 0, 3]
    assert [seating.number_for_learner(user, 10) for user in users] == [0, 2, 4, 7]


def test_a_box_whose_seat_went_to_anothers_replacement_gets_that_others_seat():
    seating = Seating({"u1": time.time(), "u2": time.time() - 200, "u3": time.time() - 100})
    seating.note_connected({"u1"})
    assert seating.user_for("", planned=3, seats=3) == "u2"
    seating.note_connected({"u1", "u2"})
    assert seating.user_for("u2", planned=3, seats=3) == "u3"


def test_a_newcomer_gets_an_empty_seat_of_a_design_that_has_fewer_seats_than_users():
    seating = Seating({})
    seating.note_connected({"u1", "u2", "u3"})
    seating.note_connected({"u1", "u3"})
    assert seating.user_for("", planned=6, seats=3) == "u5"


@pytest.mark.parametrize("how", ["closed", "frozen", "with a restart"])
def test_a_box_that_replaces_another_gets_its_seat(live, monkeypatch, how):
    address = urlsplit(live.learn(users=4).url).netloc
    boxes = [live.box(f"box{number}") for number in range(4)]
    if how == "frozen":
        monkeypatch.setattr(timing, "PONG_SECONDS", 1)
        boxes[1]._loop.call_soon_threadsafe(time.sleep, 3)
    else:
        if how == "with a restart":
            live.server.close()
        boxes[1].close()
    if how == "with a restart":
        live.learn(listen=address, users=4)
    live.box("new")
    assert user_of(live, "new") == "u2"


def test_a_box_that_was_taken_for_replaced_displaces_no_other_when_it_returns(live):
    live.learn(users=2)
    first, second = live.box("first"), live.box("second")
    second.close()
    live.box("new")
    first.close()
    assert live.falls_to("users", 1)
    live.box("second")
    assert [user_of(live, cache) for cache in ("first", "new", "second")] == ["u1", "u2", "u3"]


@pytest.mark.parametrize(("users", "warns"), [("u1 u1", True), ("u1 u5", True), ("u1 u2", False)])
def test_the_server_warns_when_two_share_a_seat_that_need_not(live, caplog, users, warns):
    live.serve()
    for number, user in enumerate(users.split()):
        live.receive(user, cache=live.folder / str(number), fill="listen")
    assert ("share a seat" in caplog.text) == warns
    assert live.metric("users") == len(set(users.split())) and live.metric("receivers") == 2


def test_a_server_of_release_1_3_needs_a_user_unless_the_cache_has_one(live, monkeypatch):
    live.serve()
    live.box("seated").close()
    monkeypatch.setattr(routes, "VERSIONS", (2, 1))
    live.serve()
    with pytest.raises(codec.InputError, match="too old to give seats; give --user"):
        live.box("new")
    assert get(live.box("seated"), "a.ts").data == FILES["a.ts"]
    assert live.metric('link_bytes_total{kind="http') == 0


def test_receivers_of_all_versions_take_a_learning_servers_broadcasts(live, monkeypatch):
    live.learn()
    receivers = [live.box()]
    for version in 2, 1:
        monkeypatch.setattr(upstream, "VERSIONS", (version,))
        receivers.append(live.receive(f"u{version + 1}"))
    (live.library / "new").write_bytes(b"n" * 99)
    eventually(lambda: all(get(one, "new").status == 200 for one in receivers[1:]))
    assert at_once([(one, "c d/é%?.mp4") for one in receivers]) == [FILES["c d/é%?.mp4"]] * 3
    assert live.metric('delivered_bytes_total{way="http') == 0
