"""JSON Lines: an object on each line. A nested field is named like `request.uri`."""

import json
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import repeat
from typing import Any

from ..collector import MALFORMED, Collector
from ..sources.source import InputFile
from .line_log import SkippedLines, batches_of
from .named_fields import NamedFields
from .protocol import FileHead, Format

_NOTE = "JSON Lines"
_DEEPEST = 4

Record = dict[str, Any]


def _parsed(line: str) -> Record | None:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def _records(lines: list[str], tally: SkippedLines) -> tuple[list[Record], Sequence[int]]:
    """The object on each line, and those lines' numbers. Malformed lines go to `tally`.

    The lines are first parsed as one array, which is several times quicker.
    """
    numbers = range(tally.next_line, tally.next_line + len(lines))
    tally.next_line += len(lines)
    try:
        records: list[Record] = json.loads(f"[{','.join(lines)}]")
        if len(records) == len(lines) and set(map(type, records)) == {dict}:
            return records, numbers
    except (ValueError, RecursionError):
        pass
    record_on = {}
    for number, line in zip(numbers, lines, strict=True):
        if (record := _parsed(line)) is not None:
            record_on[number] = record
        elif line.strip():
            tally.leave_out("of comment" if line[0] == "#" else MALFORMED, line)
    return list(record_on.values()), list(record_on)


def _paths(record: Record, parents: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    for key, value in record.items():
        if not isinstance(value, dict):
            yield (*parents, key)
        elif len(parents) + 1 < _DEEPEST:
            yield from _paths(value, (*parents, key))


def _column(paths: dict[str, tuple[str, ...]], records: list[Record], name: str) -> list[Any]:
    first, *inner = paths[name]
    column: list[Any] = list(map(dict.get, records, repeat(first)))
    for key in inner:
        column = [value.get(key) if isinstance(value, dict) else None for value in column]
    return column


class JsonLines(Format):
    """Reads JSON Lines. The fields of the first objects decide which role each has."""

    NAME = "jsonl"
    HAS_COLUMNS = True

    def recognizes(self, sample: FileHead) -> bool:
        objects = sum(
            _parsed(line) is not None for line in sample.records if line.lstrip()[0] == "{"
        )
        return not sample.options.delimiter and 2 * objects > len(sample.records) - (objects > 0)

    def _fields(self, sample: FileHead) -> tuple[NamedFields, dict[str, tuple[str, ...]]]:
        first = [record for line in sample.records if (record := _parsed(line))]
        paths = {".".join(path): path for record in first for path in _paths(record)}
        column = partial(_column, paths, first)
        return NamedFields(list(paths), column, sample.options, sample.want_trace), paths

    def check(self, sample: FileHead) -> None:
        self._fields(sample)

    def read(self, source: InputFile, sample: FileHead, into: Collector) -> None:
        fields, paths = self._fields(sample)
        tally = SkippedLines(_NOTE, into)
        into.notes += [_NOTE, *fields.notes]
        for batch in batches_of(source, sample, characters=1 << 16):
            records, lines = _records(batch.split("\n")[:-1], tally)
            fields.add(partial(_column, paths, records), lines, into, tally)
        tally.finish()
