"""A server follows its folder, and a client gets one version of a file or an error."""

import ctypes
import errno
import http.client
import mmap
import os
import shutil
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import permutations
from types import SimpleNamespace

import pytest
from blake3 import blake3

import codec
from benches.hosts import connection_to
from codec._library.folder import Signature
from codec.link import _timing as timing
from codec.link._protocol import messages
from codec.link._receiver import upstream
from codec.link._server import reading, routes
from codec.link._server.folder import tracker, view, watcher
from codec.link._server.folder.tracker import Tree
from codec.link._server.reading import KeepsChanging, OpenFile
from tests.codec.link.conftest import FILES, ask, at_once, eventually, get
from tests.support import write_folder

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs broadcast on loopback"),
    pytest.mark.usefixtures("brisk"),
]


def shows(receiver, name, data):
    response = get(receiver, name)
    return response.status == 404 if data is None else response.data == data


def replace(path, data):
    (staged := path.parent.parent / "staged").write_bytes(data)
    staged.rename(path)


@pytest.mark.parametrize("how", ["events", "rescans", "version 2"])
def test_files_that_are_added_replaced_and_removed_show(live, monkeypatch, how):
    if how == "rescans":
        monkeypatch.setattr(watcher, "follow_events", lambda *_: None)
    monkeypatch.setattr(timing, "RESCAN_SECONDS", 0.02 if how == "rescans" else 1e6)
    monkeypatch.setattr(watcher, "_RESCAN_FRACTION", 1)
    if how == "version 2":
        monkeypatch.setattr(upstream, "VERSIONS", (2,))
    shutil.rmtree(live.library)
    live.library.mkdir()
    live.learn()
    receiver = live.receive()
    assert shows(receiver, "film/a", None)

    write_folder(live.folder / "film", {"a": b"first", "deep/er/b": b"b"})
    (live.folder / "film").rename(live.library / "film")
    eventually(lambda: live.manifest().names == ("film/a", "film/deep/er/b"))
    eventually(lambda: shows(receiver, "film/a", b"first"))
    eventually(
        lambda: live.metric("lacking_bytes") == 0 and shows(receiver, "film/deep/er/b", b"b")
    )
    (live.library / "film/a").write_bytes(b"other")
    eventually(lambda: shows(receiver, "film/a", b"other"))
    (live.library / "film/a").unlink()
    eventually(lambda: shows(receiver, "film/a", None))
    (live.library / "film").rename(live.folder / "gone")
    eventually(lambda: shows(receiver, "film/deep/er/b", None))


def test_a_change_costs_its_difference_and_no_request_goes_by_http(live):
    write_folder(live.library, {f"many/{number}": b"%d" % number for number in range(2000)})
    live.learn()
    receivers = [live.box("one"), live.box("two")]
    before = live.metric("placement_bytes_total")
    has_ended = threading.Event()

    def keep_asking():
        while not has_ended.is_set():
            pairs = [(receivers[0], "a.ts"), (receivers[1], "b.m3u8"), (receivers[1], "many/7")]
            assert at_once(pairs) == [FILES["a.ts"], FILES["b.m3u8"], b"7"]

    with ThreadPoolExecutor(1) as pool:
        asking = pool.submit(keep_asking)
        try:
            for number in range(5):
                (live.library / f"a{number}").write_bytes(b"new")
                eventually(lambda: live.metric("placement_bytes_total") > before + 300 * number)  # noqa: B023
                eventually(lambda: is_listed(live.folder / "two", 2007 + number))  # noqa: B023
        finally:
            has_ended.set()
        asking.result()
    assert live.metric('link_bytes_total{kind="http') == 0
    assert live.metric("placement_bytes_total") - before < 4 * 60_001 + 10_000
    assert get(receivers[0], "a4").data == b"new"


def is_listed(store, files):
    try:
        return codec.inspect(store)["files"] == files
    except codec.CodecError:  # It is being written.
        return False


def test_a_file_that_has_not_settled_is_served_as_by_a_web_server(live, monkeypatch):
    live.learn(access_log=live.folder / "log")
    receiver = live.box()
    monkeypatch.setattr(timing, "SETTLING_SECONDS", 1e6)
    data = os.urandom(700_000)
    write_folder(live.library, {"new/index.html": data, "empty.txt": b""})
    whole = get(receiver, "new/")
    assert (whole.data, whole.headers["Content-Type"]) == (data, "text/html")
    assert whole.headers["Cache-Control"] == "no-cache" and get(receiver, "empty.txt").status == 200
    part = get(receiver, "new/", Range="bytes=300000-600000")
    assert (part.status, part.data) == (206, data[300_000:600_001])
    head = get(receiver, "new/", method="HEAD")
    assert head.headers["Content-Length"] == "700000"
    eventually(
        lambda: (
            get(
                receiver, "new/", If_None_Match=get(receiver, "new/", method="HEAD").headers["ETag"]
            ).status
            == 304
        )
    )
    assert get(receiver, "new/", Range="bytes=700000-").status == 416
    assert live.log()[:2] == [
        ("u1", "/new/index.html", 200, 700_000),
        ("u1", "/new/index.html", 206, 300_001),
    ]
    assert "new/index.html" not in live.manifest().names


