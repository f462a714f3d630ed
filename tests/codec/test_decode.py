"""What must hold for any library, placement, requests and delivery."""

from dataclasses import replace

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import codec
from codec._placement.cache import holding_of
from tests.reference import decoder, scheme
from tests.support import WIRE_DELIVERIES, Case, cases


@pytest.mark.parametrize("delivery", codec.DELIVERIES)
@given(case=cases(most_users=12))
def test_everyone_decodes_exactly_from_stored_bytes(case, delivery):
    wire = bytes(case.encode(delivery))
    for user in case.requests:
        cache = codec.Cache.from_bytes(bytes(case.cache(user)))
        assert codec.decode(wire, cache) == case.wanted(user)


@given(cases(), st.sampled_from(codec.DELIVERIES))
def test_a_plan_counts_every_byte_of_the_broadcast(case, delivery):
    sized = codec.Manifest.from_sizes(
        case.library.sizes, case.memory, case.symbol_size, case.popular, case.seed
    )
    plan = codec.plan(sized, case.requests, delivery)
    sent = case.encode(delivery)
    assert plan.wire_bytes == sent.wire_bytes == len(bytes(sent))
    assert (plan.delivery, plan.payload_bytes) == (sent.delivery, sent.payload_bytes)
    if mean := case.manifest.mean_file_size:
        assert sent.rate == pytest.approx(len(bytes(sent)) / mean)


@given(cases())
def test_auto_never_sends_more_than_uncoded(case):
    assert case.encode("auto").wire_bytes <= case.encode("uncoded").wire_bytes


@given(cases())
def test_no_cache_exceeds_its_budget(case):
    budget_bits = 8 * case.memory * sum(map(len, case.files.values())) / len(case.files)
    cache = case.cache("anyone")
    symbol_bits = case.manifest.symbol_bits
    assert sum(cache.mask(name).count() for name in case.files) * symbol_bits <= budget_bits
    padding = 7 * len(case.files) * (symbol_bits == 1)
    assert 8 * cache.stored_bytes <= budget_bits + padding


@given(cases(), st.sampled_from(WIRE_DELIVERIES))
def test_the_cache_of_someone_else_does_not_decode(case, delivery):
    user = next(iter(case.requests))
    own = case.cache(user)
    other = case.cache("stranger")
    with pytest.raises(codec.MismatchError, match="stranger"):
        codec.decode(case.encode(delivery), other)
    position = case.manifest.names.index(case.requests[user])
    assume(
        holding_of(own).section(position).tobytes() != holding_of(other).section(position).tobytes()
    )
    with pytest.raises(codec.DigestError):  # Nor do its symbols, under the right user's name.
        codec.decode(
            case.encode("subset"), codec.Cache(case.manifest, user, holding_of(other).data)
        )


@given(cases(most_users=5, most_symbols=64))
def test_subset_messages_are_those_of_the_literal_scheme(case):
    manifest = case.manifest
    expected = scheme.subset_messages(
        case.files, case.requests, manifest.mask, manifest.symbol_bits
    )
    messages = case.encode("subset").messages(manifest)
    assert {m.users: m.bits for m in messages if m.pieces} == expected


@given(cases(most_users=4, most_symbols=64), st.data())
def test_a_piece_is_that_of_the_literal_scheme(case, data):
    manifest = case.manifest
    users = [user for user, name in case.requests.items() if manifest.mask(user, name).any()]
    assume(users)
    user = data.draw(st.sampled_from(users))
    holders = data.draw(st.sets(st.sampled_from(users)))
    masks = {other: manifest.mask(other, case.requests[user]) for other in users}
    symbols = scheme.symbols_of(case.wanted(user), manifest.symbol_bits)
    found = codec.piece(manifest, case.library, case.requests, user, holders - {user})
    assert found == scheme.piece(symbols, masks, holders - {user})


@given(cases(most_users=6, most_symbols=48), st.sampled_from(WIRE_DELIVERIES))
def test_the_decoder_written_from_the_specification_agrees(case, delivery):
    wire = bytes(case.encode(delivery))
    user = list(case.requests)[-1]
    assert decoder.decode(wire, bytes(case.cache(user))) == case.wanted(user)


@given(cases(), cases())
def test_an_updated_cache_is_a_fresh_one_and_fetches_the_difference(case, other):
    popular = other.popular and [name for name in other.popular if name in case.files]
    changed = replace(case, memory=other.memory, popular=popular)
    old = case.cache("u")
    fresh = changed.cache("u")
    updated = codec.place(changed.manifest, case.library, "u", previous=old)
    assert bytes(updated) == bytes(fresh)
    growth = (changed.manifest.cached_bytes("u") - case.manifest.cached_bytes("u")).clip(0).sum()
    partial_bytes = len(case.files) * (case.symbol_size == "1bit")
    assert growth <= updated.fetched_bytes <= growth + partial_bytes


@pytest.mark.parametrize("delivery", codec.DELIVERIES)
@pytest.mark.parametrize(("users", "files"), [(17, 17), (65, 3), (130, 130), (1000, 10)])
def test_many_users(users, files, delivery):
    case = Case.distinct(users, files / 3, size=803, symbol_size=8, files=files)
    case.assert_decodes(case.encode(delivery), list(case.requests)[:: -max(1, users // 12)])


@pytest.mark.parametrize("memory", [0.004, 1])
def test_leaders_rebuilds_omitted_messages_for_hundreds_of_users(memory):
    case = Case.distinct(300, memory, size=3000, symbol_size=1, files=2)
    sent = case.encode("leaders")
    assert sent.payload_bytes < case.encode("subset").payload_bytes
    case.assert_decodes(sent, ["u0", "u150", "u299"])
