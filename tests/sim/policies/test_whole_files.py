import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sim._policies.whole_files import WholeFiles


def literal_choice(sizes, budget, counts, held, existing):
    """`held` has the head start of each file that is held."""
    chosen = set()
    for file in sorted(existing, key=lambda f: (-counts[f] - held.get(f, 0), f not in held, f)):
        if sizes[file] <= budget:
            chosen.add(file)
            budget -= sizes[file]
    return chosen


@given(st.integers(0, 2**32), st.sampled_from([1, 5, 60]), st.sampled_from([0, 0.5, 2]))
def test_it_holds_what_a_choice_from_scratch_would(seed, files, sigma):
    rng = np.random.default_rng(seed)
    sizes = (5 * rng.lognormal(0, sigma, files)).astype(np.int64)
    budget = int(rng.random() ** 2 * 1.1 * sizes.sum())
    first = rng.integers(files + 1)
    history = rng.integers(0, 40, files) if rng.random() < 0.5 else None
    steady = rng.random() < 0.5
    whole = WholeFiles(sizes, budget, first, history, steady)
    existing = set(range(first))
    counts = np.zeros(files, int) if history is None else history.copy()
    held = {}
    followed = set(np.flatnonzero(whole))
    for slot in range(60):
        chosen = literal_choice(sizes, budget, counts, held, existing)
        held = {file: held.get(file, int(counts[file] ** 0.5 / 3) * steady) for file in chosen}
        assert (set(np.flatnonzero(whole)), whole.count) == (chosen, len(chosen))
        if rng.random() < 0.7:
            added, dropped = whole.take_changes()
            assert (set(added), set(dropped)) == (chosen - followed, followed - chosen)
            followed = chosen
        requests = (rng.zipf(1.3, rng.integers(1, 9)) + slot // 20 * 7) % files
        whole.observe(requests)
        np.add.at(counts, requests, 1)
        existing.update(requests.tolist())


def test_a_head_start_spares_placement_and_costs_no_bytes():
    slots = np.random.default_rng(0).integers(0, 40, (1000, 10))
    missed = []
    placed = []
    for steady in False, True:
        whole = WholeFiles(np.ones(40, np.int64), 8, 40, steady=steady)
        missed.append(0)
        placed.append(0)
        for requests in slots:
            missed[-1] += np.count_nonzero(~whole.held[requests])
            whole.observe(requests)
            placed[-1] += len(whole.take_changes()[0])
    assert placed[1] < 0.7 * placed[0] and missed[1] <= 1.005 * missed[0]
