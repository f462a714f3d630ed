"""A store holds just what `place` would, whatever happens to its manifest or its disk."""

import errno
import json
import os
import random
import shutil
import tempfile
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import codec
from codec import Cache, _shelf
from codec._placement.changes import designed_manifest
from codec._placement.manifest import catalog_of
from codec._store import opening
from codec._store import store as store_module
from codec._store.store import Store
from tests.reference.store import read_store
from tests.support import FAMILIES, cases, designed_cases, random_files, write_folder

USER = "u2"
FILES = random_files(8, 3000)
LIBRARY = codec.Library.from_bytes(FILES)
NAMES = sorted(FILES)


def designed(library=LIBRARY, design="subsets:4,1", whole=(), coded=None, memory="100%", bits=1):
    base = codec.Manifest.create(library, memory, bits)
    if coded is None:
        coded = [file for file in range(len(library)) if file not in whole]
    return base.with_tiers(codec.Tiers(design, whole, coded))


def fill(store, library=LIBRARY):
    store.add_files({name: library.read(name) for name in library.names})


def sound_sections(store, library=LIBRARY):
    """The names of the sections that the store gives, all of which must be right."""
    placed = codec.place(store.manifest, library, USER)
    cache = store.cache_of(library.names)
    lacking = dict(store.gaps(library.names))
    held = [name for name in library.names if name not in lacking]
    assert [cache.section(name) for name in held] == [placed.section(name) for name in held]
    return held


@pytest.fixture
def path(tmp_path):
    with closing(Store(tmp_path / "store", USER)) as store:
        store.follow(designed())
        fill(store)
    return tmp_path / "store"


@st.composite
def manifests(draw, library):
    if draw(st.booleans()):
        memory = draw(st.sampled_from(["0%", "20%", "33%", "34%", "90%", "100%"]))
        popular = draw(st.none() | st.lists(st.sampled_from(library.names), unique=True))
        symbol_size = draw(st.sampled_from(["1bit", 7]))
        return codec.Manifest.create(library, memory, symbol_size, popular, draw(st.integers(0, 1)))
    tiers = [1, *(draw(st.integers(0, 2)) for _ in library.names[1:])]
    whole, coded = ([file for file, own in enumerate(tiers) if own == tier] for tier in (2, 1))
    design = draw(st.just("subsets:4,2") | FAMILIES)
    return designed(library, design, whole, coded, bits=draw(st.sampled_from([1, "1bit"])))


@given(st.data(), st.integers(0, 2**32), st.booleans())
def test_it_follows_manifests_and_lacks_no_more_than_an_update_fetches(data, seed, from_cache):
    rng = random.Random(seed)
    files = {name: rng.randbytes(rng.choice([0, 1, 97, 200, 200])) for name in "bcde"}
    library = codec.Library.from_bytes(files | {"a": rng.randbytes(150)})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "store")
        previous = None
        if from_cache:
            previous = codec.place(data.draw(manifests(library)), library, USER)
            previous.save(path)
        store = Store(path, USER)
        for _ in range(4):
            manifest = data.draw(manifests(library))
            store.follow(manifest)
            previous = codec.place(manifest, library, USER, previous=previous)
            assert store.lacking.sum() <= previous.fetched_bytes
            sound_sections(store, library)
            gaps = store.gaps(rng.sample(library.names, 3))
            store.add_sections(gaps, b"".join(previous.section(n)[skip:] for n, skip in gaps))
            fill(store, library)
            if rng.random() < 0.5:
                store.close()
                store = Store(path, USER)
            assert sound_sections(store, library) == list(library.names)
            assert bytes(codec.Cache.load(path)) == bytes(previous)
        store.close()


@given(cases() | designed_cases())
def test_the_reader_written_from_the_specification_agrees(case):
    user = next(iter(case.requests))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "store")
        with closing(Store(path, user)) as store:
            store.follow(case.manifest)
            fill(store, case.library)
        found = read_store(path.read_bytes(), Path(f"{path}.index").read_bytes())
    cache = case.cache(user)
    assert found == (user, {name: cache.section(name) for name in case.files})


