"""Measured rates against the values in the literature."""

from itertools import combinations, product

import pytest
from bitarray import bitarray

import codec
from tests.support import Case, random_files


def mean_payload(masks, delivery, size, symbol_size, all_requests):
    files = dict(zip("ABC"[: len(masks)], random_files(len(masks), size).values(), strict=True))
    library = codec.Library.from_bytes(files)
    bits = {
        user: {name: bitarray(mask) for name, mask in held.items()} for user, held in masks.items()
    }
    manifest = codec.Manifest.from_bytes(
        bytes(codec.Manifest.from_masks(library, bits, symbol_size))
    )
    rates = []
    for wanted in all_requests:
        sent = codec.encode(manifest, library, dict(zip(masks, wanted, strict=True)), delivery)
        for user, name in zip(masks, wanted, strict=True):
            assert codec.decode(bytes(sent), codec.place(manifest, library, user)) == files[name]
        rates.append(sent.payload_rate)
    return sum(rates) / len(rates)


@pytest.mark.parametrize(
    ("masks", "delivery", "rate"),
    [
        ({"1": {"A": "11"}, "2": {"A": "11"}}, "leaders", 0.75),
        ({"1": {"A": "11"}, "2": {"A": "11"}}, "subset", 1),
        ({"1": {"A": "11"}, "2": {"B": "11"}}, "subset", 0.75),
        ({"1": {"A": "10", "B": "10"}, "2": {"A": "01", "B": "01"}}, "subset", 0.5),
        ({"1": {"A": "10", "B": "10"}, "2": {"A": "01", "B": "01"}}, "clique", 0.5),
    ],
)
def test_table_one(masks, delivery, rate):
    assert mean_payload(masks, delivery, 64, 32, product("AB", repeat=2)) == rate


@pytest.mark.parametrize("delivery", ["subset", "leaders", "clique", "auto"])
@pytest.mark.parametrize(("memory", "rate"), [(1, 1), (2, 1 / 3)])
def test_centralized_placement(memory, rate, delivery):
    parts = list(combinations("123", memory))
    masks = {user: dict.fromkeys("ABC", tuple(user in part for part in parts)) for user in "123"}
    assert mean_payload(masks, delivery, 3000, 1000, ["ABC"]) == pytest.approx(rate)


def test_two_users_with_random_placement_need_three_quarters():
    assert Case.distinct(2, 1, 1 << 16, "1bit").encode("subset").payload_rate == pytest.approx(
        0.75, 0.005
    )


@pytest.mark.parametrize(("size", "symbol_size"), [(1 << 16, "1bit"), (1 << 19, 1), (3 << 19, 3)])
@pytest.mark.parametrize(("users", "q"), [(1, 0.3), (3, 0.1), (4, 0.75), (5, 1 / 3), (6, 0.5)])
def test_payload_is_within_two_percent_of_the_formula(users, q, size, symbol_size):
    case = Case.distinct(users, q * users, size, symbol_size)
    sent = case.encode("subset")
    assert sent.payload_rate == pytest.approx((1 - q) / q * (1 - (1 - q) ** users), rel=0.02)
    case.assert_decodes(sent, ["u0"])


def test_leaders_costs_what_the_distinct_requests_alone_would():
    case = Case.distinct(6, 1, 1 << 18, 1, files=3)
    assert case.encode("leaders").payload_rate == pytest.approx(2 * (1 - (2 / 3) ** 3), rel=0.02)


def test_an_uncached_file_is_sent_once_except_by_subset():
    case = Case.distinct(5, 0, 1000, 10, files=1)
    rates = {delivery: case.encode(delivery).payload_rate for delivery in codec.DELIVERIES}
    assert rates == {"subset": 5, "leaders": 1, "clique": 1, "uncoded": 1, "auto": 1}


def test_a_delivery_that_cannot_gain_says_so():
    crowd = Case.distinct(40, 10, 4096, 64)
    few = Case.distinct(4, 2, 4096, 1)
    assert "clique" in crowd.encode("subset").advice
    assert "larger symbols" in few.encode("clique").advice
    assert crowd.encode("clique").advice is few.encode("subset").advice is None
