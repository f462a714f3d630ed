"""Who lacks what, and the cheaper way to send it: the rules alone, with no socket."""

import math
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import codec
from codec.link import _limits as limits
from codec.link._protocol.ledger import Ledger
from codec.link._protocol.messages import Lack, Offer, Stop, pack_bundle, unpack_bundle
from codec.link._protocol.packets import CHUNK_BYTES
from codec.link._protocol.sender import Offers, Purpose, Sender
from codec.link._protocol.windows import Request
from codec.link._receiver.keeper import GapReports

FILES = 20
SIZE = 1000
SIZES = np.full(FILES, SIZE)
SECTIONS = SIZES // 4


def ledger_of(*modes, sections=SECTIONS):
    ledger = Ledger(SIZES, sections, listening=range(len(modes)))
    for receiver, mode in enumerate(modes):
        ledger.set_mode(receiver, mode, now=0)
    return ledger


def drain(ledger, receivers=12, now=5):
    """The files that go in bundles, in order, and the bytes pulled, until nothing is due."""
    bundled = []
    pulled = 0
    while ledger.next_step_at() <= now:
        step = ledger.take_step(3 * SIZE, now)
        bundled += step.bundle
        pulled += step.pulled_bytes
        for receiver in range(receivers):
            ledger.note_pulled(receiver)
    return bundled, pulled


@pytest.mark.parametrize(("caches", "cost"), [(1, 0.25), (3, 0.75), (4, 1), (5, 1), (12, 1)])
def test_the_background_takes_the_cheaper_way(caches, cost):
    bundled, pulled = drain(ledger_of(*["background"] * caches))
    assert SIZE * len(bundled) + pulled == cost * FILES * SIZE


def test_a_small_gap_in_every_cache_is_pulled():
    ledger = ledger_of(*["background"] * 12)
    for receiver in range(12):
        ledger.note_gaps(receiver, [0, FILES, 3], now=0)
    bundled, pulled = drain(ledger)
    assert not bundled and 0 < pulled < 0.04 * FILES * SIZE


def test_it_begins_five_seconds_after_the_latest_join_with_the_most_wanted():
    sections = SECTIONS.copy()
    sections[7] = SIZE
    ledger = ledger_of(*["background"] * 6, sections=sections)
    ledger.requests[[3, 15]] = 1, 2
    ledger.note_join(now=2)
    assert ledger.next_step_at() == 7
    assert drain(ledger, now=7)[0][:4] == [15, 3, 7, 0] and ledger.next_step_at() == math.inf


def test_listeners_cause_no_fill_but_hear_that_of_others():
    assert drain(ledger_of(*["listen"] * 12)) == ([], 0)
    assert drain(ledger_of(*["paused"] * 12)) == ([], 0)
    step = ledger_of(*["background"] * 5, "listen", "paused").take_step(SIZE, now=5)
    assert step.bundle == {0: [0, 1, 2, 3, 4, 5]}


@pytest.mark.parametrize("caches", range(1, 13))
def test_a_file_that_nobody_holds_goes_whole_once(caches):
    ledger = ledger_of(*["listen"] * caches)
    assert ledger.choose_whole([4], [], caches, now=0) == {4: list(range(caches))}
    assert ledger.choose_whole([4], [], caches, now=0) == {} and drain(ledger) == ([], 0)


@given(st.integers(1, 12), st.integers(0, 12), st.sampled_from([0, 100, 250, 900]))
def test_it_foresees_whether_a_file_will_be_coded(caches, lacking, section):
    ledger = ledger_of(*["listen"] * caches, sections=np.full(FILES, section))
    for receiver in range(lacking, caches):
        ledger.note_gaps(receiver, [4, 1, 0], now=0)
    would_code = ledger.would_code(4, now=0)
    goes_whole = bool(ledger.choose_whole([4], [], caches, now=0))
    assert would_code == (section > 0 and not goes_whole)


