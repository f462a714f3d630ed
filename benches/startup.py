"""Start-up times, compilation, and the instructions that the compiler chose."""

import re
import statistics
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from codec._kernels.jit import WAY
from codec._kernels.xor import xor_range
from sim._report.model import Cell, Table

from .harness import random_bytes
from .processes import run_command

_ENCODE = "encode manifest --library lib --request a=0 b=1 c=2 -o cast --force --delivery"
_LINES = {
    "--help": "--help",
    "place": "place manifest --library lib --user a -o cache --force",
    "encode, subset": f"{_ENCODE} subset",
    "encode, clique": f"{_ENCODE} clique",
    "decode": "decode cast --cache cache -o got --force",
}


def first_and_warm_seconds(
    folder: Path, rounds: int, variables: Mapping[str, str] | None = None
) -> dict[str, tuple[float, float]]:
    """By command, the time of a first run that compiles, and the median of `rounds` later runs."""
    (folder / "lib").mkdir()
    for number in range(3):
        (folder / "lib" / str(number)).write_bytes(random_bytes(1 << 16, number).tobytes())
    environment = {"NUMBA_CACHE_DIR": str(folder / "compiled"), **(variables or {})}
    run_command("init lib --memory 1 -o manifest", folder)
    first, *later = (
        {name: run_command(line, folder, environment).seconds for name, line in _LINES.items()}
        for _ in range(1 + rounds)
    )
    if (folder / "got").read_bytes() != (folder / "lib/0").read_bytes():
        raise AssertionError("decode gave a wrong result")
    return {name: (first[name], statistics.median(one[name] for one in later)) for name in _LINES}


def measure(rounds: int) -> Table:
    with tempfile.TemporaryDirectory() as scratch:
        seconds = first_and_warm_seconds(Path(scratch), rounds)
    rows: list[dict[str, Cell]] = [
        {"command": name, "warm": warm, "first, with compilation": first}
        for name, (first, warm) in seconds.items()
    ]
    return Table.of("Commands on small files, in seconds", rows)


def xor_instructions() -> str:
    """Name the vector XOR instructions in the kernel's machine code.

    Cached code cannot be inspected, so the kernel is compiled anew.
    """
    kernel: Any = xor_range
    fresh = WAY.kernel(kernel.py_func, allocates=False, nogil=True, cache=False)
    fresh(0, np.zeros(1, np.int64), 0, 0, False)
    assembly = fresh.inspect_asm(fresh.signatures[0])
    found = re.findall(r"\b(v?p?xor[a-z]*|vpternlog[dq]|eor3?)\s.*?\b([xyz]mm|v)\d", assembly)
    return ", ".join(sorted({f"{name} {register}" for name, register in found})) or "none"
