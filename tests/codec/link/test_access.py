"""Without the key, nobody gets anything."""

import hmac
import re
import shutil
import socket
import subprocess
import sys

import pytest

import codec
from codec.link import _access
from codec.link import _timing as timing
from tests.codec.link.conftest import FILES, ask, get
from tests.support import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs broadcast on loopback")
KEY = b"0123456789abcdef-key"
ROUTES = ("/metrics", "/v1/manifest", "/v1/file?user=u&name=a.ts", "/v1/session?user=u", "/other")


@pytest.fixture
def locked(live):
    (live.folder / "key").write_bytes(KEY + b"\n")
    live.serve(key_file=live.folder / "key")
    return live


def proof(url, path, key=KEY):
    return _access.answer(key, ask(url, path).headers["WWW-Authenticate"], "GET", path)


def test_every_route_needs_the_key_and_a_proof_admits_one_request(locked):
    url = locked.server.url
    assert ask(url, "/v1/sections?user=u", "POST", b'[["a.ts", 0]]').status == 401
    for path in ROUTES:
        wrong = "", f"Bearer {KEY.decode()}", proof(url, path, b"guess"), proof(url, "/elsewhere")
        assert {ask(url, path, Authorization=header).status for header in wrong} == {401}
    header = proof(url, ROUTES[2])
    assert ask(url, ROUTES[2], Authorization=header).data == FILES["a.ts"]
    assert ask(url, ROUTES[2], Authorization=header).status == 401


def test_a_proof_may_name_the_prefix_that_a_proxy_took_off(locked):
    url = locked.server.url
    for claimed, status in ("/films/metrics", 200), ("/v1/file?name=/metrics", 401):
        header = proof(url, claimed)
        assert ask(url, "/metrics", Authorization=header).status == status
    assert ", nc=00000001," in header  # RFC 7616 forbids quotes around it.


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_the_manuals_command_gives_the_token(locked):
    (line,) = re.findall(
        "^printf metrics .*", (ROOT / "docs/operating.md").read_text(), re.MULTILINE
    )
    token = subprocess.check_output(line, shell=True, cwd=locked.folder, text=True).strip()
    assert ask(locked.server.url, "/metrics", Authorization=f"Bearer {token}").status == 200


def test_a_proof_expires(locked, monkeypatch):
    monkeypatch.setattr(timing, "NONCE_SECONDS", -1)
    url = locked.server.url
    assert ask(url, "/metrics", Authorization=proof(url, "/metrics")).status == 401


def test_the_token_for_prometheus_opens_the_metrics_alone(locked):
    token = f"Bearer {hmac.digest(KEY, b'metrics', 'sha256').hex()}"
    statuses = [ask(locked.server.url, path, Authorization=token).status for path in ROUTES]
    assert statuses == [200, 401, 401, 401, 401]


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
def test_curl_speaks_the_same_digest(locked):
    command = ["curl", "-sf", "--noproxy", "*", "--digest", "-u", b"me:" + KEY]
    assert b"codedcache_link_bytes" in subprocess.check_output(
        [*command, f"{locked.server.url}/metrics"]
    )


def test_a_receiver_needs_the_key_and_never_sends_it(locked, monkeypatch):
    (locked.folder / "wrong").write_bytes(KEY[::-1])
    for key_file, cause in (None, "give --key-file"), (locked.folder / "wrong", "refuses this key"):
        with pytest.raises(codec.InputError, match=cause):
            locked.receive(key_file=key_file)
    sent = []
    send = socket.socket.send
    monkeypatch.setattr(
        socket.socket, "send", lambda own, data: sent.append(bytes(data)) or send(own, data)
    )
    assert get(locked.receive(key_file=locked.folder / "key"), "a.ts").data == FILES["a.ts"]
    assert b"Authorization: Digest" in b"".join(sent) and KEY not in b"".join(sent)


def test_a_receiver_with_a_key_does_not_trust_a_server_without(live):
    (live.folder / "key").write_bytes(KEY)
    live.serve()
    with pytest.raises(codec.FormatError, match="keys differ"):
        live.receive(key_file=live.folder / "key")


def test_a_route_reaches_only_the_manifests_files_and_refuses_nonsense(live):
    (live.library / "secret").write_bytes(b"not in the manifest")
    url = live.serve().url
    for name in ("secret", "../manifest", "/etc/passwd", ""):
        assert ask(url, f"/v1/file?user=u&name={name}").status == 404
    for body in (b"", b"5", b'[["secret", 0]]', b'[["a.ts", "x"]]', b"[[[], 0]]", b"[" * 9999):
        assert ask(url, "/v1/sections?user=u", "POST", body).status == 400
    assert ask(url, "/v1/file?name=a.ts").status == 400
    assert ask(url, "/v1/manifest?manifest=old").status == 409
    for mark in (
        {"Origin": "http://example.org"},
        {"Referer": "http://example.org/"},
        {"Sec_Fetch_Site": "cross-site"},
        {"Sec_Fetch_Site": "same-site"},
    ):
        assert ask(url, "/v1/file?user=u&name=a.ts", **mark).status == 403
    assert ask(url, "/metrics", Sec_Fetch_Site="none").status == 200


def test_the_metrics_come_in_the_version_that_was_asked_for(live):
    url = live.serve().url
    for accept in "*/*", "text/plain;version=0.0.4":
        assert "version=0.0.4" in ask(url, "/metrics", Accept=accept).headers["Content-Type"]
    newer = ask(url, "/metrics", Accept="application/openmetrics-text;version=1.0.0")
    assert newer.headers["Content-Type"].startswith("application/openmetrics-text")
    assert newer.data.endswith(b"# EOF\n") and b"codedcache_link_bytes_total" in newer.data
