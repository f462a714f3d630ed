"""A server that is frozen is given up soon, and one that is only slow is not."""

import os
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest
from aiohttp import web

from codec.link import _timing as timing
from codec.link._server.revision import ServedFiles
from tests.codec.link.conftest import FILES, get
from tests.support import COMMAND, ENVIRONMENT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs broadcast on loopback")
SILENCE_SECONDS = 1


@pytest.fixture
def hasten(monkeypatch):
    monkeypatch.setattr(timing, "PING_SECONDS", 0.05)
    return lambda: monkeypatch.setattr(timing, "SILENCE_SECONDS", SILENCE_SECONDS)


def test_a_frozen_server_gives_503_and_serves_again_once_it_goes_on(live, hasten):
    line = f"serve {live.folder}/manifest --library {live.library} --listen 127.0.0.1:0"
    with subprocess.Popen(
        [*COMMAND, *line.split()], env=ENVIRONMENT, stdout=subprocess.PIPE
    ) as server:
        try:
            live.server = SimpleNamespace(url=server.stdout.readline().split()[1].decode())
            receiver = live.receive()
            hasten()
            os.kill(server.pid, signal.SIGSTOP)
            refusal = get(receiver, "a.ts")
            assert refusal.status == 503 and b"does not answer" in refusal.data
            assert get(receiver, "whole.html").data == FILES["whole.html"]
            os.kill(server.pid, signal.SIGCONT)
            assert get(receiver, "a.ts").data == FILES["a.ts"]
        finally:
            server.kill()


@pytest.mark.parametrize("work", ["encode", "sections"])
def test_a_server_that_takes_longer_than_the_silence_is_waited_for(live, hasten, monkeypatch, work):
    def slow(*arguments, do=getattr(ServedFiles, work)):  # noqa: B008
        time.sleep(1.5 * SILENCE_SECONDS)
        return do(*arguments)

    live.serve()
    monkeypatch.setattr(ServedFiles, work, slow)
    hasten()
    assert get(live.receive(), "a.ts").data == FILES["a.ts"]
    assert live.metric('link_bytes_total{kind="http') == 0


def test_a_receiver_that_leaves_before_the_reply_to_its_ping_is_no_error(live, hasten, monkeypatch):
    async def gone(*_):
        raise ConnectionResetError

    live.serve()
    live.receive()
    monkeypatch.setattr(web.WebSocketResponse, "pong", gone)
    assert live.said("went away")
