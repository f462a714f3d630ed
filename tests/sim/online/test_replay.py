import os
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import codec
import sim
from benches.day_log import Days
from benches.video_log import Service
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


def literal_lfu(windows, sizes, memory, history):
    """What is sent at the peak, what is placed, and what is sent from empty caches."""
    counts = Counter()
    held = {}  # Each file's head start.
    heard = set()
    sent = placed = total = 0
    for requests in windows:
        ranked = sorted(counts, key=lambda n: (-counts[n] - held.get(n, 0), n not in held))
        before = held
        held = {}
        room = memory
        for name in ranked:
            if sizes[name] <= room:
                held[name] = before.get(name, int(counts[name] ** 0.5 / 3))
                room -= sizes[name]
        heard &= held.keys()
        wanted = {name for _, name in requests}
        placed += sum(sizes[name] for name in held.keys() - before.keys())
        sent += sum(sizes[name] for name in wanted - held.keys())
        total += sum(sizes[name] for name in wanted - heard)
        heard |= wanted
        for _, name in requests:
            counts[name] = counts.get(name, history.get(name, 0)) + 1
    return sent, placed, total


@settings(max_examples=settings().max_examples // 3)
@given(st.integers(0, 2**32), st.integers(1, 5), st.integers(0, 60), st.sampled_from([0.1, 1, 7]))
def test_lru_and_lfu_equal_literal_transcriptions(seed, users, memory, seconds):
    events, sizes = random_log(np.random.default_rng(seed), 80, 30, files=12, size=9, sigma=1)
    options = {"users": users, "memory": f"{memory}B", "windows": seconds, "design": "grid:99,1"}
    history = {events[0][2]: 3, "f7": 11} if seed % 2 else None
    (row,) = sim.replay(log_of(events, sizes), popularity=history, **options).windows
    windows = in_windows(events, users, seconds)
    assert row["requested_bytes"] == sum(sizes[name] for _, _, name in events)
    assert row["lru_bytes"] == literal_lru(windows, sizes, memory)
    found = row["lfu_bytes"], row["lfu_shared_placement_bytes"], row["lfu_total_bytes"]
    assert found == literal_lfu(windows, sizes, memory, history or {})
    assert row["lfu_placement_bytes"] == users * row["lfu_shared_placement_bytes"]


@FEW
@given(st.integers(0, 2**32), st.booleans(), st.sampled_from(["auto", "subsets:5,2"]))
def test_nothing_looks_ahead(seed, with_catalog, design):
    rng = np.random.default_rng(seed)
    past, sizes = random_log(rng, 140, 14, files=30, size=30_000)
    catalog = dict(list(sizes.items())[::2]) if with_catalog else None
    found = []
    for files, size in (30, 30_000), (90, 500_000):
        future, more = random_log(
            rng, files, 3, files, exponent=0, size=size, start=past[-1][0] + 1
        )
        log = prepared(log_of(past + future, more | sizes), catalog, None, (), None)
        (sweep := Sweep(configs_of(log, 5, "250000B", 1, "plan", None, (), design=design))).run()
        found.append(sweep.results()[0].slots)
    windows = len(in_windows(past, 5, 1))
    for policy, columns in found[0].items():
        for column in (
            "wire_bytes",
            "uncoded_bytes",
            "placement_bytes",
            "total_bytes",
            "uncoded_total_bytes",
        ):
            other = found[1][policy][column]
            assert np.array_equal(columns[column][0, :windows], other[0, :windows], equal_nan=True)
    assert design == "auto" or (columns["wire_bytes"] < columns["uncoded_bytes"])[0, :windows].any()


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


def video(**service):
    service = Service(**{"boxes": 12, "films": 20, "segments": 20, "hours": 0.1} | service)
    times, boxes, names = zip(*service.requests(), strict=True)
    return sim.Workload.from_requests(names, times=times, clients=boxes), service


@pytest.mark.parametrize("design", ["auto", "grid:6,1"])
def test_at_the_peak_the_library_is_placed_about_once(design):
    log, service = video(films=60, hours=0.07)
    options = {"users": 12, "memory": "10%", "windows": 4, "design": design}
    (row,) = sim.replay(log, catalog=service.catalog(), **options).windows
    assert row["design"] is not None and row["design_changes"] <= 1
    assert row["coded_shared_placement_bytes"] <= 1.2 * sum(service.catalog().values())


def day(**options):
    days = Days(**{"sites": 8, "starts": 900, "titles": 1200} | options)
    times, sites, names = zip(*days.requests(), strict=True)
    log = sim.Workload.from_requests(names, times=times, clients=sites)
    return sim.replay(log, users=8, memory=1500, windows="2m", file_size=days.file_bytes)


def test_on_a_day_with_a_long_tail_it_beats_ordinary_caches_even_without_coding():
    (row,) = day().windows
    assert row["uncoded_total_bytes"] < row["lfu_total_bytes"] < row["lru_bytes"]
    assert row["coded_total_bytes"] < 0.99 * row["lfu_total_bytes"] and row["design_changes"] <= 2


def test_where_sites_have_favourites_it_keeps_up_with_their_own_caches():
    (row,) = day(local=0.8).windows
    assert row["coded_total_bytes"] < 1.05 * row["lru_bytes"] < row["lfu_total_bytes"]


def test_the_first_design_has_seats_for_users_who_have_not_asked_yet():
    log, service = video(boxes=24, films=40, hours=0.1, seed=3)
    options = {"users": 24, "memory": "17%", "windows": 4, "catalog": service.catalog()}
    (row,) = sim.replay(log, **options).windows
    at_first = len(set(log.clients[log.times < log.times[0] + 4]))
    assert at_first < 20 < codec.Design(row["design"]).seats


def test_a_change_that_repays_its_placement_is_made():
    """The files that are asked for turn out to be a few, which can all be held whole."""
    sizes = {f"f{n}": 1000 for n in range(40)}
    events = [(t, c, f"f{(c + t) % (40 if t < 5 else 6)}") for t in range(200) for c in range(8)]
    options = {"users": 8, "memory": "25%", "windows": 1, "design": "grid:4,1"}
    (row,) = sim.replay(log_of(events, sizes), catalog=sizes, **options).windows
    assert row["coded_bytes"] < 0.2 * row["requested_bytes"]


@pytest.mark.parametrize("pause", [0, 1000])
def test_a_half_life_is_in_time_and_counts_the_windows_with_no_request(pause):
    """One file is asked for 100 times, and then another one is. The caches have room for one."""
    events = [(t, 0, "old") for t in range(100)] + [(100 + pause + t, 0, "new") for t in range(100)]
    log = log_of(events, {"old": 10_000, "new": 10_000})
    options = {"users": 1, "memory": 1, "windows": 1}
    (remembering,) = sim.replay(log, **options).windows
    (forgetting,) = sim.replay(log, half_life="20s", **options).windows
    assert remembering["lfu_bytes"] == 101 * 10_000
    assert forgetting["lfu_bytes"] / 10_000 in (range(2, 4) if pause else range(20, 27))
    assert forgetting["coded_bytes"] == (2 if pause else 3) * 10_000
    assert remembering["coded_bytes"] == 3 * 10_000


def test_requests_with_no_client_go_to_users_at_random_by_the_seed():
    log, service = video()
    options = {"users": 12, "memory": "25%", "windows": 4, "design": "grid:4,2"}
    options["catalog"] = service.catalog()
    unnamed = replace(log, clients=None)
    first, again, other = (sim.replay(unnamed, seed=seed, **options) for seed in (0, 0, 1))
    assert first.windows == again.windows != other.windows
    assert "real clients may give another figure" in first.verdict
    # Each box has at most one request in a window, as dealing in turn would give it.
    assert first.windows[0]["saving"] < sim.replay(log, **options).windows[0]["saving"] - 0.1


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
        ({"popularity": {"other": 5}}, "names no file or folder of the log.* 'other'"),
        ({"popularity": {"a": -1}}, "must map names to counts, and has 'a': -1"),
        ({"popularity": {"a": 0}}, "no count above 0"),
        ({"popularity": 5}, "a mapping or a path, not int"),
        ({"half_life": "long"}, "not a time"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_arguments_name_the_cause(options, cause):
    with pytest.raises(codec.InputError, match=cause):
        sim.replay(log_of([(0, 0, "a")], {"a": 9}), **{"users": 2, "memory": 1} | options)


def test_nasa(outside_data):
    log = sim.Workload.read_trace(outside_data("nasa-1995-08-01.log.xz"))
    found = sim.replay(log, users=20, memory="10%", windows=["10s", "10m"])
    assert (found.requests, found.files, found.clients) == (30_648, 1817, 2515)
    short, long = ({key: row[key] / found.requested_bytes for key in SENT} for row in found.windows)
    assert [round(fractions["lru_bytes"], 4) for fractions in (short, long)] == [0.6012, 0.5717]
    assert found.windows[0]["saving"] <= 0.01 and long["coded_bytes"] < long["lfu_bytes"]
