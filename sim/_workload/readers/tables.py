"""Reading a text table of known layout in batches, so that long traces stay fast and small."""

import csv
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, count, islice
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from codec import InputError, limits

from ..._types import Floats, Ints
from .content import Content, Options
from .layout import SPACE, Layout, Row, find_layout, split_rows, trimmed
from .numbers import parse_counts, parse_times
from .ordering import in_time_order
from .source import open_text

_SAMPLE_LINES = 200
# Small enough that a batch dies before the garbage collector looks at it.
_BATCH_ROWS = 512
_CHECK_MEMORY_EVERY = 2048
_ROW_END = "\0"
_ROUNDED_ID = re.compile(r"\d[.,]\d+E\+\d\d")


class _Batch(NamedTuple):
    """Sound rows laid end to end, `stride` fields apart, and each row's line number."""

    fields: list[str]
    stride: int
    lines: Sequence[int]

    def column(self, position: int) -> list[str]:
        return self.fields[position :: self.stride]


def read(path: Path, encoding: str, options: Options, want_trace: bool) -> Content:
    if options.decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', not {options.decimal!r}")
    with open_text(path, encoding) as text:
        sample = list(islice(text, _SAMPLE_LINES))
        while not "".join(sample[-_SAMPLE_LINES:]).strip() and (
            more := list(islice(text, _SAMPLE_LINES))
        ):
            sample += more
        try:
            layout = find_layout(sample, options, want_trace)
        except csv.Error as error:
            raise InputError(f"in its first {len(sample)} lines: {error}") from None
        return _collect(
            _batches(chain(sample[layout.skipped_lines :], text), layout), layout, options
        )


def _batches(lines: Iterator[str], layout: Layout) -> Iterator[_Batch]:
    line, is_csv = (
        layout.skipped_lines + 1,
        len(layout.delimiter) == 1 and layout.delimiter != SPACE,
    )
    while part := list(islice(lines, _BATCH_ROWS)):
        text = "".join(part)
        if is_csv and '"' in text:  # A quoted field may run on into the next batch.
            yield from _parsed_batches(chain(part, lines), line, layout)
            return
        if fields := _split_at_once(text, len(part), layout):
            yield _Batch(fields, layout.width + 1, range(line, line + len(part)))
        else:
            yield from _parsed_batches(iter(part), line, layout)
        line += len(part)


def _split_at_once(text: str, rows: int, layout: Layout) -> list[str] | None:
    """The fields of regular rows, with a mark after each row. It saves a list for each."""
    gap, stride = layout.delimiter, layout.width + 1
    if _ROW_END in text:
        return None
    marked = text.replace("\n", f"{gap}{_ROW_END}{gap}").removesuffix(gap)
    fields = marked.split(None if gap == SPACE else gap)
    regular = len(fields) == rows * stride and fields[stride - 1 :: stride].count(_ROW_END) == rows
    return fields if regular and all(map(str.strip, fields[layout.id_column :: stride])) else None


def _parsed_batches(lines: Iterator[str], first: int, layout: Layout) -> Iterator[_Batch]:
    rows, line = split_rows(lines, layout.delimiter), first
    while True:
        try:
            batch = list(islice(rows, _BATCH_ROWS))
        except csv.Error as error:
            raise InputError(f"line {line} or soon after: {error}; is a quote left open?") from None
        if not batch:
            return
        after = first + getattr(rows, "line_num", line - first + len(batch))
        numbers: Sequence[int] = range(line, after)
        regular = len(numbers) == len(batch) and set(map(len, batch)) == {layout.width}
        if not (regular and all(map(str.strip, map(itemgetter(layout.id_column), batch)))):
            batch, numbers = _tidy(batch, line, layout, quoted=hasattr(rows, "line_num"))
        yield _Batch(list(chain.from_iterable(batch)), layout.width, numbers)
        line = after


