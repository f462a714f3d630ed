"""Small symbols are streamed, and must give the bytes that listing them gives."""

from itertools import product

import numpy as np
import pytest
from bitarray import bitarray

import codec
from codec._delivery.subsets import holder_sets, radix
from codec._kernels.intrinsics import has_byte_compress, has_quick_extract
from codec._kernels.pieces import position_of
from codec._kernels.xor import address_of
from codec._placement.random.masks import words_for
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
        (2, {"_FEWEST_SYMBOLS_A_SET": 0}),
        (2, {"_cpu_sorts_quickly": lambda _: False}),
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


def without(monkeypatch, *instructions):
    """Choose paths as a CPU would that lacks some instructions."""
    for module, name in product([holder_sets, radix], instructions):
        if hasattr(module, name):
            monkeypatch.setattr(module, name, lambda: False)


needs_extract = pytest.mark.skipif(not has_quick_extract(), reason="needs a quick bit extract")
needs_compress = pytest.mark.skipif(not has_byte_compress(), reason="needs a byte compress")


@pytest.mark.parametrize("delivery", ["subset", "leaders"])
@pytest.mark.parametrize(
    ("symbol_size", "by_compress"),
    [
        pytest.param("1bit", False, marks=needs_extract),
        pytest.param("1bit", True, marks=needs_compress),
        pytest.param(1, True, marks=needs_compress),
    ],
)
@pytest.mark.parametrize(
    ("users", "files", "memory", "symbols"),
    [(1, 1, 0.5, 4160), (2, 2, 1.9, 8192), (5, 3, 0.4, 6219), (4, 4, 3.99, 5001), (9, 9, 4, 4813)],
)
def test_the_radix_sort_follows_the_specification(
    users, files, memory, symbols, symbol_size, by_compress, delivery, monkeypatch
):
    monkeypatch.setattr("codec._placement.random.masks._MANY_HELD", 0)
    monkeypatch.setattr(holder_sets, "_FEWEST_SYMBOLS_A_SET", 0)
    monkeypatch.setattr(holder_sets, "_MOST_EXTRACTED_MEMBERS", 9)
    if not by_compress:
        without(monkeypatch, "has_byte_compress")
    size = symbols // 8 if symbol_size == "1bit" else symbols
    case = Case.distinct(users, memory, size, symbol_size, files=files)
    with monkeypatch.context() as patch:
        patch.setattr(holder_sets, "_counted", lambda *_: pytest.fail("nothing was sorted"))
        case.assert_decodes(sent := case.encode(delivery))
    last = f"u{users - 1}"
    assert decoder.decode(bytes(sent), bytes(case.cache(last))) == case.wanted(last)
    sorted_messages = sent.messages(case.manifest)
    without(monkeypatch, "has_byte_compress", "has_quick_extract")
    assert bytes(case.encode(delivery)) == bytes(sent)
    assert case.encode(delivery).messages(case.manifest) == sorted_messages


@needs_compress
@pytest.mark.parametrize("fraction", [0, 0.02, 0.5, 0.98, 1])
@pytest.mark.parametrize("symbols", [1, 63, 64, 65, 1000, 4096])
def test_bytes_are_sorted_as_by_a_stable_sort_and_put_back(symbols, fraction):
    rng = np.random.default_rng(symbols)
    holds = np.zeros((9, 64 * words_for(symbols)), np.bool_)
    holds[:, :symbols] = rng.random((9, symbols)) < fraction
    holds[0, :symbols] = rng.random(symbols) < 0.3
    masks = np.packbits(holds, axis=1, bitorder="little").view(np.int64)
    lacked = np.flatnonzero(~holds[0, :symbols])
    codes = np.packbits(holds[1:, lacked], axis=0, bitorder="little")[0]
    room = radix.room_for_keys([len(lacked)] * 9)[0]
    sorter, _, _ = radix.sorter_of(masks, symbols, 0, room)

    file = noise(symbols)
    work = radix._working_rows(sorter)
    radix._sort(sorter, address_of(file), work)  # Eight steps end in the first row.
    assert (work[0, : len(lacked)] == file[lacked[np.argsort(codes, kind="stable")]]).all()

    out = noise(symbols + 64, 1)
    expected = out.copy()
    expected[lacked] = file[lacked]
    radix._unsort_bytes(sorter, work, address_of(out))
    assert (out == expected).all()


def test_runs_of_bits_are_xored_at_every_alignment():
    source = noise(60, 1)
    for length, to, of in product([0, 5, 71, 72, 79, 136, 300], range(8), range(8)):
        target = noise(60)
        expected = bitarray(buffer=target.copy())
        expected[to : to + length] ^= bitarray(buffer=source)[of : of + length]
        run = position_of(target, 1) + to, position_of(source, 1) + of, length
        radix._xor_bits(*(np.array([number]) for number in run))
        assert target.tobytes() == expected.tobytes()
