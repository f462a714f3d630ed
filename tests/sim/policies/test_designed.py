import os

import numpy as np
import pytest

import codec
import sim
from sim._online.configure import configure
from sim._sweeps.sweep import Sweep

MIB = 1 << 20
WORKLOADS = int(os.environ.get("CODEDCACHE_EXAMPLES", 100)) // 10
BOTH = ["designed", "lfu"]


def with_sizes(workload, sizes, **options):
    """As `simulate`, on files of these sizes."""
    config = configure(workload, policies=BOTH, measure="plan", **options)
    object.__setattr__(config, "sizes", np.maximum(sizes, 1).astype(np.int64))
    (sweep := Sweep([config])).run()
    return sweep.results()[0].policies


@pytest.mark.parametrize("seed", range(WORKLOADS))
def test_it_is_never_behind_lfu(seed):
    rng = np.random.default_rng(seed)
    files = int(rng.choice([3, 20, 150]))
    workload = sim.Workload.zipf(files, rng.choice([0, 0.6, 1.2, 3]))
    sizes = rng.choice([3, 200, MIB]) * rng.lognormal(0, rng.choice([0, 1, 2.5]), files)
    found = with_sizes(
        workload.drifting(rng.choice([0, 0, 0.002, 0.05])),
        sizes,
        users=int(rng.choice([1, 2, 3, 4, 5, 12])),
        memory=files * rng.choice([0.002, 0.05, 0.3, 0.9, 0.995]),
        half_life=rng.choice([None, None, 40]),
        warmup=1000,
        slots=1000,
        seed=seed,
    )
    assert found["designed"]["mean_rate"] <= 1.03 * found["lfu"]["mean_rate"]


def test_under_drift_with_heavy_tailed_sizes_it_stops_in_time(outside_data):
    workload = sim.Workload.read_popularity(outside_data("../inputs/drift-sizes.csv"))
    options = {"users": 10, "memory": "70%", "warmup": 1000, "slots": 100, "seed": 1026}
    found = with_sizes(workload.drifting(0.003), workload.sizes, **options)
    assert found["designed"]["mean_rate"] <= 1.03 * found["lfu"]["mean_rate"]


def test_where_coding_cannot_pay_it_is_lfu():
    result = sim.simulate(
        sim.Workload.zipf(40, 2), users=1, memory=4, warmup=40, slots=50, policies=BOTH
    )
    for column in ("wire_bytes", "placement_bytes"):
        assert np.array_equal(result.slots["designed"][column], result.slots["lfu"][column])
    assert result.verdict.startswith("Coding does not pay here")


def test_it_turns_to_lfu_when_requests_are_not_independent():
    """All want the same file at once, so that one plain copy serves them."""
    trace = [
        f"f{file}" for file in np.random.default_rng(0).integers(0, 30, 400) for _ in range(12)
    ]
    options = {"users": 12, "memory": 6, "warmup": 100, "measure": "plan", "policies": BOTH}
    found = sim.simulate(sim.Workload.from_requests(trace), **options).policies
    assert found["designed"]["design"] is None
    assert found["designed"]["mean_rate"] == found["lfu"]["mean_rate"]


def test_it_follows_a_sudden_change():
    rng = np.random.default_rng(0)
    trace = [f"f{file}" for file in (*rng.integers(0, 60, 7200), *rng.integers(0, 4, 2400))]
    options = {"users": 12, "memory": 12, "measure": "plan", "policies": BOTH}
    rates = sim.simulate(sim.Workload.from_requests(trace), **options).slots
    designed, lfu = (rates[name]["rate"][0] for name in BOTH)
    assert designed[100:600].mean() < 0.5 * lfu[100:600].mean()
    assert designed[680:].mean() <= lfu[680:].mean()


def test_a_half_life_follows_drift():
    workload = sim.Workload.zipf(300, 1.2).drifting(0.01)
    options = {"users": 20, "memory": 5, "warmup": 300, "slots": 100, "measure": "plan"}
    stale, fresh = (
        sim.simulate(workload, policies=["designed"], half_life=h, **options).policies["designed"]
        for h in (None, 20)
    )
    assert fresh["mean_rate"] < 0.9 * stale["mean_rate"]


@pytest.mark.parametrize("options", [{}, {"design": "grid:8,2x2"}, {"symbol_size": "1bit"}])
def test_every_measure_agrees(options):
    options = options | {"users": 9, "memory": 6, "slots": 40, "file_size": 3001, "policies": BOTH}
    sent, planned, expected = (
        sim.simulate(sim.Workload.zipf(30, 0.3), measure=measure, **options)
        for measure in ("bytes", "plan", "formula")
    )
    for column in ("wire_bytes", "placement_bytes", "switched"):
        assert np.array_equal(sent.slots["designed"][column], planned.slots["designed"][column])
    found = sent.policies["designed"]
    assert (found["decoded"], found["decode_failures"]) == (360, 0)
    assert found["design"] == options.get("design", found["design"]) is not None
    assert expected.policies["designed"]["mean_rate"] == pytest.approx(found["mean_formula_rate"])
    assert found["mean_formula_rate"] == pytest.approx(found["mean_rate"], rel=0.05)
    assert expected.verdict is None


def test_it_changes_files_seldom_and_the_design_more_seldom():
    options = {"users": 32, "memory": 16, "slots": 1000, "file_size": "128KiB", "measure": "plan"}
    result = sim.simulate(sim.Workload.zipf(100, 0.7), policies=BOTH, **options)
    found = result.policies["designed"]
    assert found["design_changes"] <= 3 and found["design_changes"] < found["switches"] <= 20
    assert result.slots["designed"]["rate"][0, 500:].mean() <= 5.8


class Own:
    tiers = ("grid:2,2", [0], [1, 2, 3, 4])

    def __init__(self, setting):
        pass

    def choose(self):
        return codec.Tiers(*self.tiers)

    def observe(self, requests):
        pass


@pytest.mark.parametrize("measure", ["bytes", "plan", "formula"])
def test_a_policy_of_ones_own_returns_tiers(measure, monkeypatch):
    options = {"users": 6, "memory": 3, "slots": 4, "policies": [Own], "measure": measure}
    result = sim.simulate(sim.Workload.zipf(6, 0), **options)
    found = result.policies["Own"]
    assert (found["design"], found["placement_files"], result.failures) == ("grid:2,2", 18, [])
    for tiers, cause in [((None, [0, 1, 2, 3]), "needs a memory"), ((None, [6]), "from 0 to 5")]:
        monkeypatch.setattr(Own, "tiers", tiers)
        with pytest.raises(codec.InputError, match=cause):
            sim.simulate(sim.Workload.zipf(6, 0), **options)


@pytest.mark.parametrize(
    ("users", "memory", "sigma", "most"),
    [
        (400, 100, 0, 87),
        (400, 10, 0, 162),
        (1000, 100, 0, 225),
        (400, 100, 0.5, 128),
        (400, 100, 1, 148),
    ],
)
def test_movielens(outside_data, users, memory, sigma, most):
    workload = sim.Workload.read_popularity(outside_data("movielens-1m-counts.csv"))
    sizes = np.random.default_rng(0).lognormal(0, sigma, len(workload.names))
    options = {"users": users, "memory": memory, "warmup": 1000, "slots": 60}
    assert (
        with_sizes(workload, sizes / sizes.mean() * MIB, **options)["designed"]["mean_rate"] <= most
    )
