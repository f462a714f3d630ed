from math import comb, floor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import codec
import sim
from sim import theory
from sim.theory import _floor


def literal_floor(p, users, memory, sizes):
    """The bound with no shortcut, as a linear program over the shares held by l users."""
    p, sizes, files = np.divide(p, sum(p)), np.divide(sizes, np.mean(sizes)), len(p)

    def unheld(holders, place):
        low, high = (
            comb(max(users - j, 0), holders) / comb(users, holders)
            for j in (floor(place), floor(place) + 1)
        )
        return low + (high - low) * (place % 1)

    def place(k):
        chances = [min(1, x / (1 - max(p))) if max(p) < 1 else x for x in p]
        return 1 + min(k - 1, files - 1, sum(1 - (1 - r) ** (k - 1) for r in chances))

    def cost(x, holders):
        return sum(x * (1 - x) ** (k - 1) * unheld(holders, place(k)) for k in range(1, users + 1))

    pairs = [(n, holders) for n in range(files) for holders in range(users + 1)]
    return linprog(
        [sizes[n] * cost(p[n], holders) for n, holders in pairs],
        [[sizes[n] * holders / users for n, holders in pairs]],
        [memory],
        [[n == file for n, _ in pairs] for file in range(files)],
        [1] * files,
    ).fun


@pytest.mark.parametrize(
    ("popularity", "users", "memory", "sizes", "value"),
    [
        (np.arange(1, 101) ** -0.7, 32, 16, None, 3.527),
        ([1] * 100, 20, 25, None, 2.477),
        ([1, 1], 2, 1, None, 0.5),
        ([0.5, 0.3, 0.2], 3, 1, [1, 2, 3], 0.7583),
        ([1], 5, 0.25, None, 0.75),
        ([3, 1], 2, 2, None, 0),
    ],
)
def test_the_floor_has_its_known_values(popularity, users, memory, sizes, value):
    assert theory.popularity_floor(popularity, users, memory, sizes) == pytest.approx(value, 2e-4)


@pytest.mark.parametrize(("memory", "value"), [(100, 21.34), (10, 132.9)])
def test_the_floor_on_movielens(outside_data, memory, value):
    p = sim.Workload.read_popularity(outside_data("movielens-1m-counts.csv")).popularity
    assert theory.popularity_floor(p, 400, memory) == pytest.approx(value, 4e-4)


@given(
    st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)), max_size=5),
    st.integers(1, 7),
    st.floats(0, 1),
)
def test_the_floor_is_that_of_the_literal_argument(files, users, fraction):
    p, sizes = zip((2, 3), *files, strict=True)
    instance = p, users, fraction * len(p), sizes
    assert theory.popularity_floor(*instance) == pytest.approx(literal_floor(*instance), abs=1e-6)


@given(st.integers(1, 12), st.integers(1, 12), st.floats(0, 1))
def test_the_floor_never_exceeds_the_optimum_for_uniform_requests(files, users, fraction):
    chances = [1.0] + [0.0] * files  # Of each number of distinct requests.
    for _ in range(users):
        chances = [
            (chances[d] * d + (chances[d - 1] * (files - d + 1) if d else 0)) / files
            for d in range(files + 1)
        ]
    optimum = sum(
        chances[d] * theory.uncoded_placement_floor(users, d, fraction) for d in range(1, files + 1)
    )
    assert theory.popularity_floor([1] * files, users, fraction * files) <= optimum + 1e-9


@pytest.mark.parametrize("memory", [0, 1, 30, 100])
def test_grouping_and_thinning_only_lower_the_floor(monkeypatch, memory):
    rng = np.random.default_rng(0)
    instance = rng.pareto(1, 300) * (rng.random(300) > 0.1), 200, memory, rng.lognormal(0, 1, 300)
    exact = theory.popularity_floor(*instance)
    for name, coarse in ("_MOST_LEVELS", 40), ("_FINE_HOLDERS", 10):
        with monkeypatch.context() as patch:
            patch.setattr(_floor, name, coarse)
            assert 0.8 * exact <= theory.popularity_floor(*instance) <= exact * (1 + 1e-12)


@pytest.mark.parametrize(
    ("users", "memory", "exponent"), [(2, 1, 0), (6, 1, 1.5), (6, 4, 0.5), (12, 2, 0)]
)
def test_no_policy_sends_less_than_the_floor(users, memory, exponent):
    workload = sim.Workload.zipf(8, exponent)
    slots = 200
    result = sim.simulate(
        workload, users=users, memory=memory, slots=slots, warmup=100, measure="plan",
        policies=["designed", "threshold", "bayes", "oracle", "uniform", "lfu", "lru"],
        file_size=27_720, symbol_size=60, delivery="leaders",
    )  # fmt: skip
    least = theory.popularity_floor(workload.popularity, users, memory)
    rates = [columns["payload_rate"] for columns in result.slots.values()]
    assert all(rate.mean() + 3 * rate.std() / slots**0.5 >= least for rate in rates)
    assert min(rate.mean() for rate in rates) < 1.25 * least


@pytest.mark.parametrize("sizes", [[1], [1, -1], [0, 0], "ab"])
def test_bad_sizes_name_the_cause(sizes):
    with pytest.raises(codec.InputError, match="sizes must be 2 finite"):
        theory.popularity_floor([1, 1], 2, 1, sizes)


def test_bounds_and_tradeoff_give_the_floor(cli):
    Path("table.csv").write_text("name,count,size\na,5,1000\nb,3,2000\nc,2,3000\n")
    common = "--popularity table.csv --users 3 --memory 1"
    assert "--file-size trace gives popularity_floor" in cli(f"bounds {common}").err
    found = cli(f"bounds {common} --file-size trace --json").json["popularity_floor"]
    (row,) = cli(f"tradeoff {common} --file-size trace --delivery uncoded --json").json["rows"]
    assert found == row["formula_popularity_floor"] == pytest.approx(0.7583, 1e-4)