def test_only_the_folders_own_files_go_directly(live, monkeypatch):
    write_folder(live.library, {".git/config": b"x", "a/b.tmp": b"x", "key": b"0123456789abcdef"})
    os.mkfifo(live.library / "pipe")
    key = live.library / "key"
    live.learn(state=live.library / "state", exclude=[".*", "*.tmp"], key_file=key)
    receiver = live.box(key_file=key)
    hidden = (
        ".git/config",
        "a/b.tmp",
        "key",
        "state/lock",
        "state/state.sqlite",
        "pipe",
        "a",
        "x" * 300,
    )
    assert {get(receiver, name).status for name in hidden} == {404}
    for path in (
        "/../manifest",
        "/%2e%2e/manifest",
        f"/{live.folder}/manifest",
        "/%00",
        "/%ff",
        "/./key",
    ):
        assert ask(receiver.url, path).status == 404
    assert codec.inspect(live.folder / "box")["files"] == len(FILES)


def test_a_changed_byte_on_the_way_gives_an_error(live, monkeypatch):
    class Spoiling(messages.Tagger):
        def authenticate(self, data):
            frame = super().authenticate(data)
            return frame.replace(b"true", b"fake")

    live.learn()
    receiver = live.box()
    monkeypatch.setattr(timing, "SETTLING_SECONDS", 1e6)
    tagger_for = routes.tagger_for
    monkeypatch.setattr(routes, "tagger_for", lambda *a: Spoiling(tagger_for(*a)._key))
    write_folder(live.library, {"small": b"true", "large": bytes(300_000) + b"true"})
    assert get(receiver, "small").status == 502
    with pytest.raises(http.client.IncompleteRead):
        get(receiver, "large")
    for body in (
        b"",
        b"[1, 2, 3, 4]",
        b'["\\ud800", "GET", {}, ""]',
        b'["a", "GET", {"Range": 1}, ""]',
    ):
        assert ask(live.server.url, "/v3/direct?user=u1", "POST", body).status == 400


def reading_of(path):
    return closing(OpenFile(path.open("rb"), is_small=lambda size: False))


@pytest.mark.parametrize("change", ["append", "rename", "overwrite", "truncate"])
def test_a_reading_gives_one_version_or_fails(tmp_path, change):
    path = write_folder(tmp_path / "folder", {"file": (data := os.urandom(900_000))}) / "file"
    with reading_of(path) as opened:
        pieces = opened.pieces(range(5, 900_000))
        first = next(pieces)
        if change == "rename":
            replace(path, bytes(900_000))
        else:
            with open(path, {"append": "ab", "overwrite": "r+b", "truncate": "wb"}[change]) as file:
                file.write(bytes(1000))
        if change in ("append", "rename"):
            assert b"".join([first, *pieces]) == data[5:]
        else:
            with pytest.raises(KeepsChanging):
                next(pieces)


def test_a_file_that_is_written_through_mmap_is_never_sent_whole_as_a_mix(tmp_path):
    path = write_folder(tmp_path, {"file": bytes(900_000)}) / "file"
    with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[:] = b"1" * 900_000  # Later writes to these pages change no time.
        with reading_of(path) as opened:
            pieces = opened.pieces(range(900_000))
            sent = [next(pieces)]
            mapped[:] = b"2" * 900_000
            with pytest.raises(KeepsChanging):
                sent.extend(pieces)
    assert sum(map(len, sent)) < 900_000


