"""What an operator needs to leave a link running: health, metrics, signals, variables and units."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from codec._library.folder import Signature
from codec.link import _timing as timing
from codec.link._server import source
from codec.link._server.folder import watcher
from tests.codec.link.conftest import FILES, PATIENCE, ask, eventually, get
from tests.support import COMMAND, ENVIRONMENT, ROOT, write_folder

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs broadcast on loopback")
TIME = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[+-]\d\d:\d\d "


def test_health_needs_no_key_and_a_receiver_has_it_only_with_a_session(live):
    (key := live.folder / "key").write_bytes(b"0123456789abcdef")
    server = live.serve(key_file=key)
    receiver = live.receive(key_file=key, status="127.0.0.1:0")
    assert ask(server.url, "/health").status == ask(receiver.status_url, "/health").status == 200
    assert ask(receiver.url, "/health").status == ask(receiver.status_url, "/a.ts").status == 404
    server.close()
    eventually(lambda: ask(receiver.status_url, "/health").status == 503)
    assert live.metric("receiver_connected", receiver.status_url) == 0
    live.serve(key_file=key, listen=server.url.removeprefix("http://"))
    eventually(lambda: ask(receiver.status_url, "/health").status == 200)


def test_a_receiver_counts_its_bytes_its_cache_and_what_it_read_in_vain(live, monkeypatch):
    monkeypatch.setattr(timing, "TIDYING_SECONDS", 0.01)
    write_folder(
        live.library, {f"film/{number}.ts": bytes(30_000) + b"%d" % number for number in range(9)}
    )
    live.init()
    live.serve()
    receiver = live.receive(fill="listen", read_ahead=1, status="127.0.0.1:0")

    def metric(name):
        return live.metric(f"receiver_{name}", receiver.status_url)

    assert metric("cache_full_ratio") == 0 and metric("lacking_bytes") > 0
    for _ in range(2):
        assert get(receiver, "whole.html").data == FILES["whole.html"]
        eventually(lambda: metric("cache_full_ratio") > 0)
    assert metric('delivered_bytes_total{way="broadcast') == 60_001
    assert metric('delivered_bytes_total{way="cache') == 60_001

    live.server.close()
    live.serve()
    receiver = live.receive("u2", read_ahead=1, status="127.0.0.1:0")
    for number in range(4):
        get(receiver, f"film/{number}.ts")
    eventually(
        lambda: live.metric("broadcasts_total") == 5 and metric("due_packets_total") == 5 * 11
    )
    assert metric("cache_full_ratio") == 1 and metric("read_ahead_in_vain_bytes_total") == 0
    monkeypatch.setattr(timing, "RUN_SECONDS", 0)
    monkeypatch.setattr(timing, "FILE_KEPT_SECONDS", 0)
    eventually(lambda: metric("read_ahead_in_vain_bytes_total") == 30_001)


def test_reloading_finds_what_no_event_told_of(live, monkeypatch, brisk):
    monkeypatch.setattr(watcher, "follow_events", lambda *_: None)
    monkeypatch.setattr(timing, "RESCAN_SECONDS", 1e6)
    monkeypatch.setattr(watcher, "_RESCAN_FRACTION", 1e-9)
    server = live.learn()
    write_folder(live.library, {f"new/{number}": b"n" for number in range(300)})
    server.reload()
    eventually(lambda: len(live.manifest().names) == len(FILES) + 300)


def test_reloading_reads_a_manifest_again(live, monkeypatch):
    monkeypatch.setattr(source, "signature_of", lambda _: Signature(1, 60_001, 1, 1))
    server = live.serve()
    live.init("grid:2,1")
    server.reload()
    eventually(lambda: live.manifest().tiers.design.name == "grid:2,1")


@contextmanager
def started(folder, command, **variables):
    with open(folder / f"{command}.log", "wb") as log:
        if "JOURNAL_STREAM" in variables:
            stream = os.fstat(log.fileno())
            variables["JOURNAL_STREAM"] = f"{stream.st_dev}:{stream.st_ino}"
        with subprocess.Popen(
            [*COMMAND, command],
            cwd=folder,
            env=ENVIRONMENT | variables,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
        ) as process:
            try:
                process.url = process.stdout.readline().removeprefix("ready ").strip()
                yield process
                process.terminate()
                assert process.wait(PATIENCE) == 0
            finally:
                process.kill()


@pytest.mark.parametrize("argument", ["FOLDER", "MANIFEST"])
def test_both_commands_run_on_variables_alone_and_outlive_sighup(live, argument):
    def log_of(command):
        return (live.folder / f"{command}.log").read_text()

    common = {"CODEDCACHE_LISTEN": "127.0.0.1:0"}
    serving = {argument: "manifest", "LIBRARY": "library", "ACCESS_LOG": "log", "WINDOW": "1ms"}
    serving["STATE"] = "state"  # The unit sets it.
    serving = common | {f"CODEDCACHE_{name}": value for name, value in serving.items()}
    with started(live.folder, "serve", **serving) as server:
        receiving = {"URL": server.url, "CACHE": "cache", "STATUS": "127.0.0.1:0", "FILL": "first"}
        receiving = common | {f"CODEDCACHE_{name}": value for name, value in receiving.items()}
        with started(live.folder, "receive", JOURNAL_STREAM="", **receiving) as receiver:
            (live.folder / "log").rename(live.folder / "log.1")
            for process in server, receiver:
                process.send_signal(signal.SIGHUP)
            eventually(lambda: re.search(f"^{TIME}reloading$", log_of("serve"), re.MULTILINE))
            eventually(lambda: re.search("^reloading$", log_of("receive"), re.MULTILINE))
            assert get(receiver, "whole.html").data == FILES["whole.html"]
            eventually(lambda: (live.folder / "log").exists() and live.log())
            (status_url,) = re.findall(r"/metrics are at (\S+)", log_of("receive"))
            assert live.metric('receiver_delivered_bytes_total{way="cache', status_url) == 60_001


@pytest.mark.parametrize("command", ["serve", "receive"])
def test_a_sighup_while_the_modules_load_does_not_end_a_service(command):
    program = f"""
import os, signal, sys
class Hanging:
    def find_spec(self, name, *_):
        if name in ("typer", "codec"):
            os.kill(os.getpid(), signal.SIGHUP)
sys.meta_path.insert(0, Hanging())
sys.argv[1:] = ["{command}", "--help"]
from sim.cli import main
sys.exit(main())
"""
    ended = subprocess.run([sys.executable, "-c", program], env=ENVIRONMENT, capture_output=True)
    assert ended.returncode == 0 and b"--key-file" in ended.stdout


def test_a_bad_variable_is_named_and_the_command_line_wins(live, cli, monkeypatch):
    monkeypatch.setenv("CODEDCACHE_RATE", "quick")
    cli("serve manifest --library library").assert_refused(
        2, "CODEDCACHE_RATE: 'quick' is not a rate"
    )
    cli("serve missing --library library --rate 1Gbit --listen 127.0.0.1:0").assert_refused(
        1, "'missing'"
    )


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
@pytest.mark.parametrize("command", ["serve", "receive"])
def test_the_units_are_valid_and_unprivileged(command):
    unit = ROOT / f"systemd/codedcache-{command}.service"
    checked = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert checked.returncode == 0 and unit.name not in checked.stderr
    assert "\nUser=codedcache\n" in unit.read_text()