def test_what_one_receiver_missed_is_pulled_and_stays_coded():
    ledger = ledger_of(*["listen"] * 12)
    ledger.choose_whole([4, 5], [], 12, now=0)
    ledger.note_missed(3, [4, 5], now=0)
    assert ledger.choose_whole([4], [], 12, now=1) == {}
    assert drain(ledger) == ([], 2 * SIZE // 4)


def test_a_file_that_always_fails_is_tried_ever_less_often():
    ledger = ledger_of("background")
    drain(ledger)
    tries = 0
    for second in range(10, 3600):
        if second == 10 or drain(ledger, now=second)[1]:
            tries += 1
            ledger.note_gaps(0, [2, 1, 255], now=second)
    assert 5 < tries < 15


@pytest.mark.parametrize("seed", range(10))
def test_reports_keep_the_ledger_true(seed):
    rng = random.Random(seed)
    ledger = ledger_of("background")
    reports = GapReports(SECTIONS)
    lacking = SECTIONS.copy()
    for _ in range(30):
        files = rng.sample(range(FILES), 4)
        if rng.random() < 0.5:
            lacking[files] = rng.choice([0, 0, 1, 100, 250])
        else:  # The server sends some files, and the cache may fail to keep one.
            sent = list(ledger.choose_whole(files, [], 1, now=0))
            lacking[sent[rng.randrange(2) :]] = 0
            reports.note_sent(sent)
        for message in reports.messages(lacking, pulls=0):
            assert message.size == lacking.sum()
            ledger.note_gaps(0, message.changes, now=0)
        assert not list(reports.messages(lacking, pulls=0))
    step = ledger.take_step(math.inf, now=1e9)
    assert sorted(step.pulls.get(0, [])) == np.flatnonzero(lacking).tolist()


def sender_of(receivers):
    sender = Sender(window=0)
    for receiver in receivers:
        sender.listen(receiver, True)
    return sender


def packets(sender):
    taken = iter(lambda: sender.next_packets(1), None)
    return [(packet.broadcast, purpose) for (packet,), purpose in taken]


def test_a_request_overtakes_the_fill_and_the_repair_for_a_listener():
    sender = sender_of(["asker", "listener"])
    two_chunks = bytes(2 * CHUNK_BYTES)
    sender.start([], two_chunks, Offers("fill", ["listener"]))
    sender.start([Request("asker", "x", 1, 0)], two_chunks, Offers("window", ["listener"]))
    assert not sender.has_room_to_fill
    assert packets(sender) == [(1, Purpose.BROADCAST)] * 2 + [(0, Purpose.FILL)] * 2
    sender.advance(0)
    sender.report("listener", Lack(1, [1]), 0)
    sender.advance(0)
    assert packets(sender) == []
    sender.report("asker", Lack(1, []), 0)
    sender.advance(0)
    sender.start([Request("asker", "y", 1, 0)], two_chunks)
    assert packets(sender) == [(2, Purpose.BROADCAST)] * 2 + [(1, Purpose.REPAIR)]


def test_a_silent_listener_is_given_up_before_any_asker():
    sender = sender_of(["asker", "listener"])
    sender.start([Request("asker", "x", 1, 0)], b"awaited")
    for number in range(limits.LIVE_BROADCASTS):
        sender.start([], b"bundle", Offers(number, ["listener"]))
    assert [(one.receiver, one.bundle) for one in sender.missed] == [("listener", 0)]
    assert {type(message) for receiver, message in sender.outbox if receiver == "listener"} == {
        Offer,
        Stop,
    }
    assert sender.report("asker", Lack(0, []), 0)


def test_a_bundle_is_as_specified():
    identity = bytes(range(16))
    bundle = pack_bundle(identity.hex(), {7: b"abc", 2: b""})
    entries = bytes([2, 0, 0, 0, 7, 0, 0, 0, 3, 0, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0])
    assert bundle == b"\x89CDCBNDL" + identity + entries + b"abc"
    assert unpack_bundle(bundle, identity.hex()) == {7: b"abc", 2: b""}


@given(st.integers(0, 46), st.binary(min_size=1, max_size=9))
def test_a_bundle_that_is_cut_or_extended_is_refused(length, more):
    bundle = pack_bundle("00" * 16, {7: b"abc", 2: b""})
    for spoilt in bundle[:length], bundle + more:
        with pytest.raises(codec.FormatError):
            unpack_bundle(spoilt, "00" * 16)
