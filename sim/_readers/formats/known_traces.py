"""Well-known traces and counts with fixed records, as text or in binary."""

import re

import numpy as np

from codec import InputError, limits

from .. import columns as values
from ..collector import Collector
from ..sources import InputFile
from .line_log import Columns, LineLog, SkippedLines
from .protocol import FileHead, Format

# --------------------------------------------------------------------------------------------------
# Well-known traces and counts with a fixed record on each line.


class Addresses(LineLog):
    """Memory address traces: `l` or `s` for a load or store, the address, and a count of steps."""

    NAME = "addresses"
    NOTE = "address trace"
    WANTED = r"[lsLSrwRW][ \t]+0[xX](?P<id>[0-9a-fA-F]+)(?:[ \t]+\d+)?[ \t]*"

    def add(self, columns: Columns, into: Collector, tally: SkippedLines) -> None:
        name_of = {text: hex(int(text, 16)) for text in set(columns["id"])}
        into.add(into.codes_of([name_of[text] for text in columns["id"]]))


_BLOCK_BYTES = 512


class Arc(LineLog):
    """The block traces of Megiddo and Modha's ARC: first block, blocks, a spare field, line number.

    A line is one request for each of its blocks.
    """

    NAME = "arc"
    NOTE = "ARC block trace, with a request for each block"
    WANTED = r" *(?P<first>\d{1,18}) +(?P<blocks>[1-9]\d{0,8}) +\d+ +\d+ *"

    def recognizes(self, sample: FileHead) -> bool:
        """Whether the rows fit ARC, and make no sense as a time, an id and a size."""
        rows = [line.split() for line in sample.records if re.fullmatch(self.WANTED, line)]
        if not rows or len(rows) < 0.9 * len(sample.records):
            return False
        firsts, _, spare, numbers = map(list, zip(*rows, strict=True))
        numbered = numbers[0] == "0" and values.are_running(numbers)
        return set(spare) == {"0"} or (numbered and not values.are_rising(firsts))

    def add(self, columns: Columns, into: Collector, tally: SkippedLines) -> None:
        firsts, counts = (np.array(columns[name], np.int64) for name in ("first", "blocks"))
        limits.require_memory(64 * int(counts.sum()), "this trace", "use a shorter part")
        blocks = np.repeat(firsts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
        into.add(into.codes_of_numbers(blocks), sizes=np.full(len(blocks), _BLOCK_BYTES))


_WIKI = re.compile(r'((?!get|set|put|del)[a-z]{2,3}|commons|meta|species|"")[ .-]')


class PageViews(LineLog):
    """Wikimedia's hourly page views: wiki, title, views, and bytes sent for all those views."""

    NAME = "pageviews"
    NOTE = "Wikimedia page views"
    HAS_COUNTS = True
    WANTED = r'(?P<id>(?:[a-z][a-zA-Z.-]*|"") [^ \n]+) (?P<count>\d{1,18}) \d+'

    def recognizes(self, sample: FileHead) -> bool:
        """Whether the lines start with a wiki's code, and list each page once."""
        pages = [line.rsplit(" ", 2)[0] for line in sample.records]
        coded = any(_WIKI.match(page) for page in pages)
        return super().recognizes(sample) and coded and len(set(pages)) == len(pages)

    def add(self, columns: Columns, into: Collector, tally: SkippedLines) -> None:
        into.add(into.codes_of(columns["id"]), counts=np.array(columns["count"], np.float64))


_GNU_WIDTH = 7
_BSD_WIDTH = 4


class Uniq(LineLog):
    """The output of `uniq -c`: a count that is padded on the left, one space, and the line."""

    NAME = "uniq"
    NOTE = "output of uniq -c"
    HAS_COUNTS = True
    WANTED = r" *(?P<count>\d{1,18}) (?P<id>.*\S)[ \t]*"

    def recognizes(self, sample: FileHead) -> bool:
        """Whether the counts are padded as `uniq -c` pads them.

        Other programs pad numbers too, but they list an id twice, or pad the next field as well.
        """
        lines = [re.fullmatch(r"( *[1-9]\d*) (\S.*)?", line) for line in sample.records]
        counts, ids = ([line[group] or "" for line in lines if line] for group in (1, 2))
        if len(counts) < len(lines) or (
            values.repeat(ids) and values.are_rising([c.strip() for c in counts])
        ):
            return False
        widths = {len(count) for count in counts if count[0] == " "}
        return widths == {_GNU_WIDTH} or (widths == {_BSD_WIDTH} and not values.are_numbers(ids))

    def add(self, columns: Columns, into: Collector, tally: SkippedLines) -> None:
        ids = [text.strip() for text in columns["id"]]
        into.add(into.codes_of(ids), counts=np.array(columns["count"], np.float64))


# --------------------------------------------------------------------------------------------------
# libCacheSim's binary oracleGeneral traces.

_RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])
_BATCH = 1 << 18


class OracleGeneral(Format):
    """Reads libCacheSim's records of fixed size, each of which is one request."""

    NAME = "oracle-general"
    IS_TEXT = False

    def recognizes(self, sample: FileHead) -> bool:
        """Whether the bytes make sense as records, since the format has no magic number.

        Objects must have sizes, and each next access must be never or ahead.
        """
        records = np.frombuffer(sample.head, _RECORD, len(sample.head) // _RECORD.itemsize)
        never = np.isin(records["next"], (-1, np.iinfo(np.int64).max))
        following = records["next"][~never]
        if sample.options.encoding or not np.all((following >= 0) & (following < 2**40)):
            return False
        if never.any():
            return True
        ahead = following > np.arange(len(following))
        return bool(records["size"].any() and ahead.all() and following.min() < 2**32)

    def read(self, source: InputFile, sample: FileHead, into: Collector) -> None:
        columns = {name: [np.empty(0, _RECORD[name])] for name in ("time", "id", "size")}
        total = 0
        with source.binary() as stream:
            while block := stream.read(_BATCH * _RECORD.itemsize):
                total += len(block) // _RECORD.itemsize
                if len(block) % _RECORD.itemsize:
                    raise InputError(f"oracleGeneral record {total + 1:,} is cut short")
                limits.require_memory(64 * total, "this trace", "use a shorter part of it")
                for name, parts in columns.items():
                    parts.append(np.frombuffer(block, _RECORD)[name].copy())
        times, ids, sizes = (np.concatenate(columns.pop(name)) for name in list(columns))
        into.notes.append("oracleGeneral records")
        into.add(into.codes_of_numbers(ids), times, sizes.astype(np.int64))
