import io
import math
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

import codec
from tests.reference import designed
from tests.support import FAMILIES, DesignedCase, designed_cases, random_files


@given(designed_cases())
def test_a_mask_is_what_the_cache_holds(case):
    user = next(iter(case.requests))
    manifest, _, known = designed.read_cache(bytes(cache := case.cache(user)))
    for file, name in enumerate(manifest.names):
        symbols = designed.symbols_in(case.files[name], manifest.bits)
        held = {symbol: symbols[symbol] for symbol in cache.mask(name).search(1)}
        assert held == {symbol: value for (f, symbol), value in known.items() if f == file}


def test_a_seat_follows_from_the_number_that_ends_the_name():
    manifest = codec.Manifest.from_sizes({"a": 5}, 1, design="subsets:5,1")
    names = "u1", "u5", "u6", "box-0042", "7", "u0", "3rd floor 4"
    assert [manifest.mask(name, "a").index(1) for name in names] == [0, 4, 0, 1, 1, 4, 3]
    assert len({manifest.mask("x" * n, "a").index(1) for n in range(1, 40)}) == 5


@given(
    FAMILIES | st.just("auto"),
    st.lists(st.integers(0, 3000), min_size=1, max_size=9),
    st.integers(0, 100),
    st.sampled_from([None, "1bit"]),
)
def test_no_cache_exceeds_its_budget(design, sizes, percent, symbol_size):
    library = codec.Library.from_bytes({f"f{n}": bytes(size) for n, size in enumerate(sizes)})
    manifest = codec.Manifest.create(
        library, f"{percent}%", symbol_size, library.names, users=5, design=design
    )
    assert codec.place(manifest, library, "u3").stored_bytes <= sum(sizes) * percent / 100


@given(FAMILIES, st.integers(1, 500))
def test_a_design_fits_a_memory_of_exactly_its_fraction(name, size):
    design = codec.Design(name)
    sizes = {f"f{n}": size for n in range(design.pieces)}
    manifest = codec.Manifest.from_sizes(sizes, design.stars, design=name)
    assert len(manifest.tiers.coded) == len(sizes)


def test_a_design_that_does_not_fit_takes_the_most_popular_or_names_its_memory():
    sizes = dict.fromkeys("abcd", 90)
    options = {"memory": 1, "design": "grid:3,2"}
    with pytest.raises(codec.InputError, match=r"120 bytes \(1.333 files\)"):
        codec.Manifest.from_sizes(sizes, **options)
    assert codec.Manifest.from_sizes(sizes, popular=[*"dbca"], **options).popular == (*"bcd",)
    by_count = codec.Manifest.from_sizes(sizes, popularity={"d": 5, "c": 9}, **options)
    assert by_count.popular == (*"acd",)
    assert by_count.with_popular(["b"]).tiers == codec.Tiers("grid:3,2", coded=[1])


@pytest.mark.parametrize("symbol_size", [1, "1bit"])
def test_an_update_fetches_only_the_files_that_came_in_or_changed_tier(symbol_size):
    before, after = (
        DesignedCase(random_files(6, 1003), {}, 4, symbol_size, design="grid:3,2", tiers=tiers)
        for tiers in (([0, 1], [2, 3, 4]), ([0, 2], [1, 3, 5]))
    )
    updated = codec.place(after.manifest, after.library, "u2", previous=before.cache("u2"))
    fresh = after.manifest.cached_bytes("u2") * [0, 1, 1, 0, 0, 1]
    assert (updated.fetched_bytes, bytes(updated)) == (fresh.sum(), bytes(after.cache("u2")))
    assert after.manifest.cached_bytes("u2", beyond=before.manifest).tolist() == fresh.tolist()


CHANGES = st.tuples(
    st.sets(st.integers(0, 7), min_size=1),
    st.permutations(range(8)),
    st.integers(0, 8),
    st.booleans(),
)


