"""The manual's rates that no single command gives. They are exact counts of bytes.

python -m benches.rates distinct
python -m benches.rates unequal|idle POPULARITY
python -m benches.rates unseen TRACE
"""

import sys
from dataclasses import replace

import numpy as np

import codec
import sim
from sim._report.model import Table

from .cliques import Rows
from .harness import MIB, show

# Users, memory in files, symbols in a file, and bytes in a symbol.
_DISTINCT = ((8, 4, 1000, 7000), (16, 4, 4096, 4096), (32, 8, 4096, 4096))
_USERS = 400
_MEMORY = 100
_DRAWS = 3
_IDLE_SLOTS = 100


def distinct() -> Rows:
    """Each of K users asks for another of K files."""
    for users, memory, symbols, symbol_size in _DISTINCT:
        sizes = {f"f{number}": symbols * symbol_size for number in range(users)}
        requests = {f"u{number}": name for number, name in enumerate(sizes, 1)}
        at_random = codec.Manifest.from_sizes(sizes, memory, symbol_size)
        designed = codec.Manifest.from_sizes(sizes, memory, users=users, design="auto")
        deliveries = "subset", "uncoded", "clique"
        yield {
            "K": users,
            "M": memory,
            "formula": sim.theory.decentralized_rate(users, memory / users),
            **{name: codec.plan(at_random, requests, name).rate for name in deliveries},
            "design": str(designed.tiers),
            "its payload": codec.plan(designed, requests).payload_rate,
        }


def unequal(path: str) -> Rows:
    """Lognormal sizes with a mean of 1 MiB."""
    workload = sim.Workload.read_popularity(path)
    for sigma in 0.5, 1:
        for seed in range(_DRAWS):
            sizes = np.random.default_rng(seed).lognormal(0, sigma, len(workload.names))
            sized = replace(workload, sizes=(sizes / sizes.mean() * MIB).astype(np.int64))
            found = sim.simulate(
                sized, users=_USERS, memory=_MEMORY, warmup=1000, slots=100, file_size="trace",
                policies=["designed", "lfu"], measure="plan",
            ).policies  # fmt: skip
            rates = {name: summary["mean_rate"] for name, summary in found.items()}
            yield {"sigma": sigma, **rates, "design": found["designed"]["design"]}


def idle(path: str) -> Rows:
    """A design that was chosen for 400 users, where a random 400 of three times as many ask."""
    popularity = sim.Workload.read_popularity(path).popularity
    sizes = np.full(len(popularity), MIB)
    tiers = codec.Designer(sizes, _MEMORY, _USERS).choose(popularity)
    rng = np.random.default_rng(0)
    for users in _USERS, 3 * _USERS:
        rows = []
        for slot in range(_IDLE_SLOTS):
            files = rng.choice(len(sizes), _USERS, p=popularity)
            askers = rng.choice(users, _USERS, replace=False)
            rows += [(slot, user, file) for user, file in zip(askers, files, strict=True)]
        overhead, designed, _ = codec.Designer(sizes, _MEMORY, users).count(tiers, rows)
        yield {"users": users, "rate": float((overhead + designed).mean()) / MIB}


def unseen(path: str) -> Rows:
    """A trace with 100 requests in each window, where a file is cached only after its first."""
    users = 100
    size = 64 << 10
    trace = sim.Workload.read_trace(path)
    assert trace.trace is not None
    windows, clients = np.divmod(np.arange(len(trace.trace)), users)
    log = replace(trace, times=windows.astype(np.float64), clients=clients)
    (row,) = sim.replay(log, users=users, memory=500, windows=1, file_size=size).windows
    yield {name: row[f"{name}_bytes"] / row["slots"] / size for name in ("coded", "lfu")}


def main(part: str, *paths: str) -> None:
    with_data = {"unequal": unequal, "idle": idle, "unseen": unseen}
    if part == "distinct":
        rows = distinct()
    elif part in with_data and len(paths) == 1:
        rows = with_data[part](paths[0])
    else:
        sys.exit(__doc__)
    show(Table.of(f"Files sent in a slot: {part}", list(rows)))


if __name__ == "__main__":
    main(*sys.argv[1:] or [""])
