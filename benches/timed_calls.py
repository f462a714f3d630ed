"""Times `place`, `encode` and `decode` on request, for whichever `codec` is first on the path.

It reads a job from each line of stdin, and uses only names that every release has. A job is a step,
the name of a scene, and that scene's arguments.
"""

import json
import sys
import time
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import xxhash

import codec

Calls = dict[str, Callable[[], bytes]]


def _random_placement(users: int, size: int, symbol: str, delivery: str) -> Calls:
    """Each user holds half of every file. Under `leaders`, the last two want the same file."""
    rng = np.random.default_rng(0)
    files = {f"file{number}": rng.bytes(size) for number in range(users)}
    requests = {f"user{number}": name for number, name in enumerate(files)}
    if delivery == "leaders":
        requests[f"user{users - 1}"] = f"file{users - 2}"
    library = codec.Library.from_bytes(files)
    return _calls(codec.Manifest.create(library, "50%", symbol), library, requests, delivery)


def _designed_placement(design: str, sizes: Mapping[str, int]) -> Calls:
    """Each user in `sizes` wants a file of its own, of that size."""
    rng = np.random.default_rng(0)
    library = codec.Library.from_bytes({user: rng.bytes(size) for user, size in sizes.items()})
    manifest = codec.Manifest.create(library, "100%", design=design)
    return _calls(manifest, library, {user: user for user in sizes}, "auto")


def _calls(
    manifest: codec.Manifest, library: codec.Library, requests: dict[str, str], delivery: str
) -> Calls:
    """The three calls to time. The last user places and decodes."""
    user = list(requests)[-1]
    cache = codec.place(manifest, library, user)
    wire = bytes(codec.encode(manifest, library, requests, delivery))
    if codec.decode(wire, cache) != library.read(requests[user]):
        raise AssertionError("decode gave a wrong result")
    return {
        "place": lambda: b"%d" % codec.place(manifest, library, user).stored_bytes,
        "encode": lambda: bytes(codec.encode(manifest, library, requests, delivery)),
        "decode": lambda: codec.decode(wire, cache),
    }


@lru_cache(maxsize=1)
def _scene(described: str) -> Calls:
    scenes: dict[str, Any] = {"random": _random_placement, "designed": _designed_placement}
    name, *arguments = json.loads(described)
    calls: Calls = scenes[name](*arguments)
    return calls


def main() -> None:
    for line in sys.stdin:
        step, *scene = json.loads(line)
        call = _scene(json.dumps(scene))[step]
        start = time.perf_counter()
        result = call()
        seconds = time.perf_counter() - start
        print(json.dumps([seconds, xxhash.xxh3_128_hexdigest(result)]), flush=True)


if __name__ == "__main__":
    main()
