"""The clique search: its time in crowds, and its rate on long files beside plain greedy."""

import json
import statistics
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import codec
import sim
from codec._delivery.protocol import Demand
from codec._delivery.schedule import Wants
from codec._placement.manifest import placement_of
from sim._report.model import Cell

from . import greedy
from .harness import MIB
from .processes import run_python

Rows = Iterator[dict[str, Cell]]

_CROWDS = [
    *(("MovieLens", users, 1024) for users in (100, 200, 400, 600, 800, 1000)),
    *(("MovieLens", 400, symbols) for symbols in (256, 4096, 16384)),
    *(("in turn", users, 1024) for users in (160, 320, 640)),
]
_LONG_FILES = [(8, 65536), (16, 65536), (24, 16384), (24, 65536), (32, 65536), (64, 16384)]


def time_plans(requests: str, users: int, symbols: int) -> None:
    """Time one clique plan for each crowd.

    The requests follow the fit to MovieLens with 1/29 of each file cached, or go through 100 files
    in turn with 16% cached.
    """
    workload = sim.Workload.movielens_fit()
    rng = np.random.default_rng(0)
    if requests == "MovieLens":
        popular = np.array(workload.names)[sim.theory.popular_set(workload.popularity, 400, 100)]
        sizes = dict.fromkeys(workload.names, MIB)
        manifest = codec.Manifest.from_sizes(sizes, 100, MIB // symbols, popular.tolist())
    else:
        manifest = codec.Manifest.from_sizes({f"f{n}": MIB for n in range(100)}, 16, MIB // symbols)
    seconds = []
    rates = []
    for _ in range(3 if users * symbols > 500_000 else 7):
        if requests == "MovieLens":
            wanted = rng.choice(workload.names, users, p=workload.popularity).tolist()
        else:
            wanted = [f"f{k % 100}" for k in range(users)]
        start = time.perf_counter()
        plan = codec.plan(manifest, {f"u{k}": name for k, name in enumerate(wanted)}, "clique")
        seconds.append(time.perf_counter() - start)
        rates.append(plan.rate)
    print(json.dumps({"plan s": statistics.median(seconds), "rate": statistics.mean(rates)}))


def crowds(_: Path) -> Rows:
    for point in _CROWDS:
        usage = run_python("-c", f"from benches.cliques import time_plans; time_plans{point}")
        setting = dict[str, Cell](zip(("requests", "K", "F"), point, strict=True))
        yield {**setting, **json.loads(usage.out), "heap MiB": usage.heap_mib}


def beside_greedy(users: int, memory: float, symbols: int) -> dict[str, Cell]:
    """Compare the rates of the clique search and of plain greedy on one placement."""
    names = [f"f{k:03}" for k in range(users)]
    manifest = codec.Manifest.from_sizes(dict.fromkeys(names, symbols * 16), memory, 16)
    requests = {f"u{k:03}": name for k, name in enumerate(names)}
    wants = Wants(Demand.of(placement_of(manifest), requests))
    holders = np.zeros((users, symbols, 8 * -(-users // 64)), np.uint8)
    for item in range(users):
        wants.mark_holders(item, holders[item])
    holds = np.unpackbits(holders, axis=2, count=users, bitorder="little").view(np.bool_)
    start = time.perf_counter()
    payload_bytes = codec.plan(manifest, requests, "clique").payload_bytes
    middle = time.perf_counter()
    baseline = greedy.payload_rate(holds.transpose(0, 2, 1))
    return {
        "K": users,
        "F": symbols,
        "clique": payload_bytes / (symbols * 16),
        "greedy": baseline,
        "clique s": middle - start,
        "greedy s": time.perf_counter() - middle,
    }


def long_files(_: Path) -> Rows:
    beside_greedy(8, 2, 16384)  # Compiles both.
    for users, symbols in _LONG_FILES:
        yield beside_greedy(users, users / 4, symbols)
