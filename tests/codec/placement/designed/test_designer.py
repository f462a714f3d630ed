from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import codec
from tests.support import designed_cases

MIB = 1 << 20


@pytest.mark.parametrize(
    ("users", "memory", "size", "most"),
    [(8, 4, 7_000_000, 0.801), (16, 4, 16 * MIB, 2.41), (32, 8, 16 * MIB, 2.8)],
)
def test_auto_on_distinct_requests(users, memory, size, most):
    sizes = {f"f{n}": size for n in range(1, users + 1)}
    manifest = codec.Manifest.from_sizes(sizes, memory, users=users, design="auto")
    assert codec.plan(manifest, {f"u{name[1:]}": name for name in sizes}).payload_rate <= most


@given(designed_cases())
def test_rates_count_the_bytes_of_a_plan(case):
    manifest = case.manifest
    wanted = list(case.requests.values())[:6]
    symbol_size = "1bit" if manifest.symbol_bits == 1 else None
    designer = codec.Designer(list(manifest.sizes.values()), "100%", len(wanted), symbol_size)
    (rate,) = designer.rates(manifest.tiers, [[manifest.names.index(name) for name in wanted]])
    plan = codec.plan(manifest, {f"u{n}": name for n, name in enumerate(wanted, 1)}, "designed")
    assert rate * manifest.mean_file_size == pytest.approx(plan.wire_bytes, abs=0.9)


@given(
    designed_cases(),
    st.lists(st.tuples(st.integers(0, 3), st.integers(0, 11), st.integers(0, 99)), min_size=1),
)
def test_count_gives_the_bytes_of_a_plan_for_any_requests(case, drawn):
    manifest = case.manifest
    names = case.manifest.names
    symbol_size = "1bit" if manifest.symbol_bits == 1 else None
    designer = codec.Designer(list(manifest.sizes.values()), "100%", 12, symbol_size)
    rows = sorted(((s, u, f % len(names)) for s, u, f in drawn), key=lambda row: row[0])
    counts = designer.count(manifest.tiers, rows)
    for slot, delivery in product(range(rows[-1][0] + 1), ["designed", "uncoded"]):
        pairs = dict.fromkeys((f"u{u + 1}", names[f]) for s, u, f in rows if s == slot)
        plan = codec.plan(manifest, list(pairs), delivery) if pairs else None
        payload = getattr(counts, delivery)[slot]
        expected = (plan.payload_bytes, plan.wire_bytes) if plan else (0, 0)
        assert (payload, payload + counts.overhead[slot]) == expected


@given(st.integers(0, 2**32), st.sampled_from([None, "1bit"]))
def test_cached_bytes_are_those_of_a_manifest(seed, symbol_size):
    rng = np.random.default_rng(seed)
    sizes = {f"f{n}": int(size) for n, size in enumerate(rng.integers(1, 120, 9))}
    base = codec.Manifest.from_sizes(sizes, "100%", symbol_size)
    designer = codec.Designer(list(sizes.values()), "100%", 6, symbol_size)

    def some_tiers():
        design = rng.choice([None, "grid:3,2", "grid:3,2+", "grid:3,2x2", "subsets:6,2"])
        tier = rng.integers(0, 4, len(sizes))
        return codec.Tiers(design, tier == 0, (tier > 1) & (design is not None))

    old, new = some_tiers(), some_tiers()
    before, after = base.with_tiers(old), base.with_tiers(new)
    assert designer.cached_bytes(new).tolist() == after.cached_bytes("u2").tolist()
    fetched = after.cached_bytes("u2", beyond=before)
    assert designer.cached_bytes(new, beyond=old).tolist() == fetched.tolist()


@pytest.mark.parametrize("mean", [0.1, 0.75, 6])
def test_it_forecasts_and_chooses_for_idle_and_busy_users(mean):
    rng = np.random.default_rng(2)
    p = np.arange(1, 2001) ** -0.5
    activity = rng.poisson(mean, (1500, 24))
    designer = codec.Designer([60_000] * 2000, "20%", 24)
    slots, users = (np.repeat(axis, activity[activity > 0]) for axis in np.nonzero(activity))
    rows = np.column_stack([slots, users, rng.choice(2000, len(slots), p=p / p.sum())])

    def measured(tiers):
        counts = designer.count(tiers, rows)
        return (counts.overhead + counts.designed).sum() / 60_000 / len(activity)

    tiers = designer.choose(p, activity=activity)
    assert designer.expected_rate(tiers, p, activity=activity) == pytest.approx(
        measured(tiers), 0.03
    )
    assert measured(tiers) < 0.99 * measured(designer.choose(p))


