"""Fuzz the three parsers with atheris: `make fuzz`. Checksums are repaired, to get past them."""

import resource
import sys
from types import FunctionType

import atheris

import codec
from tests.released.test_golden import CONTENTS, FILES, GOLDEN, PLACEMENTS
from tests.support import WIRE_DELIVERIES, reseal

LIBRARY = codec.Library.from_bytes(FILES)
CACHES = [codec.Cache.load(GOLDEN / placement / "flo.cache") for placement in PLACEMENTS]
WIRES = [(GOLDEN / p / f"{d}.broadcast").read_bytes() for p in PLACEMENTS for d in WIRE_DELIVERIES]


def instrument_python_code():
    """Numba cannot compile instrumented code, so the kernels stay as they are."""
    modules = [module for name, module in sys.modules.items() if name.startswith("codec._")]
    owners = modules + [
        item for module in modules for item in vars(module).values() if isinstance(item, type)
    ]
    functions = {
        getattr(item, "__func__", item)
        for owner in owners
        for item in vars(owner).values()
        if isinstance(item, FunctionType | classmethod | staticmethod)
    }
    for function in functions:
        in_codec = isinstance(function, FunctionType) and function.__module__.startswith("codec.")
        if in_codec and function.__module__ not in (
            "codec._kernels.intrinsics",
            "codec._placement.kinds.random.feistel",
        ):
            atheris.instrument_func(function)


def decodings(stored):
    if isinstance(stored, codec.Broadcast):
        return [(stored, cache) for cache in CACHES]
    if isinstance(stored, codec.Cache):
        return [(wire, stored) for wire in WIRES]
    cache = codec.place(stored, LIBRARY, "flo")
    return [
        (codec.encode(stored, LIBRARY, CONTENTS["requests"], d), cache) for d in WIRE_DELIVERIES
    ]


def try_input(data):
    kinds = {b"MANI": codec.Manifest, b"CACH": codec.Cache}
    try:
        stored = kinds.get(data[4:8], codec.Broadcast).from_bytes(
            reseal(data) if len(data) >= 28 else data
        )
        stored.describe()
        pairs = decodings(stored)
    except codec.CodecError:
        return
    for broadcast, cache in pairs:
        try:
            assert codec.decode(broadcast, cache) in FILES.values(), "wrong bytes"
        except codec.CodecError:
            continue


if __name__ == "__main__":
    for placement in PLACEMENTS:  # Compile first, so that it does not count as a hang.
        try_input((GOLDEN / placement / "manifest").read_bytes())
    instrument_python_code()
    resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
    atheris.Setup([*sys.argv, str(GOLDEN)], try_input)
    atheris.Fuzz()
