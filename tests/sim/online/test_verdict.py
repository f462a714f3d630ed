import re

import numpy as np
import pytest

import codec
import sim
from sim._online.configure import configure
from sim._online.verdict import verdict_on

ZIPF = sim.Workload.zipf(9, 1)
SLOTS = 20


def columns(rate, placed=()):
    """`placed` is in files, by slot."""
    rates = np.full((1, SLOTS), float(rate))
    placement = np.zeros((1, SLOTS))
    placement[0, : len(placed)] = placed
    return {"rate": rates, "wire_bytes": 1000 * rates, "shared_placement_bytes": 1000 * placement}


def verdict(slots, workload=ZIPF, floor=None, **options):
    options |= {"users": 2, "memory": 1, "slots": SLOTS, "file_size": 1000}
    return verdict_on(configure(workload, policies=list(slots), **options), slots, floor)


@pytest.mark.parametrize(
    ("rates", "options", "words"),
    [
        ({"designed": 6, "lfu": 8}, {}, "^Coding pays here: designed .* 25% less than lfu's 8"),
        ({"designed": 6, "lfu": 8, "lru": 7.5}, {}, "20% less than lru's"),
        ({"designed": 7.99, "lfu": 8, "oracle": 1}, {}, "^Coding does not pay here with designed"),
        ({"designed": 7, "lfu": 8, "lru": 6}, {}, "not pay here .*: lru sends 6 .* more users"),
        ({"designed": 8, "lfu": 8}, {"design": "grid:2,2"}, "^Under 1% is .* try --design auto"),
        (
            {"threshold": 9, "uniform": 9, "lfu": 8},
            {"delivery": "subset"},
            "^Under 1% is saved by threshold and uniform with delivery subset: .* "
            "try the policy designed and --delivery auto",
        ),
        ({"designed": 6, "lfu": 8}, {"delivery": "uncoded"}, "^No XOR .* try --delivery auto"),
        ({"bayes": 7}, {}, "Add the policy lfu"),
        ({"lfu": 7}, {}, "Add the policy designed"),
    ],
)
def test_it_speaks_only_of_what_ran(rates, options, words):
    assert re.search(words, verdict({name: columns(r) for name, r in rates.items()}, **options))


@pytest.mark.parametrize(
    ("placed", "drift", "words"),
    [
        ([10], 0, "^Coding pays.* ahead of lfu throughout"),
        ([19], 0.1, "^Coding pays.* ahead of lfu from slot 5 of 20 on"),
        ([10, 0, 0, 9], 0, "^Coding pays.* ahead of lfu from slot 5 of 20 on"),
        ([110], 0, "^Coding pays.* stopped growing.* repays it after 50 slots"),
        ([110], 0.1, "^Coding saves.* only where caches fill over a cheaper link"),
        ([100, *[0] * 15, 10], 0, "^Coding saves.* only where caches fill over a cheaper link"),
    ],
)
def test_it_claims_repayment_only_if_it_came_or_placement_has_stopped(placed, drift, words):
    slots = {"designed": columns(6, placed), "lfu": columns(8, [10])}
    assert re.search(words, verdict(slots, ZIPF.drifting(drift)))


@pytest.mark.parametrize("timed", [True, False])
def test_on_a_trace_it_states_the_model_first_and_points_to_replay(timed):
    requests = [f"f{n % 10}" for n in range(40)]
    times = 90 * np.arange(40)
    trace = sim.Workload.from_requests(requests, times=times if timed else None)
    text = verdict({"designed": columns(2), "lfu": columns(8)}, trace)
    assert re.match("This is the paper's model.* 25% of the bytes.* 75% less.* replay", text)
    assert ("2 requests typically take 1.5 min" in text) == timed
    assert "Coding pays" not in text and "ahead" not in text


def test_the_floor_is_given_only_for_independent_requests_without_drift():
    assert "below 3, so at most 50% is left" in verdict({"lfu": columns(6)}, floor=3)
    options = {"users": 3, "memory": 2, "slots": 2, "policies": ["lfu"], "measure": "plan"}
    for workload in (ZIPF, ZIPF.drifting(0.1), sim.Workload.from_requests("abcabc")):
        result = sim.simulate(workload, **options)
        floor = sim.theory.popularity_floor(ZIPF.popularity, 3, 2) if workload is ZIPF else None
        assert result.popularity_floor == floor
        assert ("formula popularity_floor" in result.verdict) == (workload is ZIPF)


def test_repayment_counts_what_all_users_hear_once():
    options = {"users": 8, "memory": 4, "slots": 3, "file_size": 8000, "measure": "plan"}
    result = sim.simulate(sim.Workload.zipf(16, 0), policies=["designed", "lfu"], **options)
    lfu, designed = (result.policies[name] for name in ("lfu", "designed"))
    assert lfu["shared_placement_bytes"] == lfu["placement_bytes"] / 8
    assert result.slots["designed"]["shared_placement_bytes"][0, 0] == 16 * 8000
    costs = [codec.format_size(one["shared_placement_bytes"]) for one in (designed, lfu)]
    assert "took {} against lfu's {}".format(*costs) in result.verdict


def test_runs_with_no_shared_placement_claim_no_repayment():
    slots = {"designed": columns(6, [np.nan]), "lfu": columns(8, [np.nan])}
    assert re.search("^Coding saves on the broadcasts.* an earlier release", verdict(slots))