def test_a_whole_file_is_cut_down_with_nothing_fetched(tmp_path):
    with closing(Store(tmp_path / "store", USER)) as store:
        store.follow(codec.Manifest.create(LIBRARY, "100%", 16))
        fill(store)
        for manifest in designed(whole=range(7)), designed(whole=[0]):
            store.follow(manifest)
            assert sound_sections(store) == NAMES


def test_it_decodes_from_the_sections_that_a_broadcast_needs(tmp_path):
    manifest = designed(whole=[0])
    broadcast = codec.encode(manifest, LIBRARY, {"u1": NAMES[0], USER: NAMES[1], "u3": NAMES[2]})
    with closing(Store(tmp_path / "store", USER)) as store:
        store.follow(manifest)
        assert store.needed_for(broadcast) == NAMES[1:3]
        store.add_files({NAMES[1]: FILES[NAMES[1]]})
        with pytest.raises(codec.MismatchError, match="decoding needs"):
            codec.decode(broadcast, store.cache_of(NAMES))
        with pytest.raises(codec.DigestError, match="not the manifest's"):
            store.add_files({NAMES[2]: bytes(3000)})
        with pytest.raises(codec.MismatchError, match="1 bytes were fetched"):
            store.add_sections(store.gaps(NAMES), b"x")
        store.add_files({NAMES[2]: FILES[NAMES[2]]})
        assert codec.decode(broadcast, store.cache_of(NAMES)) == FILES[NAMES[1]]


@pytest.mark.parametrize("suffix", ["", ".index"])
def test_any_damaged_byte_costs_at_most_one_section(path, suffix):
    damaged = Path(f"{path}{suffix}")
    if suffix:  # The index counts only while there is no trailer.
        os.truncate(path, path.stat().st_size - 1)
    originals = {one: one.read_bytes() for one in path.parent.iterdir()}
    size = len(originals[damaged])
    losses = []
    for at in [*range(48), *range(48, size, 7 if suffix else 101)]:
        for one, stored in originals.items():
            one.write_bytes(stored)
        changed = bytearray(originals[damaged])
        changed[at] ^= 1 << at % 8
        damaged.write_bytes(changed)
        with closing(Store(path, USER)) as store:
            store.follow(designed())
            losses.append(len(NAMES) - len(sound_sections(store)))
            fill(store)
            assert sound_sections(store) == NAMES
    assert set(losses) == {0, 1}


@pytest.mark.parametrize("seed", range(20))
def test_a_power_cut_may_keep_any_of_the_latest_writes(path, seed):
    """Each stretch of both files is as before a change of manifest or as after it, at random."""
    before = {one: one.read_bytes() for one in path.parent.iterdir()}
    later = designed(whole=[0], coded=range(1, 5))
    with closing(Store(path, USER)) as store:
        store.follow(later)
        fill(store)
    rng = random.Random(seed)
    for one, old in before.items():
        new = one.read_bytes()
        step = 48 if one.suffix else 512
        pieces = [
            rng.choice([old, new])[at : at + step].ljust(step, b"\0")
            for at in range(0, rng.choice([len(old), len(new)]), step)
        ]
        one.write_bytes(b"".join(pieces))
    with closing(Store(path, USER)) as store:
        store.follow(later)
        assert set(sound_sections(store)) >= set(NAMES[1:5])
        fill(store)
        assert sound_sections(store) == NAMES


