"""What browsers and other strict clients expect of a receiver."""

import socket
import sys
from urllib.parse import urlsplit

import pytest

import codec
from codec.link import _serving
from tests.codec.link.conftest import FILES, ask, get
from tests.support import write_folder

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs broadcast on loopback")
PAGE = "https://player.example"
ALLOWED = "Access-Control-Allow-Origin"


def test_only_the_origins_that_are_named_may_read(live):
    live.serve()
    closed = live.receive("u1")
    assert ALLOWED not in get(closed, "a.ts", Origin=PAGE).headers
    assert get(closed, "a.ts", method="OPTIONS", Origin=PAGE).status == 405
    assert get(closed, "a.ts", Sec_Fetch_Site="cross-site").data == FILES["a.ts"]

    named = live.receive("u2", allow_origin=["HTTPS://Player.example:443/", "http://[::1]:81"])
    for name, status in ("a.ts", 206), ("missing", 404):
        response = get(named, name, Origin=PAGE, Range="bytes=1-2")
        assert (response.status, response.headers[ALLOWED]) == (status, PAGE)
        assert "Content-Range" in response.headers["Access-Control-Expose-Headers"]
    asking = {"method": "OPTIONS", "Access_Control_Request_Headers": "range,if-range"}
    preflight = get(named, "a.ts", Origin="http://[::1]:81", **asking)
    assert (preflight.status, preflight.headers[ALLOWED]) == (204, "http://[::1]:81")
    assert preflight.headers["Access-Control-Allow-Headers"] == "range,if-range"
    for options in {}, asking:
        other = get(named, "a.ts", Origin=f"{PAGE}.evil.example", **options)
        assert ALLOWED not in other.headers and other.headers["Vary"] == "Origin"
    assert get(live.receive("u3", allow_origin="*"), "a.ts", Origin=PAGE).headers[ALLOWED] == "*"


@pytest.mark.parametrize("origin", ["player.example", f"{PAGE}/page", "null", "https://*.example"])
def test_what_is_no_origin_is_refused(tmp_path, origin):
    with pytest.raises(codec.InputError, match="an origin has no path"):
        codec.link.receive("http://127.0.0.1:1", "u1", tmp_path / "u1", allow_origin=origin)


def test_folders_types_and_accents(live):
    types = {"m4v": "video/mp4", "cmfv": "video/mp4", "flac": "audio/flac", "ogg": "audio/ogg"}
    types |= {"woff2": "font/woff2", "ttf": "font/ttf", "otf": "font/otf", "m2ts": "video/mp2t"}
    pages = {"index.html": b"top", "e\u0301 f/index.html": b"inner"}
    write_folder(live.library, pages | {f"x.{suffix}": b"x" for suffix in types})
    live.init()
    live.serve()
    receiver = live.receive()
    assert [get(receiver, name).data for name in ("", "é f/")] == [b"top", b"inner"]
    assert get(receiver, "").headers["Content-Type"] == "text/html"
    moved = ask(receiver.url, "/%C3%A9%20f?x=1")
    assert (moved.status, moved.headers["Location"]) == (301, "./%C3%A9%20f/?x=1")
    assert get(receiver, "c d/").status == get(receiver, "c d").status == 404
    assert get(receiver, "c d/e\u0301%?.mp4").data == FILES["c d/é%?.mp4"]
    for suffix, kind in types.items():
        assert get(receiver, f"x.{suffix}", method="HEAD").headers["Content-Type"] == kind


def test_conditions_follow_rfc_9110(live):
    live.serve()
    receiver = live.receive()
    head = get(receiver, "whole.html", method="HEAD", Range="bytes=1-2")
    assert (head.status, head.headers["Content-Length"]) == (200, "60001")
    tag = head.headers["ETag"]
    for headers, status in [
        ({"If_Match": f'"other", {tag}'}, 200),
        ({"If_Match": "*"}, 200),
        ({"If_Match": f"W/{tag}"}, 412),
        ({"If_Match": '"other"', "If_None_Match": tag}, 412),
        ({"If_None_Match": "*"}, 304),
        ({"If_None_Match": f'"other", W/{tag}'}, 304),
        ({"If_None_Match": '"other", "*"'}, 200),
    ]:
        assert get(receiver, "whole.html", **headers).status == status
    assert get(receiver, "missing", If_None_Match="*").status == 404


def test_a_page_whose_name_was_rebound_to_loopback_reads_nothing(live, monkeypatch):
    hosts = live.folder / "hosts"
    hosts.write_text("127.0.1.1 Box.home box # evil.example\n192.0.2.7 other.example\n\n")
    monkeypatch.setattr(_serving, "_HOSTS_FILE", hosts)
    for url, path in (live.serve().url, "/v1/manifest"), (live.receive().url, "/a.ts"):
        port = urlsplit(url).port
        for name in "evil.example", "other.example", "localhost.evil.example", "127.0.0.1.evil":
            assert ask(url, path, Host=f"{name}:{port}").status == 403
        own = "localhost", "LOCALHOST.", "a.localhost", "[::1]", "box.home", socket.gethostname()
        from_a_proxy = "films.example", "films.example:443"
        for host in *(f"{name}:{port}" for name in own), *from_a_proxy:
            assert ask(url, path, Host=host).status == 200