def test_a_file_that_was_written_through_mmap_is_hashed_again_once_it_is_closed(live):
    live.learn(memory="1MB", part_size=20_000)
    receiver = live.box(fill="first")
    with open(live.library / "a.ts", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[:] = b"1" * 60_001
        eventually(lambda: live.manifest().digest("a.ts//0") == blake3(b"1" * 20_000).digest())
        eventually(lambda: "Cache-Control" not in get(receiver, "a.ts").headers)
        etag = get(receiver, "a.ts").headers["ETag"]
        mapped[:] = b"2" * 60_001
    eventually(lambda: live.manifest().digest("a.ts//0") == blake3(b"2" * 20_000).digest())
    eventually(lambda: "Cache-Control" not in get(receiver, "a.ts", method="HEAD").headers)
    assert get(receiver, "a.ts", If_None_Match=etag).data == b"2" * 60_001


def test_a_large_growing_file_is_not_copied_and_waits_for_a_paused_client(live, monkeypatch):
    monkeypatch.setattr(timing, "WRITE_SECONDS", 0.05)
    monkeypatch.setattr(reading, "_REREAD_BYTES", 1 << 20)
    live.learn()
    receiver = live.box()
    monkeypatch.setattr(timing, "SETTLING_SECONDS", 1e6)
    read_bytes = []
    pread = os.pread
    monkeypatch.setattr(os, "pread", lambda *a: read_bytes.append(a[1]) or pread(*a))
    with open(live.library / "growing", "wb", buffering=0) as file:
        file.truncate(size := 100 << 20)
        for leaves in True, False:
            with closing(connection_to(receiver.url, 60)) as connection:
                connection.request("GET", "/growing")
                response = connection.getresponse()
                assert response.read(1) == b"\0"
                time.sleep(0.5)
                if leaves:
                    response.close()
                    continue
                assert sum(read_bytes) < size
                file.truncate(size + 1)
                assert len(response.read()) == size - 1


def test_a_file_that_keeps_changing_is_never_mixed_and_leaves_the_manifest(live):
    live.learn(part_size=20_000)
    receiver = live.box()
    versions = [FILES["a.ts"]]

    def has_left():
        versions.append(os.urandom(60_001))
        replace(live.library / "a.ts", versions[-1])
        try:
            assert get(receiver, "a.ts").data in versions
        except http.client.IncompleteRead:
            return False
        return "a.ts//0" not in live.manifest().names

    assert eventually(has_left)
    eventually(lambda: shows(receiver, "a.ts", versions[-1]))


def test_a_file_that_settles_and_changes_again_and_again_stays_out(live):
    live.learn()
    for version in range(tracker._FREE_VERSIONS):
        replace(live.library / "b.m3u8", b"x" * version)
        eventually(lambda: live.manifest().sizes.get("b.m3u8") == version)  # noqa: B023
    replace(live.library / "b.m3u8", b"restless")
    eventually(lambda: "b.m3u8" not in live.manifest().names)
    assert get(live.box(), "b.m3u8").data == b"restless"


def test_a_change_that_no_event_told_of_is_found_when_the_file_is_asked_for(live, monkeypatch):
    monkeypatch.setattr(watcher, "follow_events", lambda *_: None)
    monkeypatch.setattr(timing, "RESCAN_SECONDS", 1e6)
    live.learn(memory=0)
    receiver = live.box()
    (live.library / "a.ts").write_bytes(b"unannounced")
    assert get(receiver, "a.ts").data == b"unannounced"
    eventually(lambda: live.manifest().sizes.get("a.ts") == len(b"unannounced"))


def test_a_large_file_goes_in_parts_unasked(live, monkeypatch):
    monkeypatch.setattr(tracker, "_CUT_FROM", 100_000)
    monkeypatch.setattr(tracker, "_USUAL_PART_BYTES", 40_000)
    (live.library / "film").write_bytes(film := os.urandom(100_001))
    live.learn()
    assert live.manifest().parts == {"film": ("film//0", "film//1", "film//2")}
    assert get(live.box(), "film").data == film
    assert live.metric('link_bytes_total{kind="http') == 0


def test_an_unreadable_file_costs_only_itself(live, monkeypatch):
    def open_regular(path, opening=view.open_regular):
        if path.name == "a.ts":
            raise OSError(errno.EIO, "Input/output error")
        return opening(path)

    monkeypatch.setattr(view, "open_regular", open_regular)
    (live.library / os.fsdecode(b"latin-\xe9")).write_bytes(b"x")
    (live.library / "loop").symlink_to(live.library)
    (live.library / "nowhere").symlink_to(live.library / "nowhere")
    live.learn()
    assert live.said("is left out") and live.said("is left out")
    assert set(live.manifest().names) == FILES.keys() - {"a.ts"}
    assert get(live.box(), "b.m3u8").data == FILES["b.m3u8"]


def test_a_folder_that_is_out_of_reach_keeps_its_files(live, monkeypatch):
    monkeypatch.setattr(timing, "RESCAN_SECONDS", 0.02)
    monkeypatch.setattr(watcher, "_RESCAN_FRACTION", 1)
    live.learn()
    before = live.manifest().names
    live.library.rename(live.folder / "elsewhere")
    live.said("cannot read")
    assert live.manifest().names == before
    (live.folder / "elsewhere").rename(live.library)
    (live.library / "new").write_bytes(b"n")
    eventually(lambda: set(live.manifest().names) == {*before, "new"})


def test_a_receiver_that_cannot_follow_a_change_fetches_the_manifest(live, monkeypatch):
    live.learn()
    receiver = live.box()
    monkeypatch.setattr("codec.link._receiver.listing.apply_change", lambda old, _: old)
    (live.library / "new").write_bytes(b"n")
    assert live.said("another manifest than the server announced")
    eventually(lambda: is_listed(live.folder / "box", len(FILES) + 1))
    assert get(receiver, "a.ts").data == FILES["a.ts"]


def test_a_root_that_is_a_link_is_followed_to_the_next_release(live, monkeypatch):
    monkeypatch.setattr(timing, "RESCAN_SECONDS", 1e6)
    first = live.library.rename(live.folder / "first")
    second = write_folder(live.folder / "second", {"a.ts": b"second"})
    live.library.symlink_to(first)
    live.learn(memory="1MB")
    receiver = live.box(fill="first")
    assert shows(receiver, "a.ts", FILES["a.ts"])
    (live.folder / "next").symlink_to(second)
    (live.folder / "next").rename(live.library)
    assert live.said("is now another folder").endswith("second'")
    eventually(lambda: shows(receiver, "a.ts", b"second") and shows(receiver, "b.m3u8", None))
    (second / "new").write_bytes(b"n")
    eventually(lambda: live.manifest().names == ("a.ts", "new"))


@pytest.mark.parametrize("year", [1601, 2300])
def test_a_file_of_any_date_is_served_and_remembered(live, monkeypatch, year):
    def of(status, own=Signature.of):  # Not every file system can store such a date.
        dated_ns = (year - 1970) * 365 * 86_400 * 10**9
        fields = {name: getattr(status, name) for name in ("st_ino", "st_size", "st_ctime_ns")}
        return own(SimpleNamespace(**fields, st_mtime_ns=dated_ns))

    monkeypatch.setattr(Signature, "of", of)
    live.learn().close()
    live.said("serving")
    live.learn()
    assert "0 B had to be hashed" in live.said("serving")
    assert shows(live.box(), "a.ts", FILES["a.ts"])


@pytest.mark.parametrize(("code", "words"), [(errno.ENOSPC, "max_user_watches"), (None, "Unicode")])
def test_one_folder_or_name_that_cannot_be_watched_costs_no_other(live, monkeypatch, code, words):
    class Failing:
        def __init__(self, libc):
            self._libc = libc
            self.inotify_init1 = libc.inotify_init1
            self.inotify_rm_watch = libc.inotify_rm_watch

        def inotify_add_watch(self, descriptor, path, mask):
            if path.endswith(b"/5"):
                ctypes.set_errno(code or errno.EACCES)
                return -1
            return self._libc.inotify_add_watch(descriptor, path, mask)

    libc = ctypes.CDLL(None, use_errno=True)
    monkeypatch.setattr(timing, "RESCAN_SECONDS", 1e6)
    write_folder(live.library, {f"{number}/old": b"o" for number in range(10)})
    with monkeypatch.context() as patch:
        patch.setattr(ctypes, "CDLL", lambda name, _=None, **__: Failing(libc))
        watches = watcher.Watches(live.library)
    monkeypatch.setattr(watcher, "Watches", lambda _: watches)
    live.learn()
    (live.library / os.fsdecode(b"latin-\xe9")).write_bytes(b"x")
    assert live.said(words)
    new = {f"{number}/new": b"n" for number in range(10) if number != 5}
    write_folder(live.library, new)
    eventually(lambda: new.keys() <= set(live.manifest().names))


def test_folders_that_link_to_each_other_give_few_names_and_a_message(live):
    write_folder(live.library, {f"{number}/file": b"%d" % number for number in range(10)})
    for one, other in permutations(range(10), 2):
        (live.library / f"{one}/to{other}").symlink_to(f"../{other}")
    live.learn()
    assert live.said("links lead on to further links")
    assert len(live.manifest().names) == len(FILES) + 100
    assert shows(live.box(), "0/to1/to2/file", b"2")


def test_a_tree_knows_what_is_under_each_folder():
    tree = Tree(["a/b/c", "a/b/d", "a/e", "ab/f", "g"])
    tree.remove("a/b/c")
    assert sorted(tree.files_under("a")) == ["a/b/d", "a/e"] and tree.files_under("g") == []
    tree.remove("a/b/d")
    assert tree.has_folder("a") and not tree.has_folder("a/b")
