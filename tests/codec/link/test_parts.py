"""A file in parts, on loopback: clients see it whole, and the link carries what they need."""

import http.client
import random
import socket
import sys
from urllib.parse import urlsplit

import pytest

from codec.link import _limits as limits
from tests.codec.link.conftest import PATIENCE, ask, eventually, get

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs broadcast on loopback")

PART = 100_000
FILM = random.Random(0).randbytes(20 * PART + 7)


@pytest.fixture
def live(live):
    (live.library / "film.mp4").write_bytes(FILM)
    live.init(part_size=PART)
    return live


@pytest.mark.parametrize("read_ahead", [0, 3])
@pytest.mark.parametrize("design", ["subsets:4,2", None])
def test_it_is_shown_whole_under_its_own_name(live, design, read_ahead):
    live.init(design, whole=["film.mp4//1"], part_size=PART)
    live.serve(access_log=live.folder / "log")
    receiver = live.receive(read_ahead=read_ahead)
    head = get(receiver, "film.mp4", method="HEAD").headers
    assert (head["Content-Length"], head["Content-Type"]) == (str(len(FILM)), "video/mp4")
    assert get(receiver, "film.mp4").data == FILM
    assert get(receiver, "film.mp4", If_None_Match=head["ETag"]).status == 304
    assert ask(receiver.url, "/film.mp4//0").status == 404
    assert live.reaches("delivered_bytes_total", len(FILM))
    assert live.metric('delivered_bytes_total{way="cache') == (PART if design else 0)
    assert live.metric('link_bytes_total{kind="http') == 0
    eventually(lambda: len(live.log()) == 2)
    assert live.log() == [("u1", "/film.mp4", 200, len(FILM)), ("u1", "/film.mp4/0", 404, 0)]


@pytest.mark.parametrize(
    ("first", "last", "parts"),
    [(0, 99, 1), (PART, 2 * PART - 1, 1), (PART - 1, PART, 2), (5 * PART + 3, 11 * PART, 7)],
)
def test_a_range_fetches_only_its_parts(live, first, last, parts):
    live.serve()
    response = get(live.receive(), "film.mp4", Range=f"bytes={first}-{last}")
    assert (response.status, response.data) == (206, FILM[first : last + 1])
    assert live.reaches("delivered_bytes_total", last + 1 - first)
    assert round(live.metric("broadcast_bytes_total") / (PART / 2)) == parts


def test_every_range_is_right_by_http_too(live, monkeypatch):
    monkeypatch.setattr(limits, "LARGEST_BROADCAST_FILE", 0)
    live.serve()
    receiver = live.receive()
    rng = random.Random(0)
    for _ in range(10):
        first, last = sorted(rng.sample(range(len(FILM)), 2))
        response = get(receiver, "film.mp4", Range=f"bytes={first}-{last}")
        assert response.data == FILM[first : last + 1]
    assert get(receiver, "film.mp4", Range="bytes=-8").data == FILM[-8:]
    assert live.reaches("requests_total", 11) and live.metric("broadcasts_total") == 0


def test_a_part_that_fails_ends_the_answer_short_or_refuses_it(live):
    live.serve(access_log=live.folder / "log")
    receiver = live.receive()
    with open(live.library / "film.mp4", "r+b") as file:
        file.seek(3 * PART)
        file.write(b"spoilt")
    with pytest.raises(http.client.IncompleteRead) as short:
        get(receiver, "film.mp4")
    assert short.value.partial == FILM[: 3 * PART] and live.said("ends short")
    assert live.reaches("requests_total", 1) and live.log() == [("u1", "/film.mp4", 206, 3 * PART)]
    assert get(receiver, "film.mp4", Range=f"bytes={3 * PART}-").status == 502
    assert get(receiver, "film.mp4", Range=f"bytes={4 * PART}-").data == FILM[4 * PART :]


def start_slow_client(receiver):
    """A response of which only the headers have been read, and little more fits the buffers."""
    connection = http.client.HTTPConnection(urlsplit(receiver.url).netloc, timeout=PATIENCE)
    connection.connect()
    connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
    connection.request("GET", "/film.mp4")
    return connection, connection.getresponse()


def test_a_client_that_leaves_counts_for_what_it_took(live):
    live.serve(access_log=live.folder / "log")
    connection, response = start_slow_client(live.receive())
    assert response.read(10) == FILM[:10]
    response.close()
    connection.close()
    assert live.reaches("requests_total", 1)
    ((_, _, status, size),) = live.log()
    assert status == 206 and live.metric("delivered_bytes_total") == size < len(FILM) / 2


def test_an_answer_never_mixes_two_versions_of_a_film(live):
    live.serve()
    receiver = live.receive()
    live.said("is complete")
    tag = get(receiver, "film.mp4", method="HEAD").headers["ETag"]
    connection, response = start_slow_client(receiver)
    changed = FILM[: 15 * PART] + bytes(len(FILM) - 15 * PART)
    (live.library / "next").write_bytes(changed)
    (live.library / "next").replace(live.library / "film.mp4")
    live.init(part_size=PART)
    live.said("is complete")
    with pytest.raises(http.client.IncompleteRead) as short:
        response.read()
    connection.close()
    assert short.value.partial == FILM[: 15 * PART]
    assert get(receiver, "film.mp4", Range="bytes=5-", If_Range=tag).data == changed


def test_serve_names_the_flag_if_a_cached_file_is_too_large(live, monkeypatch):
    monkeypatch.setattr("codec._placement.manifest.MAX_LINK_FILE_BYTES", PART)
    live.init()
    live.serve()
    assert "film.mp4" in live.said("--part-size")
