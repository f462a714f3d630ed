"""Small symbols are streamed, and must give the bytes that listing them gives."""

import pytest

import codec
from codec._delivery.subsets import schedule
from tests.reference import decoder
from tests.support import Case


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
            monkeypatch.setattr(schedule, name, value)
        broadcast = case.encode(delivery)
        case.assert_decodes(broadcast, ["u0", f"u{users - 1}"])
        wires.add(bytes(broadcast))
    assert len(wires) == 1


@pytest.mark.parametrize("users", [2, 5, 9])
def test_bits_beyond_one_batch_follow_the_specification(users):
    case = Case.distinct(users, users / 3, 1100, "1bit")
    wire = bytes(case.encode("subset"))
    assert decoder.decode(wire, bytes(case.cache("u1"))) == case.wanted("u1")
