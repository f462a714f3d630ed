import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sim._policies.whole_files import WholeFiles


def literal_choice(sizes, budget, counts, held, existing):
    chosen = set()
    for file in sorted(existing, key=lambda f: (-counts[f], f not in held, f)):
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
    whole = WholeFiles(sizes, budget, first)
    existing = set(range(first))
    counts = np.zeros(files, int)
    held = set()
    followed = set()
    for slot in range(60):
        held = literal_choice(sizes, budget, counts, held, existing)
        assert (set(np.flatnonzero(whole)), whole.count) == (held, len(held))
        if rng.random() < 0.7:
            added, dropped = whole.take_changes()
            assert (set(added), set(dropped)) == (held - followed, followed - held)
            followed = held
        requests = (rng.zipf(1.3, rng.integers(1, 9)) + slot // 20 * 7) % files
        whole.observe(requests)
        np.add.at(counts, requests, 1)
        existing.update(requests.tolist())
