"""Replays under scripted choices, against caches that are made of the bytes that they heard."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import codec
import sim
from sim._online.meters import ListeningCaches
from sim._online.record import Record
from sim._online.replay import configs_of, prepared
from sim._online.run import run

from .test_replay import FEW, in_windows, log_of, random_log

USERS = ["u1", "u2", "u3", "u4"]


def script(rng, files, slots):
    """Tiers for each slot. Now and then a few files change, and more seldom the design."""
    design = "grid:2,1"
    tier = rng.integers(0, 4, files)
    for _ in range(slots):
        if rng.random() < 0.15:
            design = rng.choice([None, "grid:2,1", "subsets:4,1", "subsets:9,1"])
        tier = np.where(rng.random(files) < 0.05, rng.integers(0, 4, files), tier)
        yield codec.Tiers(design, tier == 0, (tier > 1) & (design is not None))


def form_of(file, tiers):
    if file in tiers.whole:
        return "whole"
    return tiers.design.name if file in tiers.coded else None


def literal(windows, choices, names, library):
    """For each slot, its shared placement and all that it sends from empty caches."""
    base = codec.Manifest.create(library, "100%")
    at = np.array([base.names.index(name) for name in names])
    forms = dict.fromkeys(names)
    kept = {}  # The files of which the caches have their shares, as they were heard.
    just_heard = {}
    for requests, tiers in zip(windows, choices, strict=True):
        manifest = base.with_tiers(codec.Tiers(tiers.design, at[tiers.whole], at[tiers.coded]))
        section_bytes = dict(zip(base.names, manifest.cached_bytes("u1").tolist(), strict=True))
        placed = 0
        for file, name in enumerate(names):
            form = form_of(file, tiers)
            if form is None or forms[name] not in (form, "whole"):
                kept.pop(name, None)
                placed += min(library.sizes[name], len(USERS) * section_bytes[name])
            if form and name in just_heard:
                kept[name] = just_heard[name]
            forms[name] = form
        just_heard = {name: library.read(name) for _, name in requests if name not in kept}
        missing = {name for name in just_heard if forms[name]}
        total = sum(len(just_heard[name]) for name in missing)
        if pairs := {(USERS[user], name) for user, name in requests if name not in missing}:
            sent = codec.encode(manifest, library, sorted(pairs))
            total += len(bytes(sent)) if tiers.design else sent.payload_bytes
            heard = codec.Library(library.sizes, kept.__getitem__)
            for user, name in pairs:
                cache = codec.place(manifest, heard, user, only=kept)
                assert codec.decode(bytes(sent), cache, file=name) == library.read(name)
        yield placed, total


def scripted(config, choices):
    class Scripted:
        def __init__(self, setting):
            self.choose = iter(choices).__next__

        choose = None

        def observe(self, requests, users, elapsed):
            pass

    return run(replace(config, policies=(Scripted,)), 0, Record())


@FEW
@given(st.integers(0, 2**32), st.sampled_from(["plan", "bytes"]))
def test_both_answers_equal_a_literal_transcription(seed, measure):
    rng = np.random.default_rng(seed)
    events, sizes = random_log(rng, 60, 20, files=8, size=200)
    log = prepared(log_of(events, sizes), sizes, None, (), None)
    (config,) = configs_of(log, len(USERS), "100%", 1, measure, None, ())
    choices = list(script(rng, len(sizes), config.slots))
    record = scripted(config, choices)
    library = codec.Library.from_bytes({name: rng.bytes(size) for name, size in sizes.items()})
    expected = literal(in_windows(events, len(USERS), 1), choices, log.workload.names, library)
    assert [(row.shared_placement_bytes, row.total_bytes) for (row,) in record.rows] == [*expected]
    assert record.failures == []


def test_bytes_decodes_from_caches_that_hold_only_what_they_heard(monkeypatch):
    def as_if_all_was_heard(self, requests, serve=ListeningCaches.serve):
        is_missing = serve(self, requests)
        return is_missing & (requests == requests[0])

    monkeypatch.setattr(ListeningCaches, "serve", as_if_all_was_heard)
    events, sizes = random_log(np.random.default_rng(0), 30, 3, files=8, size=200)
    options = {"users": 4, "memory": "60%", "windows": 1, "design": "grid:2,1", "catalog": sizes}
    found = sim.replay(log_of(events, sizes), measure="bytes", **options)
    assert found.failures and found.windows[0]["decoded"] < 30


@pytest.mark.parametrize("popularity", [None, {"a": 9}])
def test_a_file_that_was_never_heard_is_sent_however_well_it_is_known(popularity):
    log = log_of([(0, 0, "a"), (1, 1, "a")], {"a": 100})
    options = {"users": 2, "memory": 1, "windows": 1, "catalog": {"a": 100}}
    (row,) = sim.replay(log, popularity=popularity, **options).windows
    assert (row["lfu_bytes"], row["lfu_total_bytes"], row["coded_total_bytes"]) == (0, 100, 100)
    assert row["total_saving"] == 0
