"""The learner's figures in a replay, against caches that are made of the bytes that they heard."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import codec
import sim
from sim._online.learning import FollowingCaches
from sim._online.record import Record
from sim._online.replay import configs_of, prepared
from sim._online.run import run

from .test_replay import FEW, in_windows, log_of, random_log

USERS = ["u1", "u2", "u3", "u4"]


def form_of(file, tiers):
    if file in tiers.whole:
        return "whole"
    return tiers.design.name if file in tiers.coded else None


def literal(windows, choices, names, library, memory):
    """For each slot, all that it sends from empty caches."""
    base = codec.Manifest.create(library, f"{memory}B")
    at = np.array([base.names.index(name) for name in names])
    forms = dict.fromkeys(names)
    kept = {}  # The files of which the caches have their sections, as they were heard.
    just_heard = {}
    own = [[] for _ in USERS]
    for requests, tiers in zip(windows, choices, strict=True):
        manifest = base.with_tiers(codec.Tiers(tiers.design, at[tiers.whole], at[tiers.coded]))
        for file, name in enumerate(names):
            form = form_of(file, tiers)
            if form is None or forms[name] not in (form, "whole"):
                kept.pop(name, None)
            if form and name in just_heard:
                kept[name] = just_heard[name]
            forms[name] = form
        room = memory - sum(manifest.cached_bytes("u1")[base.names.index(name)] for name in kept)

        def trim(taken, room=room):
            while sum(library.sizes[name] for name in taken) > room:
                taken.pop(0)

        for taken in own:
            trim(taken)
        requests = [(user, n) for user, n in requests if not (n in kept and forms[n] == "whole")]
        asked = {(USERS[user], name) for user, name in requests if name not in own[user]}
        for user, name in requests:
            if library.sizes[name] <= room:
                own[user][:] = [other for other in own[user] if other != name] + [name]
                trim(own[user])

        just_heard = {name: library.read(name) for _, name in asked if name not in kept}
        total = sum(map(len, just_heard.values()))
        if pairs := sorted((user, name) for user, name in asked if name in kept):
            sent = bytes(codec.encode(manifest, library, pairs))
            total += len(sent)
            heard = codec.Library(library.sizes, kept.__getitem__)
            for user, name in pairs:
                cache = codec.place(manifest, heard, user, only=kept)
                assert codec.decode(sent, cache, file=name) == library.read(name)
        yield total


@FEW
@given(
    st.integers(0, 2**32), st.sampled_from(["plan", "bytes"]), st.sampled_from(["auto", "grid:2,1"])
)
def test_both_totals_equal_a_literal_transcription(seed, measure, design):
    rng = np.random.default_rng(seed)
    events, sizes = random_log(rng, 120, 20, files=10, size=9000)
    log = prepared(log_of(events, sizes), sizes if seed % 2 else None, None, (), None)
    (config,) = configs_of(log, len(USERS), "40%", 1, measure, None, (), design=design)
    choices = {}

    def follow(caches, follow=FollowingCaches.follow):
        choices.setdefault(caches, []).append(caches.policy.as_tiers())
        return follow(caches)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FollowingCaches, "follow", follow)
        record = run(config, 0, Record())
    from_empty, uncoded, _ = choices.values()
    names = log.workload.names
    library = codec.Library.from_bytes({name: rng.bytes(sizes[name]) for name in names})
    windows = in_windows(events, len(USERS), 1)
    for column, chosen in ("total_bytes", from_empty), ("uncoded_total_bytes", uncoded):
        expected = literal(windows, chosen, names, library, config.budget_bytes)
        assert [getattr(row, column) for *_, row in record.rows] == [*expected]
    assert record.failures == [] and not any(tiers.design for tiers in uncoded)
    assert design == "auto" or any(tiers.design for tiers in from_empty)


@pytest.mark.parametrize("popularity", [None, {"a": 9}])
def test_a_file_that_was_never_heard_is_sent_however_well_it_is_known(popularity):
    log = log_of([(0, 0, "a"), (1, 1, "a")], {"a": 100})
    options = {"users": 2, "memory": 1, "windows": 1, "catalog": {"a": 100}}
    (row,) = sim.replay(log, popularity=popularity, **options).windows
    assert (row["lfu_bytes"], row["lfu_total_bytes"], row["coded_total_bytes"]) == (0, 100, 100)
    assert (row["coded_bytes"], row["uncoded_total_bytes"], row["total_saving"]) == (0, 100, 0)


def test_a_start_fills_nothing_at_the_peak_for_free():
    """A cache that fetched the rest of a title at its start would hide the peak's own bytes."""
    sizes = {f"{title}/{part}": 1000 for title in range(200) for part in range(10)}
    events = [
        (10 * title + part, 0, f"{title}/{part}") for title in range(40) for part in range(10)
    ]
    (row,) = sim.replay(log_of(events, sizes), users=1, memory=20, windows=1, catalog=sizes).windows
    assert row["coded_bytes"] > 0.95 * row["requested_bytes"]
