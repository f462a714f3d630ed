"""Writing a report's files."""

import csv
import io
import math
from collections.abc import Iterable, Mapping
from itertools import chain
from pathlib import Path

import codec

from . import page, plots
from .model import Cell, Report
from .text import printable

PAGE_FILE = "report.html"


def draw_report(report: Report, folder: Path) -> list[Path]:
    """Write the plots and the page, and list them."""
    pictures = [plots.draw(chart) for chart in report.charts]
    contents = {
        folder / f"{chart.name}.{suffix}": data
        for chart, by_suffix in zip(report.charts, pictures, strict=True)
        for suffix, data in by_suffix.items()
    }
    contents[folder / PAGE_FILE] = page.render(report, [p["png"] for p in pictures]).encode()
    for path, data in contents.items():
        with codec.atomic_output(path, force=True) as file:
            file.write(data)
    return list(contents)


def _field(value: Cell) -> Cell:
    if isinstance(value, str):  # A leading apostrophe keeps a spreadsheet from computing it.
        text = printable(value)
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    if isinstance(value, float):
        if not math.isfinite(value):
            return None
        return int(value) if value.is_integer() else value
    return value


def write_csv(path: Path, rows: Iterable[Mapping[str, Cell]]) -> None:
    """Write rows that share their keys as CSV. What was not measured is an empty field."""
    remaining = iter(rows)
    first = next(remaining)
    with codec.atomic_output(path, force=True) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(first)
        writer.writerows(map(_field, row.values()) for row in chain([first], remaining))
        text.detach()
