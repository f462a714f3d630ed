"""What commands print: results on stdout, everything else on stderr."""

import json
import math
import shutil
import sys
import textwrap
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager

from .._report.text import printable, shown

INTERRUPTED = 130
_SECONDS_PER_LINE = 10


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def wrapped(text: str) -> str:
    return textwrap.fill(printable(text), min(100, shutil.get_terminal_size().columns))


def finite(value: object) -> object:
    """The same data, with infinity and NaN as None."""
    if isinstance(value, Mapping):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(content: Mapping[str, object]) -> None:
    print(json.dumps(finite(content), indent=1, allow_nan=False))


def print_table(rows: Sequence[Sequence[object]], alignment: str = "<>") -> None:
    """`alignment` has a sign for each column; the last one repeats."""
    texts = [[shown(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    signs = alignment.ljust(len(widths), alignment[-1])
    for row in texts:
        cells = zip(row, signs, widths, strict=False)
        print("  ".join(f"{text:{sign}{width}}" for text, sign, width in cells).rstrip())


def progress(total: int, done: int) -> AbstractContextManager[Callable[[int], None]]:
    """A bar of slots, or lines if stderr is a log. Gives the function that advances it."""
    return _bar(total, done) if sys.stderr.isatty() else _lines(total, done)


@contextmanager
def _bar(total: int, done: int) -> Iterator[Callable[[int], None]]:
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("slots"),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=total, completed=done)
        yield lambda slots: bar.advance(task, slots)


@contextmanager
def _lines(total: int, done: int) -> Iterator[Callable[[int], None]]:
    last = time.monotonic()

    def advance(slots: int) -> None:
        nonlocal done, last
        done += slots
        if done == total or time.monotonic() - last > _SECONDS_PER_LINE:
            last = time.monotonic()
            say(f"slots {done:,}/{total:,}")

    yield advance
