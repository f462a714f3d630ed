"""A receiver's cache, when another program uses it or something damages it."""

import os
import sys

import pytest

import codec
from codec.link import _timing as timing
from codec.link._receiver import upstream
from tests.codec.link.conftest import FILES, NAMES, get

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs broadcast on loopback")
SECTION_BYTES = 30_000
ORIGINS = pytest.mark.parametrize("origin", ["place", "first"])


def filled(live, origin):
    """Starts the server, and gives the complete cache of u1, which no receiver has open."""
    live.serve()
    if origin == "place":
        placed(live).save(live.folder / "u1")
    else:
        live.receive().close()
    return live.folder / "u1"


def placed(live):
    return codec.place(codec.load(live.folder / "manifest"), codec.Library.open(live.library), "u1")


def serves_all(receiver):
    return [get(receiver, name).data for name in NAMES] == [FILES[name] for name in NAMES]


@ORIGINS
def test_a_cache_in_use_is_refused_to_all_who_would_change_it(live, cli, origin):
    path = filled(live, origin)
    receiver = live.receive(fill="background")
    stored = path.read_bytes()
    for fill in "first", "background", "listen":
        with pytest.raises(codec.OutputError, match="in use by another receiver"):
            live.receive(fill=fill)
    place = f"place {live.folder}/manifest --library {live.library} --user u1 -o {path}"
    for line in place, f"{place} --force", f"init {live.library} --memory 1 -o {path} --force":
        cli(line).assert_refused(1, "in use by a receiver")
    assert path.read_bytes() == stored and serves_all(receiver)
    receiver.close()
    assert cli(f"{place} --json").json["fetched_bytes"] == 0


def overwrite(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


def flip_a_byte_of(path, part):
    offset = path.read_bytes().index(part)
    overwrite(path, offset, bytes([part[0] ^ 1]))


def fetched_by_a_start(live):
    """What a start with --fill first fetches, beyond a manifest. It must end with a sound cache."""
    before = live.metric("placement_bytes_total")
    assert serves_all(live.receive()) and live.metric('link_bytes_total{kind="http') == 0
    assert bytes(codec.load(live.folder / "u1")) == bytes(placed(live))
    return live.metric("placement_bytes_total") - before


@ORIGINS
def test_damage_while_it_runs_is_mended_at_its_first_use(live, origin):
    path = filled(live, origin)
    receiver = live.receive()
    before = live.metric("placement_bytes_total")
    flip_a_byte_of(path, placed(live).section("a.ts")[1000:1100])
    assert serves_all(receiver) and serves_all(receiver)
    assert live.metric("placement_bytes_total") - before == SECTION_BYTES
    assert live.metric('link_bytes_total{kind="http') == 0
    assert bytes(codec.load(path)) == bytes(placed(live))


@ORIGINS
@pytest.mark.parametrize("size", [0, 100_000, 500_000])
def test_it_outlives_a_cache_that_is_overwritten_while_it_runs(live, monkeypatch, origin, size):
    monkeypatch.setattr(timing, "FILL_DELAY_SECONDS", 0)
    monkeypatch.setattr(timing, "FIRST_RESEND_SECONDS", 0.01)
    monkeypatch.setattr(timing, "GAP_REPORT_SECONDS", 0.01)
    path = filled(live, origin)
    receiver = live.receive()
    path.write_bytes(os.urandom(size))
    assert serves_all(receiver) and serves_all(receiver) and live.falls_to("lacking_bytes", 0)
    receiver.close()
    assert bytes(codec.load(path)) == bytes(placed(live))


@ORIGINS
@pytest.mark.parametrize("is_in_manifest", [False, True])
def test_a_flipped_byte_at_the_start_costs_at_most_its_section(live, origin, is_in_manifest):
    path = filled(live, origin)
    flip_a_byte_of(path, b"b.m3u8" if is_in_manifest else placed(live).section("a.ts")[1000:1100])
    expected = 0 if is_in_manifest else SECTION_BYTES
    assert expected < fetched_by_a_start(live) + 1 < expected + 1000


def test_a_damaged_cache_of_an_earlier_manifest_keeps_what_is_sound(live):
    placed(live).save(live.folder / "u1")
    flip_a_byte_of(live.folder / "u1", placed(live).section("a.ts")[1000:1100])
    (live.library / "a new file").write_bytes(b"n" * 600)
    live.init()
    live.serve()
    assert SECTION_BYTES + 300 < fetched_by_a_start(live) < SECTION_BYTES + 1300


def test_a_damaged_cache_is_filled_afresh_if_the_server_has_no_checksums(live, monkeypatch):
    def post(self, route, *rest, post=upstream.Upstream._post):
        return post(self, route.replace("checksums", "unknown"), *rest)

    monkeypatch.setattr(upstream.Upstream, "_post", post)
    flip_a_byte_of(filled(live, "place"), FILES["whole.html"][:100])
    assert fetched_by_a_start(live) > placed(live).stored_bytes


@pytest.mark.parametrize("has_trailer", [False, True])
def test_a_store_whose_start_is_zeroed_keeps_the_rest(live, has_trailer):
    path = filled(live, "first")
    overwrite(path, 0, bytes(512))
    if not has_trailer:
        os.truncate(path, path.stat().st_size - 1)
    assert fetched_by_a_start(live) < SECTION_BYTES + 1000 and live.said("first bytes")


def test_a_zeroed_header_does_not_hand_a_store_to_another_user(live):
    overwrite(path := filled(live, "first"), 0, bytes(32))
    with pytest.raises(codec.MismatchError, match="cache of user 'u1'"):
        live.receive("u2", cache=path)
    assert fetched_by_a_start(live) == 0


def test_a_file_with_no_sign_of_being_a_store_is_left_alone(live):
    path = filled(live, "first")
    path.write_bytes(notes := os.urandom(300_000))
    with pytest.raises(codec.OutputError, match="neither a cache nor a store; remove it"):
        live.receive()
    assert path.read_bytes() == notes
