"""Designed placement beside memcpy: 400 users, each with a file of its own."""

import statistics
from collections.abc import Iterator
from functools import partial

import xxhash
from blake3 import blake3

import codec
from sim._report.model import Cell, Table

from .harness import MIB, Contender, giving, memcpy, race, random_bytes

USERS = 400
REQUESTS = {f"u{number}": f"file{number}" for number in range(1, USERS + 1)}


def _rows(library: codec.Library, design: codec.Design, rounds: int) -> Iterator[dict[str, Cell]]:
    manifest = codec.Manifest.create(library, "100%", design=design)
    size = int(manifest.mean_file_size)

    def encode() -> bytes:
        return bytes(codec.encode(manifest, library, REQUESTS))

    def checks() -> tuple[bytes, bytes]:
        """Compute the checksum and the digest, which no receiver can avoid."""
        return xxhash.xxh3_64_digest(wire), blake3(library.read("file1")).digest()

    def row(step: str, entries: list[Contender], reads: int) -> dict[str, Cell]:
        baselines = {"copy": memcpy(max(reads, 1)), "checks": giving(checks(), checks)}
        seconds = race(baselines | {str(i): e for i, e in enumerate(entries)}, rounds)
        copy = seconds.pop("copy")
        checking = seconds.pop("checks")
        mean = statistics.mean(seconds.values())
        return {
            "design": design.name,
            "step": step,
            "ms": 1000 * mean,
            "MiB read": reads / MIB or None,
            "x memcpy": copy / mean if reads else None,
            "slowest, over its checks": max(seconds.values()) / checking
            if "checksum" in step
            else None,
        }

    wire = encode()
    plan = giving(len(wire), lambda: codec.plan(manifest, REQUESTS).wire_bytes)
    yield row("plan", [plan], reads=0)
    lacked = round(size * (1 - design.cached_fraction))
    yield row("encode", [giving(wire, encode)], USERS * lacked)

    # The first users of a grid are one on each axis, and the axes differ in speed.
    caches = [codec.place(manifest, library, user) for user in list(REQUESTS)[:5]]

    def decodes(broadcast: bytes | codec.Broadcast) -> list[Contender]:
        return [
            giving(library.read(REQUESTS[cache.user]), partial(codec.decode, broadcast, cache))
            for cache in caches
        ]

    # A byte that a user lacks takes one of the payload, and one of the cache for each other piece.
    gain = design.seats * (design.pieces - design.stars) / design.messages
    from_cache = size - lacked + round(lacked * (gain - 1))
    yield row("decode, with checksum", decodes(wire), len(wire) + from_cache)
    yield row(
        "decode, already checked", decodes(codec.Broadcast.from_bytes(wire)), lacked + from_cache
    )


def measure(file_size: int, rounds: int) -> Table:
    names = enumerate(REQUESTS.values())
    library = codec.Library.from_bytes(
        {name: random_bytes(file_size, seed) for seed, name in names}
    )
    own_array = codec.Design.from_rows(codec.Design("grid:20,2").rows())
    designs = codec.Design("grid:27,4+"), codec.Design("subsets:400,2"), own_array
    rows = [row for design in designs for row in _rows(library, design, rounds)]
    return Table.of(f"Designs, for {USERS} files of {codec.format_size(file_size)}", rows)
