import random
from functools import reduce
from operator import xor

import pytest
from hypothesis import given
from hypothesis import strategies as st

import codec
from codec._delivery.designed import passes, rows, staging
from tests.reference import decoder, designed
from tests.support import FAMILIES, DesignedCase, designed_cases, random_files

DELIVERIES = ("designed", "uncoded")


def assert_follows_the_specification(case, delivery):
    """The payload is what a walk over the array gives, and both decoders agree."""
    wire = bytes(case.encode(delivery))
    user = list(case.requests)[-1]
    manifest = designed.Manifest(decoder.Body(bytes(case.manifest), b"MANI", 2))
    symbols = [designed.symbols_in(case.files[name], manifest.bits) for name in manifest.names]
    walked = designed.Broadcast(wire, manifest)
    assert walked.payload == [reduce(xor, (symbols[f][s] for f, s in t)) for t in walked.terms]
    assert designed.decode(wire, bytes(case.cache(user))) == case.wanted(user)


@pytest.mark.parametrize("delivery", DELIVERIES)
@given(case=designed_cases())
def test_everyone_decodes_exactly_from_stored_bytes(case, delivery):
    wire = bytes(sent := case.encode(delivery))
    assert (
        len(wire)
        == sent.wire_bytes
        == codec.plan(case.manifest, case.requests, delivery).wire_bytes
    )
    for user in case.requests:
        cache = codec.Cache.from_bytes(bytes(case.cache(user)))
        assert codec.decode(wire, cache) == case.wanted(user)


@given(designed_cases(most_users=12), st.sampled_from(DELIVERIES))
def test_the_payload_is_that_of_a_walk_over_the_array(case, delivery):
    assert_follows_the_specification(case, delivery)


@given(FAMILIES, st.integers(1, 40), st.sampled_from([1, "1bit"]))
def test_a_user_in_each_seat_costs_exactly_the_formula(name, width, symbol_size):
    a, b = map(int, name.split(":")[1].split(","))
    rate = a - 1 if name.startswith("grid") else (a - b) / (b + 1)
    case = DesignedCase.seated(name, width * codec.Design(name).pieces, symbol_size)
    sent = case.encode()
    assert sent.payload_rate == pytest.approx(rate, rel=1e-12) == codec.Design(name).rate
    case.assert_decodes(sent)


@given(designed_cases())
def test_auto_is_the_shorter_of_the_two(case):
    assert case.encode().wire_bytes == min(case.encode(d).wire_bytes for d in DELIVERIES)


def planes_case(design, users):
    rng = random.Random(users)
    pieces = codec.Design(design).pieces
    sizes = [pieces, 2 * pieces - 9, 3 * pieces + 700, pieces - 1, pieces, 0]
    files = {f"f{number}": rng.randbytes(size) for number, size in enumerate(sizes)}
    requests = {f"u{n}": rng.choice(list(files)) for n in rng.sample(range(2 * users + 9), users)}
    return DesignedCase(files, requests, "100%", 1, design=design)


@pytest.mark.parametrize(
    ("design", "users", "delivery"),
    [("grid:16,3", 9, "designed"), ("grid:17,3x2", 5, "designed"), ("grid:16,3", 9, "uncoded")],
)
def test_planes_follow_the_specification(design, users, delivery):
    assert_follows_the_specification(planes_case(design, users), delivery)


@pytest.mark.parametrize("users", [1, 30, 200])
@pytest.mark.parametrize("design", ["grid:16,3", "grid:35,3", "grid:17,4", "grid:19,3x2"])
def test_planes_decode_on_every_axis_with_any_number_of_threads(design, users):
    case = planes_case(design, users)
    wires = set()
    for threads in (1, 3):
        codec.set_threads(threads)
        wires.add(bytes(sent := case.encode("designed")))
        case.assert_decodes(sent, list(case.requests)[:25])
    assert len(wires) == 1


@pytest.fixture
def in_passes(monkeypatch):
    """Has even the smallest layers coded in passes, in several groups and on several threads."""
    monkeypatch.setattr(passes, "_FEWEST_PIECES", 0)
    monkeypatch.setattr(passes, "_LONGEST_MESSAGE", 10**9)
    monkeypatch.setattr(staging, "_GROUP_BYTES", 3000)
    monkeypatch.setattr("codec._system.resources._BYTES_PER_THREAD", 1000)
    monkeypatch.setattr(
        rows.Rows, "_run", lambda *_: pytest.fail("a layer went message by message")
    )
    codec.set_threads(3)


def passes_case(design, users, widths):
    rng = random.Random(users)
    pieces = codec.Design(design).pieces
    sizes = [int(width * pieces) for width in widths]
    files = {f"f{number}": rng.randbytes(size) for number, size in enumerate(sizes)}
    requests = {f"u{n}": rng.choice(list(files)) for n in rng.sample(range(3 * users), users)}
    return DesignedCase(files, requests, "100%", 1, design=design)


