"""What commands print: results on stdout, everything else on stderr."""

import json
import math
import shutil
import sys
import textwrap
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from .._report.text import printable, shown

if TYPE_CHECKING:
    from rich.progress import Progress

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


def _new_bar(counted: bool) -> "Progress":
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn() if counted else bars.TaskProgressColumn(),
        bars.TimeRemainingColumn(),
    )
    return bars.Progress(*columns, console=Console(stderr=True), transient=True)


@contextmanager
def _bar(total: int, done: int) -> Iterator[Callable[[int], None]]:
    with _new_bar(counted=True) as bar:
        task = bar.add_task("slots", total=total, completed=done)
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


@contextmanager
def reading_progress() -> Iterator[Callable[[str, int, int], None]]:
    """For a file that takes over a second: a bar, or lines if stderr is a log."""
    start = last = time.monotonic()
    bar: Any = None

    with ExitStack() as stack:

        def show(name: str, done: int, total: int) -> None:
            nonlocal bar, last
            now = time.monotonic()
            if not sys.stderr.isatty():
                if now - last > _SECONDS_PER_LINE:
                    last = now
                    say(f"reading {name}: {done / max(total, 1):.0%}")
            elif now - start > 1:
                if bar is None:
                    bar = stack.enter_context(_new_bar(counted=False))
                    bar.add_task("")
                bar.update(0, description=f"reading {printable(name)}", completed=done, total=total)

        yield show
