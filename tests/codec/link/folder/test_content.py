"""Counts and sections belong to a file's bytes, and outlast its name."""

import shutil
import sys
from urllib.parse import urlsplit

import pytest
from blake3 import blake3
from hypothesis import given
from hypothesis import strategies as st

from codec._library.folder import Signature
from codec.link import _timing as timing
from codec.link._server.folder import contents, tracker
from codec.link._server.folder.manifests import DeliveredRequest, ManifestMaker, ObservedSlot
from codec.link._server.folder.state import FileRecord, Learned, Settings
from tests.codec.link.conftest import eventually, get
from tests.codec.link.folder.test_watching import is_listed
from tests.support import random_files, write_folder

on_a_link = pytest.mark.skipif(sys.platform != "linux", reason="needs broadcast on loopback")
FILMS = {f"film/{name}": data for name, data in random_files(8, 24_000).items()}
POPULAR = sorted(FILMS)[4:]


def record_of(content, size=6000):
    return FileRecord(Signature(0, size, 0, 0), 0, blake3(content.encode()).digest())


class Server:
    """A manifest maker with its state, and no threads. Files are given as {name: content}."""

    def __init__(self, files, memory=12_000):
        self.files, self.records, self.learned_rows = {}, {}, {}
        self.settings = Settings(memory_bytes=memory)
        self.restart(files)

    def restart(self, files, **settings):
        self.maker = ManifestMaker(self.settings._replace(**settings), 1, half_life=1e12)
        records = {name: record_of(one) for name, one in files.items()}
        self.maker.set_records(records)
        self.maker.recall(self.learned_rows, self.records, records)
        return self._publish(files)

    def change(self, files):
        records = dict.fromkeys(self.files.keys() - files.keys())
        records |= {n: record_of(one) for n, one in files.items() if self.files.get(n) != one}
        self.maker.set_records(records)
        return self._publish(files)

    def request(self, name, times=1):
        for _ in range(times):
            self.maker.observe(ObservedSlot([DeliveredRequest(0, name, 0, 0)], 1))
            cached = self._publish(self.files)
        return cached

    def _publish(self, files):
        """Save the state, and return the cached names."""
        self.files = files
        self.records |= {name: record_of(one) for name, one in files.items()}
        self.manifest = self.maker.manifest()
        learned_rows = self.learned_rows | self.maker.take_unsaved()
        self.learned_rows = {name: learned for name, learned in learned_rows.items() if learned}
        self.settings = self.maker.settings
        tiers = self.manifest.tiers
        return {self.manifest.names[file] for file in (*tiers.whole, *tiers.coded)}

    @property
    def counts(self):
        return {
            name: round(one.requests) for name, one in self.learned_rows.items() if one.requests
        }


def test_a_replaced_file_keeps_its_count_and_a_moved_one_takes_its_own_along():
    server = Server({"a": "a", "b": "b"})
    server.request("a", 3)
    server.request("b", 5)
    server.change({"a": "new", "b": "b"})
    assert (server.counts["a"], server.counts["b"]) == (3, 5)
    server.change({"a": "b", "b": "new"})
    assert (server.counts["a"], server.counts["b"]) == (5, 3)
    server.restart({"a": "newer", "c": "new"})
    assert (server.counts["a"], server.counts["c"]) == (5, 3)


def test_equal_files_share_a_count_and_are_cached_once():
    server = Server({"a": "same", "b": "same", "c": "c"})
    server.request("a", 2)
    assert server.request("b", 3) == {"a", "c"} and server.counts == {"a": 5}
    assert server.change({"b": "same", "c": "c"}) == {"b", "c"} and server.counts == {"b": 5}


def test_the_counts_that_release_1_4_kept_of_equal_files_are_added_up():
    server = Server({"a": "same", "b": "same"})
    server.learned_rows = {"a": Learned(6000, 0, 2.0, 0.0), "b": Learned(6000, 2, 3.0, 0.0)}
    assert server.restart(server.files) == {"a"} and server.counts == {"a": 5}


@pytest.mark.parametrize("how", ["change", "restart"])
def test_what_has_vanished_keeps_its_room_while_nothing_needs_it(how):
    server = Server(files := {name: name for name in "abcd"})
    server.request("d", 30)
    assert server.request("c", 20) == {"c", "d"}
    assert getattr(server, how)({}) == set()
    assert server.change({"a": "a", "b": "b"}) == set()
    assert server.change(files) == {"c", "d"} and server.counts == {"c": 20, "d": 30}


@pytest.mark.parametrize("need", ["a request", "a new file"])
def test_what_has_vanished_gives_up_the_room_that_is_needed_but_not_its_count(need):
    server = Server(files := {name: name for name in "abcd"})
    server.request("d", 30)
    server.request("c", 20)
    server.change({"a": "a"})
    if need == "a new file":
        server.change({"a": "a", "e": "e"})
        reserved = [name for name, one in server.learned_rows.items() if one.tier and "//" in name]
        assert [name[0] for name in reserved] == ["d"]
    assert server.request("e" if need == "a new file" else "a", 10) & {"a", "e"}
    assert "d" in server.change(files)
    assert (server.counts["c"], server.counts["d"]) == (20, 30)


