"""What the CPU's bit extract gains a one-bit `encode`: `python -m benches.extract`."""

from functools import partial
from unittest.mock import patch

import codec
from codec._delivery.subsets import schedule
from sim._report.model import Cell, Table

from .harness import MIB, giving, race, random_bytes, show


def _speed_up(users: int, size: int, rounds: int) -> float:
    files = {f"file{number}": random_bytes(size, number).tobytes() for number in range(users)}
    requests = {f"u{number}": name for number, name in enumerate(files)}
    library = codec.Library.from_bytes(files)
    manifest = codec.Manifest.create(library, "50%", "1bit")

    def encode(extracting_up_to: int) -> bytes:
        with patch.object(schedule, "_WORDWISE_MEMBERS", extracting_up_to):
            return bytes(codec.encode(manifest, library, requests, "subset"))

    expected = encode(0)
    contenders = {
        "single bits": giving(expected, partial(encode, 0)),
        "extract": giving(expected, partial(encode, users)),
    }
    seconds = race(contenders, rounds)
    return seconds["single bits"] / seconds["extract"]


def measure(size: int, rounds: int) -> Table:
    rows: list[dict[str, Cell]] = [
        {"users": users, "speed-up": _speed_up(users, size, rounds)} for users in range(2, 7)
    ]
    return Table.of("A one-bit encode with bit extract, against single bits", rows)


if __name__ == "__main__":
    show(measure(MIB, rounds=21))
