"""The learner's kernels, each against a plain version."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from codec._learning.habits import Habits
from codec._learning.holdings import NO_TITLE, Facts, Holdings
from codec._learning.ranking import HALF_LIVES, Rankings
from codec._learning.titles import Titles
from codec._placement.designed.tiers import CODED, UNCACHED, WHOLE

FILES = 12
SEEDS = st.integers(0, 2**32)


def titles_of(of_file):
    titles = Titles()
    titles.grow_to(len(of_file))
    titles.of_file[:] = of_file
    titles.count = max(of_file) + 1
    return titles


@given(SEEDS)
def test_a_reuse_distance_is_what_the_user_has_requested_since(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 99, FILES)
    habits = Habits()
    titles = titles_of(range(FILES))
    taken = {user: [] for user in range(3)}
    for _ in range(15):
        users, files = np.divmod(rng.choice(3 * FILES, 4, replace=False), FILES)
        expected = []
        for user, file in zip(users, files, strict=True):
            own = taken[user][::-1]
            expected.append(sizes[own[: own.index(file) + 1]].sum() if file in own else math.inf)
            taken[user].append(file)
        assert habits.note_slot(files, users, sizes[files], titles).tolist() == expected


@given(SEEDS, st.sampled_from([1, 300]))
def test_a_depth_lies_between_the_titles_that_rank_clearly_above_and_below(seed, memory):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 9, FILES)
    titles = titles_of(np.arange(FILES) // 3)
    rankings = Rankings(memory, half_life=9)
    rankings.grow_to(FILES)
    rankings.regroup(np.arange(FILES), sizes, titles)
    counts = np.zeros((len(HALF_LIVES), FILES))
    for file in rng.integers(0, FILES, 40):
        was_heard = counts[0, file] > 0
        counts *= 0.5 ** (1 / 9 + sizes[file] / (memory * HALF_LIVES[:, None]))
        counts[:, file] += 1
        one = np.array([file])
        depths = rankings.note_slot(one, sizes[one], one // 3, np.array([True]), elapsed=1)
        assert np.isfinite(depths.before).all() == was_heard
        for ranking, own_counts in enumerate(counts):
            scores = own_counts.reshape(-1, 3).max(axis=1).repeat(3)
            heard_sizes = sizes * (counts[0] > 0)
            least = heard_sizes[scores > 1.03 * scores[file]].sum() + sizes[file]
            most = heard_sizes[scores > scores[file] / 1.03].sum()
            assert least <= depths.after[ranking, 0] <= most
            found = rankings.title_scores[ranking]
            expected = np.log2(
                scores[::3] / scores[file], where=scores[::3] > 0, out=-np.inf * np.ones(4)
            )
            assert found - found[file // 3] == pytest.approx(expected, abs=1e-6)


def plain_update(tiers, facts, new_files, promoted_titles):
    """Each file is a title of its own here."""
    best = {}

    def size(file, tier):
        return {UNCACHED: 0, CODED: facts.sections[file], WHOLE: facts.sizes[file]}[tier]

    def free():
        return facts.room - sum(size(file, tier) for file, tier in enumerate(tiers))

    def move(file, tier):
        best.setdefault(file, max(tiers[file], tier))
        tiers[file] = tier

    def lowest(tier):
        files = [f for f in range(FILES) if tiers[f] == tier and f != facts.spared_title]
        return min(files, key=facts.scores.__getitem__, default=None)

    for file in promoted_titles:
        if tiers[file] == CODED:
            move(file, WHOLE)
    for file in new_files:
        if tiers[file] == UNCACHED:
            move(file, WHOLE)
    may_code = facts.whole_room < facts.room
    while free() < 0:
        whole, coded = lowest(WHOLE), lowest(CODED)
        is_over_quota = may_code and facts.sizes[np.equal(tiers, WHOLE)].sum() > facts.whole_room
        if whole is not None and (
            coded is None or is_over_quota or facts.scores[whole] < facts.scores[coded]
        ):
            move(whole, CODED if may_code and facts.sections[whole] else UNCACHED)
        else:
            move(facts.spared_title if coded is None else coded, UNCACHED)
    for file, tier in reversed(best.items()):
        if tier > tiers[file] and size(file, tier) - size(file, tiers[file]) <= free():
            tiers[file] = tier


def facts_and_holdings(rng, titles):
    sizes = rng.integers(1, 30, FILES)
    room = int(rng.integers(0, 100))
    quota = int(rng.choice([0, room // 2, room]))
    facts = Facts(
        sizes, sizes // 4, titles.astype(np.int32), rng.random(FILES), room, quota, NO_TITLE
    )
    holdings = Holdings()
    holdings.grow_to(FILES)
    holdings.regroup(facts)
    return facts, holdings


@given(SEEDS)
def test_holdings_equal_a_plain_version(seed):
    rng = np.random.default_rng(seed)
    facts, holdings = facts_and_holdings(rng, np.arange(FILES))
    tiers = [UNCACHED] * FILES
    for _ in range(15):
        new_files, promoted = rng.integers(0, FILES, (2, 2))
        facts.scores[new_files] += rng.random(2)
        facts = facts._replace(spared_title=int(rng.choice([NO_TITLE, new_files[0]])))
        before = holdings.tiers.copy()
        moved = holdings.update(facts, new_files, promoted[:1].copy())
        plain_update(tiers, facts, new_files, promoted[:1])
        assert holdings.tiers.tolist() == tiers
        assert set(np.flatnonzero(before != tiers)) <= set(moved)
        assert holdings.file_counts == (tiers.count(WHOLE), tiers.count(CODED))


def test_a_title_gives_way_from_its_end():
    facts = Facts(*np.full((2, FILES), [[10], [0]]), np.arange(FILES, dtype=np.int32) // 6,
                  np.array([1.0, 2.0]), 80, 80, NO_TITLE)  # fmt: skip
    holdings = Holdings()
    holdings.grow_to(FILES)
    holdings.regroup(facts)
    for file in range(FILES):
        holdings.update(facts, np.array([file]), np.zeros(0, np.int64))
    assert np.flatnonzero(holdings.tiers).tolist() == [0, 1, *range(6, 12)]