def test_only_so_many_counts_of_vanished_files_are_kept(monkeypatch):
    monkeypatch.setattr(contents, "_DORMANT_CONTENTS", 5)
    server = Server({}, memory=0)
    for number in range(20):
        server.change({f"{number}.ts": str(number)})
        server.request(f"{number}.ts")
    assert sorted(name.partition(".")[0] for name in server.counts) == list(map(str, range(14, 20)))


def test_a_fifth_less_memory_drops_the_least_requested_fifth():
    files = {f"{number:02}": str(number) for number in range(30)}
    server = Server(files, memory=60_000)
    server.learned_rows = {name: Learned(6000, 1, float(name), 0.0) for name in sorted(files)[10:]}
    assert len(server.restart(files, design="subsets:4,2", users=4, slots=100.0)) == 20
    assert server.restart(files, memory_bytes=48_000) == set(sorted(files)[14:])
    assert server.manifest.tiers.design.name == "subsets:4,2"


FOLDERS = st.dictionaries(st.sampled_from("abcde"), st.sampled_from("uvwxyz"))


@given(st.lists(st.tuples(st.sampled_from(["change", "restart"]), FOLDERS, st.integers(0, 3))))
def test_whatever_happens_to_the_names_no_count_falls_and_no_content_is_cached_twice(steps):
    server = Server({})
    requests = dict.fromkeys("uvwxyz", 0)
    for how, files, times in steps:
        cached = getattr(server, how)(files)
        assert len({files[name] for name in cached}) == len(cached) <= 2
        if files and times:
            server.request(max(files), times)
            requests[files[max(files)]] += times
        for content in set(files.values()):
            first_name = min(name for name in files if files[name] == content)
            assert server.counts.get(first_name, 0) >= requests[content]


def start(live, **options):
    popularity = dict.fromkeys(POPULAR, 5)
    return live.learn(memory="96KB", popularity=popularity, **options)


@pytest.fixture
def box(live, brisk, monkeypatch):
    """A receiver that holds the popular files whole."""
    monkeypatch.setattr(timing, "RESCAN_SECONDS", 0.05)
    shutil.rmtree(live.library)
    write_folder(live.library, FILMS)
    start(live)
    return live.box(fill="first")


def assert_held(live, box, prefix=""):
    """The popular files come from the box's cache, and it has fetched no section again."""
    from_cache = 'delivered_bytes_total{way="cache'
    names = [prefix + name for name in POPULAR]
    for name in names:
        eventually(lambda: "Cache-Control" not in get(box, name, method="HEAD").headers)  # noqa: B023
    assert [get(box, name).data for name in names] == [FILMS[name] for name in POPULAR]
    assert live.reaches(from_cache, 96_000)
    assert live.metric("placement_bytes_total") < 96_000 + 20_000


def wait_for_names(live, box, names):
    eventually(lambda: set(live.manifest().names) == set(names))
    eventually(lambda: is_listed(live.folder / "box", len(names)))


@on_a_link
@pytest.mark.parametrize("how", ["renamed", "copied and removed", "copied"])
def test_a_folder_that_moves_or_is_copied_costs_no_section(live, box, monkeypatch, how):
    names = {f"new/{name}" for name in FILMS}
    if how == "renamed":
        monkeypatch.setattr(tracker, "blake3", None)  # Nothing is hashed again.
        (live.library / "new").mkdir()
        (live.library / "film").rename(live.library / "new/film")
    else:
        shutil.copytree(live.library / "film", live.library / "new/film")
    if how == "copied and removed":
        shutil.rmtree(live.library / "film")
    wait_for_names(live, box, names | FILMS.keys() if how == "copied" else names)
    assert get(box, POPULAR[0], method="HEAD").status == (200 if how == "copied" else 404)
    assert_held(live, box, "new/")


@on_a_link
@pytest.mark.parametrize("restarts", [False, True])
def test_a_library_that_is_not_mounted_for_a_while_costs_no_section(
    live, box, monkeypatch, restarts
):
    monkeypatch.setattr(tracker, "blake3", None)  # Nothing is hashed again.
    address = urlsplit(live.server.url).netloc
    if restarts:
        live.server.close()
    live.library.rename(live.folder / "disk")
    live.library.mkdir()
    if restarts:
        start(live, listen=address)
    wait_for_names(live, box, ["//"])
    assert get(box, POPULAR[0]).status == 404
    (live.folder / "disk").rename(live.library)
    wait_for_names(live, box, FILMS)
    assert_held(live, box)
    assert live.metric("placement_bytes_total") < 20_000 or not restarts
