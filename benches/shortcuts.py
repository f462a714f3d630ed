"""What two special paths gain, each measured with and without in one run.

    python -m benches.shortcuts

They are the clique search's table for groups of four, and the compiler that overrides private parts
of numba. A path is worth its lines only if it gains a tenth for some real input.
"""

import json
import statistics
import tempfile
from pathlib import Path

from sim._report.model import Cell, Table

from .harness import show
from .processes import run_python
from .startup import first_and_warm_seconds

_CROWDS = (("MovieLens", 400, 4096), ("MovieLens", 400, 16384))
_WITHOUT_QUADS = "from codec._delivery.clique import passes; passes._QUADS_FROM_NODES = 10**18; "
_COMPILER_ROUNDS = 3


def quads() -> Table:
    rows: list[dict[str, Cell]] = []
    for crowd in _CROWDS:
        timing = f"from benches.cliques import time_plans; time_plans{crowd}"
        with_table = json.loads(run_python("-c", timing).out)
        without = json.loads(run_python("-c", _WITHOUT_QUADS + timing).out)
        rows.append(
            {
                "K": crowd[1],
                "F": crowd[2],
                "time without, over with": without["plan s"] / with_table["plan s"],
                "rate with": with_table["rate"],
                "rate without": without["rate"],
            }
        )
    return Table.of("The clique search's table for groups of four", rows)


def compiler() -> Table:
    first_ratios: dict[str, list[float]] = {}
    warm_ratios: dict[str, list[float]] = {}
    for _ in range(_COMPILER_ROUNDS):
        with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
            quick = first_and_warm_seconds(Path(one), rounds=3)
            plain = first_and_warm_seconds(Path(other), 3, {"CODEDCACHE_COMPILER": "plain"})
        for command, (first, warm) in quick.items():
            first_ratios.setdefault(command, []).append(plain[command][0] / first)
            warm_ratios.setdefault(command, []).append(plain[command][1] / warm)
    rows: list[dict[str, Cell]] = [
        {
            "command": command,
            "first run": statistics.median(first_ratios[command]),
            "later runs": statistics.median(warm_ratios[command]),
        }
        for command in first_ratios
    ]
    return Table.of("Time under plain njit, over the time with numba's private parts", rows)


if __name__ == "__main__":
    show(compiler())
    show(quads())
