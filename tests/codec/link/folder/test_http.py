"""A receiver of a learning server answers as clients expect of a web server."""

import os
import sys
import unicodedata
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import codec
from codec.link import _timing as timing
from codec.link._protocol import downloads
from codec.link._protocol.downloads import DateTable
from codec.link._protocol.messages import Dates
from codec.link._receiver import upstream
from tests.codec.link.conftest import FILES, ask, eventually, get
from tests.support import write_folder

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs broadcast on loopback"),
    pytest.mark.usefixtures("brisk"),
]

SECONDS = 1_700_000_000
DATE = "Tue, 14 Nov 2023 22:13:20 GMT"
EARLIER = "Tue, 14 Nov 2023 22:13:19 GMT"
LATER = "Tue, 14 Nov 2023 22:13:21 GMT"


def head_once_settled(receiver, name):
    def settled():
        headers = get(receiver, name, method="HEAD").headers
        return "Cache-Control" not in headers and headers

    return eventually(settled)


def test_dot_segments_are_resolved_but_never_above_the_root(live):
    write_folder(live.library, {"deb/Packages": b"packages", "deb/index.html": b"page"})
    live.learn()
    receiver = live.box()
    for path in "/deb/./Packages", "//deb//Packages", "/x/../deb/%2e/Packages", "/./deb/Packages":
        assert ask(receiver.url, path).data == b"packages"
    for path in "/deb/.", "/deb//", "/deb/x/..":
        assert ask(receiver.url, path).data == b"page"
    for path in "/../a.ts", "/deb/../../library/a.ts", "/deb/..%2f..%2fmanifest", "/a.ts/":
        assert ask(receiver.url, path).status == 404


def test_with_no_session_a_file_that_is_not_listed_waits_and_then_gives_503(live, monkeypatch):
    address = urlsplit(live.learn().url).netloc
    receiver = live.box(status="127.0.0.1:0")
    live.server.close()
    eventually(lambda: ask(receiver.status_url, "/health").status == 503)
    (live.library / "live.m3u8").write_bytes(b"playlist")
    monkeypatch.setattr(timing, "UNLISTED_NAME_SECONDS", 0.05)
    refused = get(receiver, "live.m3u8")
    assert (refused.status, refused.headers["Retry-After"]) == (503, "1")
    monkeypatch.setattr(timing, "UNLISTED_NAME_SECONDS", 60)
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(get, receiver, "live.m3u8")
        live.learn(listen=address)
        assert waiting.result().data == b"playlist"


@pytest.mark.parametrize("size", [900, 9000])
def test_a_file_keeps_its_etag_and_date_when_it_settles(live, monkeypatch, size):
    address = urlsplit(live.learn(part_size=1000).url).netloc
    receiver = live.box()
    monkeypatch.setattr(timing, "SETTLING_SECONDS", 1)
    (path := live.library / "new").write_bytes(data := os.urandom(size))
    os.utime(path, (SECONDS, SECONDS))
    first = get(receiver, "new").headers
    assert (first["Cache-Control"], first["Last-Modified"]) == ("no-cache", DATE)
    settled = head_once_settled(receiver, "new")
    assert (settled["ETag"], settled["Last-Modified"]) == (first["ETag"], DATE)
    live.server.close()
    live.learn(listen=address, part_size=1000)
    resumed = get(live.box("other"), "new", Range="bytes=100-", If_Range=first["ETag"])
    assert (resumed.status, resumed.data) == (206, data[100:])
    path.write_bytes(os.urandom(size))
    os.utime(path, (SECONDS, SECONDS))
    eventually(lambda: get(receiver, "new", method="HEAD").headers["ETag"] != first["ETag"])
    assert head_once_settled(receiver, "new")["ETag"] != first["ETag"]


