"""Times `place`, `encode` and `decode` on request, for whichever `codec` is first on the path.

It reads a job from each line of stdin, and uses only names that every release has.
"""

import hashlib
import json
import sys
import time
from collections.abc import Callable
from functools import lru_cache

import numpy as np

import codec


@lru_cache(maxsize=1)
def _calls(users: int, size: int, symbol: str, delivery: str) -> dict[str, Callable[[], bytes]]:
    """The three calls to time, where each user holds half of every file.

    Under `leaders`, the last two users want the same file.
    """
    rng = np.random.default_rng(0)
    files = {f"file{number}": rng.bytes(size) for number in range(users)}
    requests = {f"user{number}": name for number, name in enumerate(files)}
    if delivery == "leaders":
        requests[f"user{users - 1}"] = f"file{users - 2}"
    user = f"user{users - 1}"
    library = codec.Library.from_bytes(files)
    manifest = codec.Manifest.create(library, "50%", symbol)
    cache = codec.place(manifest, library, user)
    wire = bytes(codec.encode(manifest, library, requests, delivery))
    if codec.decode(wire, cache) != files[requests[user]]:
        raise AssertionError("decode gave a wrong result")
    return {
        "place": lambda: b"%d" % codec.place(manifest, library, user).stored_bytes,
        "encode": lambda: bytes(codec.encode(manifest, library, requests, delivery)),
        "decode": lambda: codec.decode(wire, cache),
    }


def main() -> None:
    for line in sys.stdin:
        step, *setting = json.loads(line)
        call = _calls(*setting)[step]
        start = time.perf_counter()
        result = call()
        seconds = time.perf_counter() - start
        print(json.dumps([seconds, hashlib.sha256(result).hexdigest()]), flush=True)


if __name__ == "__main__":
    main()
