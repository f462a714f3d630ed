"""`xor_into` beside ISA-L, NumPy, bitarray and memcpy."""

import ctypes
import ctypes.util
import functools
from collections.abc import Callable, Sequence

import numpy as np
from bitarray import bitarray

import codec
from sim._report.model import Cell, Chart, Curve, Table

from .harness import MIB, Bytes, Contender, memcpy, race, random_bytes

SOURCE_COUNTS = (2, 3, 4, 5, 8, 16)
LAYOUTS = ("fresh from NumPy", "page-aligned", "staggered")
_PAGE = 4096
_ONE = "xor_into"
_ALL = "xor_into, all threads"


def _aligned(size: int, seed: int, layout: str) -> Bytes:
    """A buffer that is aligned to 32 bytes, as ISA-L needs. Every contender gets the same."""
    spare = random_bytes(size + 2 * _PAGE, seed)
    if layout == "fresh from NumPy":
        return spare[-spare.ctypes.data % 32 :][:size]
    stagger = 192 * seed if layout == "staggered" else 0
    return spare[-spare.ctypes.data % _PAGE + stagger :][:size]


def _isal(out: Bytes, sources: Sequence[Bytes]) -> Callable[[], object] | None:
    if (name := ctypes.util.find_library("isal")) is None:
        return None
    arrays = [*sources, out]
    pointers = (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))
    return functools.partial(ctypes.CDLL(name).xor_gen, len(arrays), len(out), pointers)


def _numpy(out: Bytes, sources: Sequence[Bytes]) -> None:
    np.bitwise_xor(sources[0], sources[1], out=out)
    for source in sources[2:]:
        np.bitwise_xor(out, source, out=out)


def _bitarray(out: bitarray, sources: Sequence[bitarray]) -> None:
    out[:] = sources[0]
    for source in sources[1:]:
        out ^= source


def _throughputs(out: Bytes, sources: Sequence[Bytes], rounds: int) -> dict[str, float]:
    expected = functools.reduce(np.bitwise_xor, sources)
    bits = [bitarray(buffer=array.data) for array in (out, *sources)]

    def entry(run: Callable[[], object], threads: int | None = None) -> Contender:
        spoil = functools.partial(out[::_PAGE].fill, 0)
        return Contender(run, lambda _: np.array_equal(out, expected), threads, spoil)

    isal = _isal(out, sources)
    contenders = {
        _ONE: entry(lambda: codec.xor_into(out, sources), threads=1),
        **({"ISA-L": entry(isal)} if isal else {}),
        _ALL: entry(lambda: codec.xor_into(out, sources)),
        "NumPy": entry(lambda: _numpy(out, sources)),
        "bitarray": entry(lambda: _bitarray(bits[0], bits[1:])),
        "memcpy": memcpy(len(out)),
    }
    seconds = race(contenders, rounds, repeats=max(1, 32 * MIB // len(out)))
    read = dict.fromkeys(seconds, len(out) * len(sources)) | {"memcpy": len(out)}
    return {name: read[name] / time / 1e9 for name, time in seconds.items()}


def measure(size: int, rounds: int, layout: str = LAYOUTS[0]) -> tuple[Table, Chart]:
    out, *sources = (_aligned(size, seed, layout) for seed in range(1 + max(SOURCE_COUNTS)))
    speeds = [_throughputs(out, sources[:count], rounds) for count in SOURCE_COUNTS]
    rows: list[dict[str, Cell]] = [
        {
            "sources": count,
            **speed,
            "ISA-L": speed.get("ISA-L", "not installed"),
            "x ISA-L": speed[_ONE] / speed["ISA-L"] if "ISA-L" in speed else None,
            "x NumPy": speed[_ONE] / speed["NumPy"],
            "threads x ISA-L": speed[_ALL] / speed["ISA-L"] if "ISA-L" in speed else None,
        }
        for count, speed in zip(SOURCE_COUNTS, speeds, strict=True)
    ]
    series = [
        Curve.of(name, "measured", "points", colour, SOURCE_COUNTS, [s[name] for s in speeds])
        for colour, name in enumerate(speeds[0])
    ]
    title = f"XOR of {size // MIB} MiB sources, {layout}"
    unit = "GB of source bytes a second"
    chart = Chart(f"xor-{size // MIB}mib", title, "sources", unit, series, log_x=True)
    return Table.of(f"{title}, in {unit}", rows), chart
