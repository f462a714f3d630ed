"""A player gets a slow segment's first byte early, and so can time the link."""

import http.client
import select
import sys
from contextlib import closing
from urllib.parse import quote, urlsplit

import pytest

from codec.link import _timing as timing
from codec.link._protocol.sender import Sender
from codec.link._receiver import upstream
from codec.link._server.revision import ServedFiles
from tests.codec.link.conftest import FILES, PATIENCE, eventually, get

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs broadcast on loopback")
SEGMENT = FILES["a.ts"]


class Held:
    """A request whose broadcast has begun, and of which no packet leaves until `release`."""

    def __init__(self, live, monkeypatch, name="a.ts", **headers):
        self._monkeypatch = monkeypatch
        live.serve()
        self._receiver = live.receive()
        monkeypatch.setattr(Sender, "next_packets", lambda *_: None)
        address = urlsplit(self._receiver.url).netloc
        self.connection = http.client.HTTPConnection(address, timeout=PATIENCE)
        self.connection.request("GET", f"/{quote(name)}", headers=headers)
        eventually(lambda: live.metric("broadcasts_total"))

    def release(self):
        self._monkeypatch.undo()
        get(self._receiver, "b.m3u8")  # This wakes the server.

    def close(self):
        self.connection.close()


@pytest.mark.parametrize("part_size", [None, 20_000])
@pytest.mark.parametrize("start", [0, 19_999, 30_000])
def test_the_first_byte_comes_before_any_packet(live, monkeypatch, start, part_size):
    live.init(part_size=part_size)
    with closing(Held(live, monkeypatch, Range=f"bytes={start}-")) as held:
        response = held.connection.getresponse()
        assert response.read(1) == SEGMENT[start : start + 1]
        held.release()
        assert response.read() == SEGMENT[start + 1 :]
    assert live.reaches("delivered_bytes_total", len(SEGMENT) - start + len(FILES["b.m3u8"]))


def test_an_answer_that_then_fails_ends_short(live, monkeypatch):
    monkeypatch.setattr(timing, "ABSENCE_SECONDS", 0.01)
    with closing(Held(live, monkeypatch)) as held:
        response = held.connection.getresponse()
        live.server.close()
        with pytest.raises(http.client.IncompleteRead) as short:
            response.read()
    assert short.value.partial == SEGMENT[:1]


def test_a_first_byte_that_proves_wrong_ends_the_answer(live, monkeypatch):
    monkeypatch.setattr(ServedFiles, "byte_at", lambda *_: SEGMENT[0] ^ 1)
    with closing(Held(live, monkeypatch)) as held:
        response = held.connection.getresponse()
        held.release()
        with pytest.raises(http.client.IncompleteRead):
            response.read()
    assert live.said("another first byte")


def test_a_file_that_has_changed_gives_no_byte(live):
    files = ServedFiles(live.init(), lambda name: (live.library / name).open("rb"))
    assert files.byte_at("a.ts", 7) == SEGMENT[7]
    (live.library / "a.ts").write_bytes(SEGMENT[::-1])
    assert files.byte_at("a.ts", 7) is None


@pytest.mark.parametrize(
    ("name", "headers", "version"),
    [('e"\r\nX: y', {}, 3), ("a.ts", {"Range": "bytes=0-0"}, 3), ("a.ts", {}, 2)],
    ids=["no media", "a single byte", "an older server"],
)
def test_other_answers_keep_their_error_status(live, monkeypatch, name, headers, version):
    monkeypatch.setattr(upstream, "VERSIONS", (version,))
    monkeypatch.setattr(timing, "ABSENCE_SECONDS", 0.01)
    with closing(Held(live, monkeypatch, name, **headers)) as held:
        assert select.select([held.connection.sock], [], [], 0.3)[0] == []
        live.server.close()
        assert held.connection.getresponse().status == 503