@pytest.mark.parametrize("source", ["manifest", "settled", "unsettled"])
def test_conditions_on_a_date(live, monkeypatch, source):
    name = "new" if source == "unsettled" else "a.ts"
    os.utime(live.library / "a.ts", (SECONDS, SECONDS))
    live.serve() if source == "manifest" else live.learn()
    receiver = live.box()
    monkeypatch.setattr(timing, "SETTLING_SECONDS", 1e6)
    (live.library / "new").write_bytes(FILES["a.ts"])
    os.utime(live.library / "new", (SECONDS, SECONDS))
    for conditions, status in [
        ({"If_Modified_Since": DATE}, 304),
        ({"If_Modified_Since": "Tuesday, 14-Nov-23 22:13:20 GMT"}, 304),
        ({"If_Modified_Since": EARLIER}, 200),
        ({"If_Modified_Since": LATER}, 200),
        ({"If_Modified_Since": "Tue, 99 Nov 99999 22:13:20 GMT"}, 200),
        ({"If_Modified_Since": DATE, "If_None_Match": '"other"'}, 200),
        ({"If_Unmodified_Since": EARLIER}, 412),
        ({"If_Unmodified_Since": LATER}, 200),
        ({"If_Range": DATE, "Range": "bytes=1-"}, 206),
        ({"If_Range": EARLIER, "Range": "bytes=1-"}, 200),
    ]:
        response = get(receiver, name, **conditions)
        body = {200: FILES["a.ts"], 206: FILES["a.ts"][1:]}.get(status, response.data)
        assert (response.status, response.data) == (status, body)


def test_a_date_follows_a_touch_and_outlasts_other_changes(live):
    live.learn()
    receiver = live.box()
    os.utime(live.library / "a.ts", (SECONDS, SECONDS))
    eventually(lambda: head_once_settled(receiver, "a.ts")["Last-Modified"] == DATE)
    (live.library / "0 comes first").write_bytes(b"x")
    head_once_settled(receiver, "0 comes first")
    assert head_once_settled(receiver, "a.ts")["Last-Modified"] == DATE


def test_a_receiver_of_version_3_gets_no_date_and_the_right_bytes(live, monkeypatch):
    monkeypatch.setattr(upstream, "VERSIONS", (3,))
    live.learn(access_log=live.folder / "log")
    receiver = live.box()
    monkeypatch.setattr(timing, "SETTLING_SECONDS", 1e6)
    assert get(receiver, "nothing").status == 404 and live.log() == [("u1", "/nothing", 404, 0)]
    (live.library / "new").write_bytes(b"whole")
    os.utime(live.library / "new", (SECONDS, SECONDS))
    response = get(receiver, "new", If_Range=DATE, Range="bytes=1-")
    assert (response.status, response.data) == (200, b"whole")
    assert "Last-Modified" not in response.headers


@given(st.lists(st.tuples(st.integers(0, 2**35), st.integers(-(2**63), 2**63 - 1), st.booleans())))
def test_dates_arrive_as_they_were_sent(rows):
    dates, tags, is_sent = np.array(rows, np.int64).reshape(-1, 3).T
    received = DateTable.empty(len(rows))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(downloads, "_ROWS_IN_A_MESSAGE", 3)
        for message in DateTable(dates, tags).messages("id", np.flatnonzero(is_sent)):
            received.take(message)
    assert np.array_equal(received, [dates * is_sent, tags * is_sent])


def test_dates_that_make_no_sense_are_refused():
    (beyond,) = DateTable.empty(9).messages("id", np.array([8]))
    for message in beyond, Dates("id", "?"), Dates("id", "AAAA"):
        with pytest.raises(codec.FormatError, match="dates"):
            DateTable.empty(2).take(message)


@pytest.mark.parametrize("learns", [True, False])
def test_types_playlists_and_the_log_of_a_404(live, learns):
    types = {
        "b.epub": "application/epub+zip",
        "b.apk": "application/vnd.android.package-archive",
        "b.xhtml": "application/xhtml+xml",
        "b.odt": "application/vnd.oasis.opendocument.text",
        "b.xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    }
    write_folder(live.library, dict.fromkeys(types, b"x"))
    live.init()
    (live.learn if learns else live.serve)(access_log=live.folder / "log")
    receiver = live.box()
    assert get(receiver, "no such").status == 404
    assert eventually(live.log) == [("u1", "/no%20such", 404, 0)]
    assert {name: get(receiver, name).headers["Content-Type"] for name in types} == types
    assert get(receiver, "b.m3u8").headers["Cache-Control"] == "no-cache"


def test_an_exact_name_wins_over_one_whose_accent_is_composed_otherwise(live, monkeypatch):
    composed = "c d/é%?.mp4"
    decomposed = unicodedata.normalize("NFD", composed)
    live.learn()
    receiver = live.box()
    monkeypatch.setattr(timing, "SETTLING_SECONDS", 1e6)
    assert get(receiver, decomposed).data == FILES[composed]
    (live.library / decomposed).write_bytes(b"another file")
    assert get(receiver, decomposed).data == b"another file"
    assert get(receiver, composed).data == FILES[composed]