def states_during(change, path, monkeypatch):
    """The bytes of a store's two files before, halfway through and after each write of `change`."""
    write_at = _shelf.write_at
    states = []

    def note():
        states.append({one: one.read_bytes() for one in path.parent.iterdir()})

    def watched(file, offset, data):
        note()
        if len(data) > 48:  # One record is written whole or not at all.
            write_at(file, offset, data[: len(data) // 2])
            note()
        write_at(file, offset, data)
        note()

    with monkeypatch.context() as patch:
        for module in _shelf, opening:
            patch.setattr(module, "write_at", watched)
        change()
    return [
        state for state, before in zip(states, [None, *states], strict=False) if state != before
    ]


@pytest.mark.parametrize("from_cache", [False, True])
@pytest.mark.parametrize(
    "later",
    [
        {"whole": [6, 7]},
        {"whole": [7], "coded": range(2, 7), "memory": "30%"},  # The file must shrink.
    ],
)
def test_a_kill_at_any_write_of_a_change_costs_at_most_one_section(
    tmp_path, monkeypatch, from_cache, later
):
    monkeypatch.setattr(store_module, "_SLACK_BYTES", 0)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    path = tmp_path / "store"
    earlier = codec.Manifest.create(LIBRARY, "100%", 16)
    later = designed(**later)
    if from_cache:
        codec.place(earlier, LIBRARY, USER, out=path)
    with closing(Store(path, USER)) as store:
        store.follow(earlier)
        fill(store)
        states = states_during(lambda: store.follow(later), path, monkeypatch)
        assert sound_sections(store) == NAMES
    losses = []
    for state in states:
        Path(f"{path}.index").unlink(missing_ok=True)
        for one, stored in state.items():
            one.write_bytes(stored)
        if state[path].startswith(b"\x89CDCSTOR"):
            assert codec.inspect(path)["user"] == USER
        with closing(Store(path, USER)) as store:
            assert bytes(store.manifest) in (bytes(earlier), bytes(later))
            store.follow(later)
            losses.append(len(NAMES) - len(sound_sections(store)))
    assert len(losses) > 30 and set(losses) == {0, 1}


def test_a_change_that_a_full_disk_stops_is_finished_later(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with closing(Store(tmp_path / "store", USER)) as store:
        store.follow(designed(whole=range(7)))
        fill(store)
        with monkeypatch.context() as patch, pytest.raises(codec.OutputError, match="No space"):
            patch.setattr(_shelf, "write_at", full)
            store.follow(designed())
        assert store.cache_of(NAMES).read(NAMES[0]) == FILES[NAMES[0]]
        store.follow(designed())
        assert sound_sections(store) == NAMES


def library_of(files, prefix=""):
    return codec.Library.from_bytes({prefix + name: data for name, data in files.items()})


@pytest.mark.parametrize("restarts", [False, True])
def test_sections_outlast_their_names(tmp_path, restarts):
    path = tmp_path / "store"
    renamed = library_of(FILES, "renamed/")
    with closing(Store(path, USER)) as store:
        store.follow(designed(whole=[0]))
        fill(store)
        store.follow(designed(library_of({"other": b"x" * 10})))
        if not restarts:
            store.follow(designed(renamed, whole=[0]))
    with closing(Store(path, USER)) as store:
        store.follow(designed(renamed, whole=[0]))
        assert sound_sections(store, renamed) == list(renamed.names)


def test_a_section_goes_to_the_name_under_which_its_bytes_are_cached(tmp_path):
    library = library_of({"copy": FILES[NAMES[0]], "original": FILES[NAMES[0]]})
    with closing(Store(tmp_path / "store", USER)) as store:
        store.follow(designed(library, coded=[1]))
        fill(store, library)
        store.follow(designed(library, coded=[0]))
        assert sound_sections(store, library) == ["copy", "original"]


def test_a_kill_at_any_write_of_a_rename_costs_nothing(path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    renamed = library_of(FILES, "renamed/")
    with closing(Store(path, USER)) as store:
        states = states_during(lambda: store.follow(designed(renamed)), path, monkeypatch)
    assert len(states) > 2 * len(FILES)
    for state in states:
        for one, stored in state.items():
            one.write_bytes(stored)
        with closing(Store(path, USER)) as store:
            store.follow(designed(renamed))
            assert sound_sections(store, renamed) == list(renamed.names)


def test_spares_give_way_as_their_room_is_needed_and_the_oldest_first(tmp_path, monkeypatch):
    monkeypatch.setattr(store_module, "_SLACK_BYTES", 0)
    files = random_files(20, 30_000)
    names = sorted(files)
    path = tmp_path / "store"

    def follow(store, cached):
        library = library_of({name: files[name] for name in [*cached, *names[15:]]})
        catalog = catalog_of(designed(library))
        store.follow(designed_manifest(catalog, 120_000, codec.Tiers(None, range(len(cached)))))
        return library

    with closing(Store(path, USER)) as store:
        for name in names[:10]:
            fill(store, follow(store, [name]))
            assert path.stat().st_size < 128_000
        library = follow(store, names[6:10])
        assert sound_sections(store, library) == list(library.names)
        follow(store, names[:1])
        assert store.lacking.sum() == 30_000


def test_making_room_never_endangers_a_vital_value(tmp_path, monkeypatch):
    path = tmp_path / "shelf"
    with open(path, "w+b", buffering=0) as file, open(f"{path}.index", "w+b", 0) as index_file:
        values = _shelf.Shelf(file, _shelf.Index(b"", 0, index_file), vital=[1])
        values.allow(32 + 40 * 20 + 100)
        for key in [*range(10, 14), 1, *range(14, 50)]:
            size = 100 if key == 1 else 20
            values.append(key, memoryview(bytes(range(key, key + size))), 8 * size)
        for key in range(10, 50, 2):
            values.drop(key)
        large = memoryview(bytes(350))
        states = states_during(lambda: values.append(99, large, 8 * 350), path, monkeypatch)
    assert len(states) > 30
    for state in states:
        found = _shelf.Index(state[Path(f"{path}.index")], len(state[path]))
        (extent,) = (found[slot] for slot in found.slots_of(1))
        assert state[path][extent.offset :][:100] == bytes(range(1, 101))


@pytest.mark.parametrize("writes", range(6))
def test_a_full_disk_costs_only_what_was_being_written(tmp_path, monkeypatch, writes):
    write_at = _shelf.write_at
    allowed = iter(range(writes))

    def failing(file, offset, data):
        if offset + len(data) > os.fstat(file.fileno()).st_size and next(allowed, None) is None:
            write_at(file, offset, data[:5])
            raise OSError(errno.ENOSPC, "No space left on device")
        write_at(file, offset, data)

    with closing(Store(tmp_path / "store", USER)) as store:
        store.follow(designed())
        with monkeypatch.context() as patch:
            patch.setattr(_shelf, "write_at", failing)
            with pytest.raises(codec.OutputError, match="No space"):
                fill(store)
        assert sound_sections(store) == NAMES[: writes // 2]
        fill(store)
    with closing(Store(tmp_path / "store", USER)) as store:
        assert sound_sections(store) == NAMES


@pytest.mark.parametrize("seed", range(4))
def test_it_stays_within_its_memory_through_many_changes(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(store_module, "_SLACK_BYTES", 0)
    rng = random.Random(seed)
    files = {str(number): rng.randbytes(rng.randrange(40_000)) for number in range(40)}
    library = codec.Library.from_bytes(files)
    path = tmp_path / "store"
    percent = 50
    with closing(Store(path, USER)) as store:
        for _ in range(30):
            percent += rng.choice([-3, -1, 0, 1, 1, 1])
            popular = rng.sample(sorted(files), rng.choice([39, 39, 40]))
            manifest = codec.Manifest.create(library, f"{percent}%", 8, popular)
            store.follow(manifest)
            fill(store, library)
            contents = manifest.budget_bytes * 33 / 32 + 2 * len(bytes(manifest)) + 40
            assert path.stat().st_size <= contents + Path(f"{path}.index").stat().st_size + 24
        assert len(sound_sections(store, library)) == 40
    assert Path(f"{path}.index").stat().st_size <= 48 * 32 * 41


@pytest.mark.parametrize("from_cache", [False, True])
def test_a_new_manifest_writes_only_what_changes(path, monkeypatch, from_cache):
    if from_cache:
        codec.place(designed(), LIBRARY, USER, out=path, force=True)
    stored = path.read_bytes()
    written = []
    write_at = _shelf.write_at

    def counting(file, offset, data):
        if file.name != f"{path}.index":
            written.append(len(data))
        write_at(file, offset, data)

    monkeypatch.setattr(_shelf, "write_at", counting)
    with closing(Store(path, USER)) as store:
        store.follow(designed())
        assert path.read_bytes() == stored and sound_sections(store) == NAMES
        later = designed(whole=[0], coded=range(1, 4))
        store.follow(later)
        assert store.gaps(NAMES) == [(NAMES[0], 0)]
        fill(store)
        assert sum(written) == 3000 + 2 * (len(bytes(later)) + 4)
    assert codec.inspect(path)["lacking_bytes"] == 0


def test_the_file_of_a_complete_store_stands_alone(path, cli):
    placed = codec.place(designed(), LIBRARY, USER)
    Path(f"{path}.index").write_bytes(bytes(48))
    copy = shutil.copy(path, "copy")
    assert bytes(codec.load(copy)) == bytes(placed) == bytes(Cache.from_bytes(path.read_bytes()))
    assert placed.describe().keys() <= codec.inspect(copy).keys()
    for one in path, Path(copy):
        with closing(Store(one, USER)) as store:
            assert sound_sections(store) == NAMES

    codec.encode(designed(), LIBRARY, {"u1": NAMES[0], USER: NAMES[1]}, out="broadcast")
    assert cli("decode broadcast --cache copy -o got").status == 0
    assert Path("got").read_bytes() == FILES[NAMES[1]]
    write_folder(Path("library"), FILES)
    (later := designed(whole=[0])).save("later")
    facts = cli(f"place later --library library --user {USER} -o copy --json").json
    assert (facts["updated"], facts["fetched_bytes"]) == (True, 3000)
    assert Path(copy).read_bytes() == bytes(codec.place(later, LIBRARY, USER))


def test_a_damaged_store_is_never_read_as_a_cache(path):
    stored = path.read_bytes()
    for at in range(0, len(stored), 13):
        changed = bytearray(stored)
        changed[at] ^= 1 << at % 8
        for data in changed, stored[:at]:
            with pytest.raises(codec.FormatError):
                Cache.from_bytes(data)


def test_a_cached_file_that_is_a_store_does_not_pass_for_the_trailer(path):
    library = codec.Library.from_bytes({"a": path.read_bytes(), "b": b"b" * 100})
    outer = path.with_name("outer")
    with closing(Store(outer, USER)) as store:
        store.follow(designed(library, whole=[0]))
        store.add_files({"a": path.read_bytes()})
    assert outer.read_bytes().endswith(path.read_bytes())
    with closing(Store(outer, USER)) as store:
        assert sound_sections(store, library) == ["a"]


def test_a_cache_on_a_read_only_disk_serves(tmp_path, monkeypatch):
    def read_only(*_):
        raise OSError(errno.EROFS, "Read-only file system")

    codec.place(designed(), LIBRARY, USER, out=tmp_path / "cache")
    monkeypatch.setattr(os, "open", read_only)
    with closing(Store(tmp_path / "cache", USER)) as store:
        store.follow(designed())
        with pytest.raises(codec.OutputError, match="Read-only"):
            store.follow(designed(whole=[0]))
        assert sound_sections(store) == NAMES


def test_the_index_finds_each_key_as_it_grows_and_shrinks(monkeypatch):
    monkeypatch.setattr(_shelf, "_MOST_UNSORTED", 3)
    rng = random.Random(0)
    listed = _shelf.Index(b"", 0)
    positions = {2**64 - key: [] for key in range(1, 20)}
    for position in range(1000):
        key = rng.choice(list(positions))
        if rng.random() < 0.3:
            listed.remove(listed.slots_of(key))
            positions[key] = []
        else:
            listed.add(_shelf.Extent(key, position, 32, 8, 0))
            positions[key].append(position)
        assert [listed[slot].position for slot in listed.slots_of(key)] == positions[key]


def test_inspect_says_how_full_it_is_and_changes_nothing(path, cli):
    stored = bytearray(path.read_bytes())
    stored[-1000] ^= 1
    path.write_bytes(stored)
    index_before = Path(f"{path}.index").read_bytes()
    facts = json.loads(cli(f"inspect {path} --json").out)
    assert (facts["kind"], facts["user"], facts["percent_full"]) == ("store", USER, 87.5)
    assert (facts["stored_bytes"], facts["lacking_bytes"]) == (7 * 750, 750)
    assert (facts["lacking_sections"], facts["damaged_sections"]) == (1, 1)
    assert "87.5" in cli(f"inspect {path}").out
    assert (path.read_bytes(), Path(f"{path}.index").read_bytes()) == (stored, index_before)


def test_what_cannot_be_opened_is_named_and_left_alone(path):
    with pytest.raises(codec.MismatchError, match="another user than 'u3'"):
        Store(path, "u3")
    with closing(Store(path, USER)), pytest.raises(codec.OutputError, match="in use"):
        Store(path, USER)
    with closing(Store(path, USER)) as store:
        store.discard(NAMES[:1])
    with pytest.raises(codec.FormatError, match="not complete; receive --fill first"):
        codec.Cache.load(path)
    notes = path.with_name("other.index")
    notes.write_text("my notes")
    with pytest.raises(codec.OutputError, match="in the way"):
        Store(path.with_name("other"), USER)
    assert notes.read_text() == "my notes" and not path.with_name("other").exists()
    Path(f"{path}.index").unlink()
    with pytest.raises(codec.InputError, match=r"cannot read .*index"):
        codec.inspect(path)


def test_a_later_version_is_refused(path, monkeypatch):
    monkeypatch.setattr("codec._shelf.VERSION", 0)
    with pytest.raises(codec.VersionError, match="upgrade"):
        Store(path, USER)


@pytest.mark.parametrize("is_designed", [True, False])
@pytest.mark.parametrize("from_cache", [False, True])
def test_it_knows_its_user_and_can_become_another_users(tmp_path, is_designed, from_cache):
    path = tmp_path / "store"
    manifest = designed(whole=[0, 1]) if is_designed else codec.Manifest.create(LIBRARY, "50%", 16)
    if from_cache:
        codec.place(manifest, LIBRARY, "u1", out=path)
    with closing(Store(path, None)) as store:
        assert store.user == ("u1" if from_cache else None)
        store.follow(manifest, "u1")
        fill(store)
    with closing(Store(path, None)) as store:
        assert store.user == "u1" and not store.lacking.any()
        store.follow(manifest, USER)
        assert sound_sections(store) == (NAMES[:2] if is_designed else [])
    with closing(Store(path, USER)) as store:
        fill(store)
    assert bytes(codec.load(path)) == bytes(codec.place(manifest, LIBRARY, USER))


def test_the_own_room_keeps_to_the_free_memory_and_drops_the_longest_unused(tmp_path):
    manifest = designed_manifest(catalog_of(designed()), 12_000, codec.Tiers(None, [0]))
    digests = [manifest.digest(name) for name in NAMES]

    def own_files(store):
        return [file for file in range(1, 8) if store.has_own(digests[file])]

    with closing(Store(tmp_path / "store", USER)) as store:
        store.follow(manifest)
        for file in 1, 2, 3:
            store.add_own(digests[file], memoryview(FILES[NAMES[file]]))
        assert store.read_own(digests[1]) == FILES[NAMES[1]]
        store.add_own(digests[4], memoryview(FILES[NAMES[4]]))
        store.add_own(digests[5], memoryview(b"wrong bytes"))
        assert store.read_own(digests[5]) is None and own_files(store) == [1, 4]
    with closing(Store(tmp_path / "store", USER)) as store:
        assert own_files(store) == [1, 4]
        store.follow(designed_manifest(catalog_of(manifest), 12_000, codec.Tiers(None, [0, 4])))
        assert own_files(store) == [1] and store.gaps(NAMES) == [(NAMES[0], 0)]
        assert store.cache_of([NAMES[4]]).read(NAMES[4]) == FILES[NAMES[4]]
