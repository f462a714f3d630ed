import os
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import codec
import sim
from sim._online import config as configs
from sim._online.replay import configs_of, prepared
from sim._sweeps.sweep import Sweep
from tests.support import random_files, write_folder

FEW = settings(max_examples=settings().max_examples // 10)
LOGS = int(os.environ.get("CODEDCACHE_EXAMPLES", 100)) // 20
SENT = ("lru_bytes", "lfu_bytes", "no_xor_bytes", "coded_bytes")


def log_of(events, sizes):
    """From (time, client, file) and each file's size."""
    times, clients, names = zip(*events, strict=True)
    log = sim.Workload.from_requests(names, times=times, clients=clients)
    object.__setattr__(log, "mean_sizes", np.array([sizes[name] for name in log.names]))
    return log


def random_log(rng, requests, seconds, files=40, exponent=0.5, size=3000, sigma=0.5, start=0):
    weights = np.arange(1.0, files + 1) ** -exponent
    names = [f"f{file}" for file in rng.choice(files, requests, p=weights / weights.sum())]
    times = start + np.sort(rng.integers(0, 10 * seconds, requests)) / 10
    sizes = size * np.random.default_rng(files).lognormal(0, sigma, files)
    events = list(zip(times.tolist(), rng.integers(0, 15, requests).tolist(), names, strict=True))
    return events, {f"f{file}": int(size) + 1 for file, size in enumerate(sizes)}


def in_windows(events, users, seconds):
    """Each window's (user, file) pairs, with the clients dealt in turn."""
    user_of = {}
    windows = {}
    for time, client, name in events:
        user = user_of.setdefault(client, len(user_of) % users)
        tenths = round(10 * (time - events[0][0]))
        windows.setdefault(tenths // round(10 * seconds), []).append((user, name))
    return list(windows.values())


def literal_lru(windows, sizes, memory):
    caches = {}
    sent = 0
    for requests in windows:
        sent += sum(sizes[n] for n in {n for user, n in requests if n not in caches.get(user, [])})
        for user, name in requests:
            if sizes[name] <= memory:
                caches[user] = [other for other in caches.get(user, []) if other != name] + [name]
                while sum(sizes[other] for other in caches[user]) > memory:
                    caches[user].pop(0)
    return sent


def literal_lfu(windows, sizes, memory):
    counts = Counter()
    held = set()
    sent = 0
    for requests in windows:
        sent += sum(sizes[name] for name in {name for _, name in requests} - held)
        counts.update(name for _, name in requests)
        ranked = sorted(counts, key=lambda n: (-counts[n], n not in held))
        held = set()
        room = memory
        for name in ranked:
            if sizes[name] <= room:
                held.add(name)
                room -= sizes[name]
    return sent


@given(st.integers(0, 2**32), st.integers(1, 5), st.integers(0, 60), st.sampled_from([0.1, 1, 7]))
def test_lru_and_lfu_equal_literal_transcriptions(seed, users, memory, seconds):
    events, sizes = random_log(np.random.default_rng(seed), 80, 30, files=12, size=9, sigma=1)
    options = {"users": users, "memory": f"{memory}B", "windows": seconds, "design": "grid:99,1"}
    (row,) = sim.replay(log_of(events, sizes), **options).windows
    windows = in_windows(events, users, seconds)
    assert row["requested_bytes"] == sum(sizes[name] for _, _, name in events)
    assert row["lru_bytes"] == literal_lru(windows, sizes, memory)
    assert row["lfu_bytes"] == literal_lfu(windows, sizes, memory)


@FEW
@given(st.integers(0, 2**32), st.booleans())
def test_nothing_looks_ahead(seed, with_catalog):
    rng = np.random.default_rng(seed)
    past, sizes = random_log(rng, 140, 14, files=30)
    catalog = dict(list(sizes.items())[::2]) if with_catalog else None
    found = []
    for files, size in (30, 3000), (90, 50_000):
        future, more = random_log(
            rng, files, 3, files, exponent=0, size=size, start=past[-1][0] + 1
        )
        log = prepared(log_of(past + future, more | sizes), catalog, None, (), None)
        (sweep := Sweep(configs_of(log, 5, "25000B", 1, "plan", None, ()))).run()
        found.append(sweep.results()[0].slots)
    windows = len(in_windows(past, 5, 1))
    for policy, columns in found[0].items():
        for column in ("wire_bytes", "uncoded_bytes", "placement_bytes"):
            other = found[1][policy][column]
            assert np.array_equal(columns[column][0, :windows], other[0, :windows], equal_nan=True)
    assert (columns["wire_bytes"] < columns["uncoded_bytes"])[0, :windows].any()


@pytest.mark.parametrize("options", [{}, {"design": "subsets:7,2x2", "symbol_size": "1bit"}])
def test_bytes_decodes_every_request_and_gives_the_same_counts(tmp_path, options):
    events, sizes = random_log(np.random.default_rng(1), 300, 20, size=1000)
    real = {
        name: data[: sizes[name]]
        for name, data in zip(sizes, random_files(30, 9999).values(), strict=False)
    }
    options = options | {"users": 6, "memory": "30%", "library": write_folder(tmp_path, real)}
    planned, sent = (
        sim.replay(log_of(events, sizes), windows="2s", measure=measure, **options)
        for measure in ("plan", "bytes")
    )
    assert sent.windows[0] | {"decoded": None, "decode_failures": None} == planned.windows[0]
    assert (sent.windows[0]["decoded"], sent.failures) == (300, [])
    assert sent.windows[0]["coded_bytes"] < sent.windows[0]["no_xor_bytes"]
    assert "the catalog lacks 10 files" in sent.notes[0]


def test_a_failed_decode_is_reported(monkeypatch):
    monkeypatch.setattr(codec, "decode", lambda *_, **__: b"wrong")
    log = log_of([(0, 0, "a"), (5, 0, "a")], {"a": 9})
    assert "differs" in sim.replay(log, users=1, memory=1, measure="bytes").failures[0]


def test_long_replays_sum_their_rows(monkeypatch):
    log = log_of(*random_log(np.random.default_rng(2), 200, 50))
    options = {"users": 4, "memory": 9, "windows": 1, "design": "grid:2,1"}
    by_window = sim.replay(log, **options).windows
    monkeypatch.setattr(configs, "_MOST_REPLAY_ROWS", 7)
    assert sim.replay(log, **options).windows == by_window


@pytest.mark.parametrize("seed", range(LOGS))
def test_over_a_thousand_windows_it_is_never_behind_lfu(seed):
    rng = np.random.default_rng(seed)
    events, sizes = random_log(
        rng, rng.choice([2500, 6000]), 1300, rng.choice([8, 60]), rng.choice([0, 1.2]),
        size=rng.choice([40, 9000]), sigma=rng.choice([0, 2.5]),
    )  # fmt: skip
    options = {"users": rng.choice([2, 6]), "memory": f"{rng.choice([10, 70])}%", "windows": 1}
    (row,) = sim.replay(log_of(events, sizes), **options).windows
    assert row["slots"] >= 1000 and row["coded_bytes"] <= 1.03 * row["lfu_bytes"]


def verdict(events, sizes=None, **options):
    log = log_of(events, sizes or {name: 50_000 for _, _, name in events})
    return sim.replay(log, **{"users": 12, "memory": "25%", "windows": [1, 10]} | options)


def test_the_verdict_names_the_shortest_window_that_pays():
    events, sizes = random_log(np.random.default_rng(3), 900, 300, 100, 0, 50_000, 0)
    found = verdict(events, sizes, catalog=sizes, windows=[0.1, 3, 9])
    assert found.windows[0]["saving"] < 0.05 <= found.windows[1]["saving"]
    assert found.verdict.startswith(
        f"Coding saves {found.windows[1]['saving']:.0%} if requests may wait 3 s"
    )


def test_files_that_never_repeat_save_nothing():
    found = verdict([(n / 20, n % 30, f"/{n}") for n in range(2000)])
    assert all(row["saving"] == 0 and row["lfu_bytes"] == 10**8 for row in found.windows)
    assert "does not pay" in found.verdict and "first requests (100%" in found.verdict
    assert "--catalog" in found.verdict


def test_one_request_a_minute_saves_nothing():
    files = np.random.default_rng(0).integers(0, 40, 300)
    found = verdict([(60 * n, n % 30, f"/{file}") for n, file in enumerate(files)])
    assert all(row["saving"] <= 0.01 for row in found.windows)
    assert "too few users ask at once (1.0" in found.verdict
    assert "steps of 1 min, which is coarser than the window of 1 s and 10 s" in found.notes[-1]


def test_a_few_large_files_are_named_as_the_reason():
    events = [(t, c, "huge" if c == t % 12 else f"/{c}") for t in range(40) for c in range(12)]
    sizes = {name: 10**8 if name == "huge" else 1000 for _, _, name in events}
    assert "a few large files dominate" in verdict(events, sizes, windows=1).verdict


def test_where_each_users_own_cache_is_best_the_verdict_says_so():
    events = [(t, c, f"/{c}/{t % 2}") for t in range(40) for c in range(12)]
    assert "Use each user's own LRU cache" in verdict(events).verdict


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"windows": "soon"}, "not a time"),
        ({"windows": 0}, "not a time"),
        ({"windows": []}, "at least one window"),
        ({"measure": "formula"}, "choose from bytes, plan"),
        ({"users": 0}, "users must be"),
        ({"catalog": {"other": 5}}, "no request names a file of the catalog"),
        ({"catalog": {"a": -5}}, "size in bytes"),
        ({"catalog": {"a": 5}, "library": "."}, "not both"),
    ],
)
def test_bad_arguments_name_the_cause(options, cause):
    with pytest.raises(codec.InputError, match=cause):
        verdict([(0, 0, "a")], **options)


def test_nasa(outside_data):
    log = sim.Workload.read_trace(outside_data("nasa-1995-08-01.log.xz"))
    found = sim.replay(log, users=20, memory="10%", windows=["10s", "10m"])
    assert (found.requests, found.files, found.clients) == (30_648, 1817, 2515)
    short, long = ({key: row[key] / found.requested_bytes for key in SENT} for row in found.windows)
    assert [round(shares["lru_bytes"], 4) for shares in (short, long)] == [0.6012, 0.5717]
    assert found.windows[0]["saving"] <= 0.01 and long["coded_bytes"] <= 0.44