@given(
    FAMILIES.flatmap(lambda name: st.sampled_from([name, f"{name}+"])),
    st.lists(st.integers(0, 400), min_size=8, max_size=8),
    st.sampled_from([1, 1.02, 1.5]),
    st.tuples(CHANGES, CHANGES),
)
def test_a_file_whose_bytes_and_tier_are_unchanged_costs_nothing(design, sizes, room, changes):
    """Whatever becomes of the other files, their popularity, or their tiers."""
    files = {
        f"f{n}": bytes(range(7)) * (size // 7) + bytes(size % 7) for n, size in enumerate(sizes)
    }
    memory = f"{math.ceil(room * codec.Design(design).cached_fraction * sum(sizes))}B"
    states = []
    for present, order, count, are_whole in changes:
        library = codec.Library.from_bytes({f"f{n}": files[f"f{n}"] for n in present})
        popular = [f"f{n}" for n in order[:count] if n in present]
        manifest = codec.Manifest.create(library, memory, design=design, popular=popular)
        if are_whole:
            with suppress(codec.InputError):
                manifest = manifest.with_tiers(
                    codec.Tiers(design, [0], range(1, count // 2 % len(library)))
                )
        manifest, tiers = codec.Manifest.from_bytes(bytes(manifest)), manifest.tiers
        tier_of = {
            manifest.names[f]: k for k, t in enumerate([tiers.whole, tiers.coded]) for f in t
        }
        states.append((manifest, library, tier_of))
    (old, old_library, before), (new, library, after) = states
    updated = codec.place(new, library, "u2", previous=codec.place(old, old_library, "u2"))
    changed = [before.get(name) != after.get(name) for name in new.names]
    assert updated.fetched_bytes <= new.cached_bytes("u2")[changed].sum()
    assert bytes(updated) == bytes(codec.place(new, library, "u2"))


@pytest.mark.parametrize("design", ["grid:4,5", "grid:4,5+"])
def test_removing_a_file_from_a_library_that_just_fits_fetches_nothing(design):
    files = random_files(100, 10_200)
    cache = None
    memory = f"{255_000 + 1000 * design.endswith('+')}B"
    for count in (100, 99):
        library = codec.Library.from_bytes(dict(list(files.items())[:count]))
        manifest = codec.load(
            io.BytesIO(bytes(codec.Manifest.create(library, memory, design=design)))
        )
        cache = codec.place(manifest, library, "u1", previous=cache)
    assert (cache.fetched_bytes, manifest.tiers.design.name) == (0, design)


def test_a_manifest_that_codes_nothing_keeps_its_memory_and_design():
    sizes = dict.fromkeys("abcd", 90)
    designed = codec.Manifest.from_sizes(sizes, 2, design="grid:2,2")
    at_random = codec.Manifest.from_sizes(sizes, 2, 1)
    for idle in (
        designed.with_popular([]),
        designed.with_tiers(codec.Tiers(None, [0])),
        codec.Manifest.from_sizes(sizes, 2, design="grid:2,2", popular=[]),
    ):
        assert (
            idle.with_popular(None).tiers == idle.with_tiers(designed.tiers).tiers == designed.tiers
        )
    for idle in (
        at_random.with_tiers(codec.Tiers(None)),
        at_random.with_popular(["a"], spread=False),
    ):
        assert idle.with_popular(None).cached_bytes("u1").tolist() == [45] * 4
        assert idle.with_tiers(designed.tiers).tiers == designed.tiers


@pytest.mark.parametrize(
    ("layout", "is_told"),
    [("10.0.{}.7", True), ("box {} a", True), ("u{}0", False), ("u{}", False)],
)
def test_names_that_crowd_into_few_seats_are_pointed_out(layout, is_told):
    manifest = codec.Manifest.from_sizes(dict.fromkeys("abcdef", 600), 3, design="subsets:6,3")
    advice = codec.plan(
        manifest, {layout.format(n): name for n, name in enumerate("abcdef", 1)}
    ).advice
    assert ("name them u1, u2" in (advice or "")) == is_told


def test_whole_files_stay_when_coding_starts_or_stops():
    library = codec.Library.from_bytes(random_files(4, 1000))
    base = codec.Manifest.create(library, 3.5)
    plain = base.with_tiers(codec.Tiers(None, [0, 1, 2]))
    coding = base.with_tiers(codec.Tiers("grid:2,2", [0, 1, 2], [3]))
    for old, new, fetched in (plain, coding, 500), (coding, plain, 0):
        updated = codec.place(new, library, "u1", previous=codec.place(old, library, "u1"))
        assert updated.fetched_bytes == new.cached_bytes("u1", beyond=old).sum() == fetched
        assert bytes(updated) == bytes(codec.place(new, library, "u1"))


@given(designed_cases(), designed_cases())
def test_an_update_from_any_other_design_gives_a_fresh_cache(case, other):
    other.files = case.files
    other.tiers = case.tiers
    random = codec.Manifest.create(case.library, 1, 1)
    for old, new in (
        (other.manifest, case.manifest),
        (random, case.manifest),
        (case.manifest, random),
    ):
        previous = codec.place(old, case.library, "ann")
        updated = codec.place(new, case.library, "ann", previous=previous)
        assert bytes(updated) == bytes(codec.place(new, case.library, "ann"))


def test_what_version_1_can_express_is_written_as_version_1():
    library = codec.Library.from_bytes(random_files(4, 100))
    versions = [
        codec.Manifest.create(library, 2, users=users, design="auto", popularity=counts).describe()
        for users, counts in ((1, {"file0001": 1, "file0002": 1}), (4, None))
    ]
    assert [facts["version"] for facts in versions] == [1, 2]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"design": "auto"}, "number of users"),
        ({"design": "grid:2,2", "symbol_size": 64}, "1 or 1bit"),
        ({"popularity": {"a": 1}}, "goes with a design"),
        ({"design": "grid:2,2", "popularity": {"a": -1}}, "finite count"),
        ({"design": "grid:2,2", "popularity": {"b": 1}}, "unknown file 'b'"),
    ],
)
def test_bad_arguments_name_the_cause(options, cause):
    with pytest.raises(codec.InputError, match=cause):
        codec.Manifest.from_sizes({"a": 100}, 1, **options)


def test_a_cache_is_copied_only_for_a_user_of_the_same_seats():
    case = DesignedCase.seated("grid:3,2", 90)
    assert bytes(case.cache("u2").for_user("u11")) == bytes(case.cache("u11"))
    with pytest.raises(codec.MismatchError, match="same pieces"):
        case.cache("u2").for_user("u3")
