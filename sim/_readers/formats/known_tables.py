"""Well-known tables that have no header."""

import re
from dataclasses import replace

from ..collector import Collector
from ..numbers import is_number
from ..sources.source import InputFile
from ..table import values
from ..table.settling import Preset
from ..table.shape import SPACE
from .delimited import Delimited
from .protocol import FileHead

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
            values.are_moments(column) and values.are_rising(column) for column in (ids, sizes)
        )
        doubtful = time_elsewhere or values.are_fractions(ids) or values.are_statuses(ids)
        return bool(sample.options.id_column) or not doubtful

    def preset(self, sample: FileHead) -> Preset | None:
        preset = super().preset(sample)
        if preset is None or sample.shape.width < 3:
            return preset
        # The format's further columns are numbers, so with others the third may be anything.
        further = (sample.shape.column(at) for at in range(3, sample.shape.width))
        is_it = sample.options.format or all(map(values.are_numbers, further))
        if is_it and not values.are_statuses(sample.shape.column(2)):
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