def _tidy(batch: list[Row], line: int, layout: Layout, quoted: bool) -> tuple[list[Row], list[int]]:
    rows, numbers = [], []
    needed = 1 + max(layout.id_column, layout.time_column or 0, layout.count_column or 0)
    for row in batch:
        if fields := trimmed(row):
            if quoted and layout.id_column < len(row) and "\n" in row[layout.id_column]:
                raise InputError(
                    f"line {line}: the id runs over several lines; is a quote left open?"
                )
            too_many = len(fields) > layout.width and (
                layout.delimiter != SPACE or layout.width < 3
            )
            if len(fields) < needed or too_many:
                raise InputError(
                    f"line {line}: {len(fields)} fields where the table has {layout.width}: "
                    f"{fields[:8]!r}"
                )
            if not fields[layout.id_column]:
                raise InputError(f"line {line}: the id is empty")
            rows.append((fields + [""] * layout.width)[: layout.width])
            numbers.append(line)
        line += 1 + (sum(field.count("\n") for field in row) if quoted else 0)
    return rows, numbers


def _collect(batches: Iterator[_Batch], layout: Layout, options: Options) -> Content:
    code_of: dict[str, int] = defaultdict(count().__next__)
    codes, times = [np.empty(0, np.int32)], []
    counts: list[str] = []
    count_lines: list[int] = []
    for batch in batches:
        known, lines = len(code_of), batch.lines
        ids = list(map(str.strip, batch.column(layout.id_column)))
        codes.append(np.fromiter(map(code_of.__getitem__, ids), np.int32, len(ids)))
        for name in islice(reversed(code_of), len(code_of) - known):
            if "E+" in name or "\0" in name or "\n" in name or name in (layout.header or ()):
                row = batch.fields[ids.index(name) * batch.stride :][: layout.width]
                _check_id(name, row, lines[ids.index(name)], layout)
        if layout.count_column is not None:
            counts += batch.column(layout.count_column)
            count_lines += lines
        elif layout.time_column is not None:
            texts = batch.column(layout.time_column)
            times.append(parse_times(texts, lines.__getitem__, options.decimal))
        if len(codes) % _CHECK_MEMORY_EVERY == 0:
            limits.require_at_most(
                len(code_of), limits.MAX_FILES, "distinct ids", "use a shorter part"
            )
            limits.require_memory(40 * len(codes) * _BATCH_ROWS, "this trace", "use a shorter part")
    names, requests = list(code_of), np.concatenate(codes, dtype=np.int64)
    del code_of, codes
    names, requests = _with_composed_accents(names, requests)
    if layout.count_column is None:
        return in_time_order(
            names, requests, np.concatenate(times) if times else None, layout.notes
        )
    values, notes = parse_counts(
        counts, count_lines, options.decimal, layout.delimiter, layout.whole_counts
    )
    return _table(names, requests, values, layout.notes + notes)


def _with_composed_accents(names: list[str], codes: Ints) -> tuple[list[str], Ints]:
    """An accented letter has two spellings in Unicode, and both mean one id."""
    if all(map(str.isascii, names)):
        return names, codes
    code_of: dict[str, int] = defaultdict(count().__next__)
    merged = np.array([code_of[unicodedata.normalize("NFC", name)] for name in names], np.int64)
    return list(code_of), merged[codes]


def _check_id(name: str, row: Row, line: int, layout: Layout) -> None:
    if "\0" in name:
        raise InputError(f"line {line}: binary data in a text file")
    if "\n" in name:
        raise InputError(f"line {line}: the id runs over several lines; is a quote left open?")
    if _ROUNDED_ID.fullmatch(name):
        raise InputError(
            f"line {line}: a spreadsheet has rounded the id to {name!r}; export ids as text"
        )
    if trimmed(row) == layout.header:
        raise InputError(f"line {line}: the header appears again; remove it")


def _table(names: list[str], codes: Ints, values: Floats, notes: tuple[str, ...]) -> Content:
    last = names[codes[-1]]
    is_total = last.casefold().rstrip(":") in ("total", "sum", "grand total") and len(names) > 1
    if (
        is_total
        and np.sum(codes == codes[-1]) == 1
        and np.isclose(2 * values[-1], values.sum(), 1e-3)
    ):
        names, codes, values = names[:-1], codes[:-1], values[:-1]
        notes += (f"skipped the {last!r} row",)
    if len(codes) > len(names):
        notes += (f"added up {len(codes) - len(names):,} rows with a repeated id",)
    if not 0 < values.sum() < np.inf:
        raise InputError("its counts must have a sum above zero and below 1e308")
    return Content(names, np.bincount(codes, values).astype(np.float64), None, notes)
