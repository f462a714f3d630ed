"""The paper's scheme from 16 KiB symbols down to single bits, beside another checkout if given.

`python -m benches.symbols PATH` compares with the checkout at PATH, for 4, 8 and 12 users.
"""

import json
import os
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path

from sim._report.model import Cell, Table

from .harness import MIB, memcpy, race, show

# Each with a file size at which a call takes some tens of milliseconds or more.
SYMBOLS = {"16KiB": 32 * MIB, "64": 16 * MIB, "8": 4 * MIB, "1": MIB, "1bit": MIB // 4}
_STEPS = ("place", "encode", "decode")

Timer = Callable[..., tuple[float, str]]


@contextmanager
def _timer(checkout: Path) -> Iterator[Timer]:
    command = [sys.executable, str(Path(__file__).with_name("timed_calls.py"))]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    with subprocess.Popen(
        command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:

        def timed(*job: object) -> tuple[float, str]:
            assert process.stdin and process.stdout
            print(json.dumps(job), file=process.stdin, flush=True)
            seconds, digest = json.loads(process.stdout.readline())
            return seconds, digest

        yield timed


def _medians(timers: Sequence[Timer], rounds: int, *job: object) -> list[float]:
    turns = [[timer(*job) for timer in timers] for _ in range(1 + rounds)]
    if len({digest for turn in turns for _, digest in turn}) > 1:
        raise AssertionError(f"the bytes differ for {job}")
    return [statistics.median(turn[at][0] for turn in turns[1:]) for at in range(len(timers))]


def measure(
    rounds: int,
    baseline: Path | None,
    user_counts: Sequence[int] = (8,),
    deliveries: Sequence[str] = ("subset",),
) -> Table:
    rows: list[dict[str, Cell]] = []
    with ExitStack() as stack:
        checkouts = filter(None, (Path(__file__).parents[1], baseline))
        timers = [stack.enter_context(_timer(checkout)) for checkout in checkouts]
        for (symbol, size), users, delivery in product(SYMBOLS.items(), user_counts, deliveries):
            times = {s: _medians(timers, rounds, s, users, size, symbol, delivery) for s in _STEPS}
            copy = race({"copy": memcpy(users * size // 2)}, rounds)["copy"]
            rows.append(
                {
                    "symbol": symbol,
                    "users": users,
                    "delivery": delivery,
                    "encode, x memcpy": copy / times["encode"][0],
                    "decode, MB/s": size / times["decode"][0] / 1e6,
                    **{
                        f"{s} speed-up": t[1] / t[0] if baseline else None for s, t in times.items()
                    },
                }
            )
    return Table.of("Random placement by symbol size, with half of each file cached", rows)


if __name__ == "__main__":
    show(measure(5, Path(sys.argv[1]).resolve(), (4, 8, 12), ("subset", "leaders")))
