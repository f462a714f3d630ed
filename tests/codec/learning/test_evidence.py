import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from codec._learning.evidence import Evidence


def sent_under_the_evidence(lfu, coded):
    evidence = Evidence()
    sent = []
    for lfu_bytes, coded_bytes in zip(lfu, coded, strict=True):
        sent.append(coded_bytes if evidence.favours_coding else lfu_bytes)
        evidence.enter(lfu_bytes, coded_bytes)
    return np.array(sent)


@given(st.integers(0, 2**32))
def test_no_stretch_of_slots_loses_more_than_the_allowance(seed):
    """Coding wins, and then loses in slots so rare that no statistic would notice."""
    rng = np.random.default_rng(seed)
    lfu = np.full(900, 100)
    bad = (np.arange(900) > rng.integers(600)) & (rng.random(900) < rng.uniform(0.05, 1))
    coded = np.where(bad, rng.integers(100, 700), rng.integers(10, 100))
    excess = np.append(0, np.cumsum(sent_under_the_evidence(lfu, coded) - 1.02 * lfu))
    assert (excess - np.minimum.accumulate(excess)).max() <= 5 * 100 + (coded - lfu).max()


def test_a_quiet_stretch_may_lose_the_allowance_of_the_busy_one_before_it():
    lfu = np.repeat([10_000, 100], [200, 200])
    coded = np.repeat([5000, 400], [200, 200])
    excess = (sent_under_the_evidence(lfu, coded) - 1.02 * lfu)[200:].sum()
    assert 5 * 100 + 300 < excess <= 5 * 10_000 + 300


def test_coding_that_pays_goes_on_and_comes_back():
    coded = np.repeat([50, 300, 50], [200, 30, 400])
    sent = sent_under_the_evidence(np.full(630, 100), coded)
    assert set(sent[:200]) == set(sent[-100:]) == {50} and set(sent[205:230]) == {100}


def test_coding_starts_again_only_once_its_saving_would_repay_the_start():
    evidence = Evidence()
    evidence.enter(100, None, start_cost=4000)
    slots = 1
    while not evidence.favours_coding:
        evidence.enter(100, 60, start_cost=4000)
        slots += 1
    assert slots in (100, 101)
