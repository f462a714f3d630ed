"""Small symbols are streamed, and must give the bytes that listing them gives."""

from itertools import product

import numpy as np
import pytest
from bitarray import bitarray

import codec
from codec._delivery.subsets import holder_sets
from codec._delivery.subsets.radix import bitwise
from codec._kernels.intrinsics import has_quick_extract
from codec._kernels.pieces import position_of
from tests.reference import decoder
from tests.support import Case, noise


@pytest.mark.parametrize("delivery", ["subset", "leaders"])
@pytest.mark.parametrize(
    ("users", "files", "memory"), [(3, 3, 1), (6, 4, 3), (9, 9, 1), (16, 5, 2)]
)
@pytest.mark.parametrize(
    ("symbol_size", "size"), [("1bit", 40_003), (1, 300_001), (3, 90_001), (8, 800_000), (16, 999)]
)
def test_every_path_gives_the_same_bytes(
    symbol_size, size, users, files, memory, delivery, monkeypatch
):
    case = Case.distinct(users, memory, size, symbol_size, files=files)
    case.files = {name: data[: size - 70 * i] for i, (name, data) in enumerate(case.files.items())}
    wires = set()
    for threads, changes in [
        (1, {}),
        (3, {}),
        (2, {"has_quick_extract": lambda: False}),
        (2, {"_MOST_STREAMED_BITS": 0}),
    ]:
        codec.set_threads(threads)
        for name, value in changes.items():
            monkeypatch.setattr(holder_sets, name, value)
        broadcast = case.encode(delivery)
        case.assert_decodes(broadcast, ["u0", f"u{users - 1}"])
        wires.add(bytes(broadcast))
    assert len(wires) == 1


@pytest.mark.parametrize("users", [2, 5, 9])
def test_bits_beyond_one_batch_follow_the_specification(users):
    case = Case.distinct(users, users / 3, 1100, "1bit")
    wire = bytes(case.encode("subset"))
    assert decoder.decode(wire, bytes(case.cache("u1"))) == case.wanted("u1")


@pytest.mark.skipif(not has_quick_extract(), reason="needs a quick bit extract")
@pytest.mark.parametrize("delivery", ["subset", "leaders"])
@pytest.mark.parametrize(
    ("users", "files", "memory", "size"),
    [(1, 1, 0.5, 520), (2, 2, 1.9, 1024), (5, 3, 0.4, 777), (10, 10, 5, 601)],
)
def test_the_radix_sort_follows_the_specification(
    users, files, memory, size, delivery, monkeypatch
):
    monkeypatch.setattr("codec._placement.random.holders._MANY_HELD", 0)
    case = Case.distinct(users, memory, size, "1bit", files=files)
    with monkeypatch.context() as patch:
        patch.setattr(holder_sets, "_counted", lambda *_: pytest.fail("nothing was sorted"))
        case.assert_decodes(sent := case.encode(delivery))
    last = f"u{users - 1}"
    assert decoder.decode(bytes(sent), bytes(case.cache(last))) == case.wanted(last)
    sorted_messages = sent.messages(case.manifest)
    monkeypatch.setattr(holder_sets, "has_quick_extract", lambda: False)
    assert bytes(case.encode(delivery)) == bytes(sent)
    assert case.encode(delivery).messages(case.manifest) == sorted_messages


def test_runs_of_bits_are_xored_at_every_alignment():
    source = noise(60, 1)
    for length, to, of in product([0, 5, 71, 72, 79, 136, 300], range(8), range(8)):
        target = noise(60)
        expected = bitarray(buffer=target.copy())
        expected[to : to + length] ^= bitarray(buffer=source)[of : of + length]
        run = position_of(target, 1) + to, position_of(source, 1) + of, length
        bitwise._xor_bits(*(np.array([number]) for number in run))
        assert target.tobytes() == expected.tobytes()