@pytest.mark.parametrize(("users", "sigma", "files"), [(8, 0, 50), (60, 0, 9000), (60, 1, 400)])
def test_the_forecast_is_the_mean_of_slots(users, sigma, files):
    rng = np.random.default_rng(1)
    sizes = rng.lognormal(11, sigma, files).astype(int)
    p = np.arange(1, files + 1) ** -0.6
    designer = codec.Designer(sizes, "8%", users)
    tiers = designer.choose(p)
    slots = rng.choice(files, (60_000 // users, users), p=p / p.sum())
    assert tiers.design is not None
    assert designer.expected_rate(tiers, p) == pytest.approx(
        designer.rates(tiers, slots).mean(), 0.01
    )


def test_auto_is_as_good_as_any_named_design():
    p = np.arange(1, 301) ** -0.8
    designer = codec.Designer([50_000] * 300, 20, 40)
    names = [f"grid:{q},{m}" for q in range(6, 16) for m in (2, 3, 4)]
    names += [f"subsets:{seats},{t}" for seats in (20, 30, 40) for t in (2, 3, 4)]
    best = min(designer.expected_rate(designer.choose(p, name), p) for name in names)
    assert designer.expected_rate(designer.choose(p), p) <= 1.005 * best


@pytest.mark.parametrize(("users", "copies"), [(4, 1), (4, 2), (6, 3), (8, 4)])
def test_a_few_users_who_ask_unevenly_get_no_worse_a_design_than_a_seat_each(users, copies):
    rng = np.random.default_rng(0)
    activity = rng.integers(0, 5, (32, 1)) * rng.integers(0, 3, (32, users))
    designer = codec.Designer([200_000] * 200, 200 * copies // users, users)
    auto, named = (
        designer.expected_rate(designer.choose(design=name, activity=activity), activity=activity)
        for name in ("auto", f"subsets:{users},{copies}")
    )
    assert auto <= 1.005 * named


@pytest.mark.parametrize(("memory", "users"), [(0, 9), (20, 9), (3, 1)])
def test_where_coding_cannot_pay_the_most_popular_files_are_whole(memory, users):
    tiers = codec.Designer([1000] * 20, memory, users).choose(np.arange(1, 21) ** -2.0)
    assert tiers == codec.Tiers(None, range(memory))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: codec.Designer([1.5], 1, 1), "whole numbers of bytes"),
        (lambda: codec.Designer([5], 1, 1).choose([1, 2]), "1 finite numbers"),
        (lambda: codec.Designer([5], 1, 1).rates(codec.Tiers(None), [[1]]), "file numbers"),
        (lambda: codec.Designer([5], 0, 1).expected_rate(codec.Tiers(None, [0])), "5 bytes"),
        (lambda: codec.Designer([5], 1, 1).expected_rate(codec.Tiers(None, [1])), "end at 0"),
        (lambda: codec.Designer([[5], [5, 6]], 1, 1), "whole numbers of bytes"),
        (lambda: codec.Designer([5], 1, 1).rates(codec.Tiers(None), [[0], []]), "file numbers"),
        (lambda: codec.Designer([5], 1, 1).count(codec.Tiers(None), [[0, 1, 0]]), "slot, user"),
        (lambda: codec.Designer([5], 1, 1).choose(activity=[[0]]), "not all zero"),
        (lambda: codec.Tiers(None, [[0], [1, 2]]), "file numbers"),
        (lambda: codec.Tiers(None, coded=[1]), "need a design"),
        (lambda: codec.Tiers("grid:2,2", [1], [1]), "both whole and coded"),
        (lambda: codec.Tiers("grid:2,2", ["a"]), "file numbers"),
    ],
)
def test_bad_arguments_name_the_cause(call, cause):
    with pytest.raises(codec.InputError, match=cause):
        call()
