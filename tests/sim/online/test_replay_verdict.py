import copy
import re
from functools import cache

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import sim
from sim._experiments.replay import Comparison, Window, verdict_on_windows
from sim._online.replay import configs_of, prepared
from sim._sweeps.sweep import Sweep

from .test_replay import log_of, random_log

KEYS = {
    "coding": "coded",
    "LFU": "lfu",
    "each user's own LRU cache": "lru",
    "the learner without coding": "uncoded",
}
NAME = f"({'|'.join(reversed(KEYS))})"
SIZES = st.sampled_from([200, 480, 490, 500, 700])


@cache
def real_window():
    log = prepared(log_of([(0, 0, "a"), (1, 1, "b")], {"a": 500, "b": 500}), None, None, (), None)
    (config,) = configs_of(log, 2, 1, 1, "plan", None, ())
    (sweep := Sweep([config])).run()
    return Window(config, sweep.results()[0])


@st.composite
def windows(draw):
    """Windows with any figures, out of 1,000 bytes requested."""
    found = []
    for seconds in sorted(draw(st.sets(st.sampled_from([1, 10, 60, 61, 3600]), min_size=1))):
        window = copy.copy(real_window())
        window.seconds = seconds
        window.wait = f"{seconds} s"
        lru, lfu, coded, no_xor, lfu_total, coded_total, uncoded = (draw(SIZES) for _ in range(7))
        window.peak = Comparison(
            {"lru": lru, "lfu": lfu, "no_xor": max(coded, no_xor), "coded": coded}, uncoded
        )
        window.from_empty = Comparison(
            {"lru": lru, "lfu": lfu_total, "coded": coded_total}, uncoded
        )
        found.append(window)
    return found


def saving(answer):
    others = [size for name, size in answer.sent.items() if name != "coded"]
    return 1 - answer.sent["coded"] / min(*others, answer.uncoded)


def check_comparison(sentence, answer):
    sent = answer.sent | {"uncoded": answer.uncoded}
    winner = KEYS[re.search(f"{NAME} wins", sentence)[1]]
    assert sent[winner] == min(sent[key] for key in KEYS.values())
    assert f"it sends {sent[winner] / 10:.1f}% of" in sentence
    for name, key in KEYS.items():
        if sent[key] > sent[winner]:
            assert f"{sent[key] / 10:.1f}% for {name}" in sentence
        elif key != winner:
            assert (
                name in re.search("the same as .*?(, against|[;.]|$)", sentence)[0]
                and winner != "coded"
            )
    assert (f" and saves {saving(answer):.0%}" in sentence) == (saving(answer) >= 0.05)
    assert ("saves under 5%" in sentence) == (winner == "coded" and saving(answer) < 0.05)


def check_advice(advice, answer, may_code=True):
    if may_code and saving(answer) >= 0.05:
        assert advice.lower().startswith("code ")
    elif answer.uncoded <= 0.95 * min(answer.sent["lru"], answer.sent["lfu"]):
        assert advice.lower().startswith("use the learner, which gains by what it keeps")
    else:
        key = KEYS[re.match(f"[Uu]se {NAME}", advice)[1]]
        assert answer.sent[key] == min(answer.sent["lru"], answer.sent["lfu"])


@given(windows())
def test_each_sentence_follows_from_the_figures(windows):
    opening, peak, from_empty, *rest = re.split(r"(?<=\.) (?=[A-Z])", verdict_on_windows(windows))
    by_wait = {window.wait: window for window in windows}
    lead = by_wait[re.match("At the peak, with a wait of (.*?),", peak)[1]]
    check_comparison(peak, lead.peak)
    check_comparison(from_empty, lead.from_empty)
    if lead.seconds > 60:
        assert lead is windows[0] and opening.startswith("Use ") and "%" not in opening
    if ", unless requests may wait" in opening:
        check_advice(opening, lead.from_empty, may_code=False)
    else:
        check_advice(opening, lead.peak)
        check_advice(opening.rpartition("otherwise ")[2], lead.from_empty)
    if "code" not in opening.lower():
        bearable = [window for window in windows if window.seconds <= 60]
        assert all(max(saving(w.peak), saving(w.from_empty)) < 0.05 for w in bearable)
    for sentence in rest:
        if found := re.match("If requests may wait (.*?), coding (.*), and (.*)", sentence):
            longer = by_wait[found[1]]
            assert longer.seconds > lead.seconds
            for text, answer in (found[2], longer.peak), (found[3], longer.from_empty):
                verb = "saves" if saving(answer) >= 0 else "sends"
                assert text.startswith(f"{verb} {abs(saving(answer)):.0%}")
        else:
            assert sentence.startswith("Coding is held back")
            assert min(saving(lead.peak), saving(lead.from_empty)) < 0.05


def replayed(events, sizes=None, **options):
    log = log_of(events, sizes or {name: 50_000 for _, _, name in events})
    return sim.replay(log, **{"users": 12, "memory": "25%", "windows": [1, 10]} | options)


def test_it_names_the_shortest_window_that_pays():
    events, sizes = random_log(np.random.default_rng(3), 900, 300, 100, 0, 50_000, 0)
    found = replayed(events, sizes, catalog=sizes, windows=[0.1, 3, 9])
    assert found.windows[0]["saving"] < 0.05 <= found.windows[1]["total_saving"]
    assert found.verdict.startswith("Code with a window of 3 s. At the peak")


def test_files_that_never_repeat_save_nothing():
    found = replayed([(n / 20, n % 30, f"/{n}") for n in range(2000)])
    assert all(row["saving"] == 0 and row["lfu_bytes"] == 10**8 for row in found.windows)
    assert found.verdict.startswith("Use ") and "first requests (100%" in found.verdict
    assert "--catalog" in found.verdict


def test_one_request_a_minute_saves_nothing():
    files = np.random.default_rng(0).integers(0, 40, 300)
    found = replayed([(60 * n, n % 30, f"/{file}") for n, file in enumerate(files)])
    assert all(row["saving"] <= 0.01 for row in found.windows)
    assert "too few users ask at once (1.0" in found.verdict
    assert "steps of 1 min, which is coarser than the window of 1 s and 10 s" in found.notes[-1]


def test_a_few_large_files_are_named_as_the_reason():
    events = [(t, c, "huge" if c == t % 12 else f"/{c}") for t in range(40) for c in range(12)]
    sizes = {name: 10**8 if name == "huge" else 1000 for _, _, name in events}
    assert "a few large files dominate" in replayed(events, sizes, windows=1).verdict


def test_where_each_users_own_cache_is_best_it_opens_with_that():
    events = [(t, c, f"/{c}/{t % 2}") for t in range(40) for c in range(12)]
    verdict = replayed(events, design="grid:4,2").verdict
    assert verdict.startswith("Use each user's own LRU cache. ")
    assert "Only the design grid:4,2 was tried" in verdict
