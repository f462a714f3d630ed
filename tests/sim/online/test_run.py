import numpy as np
import pytest

import codec
import sim
from sim._names import POLICIES
from sim._online import meters
from sim._online import meters as sim_files
from tests.support import random_files, write_folder

ZIPF = sim.Workload.zipf(12, 1)
SMALL = {"users": 6, "memory": 2.5, "slots": 8, "file_size": 1003, "symbol_size": 8}
COUNTED = ("wire_bytes", "payload_bytes", "placement_bytes", "switched", "regret_vs_oracle")


def assert_same_counts(one, other):
    for name in one.slots:
        for column in COUNTED:
            assert np.array_equal(
                one.slots[name][column], other.slots[name][column], equal_nan=True
            ), (
                name,
                column,
            )


@pytest.mark.parametrize("delivery", codec.DELIVERIES)
def test_plan_counts_the_bytes_that_are_sent(delivery):
    sent, planned = (
        sim.simulate(ZIPF, policies=POLICIES, delivery=delivery, measure=m, **SMALL)
        for m in ("bytes", "plan")
    )
    assert_same_counts(sent, planned)
    for name in POLICIES:
        assert (sent.policies[name]["decoded"], sent.policies[name]["decode_failures"]) == (48, 0)
        assert planned.policies[name]["decoded"] is None


@pytest.mark.parametrize("memory", [0, 0.3, 2, 5, 9])
@pytest.mark.parametrize("symbol_size", ["1bit", 16])
def test_a_folder_of_unequal_files(tmp_path, memory, symbol_size):
    files = {name: data[: 211 * i] for i, (name, data) in enumerate(random_files(6, 2000).items())}
    options = {"users": 4, "memory": memory, "slots": 5, "symbol_size": symbol_size}
    result = sim.simulate(
        sim.Workload.zipf(list(files), 1), library=write_folder(tmp_path, files), **options
    )
    assert [summary["decoded"] for summary in result.policies.values()] == [20] * 4


@pytest.mark.parametrize(
    "options", [{}, {"policies": ["threshold", "designed"], "design": "grid:2,1"}]
)
def test_caches_built_on_demand_give_the_same_results(monkeypatch, options):
    kept = sim.simulate(ZIPF, **SMALL, **options)
    monkeypatch.setattr(sim_files, "KEEP_ALL_UP_TO", 0)
    monkeypatch.setattr(meters, "_THREADS_FROM", 0)
    on_demand = sim.simulate(ZIPF, **SMALL, **options)
    assert_same_counts(kept, on_demand)
    assert {summary["decoded"] for summary in on_demand.policies.values()} == {48}


def test_the_seed_decides_the_results_and_other_policies_do_not():
    first, again, other = (
        sim.simulate(ZIPF, measure="plan", seed=seed, **SMALL).policies for seed in (1, 1, 2)
    )
    assert first == again != other
    alone = sim.simulate(ZIPF, measure="plan", seed=1, policies=["threshold"], **SMALL)
    assert alone.policies["threshold"] == first["threshold"]


def test_both_regrets_and_the_overhead_add_up():
    result = sim.simulate(ZIPF, measure="plan", runs=2, **SMALL)
    threshold = result.policies["threshold"]
    oracle = result.policies["oracle"]
    assert threshold["regret"] == pytest.approx(
        8 * (threshold["mean_rate"] - result.oracle_rate_bound)
    )
    assert threshold["regret_vs_oracle"] == pytest.approx(threshold["regret"] - oracle["regret"])
    assert threshold["mean_rate"] == pytest.approx(
        result.slots["threshold"]["wire_bytes"].mean() / 1003
    )
    assert threshold["mean_overhead_rate"] > 0 == oracle["switches"]


def test_the_formula_measures_no_bytes():
    result = sim.simulate(ZIPF, measure="formula", **SMALL).policies
    assert result["uniform"]["mean_rate"] == pytest.approx(12 / 2.5 - 1)
    assert result["oracle"]["regret"] == pytest.approx(0, abs=1e-9)
    assert {
        result["threshold"][key] for key in ("mean_payload_rate", "decoded", "placement_bytes")
    } == {None}


def test_a_trace_is_replayed_in_order_and_its_remainder_is_told():
    trace = sim.Workload.from_requests("aaaabbbbabc")
    result = sim.simulate(trace, users=2, memory=0, policies=["lfu"], measure="plan")
    assert result.slots["lfu"]["payload_rate"].tolist() == [[1, 1, 1, 1, 2]]
    assert "the last 1 do not fill a slot" in result.notes[0]
    with pytest.raises(codec.InputError, match="shorter than one slot"):
        sim.simulate(trace, users=12, memory=1)


def test_ids_must_name_files_of_the_library(tmp_path):
    options = {
        "users": 1,
        "memory": 1,
        "library": write_folder(tmp_path, {"é": b"1", "d/x": b"2", "y": b"3"}),
    }
    assert not sim.simulate(sim.Workload.from_requests(["e\u0301", "d\\x"]), **options).failures
    with pytest.raises(codec.InputError, match=r"1 of 2 ids name no file.*'z'"):
        sim.simulate(sim.Workload.from_requests("yz"), **options)


@pytest.mark.parametrize(("memory", "most"), [(100, 135), (10, 255)])
def test_coding_pays_at_400_users(outside_data, memory, most):
    workload = sim.Workload.read_popularity(outside_data("movielens-1m-counts.csv"))
    options = {
        "measure": "plan",
        "file_size": "1MiB",
        "symbol_size": "1KiB",
        "policies": ["oracle"],
    }
    result = sim.simulate(
        workload, users=400, memory=memory, slots=3 if memory == 100 else 20, **options
    )
    assert result.policies["oracle"]["mean_rate"] <= most
