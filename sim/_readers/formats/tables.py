"""Tables: the general one, well-known ones that have no header, and a list of weights."""

import re
from dataclasses import replace
from typing import ClassVar

import numpy as np

from .. import columns
from ..collector import Collector
from ..columns import Roles, forwarding_notes
from ..numbers import is_number, parse_counts
from ..rows import TableLayout, read_rows
from ..sources import InputFile
from ..table import SPACE, Preset, find_roles
from .protocol import FileHead, Format

# --------------------------------------------------------------------------------------------------
# The general table, whose columns are told by their names or their shape.


class Delimited(Format):
    """Any table of text. A subclass with a `PRESET` is a table whose columns are known."""

    NAME = "table"
    HAS_COLUMNS = True
    PRESET: ClassVar[Preset | None] = None

    def recognizes(self, sample: FileHead) -> bool:
        """Accept any text. This format is tried last, and `check` refuses what it cannot tell."""
        return True

    def preset(self, sample: FileHead) -> Preset | None:
        return None if sample.shape.header else self.PRESET

    def _roles(self, sample: FileHead) -> Roles:
        preset = self.preset(sample)
        width = sample.shape.width
        if preset and max(preset.id, preset.time, preset.size or 0, preset.client or 0) >= width:
            raise sample.shape.ambiguity(
                f"it has too few columns for {self.NAME}", "check --format"
            )
        return find_roles(sample.shape, sample.options, sample.want_trace, preset)

    def check(self, sample: FileHead) -> None:
        self._roles(sample)

    def read(self, source: InputFile, sample: FileHead, into: Collector) -> None:
        shape = sample.shape
        roles = self._roles(sample)
        preset = self.preset(sample)
        assert roles.id is not None
        into.notes += [*shape.notes, *([preset.note] if preset else [])]
        into.notes.append(f"header on line {shape.first_line}" if shape.header else "no header")
        shown = vars(roles)
        into.notes += [
            f"{role} = {shape.label(at)}" for role, at in shown.items() if at is not None
        ]
        into.notes += forwarding_notes(roles, shape.header, shape.column, sample.options)
        filters = set(f"{columns.STATUSES} {columns.METHODS}".split())
        if filters & set(map(columns.word, shape.header)):
            into.notes.append("every row counts, whatever its status or method")
        layout = TableLayout(shape, roles, roles.id, sample.options.decimal, into.left_out)
        with source.text(sample.encoding) as text:
            read_rows(text, layout, into)


# --------------------------------------------------------------------------------------------------
# Well-known tables that have no header.

_RATING = re.compile(r"\d+ \d+ [0-5]([.,]\d)? \d{9,10}")
_TABBED_RATING = re.compile(r"\d+ \d+ [1-5] \d+")


class MovieLens(Delimited):
    """MovieLens ratings: user, movie, rating and timestamp, not in time order."""

    NAME = "movielens"
    PRESET = Preset("MovieLens ratings", id=1, time=3, client=0)

    def recognizes(self, sample: FileHead) -> bool:
        if (shape := sample.headless_shape) is None or shape.width != 4:
            return False
        rows = [" ".join(row) for row in shape.body]
        tabbed = shape.delimiter == "\t" and all(map(_TABBED_RATING.fullmatch, rows))
        return shape.delimiter == "::" or tabbed or all(map(_RATING.fullmatch, rows))


_OPERATIONS = {
    "get", "gets", "set", "add", "replace", "cas", "append", "prepend", "delete", "incr", "decr"
}  # fmt: skip


class Twitter(Delimited):
    """Twitter's cache traces: time, key, key size, value size, client, operation and lifetime."""

    NAME = "twitter"
    PRESET = Preset("Twitter cache trace", id=1, time=0, size=3, client=4)

    def recognizes(self, sample: FileHead) -> bool:
        if (shape := sample.headless_shape) is None or shape.width != 7:
            return False
        return all(operation.lower() in _OPERATIONS for operation in shape.column(5))


class WebCacheSim(Delimited):
    """The traces of webcachesim and LRB: time, id and size between spaces, and perhaps more."""

    NAME = "webcachesim"
    PRESET = Preset("time id size", id=1, time=0, size=2)

    def recognizes(self, sample: FileHead) -> bool:
        if (shape := sample.headless_shape) is None or shape.width < 3 or shape.delimiter != SPACE:
            return False
        times, ids, sizes = map(shape.column, range(3))
        if not (is_number(times[0]) and is_number(sizes[0])):
            return False
        time_elsewhere = any(
            columns.are_moments(column) and columns.are_rising(column) for column in (ids, sizes)
        )
        doubtful = time_elsewhere or columns.are_fractions(ids) or columns.are_statuses(ids)
        return bool(sample.options.id_column) or not doubtful

    def preset(self, sample: FileHead) -> Preset | None:
        preset = super().preset(sample)
        if preset is None or sample.shape.width < 3:
            return preset
        # The format's further columns are numbers, so with others the third may be anything.
        further = (sample.shape.column(at) for at in range(3, sample.shape.width))
        is_it = sample.options.format or all(map(columns.are_numbers, further))
        if is_it and not columns.are_statuses(sample.shape.column(2)):
            return preset
        hint = "" if sample.options.size_column else "; no size is known without --size-column"
        return preset._replace(note=f"time and id{hint}", size=None)


class PlainList(Delimited):
    """One id on each line."""

    NAME = "list"

    def recognizes(self, sample: FileHead) -> bool:
        return sample.headless_shape is not None and sample.shape.width == 1

    def check(self, sample: FileHead) -> None:
        super().check(_undivided(sample))

    def read(self, source: InputFile, sample: FileHead, into: Collector) -> None:
        super().read(source, _undivided(sample), into)


def _undivided(sample: FileHead) -> FileHead:
    if sample.options.format is None:
        return sample
    return replace(sample, options=replace(sample.options, delimiter="none"))


# --------------------------------------------------------------------------------------------------
# One weight on each line. A file is named by its place in the list.

_PLAIN = re.compile(r"\d*\.?\d+(e-?\d+)?", re.IGNORECASE)


class Weights(Format):
    NAME = "weights"
    HAS_COUNTS = True

    def recognizes(self, sample: FileHead) -> bool:
        """Whether the lines are fractions that add up to one, which ids would not."""
        texts = [line.strip() for line in sample.records]
        if not (columns.are_fractions(texts) and all(map(_PLAIN.fullmatch, texts))):
            return False
        return bool(np.isclose(sum(map(float, texts)), 1, atol=1e-3))

    def read(self, source: InputFile, sample: FileHead, into: Collector) -> None:
        with source.text(sample.encoding) as text:
            lines = {number: line.strip() for number, line in enumerate(text, 1) if line.strip()}
        numbers = [number for number, line in lines.items() if line[0] != "#"]
        into.left_out["of comment"] += len(lines) - len(numbers)
        texts = [lines[number] for number in numbers]
        counts, notes = parse_counts(texts, numbers, sample.options.decimal, None, whole=False)
        into.notes += ["one weight a line", *notes]
        into.add(into.codes_of([str(rank + 1) for rank in range(len(texts))]), counts=counts)