@given(
    FAMILIES,
    st.sampled_from(["", "+", "x2"]),
    st.integers(1, 14),
    st.lists(st.sampled_from([1, 1.99, 2, 3.5, 8, 21]), min_size=1, max_size=3),
)
def test_passes_follow_the_specification(in_passes, family, suffix, users, widths):
    if suffix == "x2" and codec.Design(family).cached_fraction >= 0.5:
        suffix = ""
    case = passes_case(family + suffix, users, widths)
    assert_follows_the_specification(case, "designed")
    case.assert_decodes(case.encode("designed"))


@pytest.mark.parametrize("widths", [[3], [1.99, 2], [0, 1, 2.5, 5, 9, 17, 40]])
@pytest.mark.parametrize(
    ("design", "users"),
    [
        ("subsets:40,2+", 140),
        ("subsets:18,3x2", 2),
        ("subsets:13,9", 9),
        ("subsets:24,3+", 29),
        ("grid:4,6+", 30),
        ("grid:35,2x2", 9),
    ],
)
def test_passes_give_what_single_messages_do(design, users, widths, request, monkeypatch):
    case = passes_case(design, users, widths)
    monkeypatch.setattr(passes, "_FEWEST_PIECES", 10**9)
    by_messages = bytes(case.encode("designed"))
    request.getfixturevalue("in_passes")
    sent = case.encode("designed")
    assert bytes(sent) == by_messages
    case.assert_decodes(sent, list(case.requests)[:15])


def test_passes_over_equal_loads_follow_the_specification(in_passes):
    assert_follows_the_specification(DesignedCase.seated("subsets:9,3", 3 * 84), "designed")


@pytest.mark.parametrize("design", ["subsets:9,4", "grid:5,4"])
def test_batches_and_threads_do_not_change_the_broadcast(design, monkeypatch):
    case = DesignedCase.seated(design, 400_003)
    case.requests |= {"u40": "file0002", "u41": "file0003"}
    wire = bytes(case.encode())
    monkeypatch.setattr(rows, "_BATCH_CELLS", 70)
    monkeypatch.setattr("codec._system.resources._BYTES_PER_THREAD", 1000)
    codec.set_threads(3)
    sent = case.encode()
    assert bytes(sent) == wire
    case.assert_decodes(sent)


def assert_messages_add_up(case, delivery):
    sent = case.encode(delivery)
    messages = sent.messages(case.manifest)
    assert -(-sum(len(message.bits) for message in messages) // 8) == sent.payload_bytes
    return messages


@given(designed_cases(most_users=6), st.sampled_from(DELIVERIES))
def test_the_messages_make_up_the_payload(case, delivery):
    for message in assert_messages_add_up(case, delivery):
        assert {name for name, _ in message.pieces} <= {case.requests[u] for u in message.users}


@pytest.mark.parametrize("design", ["subsets:4,2", "grid:3,2", "grid:16,3"])
def test_a_message_is_the_xor_of_its_pieces(design):
    """In planes, that holds the kernels to their plain twin."""
    case = DesignedCase.seated(design, 2 * codec.Design(design).pieces)
    case.requests = dict(list(case.requests.items())[:5])
    for message in assert_messages_add_up(case, "designed"):
        pieces = [bytes(case.files[name][s] for s in symbols) for name, symbols in message.pieces]
        assert reduce(xor, map(int.from_bytes, pieces)) == int.from_bytes(message.bits.tobytes())


def test_a_piece_is_what_exactly_its_holders_cache():
    case = DesignedCase.seated("subsets:3,1", 30)
    found = codec.piece(case.manifest, case.library, case.requests, "u1", ["u3"])
    assert found.tobytes() == case.wanted("u1")[20:]


def test_two_seats_even_out_unequal_files():
    rng = random.Random(0)
    sizes = {f"f{n}": int(rng.lognormvariate(13, 1)) for n in range(400)}
    requests = {f"u{n}": name for n, name in enumerate(sizes, 1)}
    one, two = (
        codec.plan(codec.Manifest.from_sizes(sizes, "5%", design=design), requests).rate
        for design in ("grid:22,3", "grid:44,3x2")
    )
    assert two < 0.9 * one


def test_a_delivery_of_another_placement_is_refused():
    with pytest.raises(codec.InputError, match="clique delivery does not serve a designed"):
        DesignedCase.seated("grid:2,2", 8).encode("clique")
    manifest = codec.Manifest.from_sizes({"a": 8}, 0.5)
    with pytest.raises(codec.InputError, match="designed delivery does not serve a random"):
        codec.plan(manifest, {"u": "a"}, "designed")


def test_a_partial_cache_refuses_to_read_what_it_was_not_given():
    case = DesignedCase(random_files(2, 8), {"u1": "file0000", "u2": "file0001"}, 1, 1)
    case.design = "subsets:2,1"
    cache = codec.place(case.manifest, case.library, "u1", only=["file0000"])
    with pytest.raises(codec.MismatchError, match="needs 'file0001'"):
        codec.decode(case.encode(), cache)
