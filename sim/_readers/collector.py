"""Gathering what the formats read, from one file or several, into one trace or table."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import compress, count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from codec import InputError, limits

from .._report.text import counted
from .._types import Floats, Ints
from .clients import NO_CLIENT, Clients
from .content import Content, ReadOptions, is_none
from .dates import Calendar
from .ranges import Ranges, join
from .sizes import Sizes, with_stand_ins
from .timeline import Extreme, Timeline, timeline_of
from .times import Times
from .urls import AFTER_HOST, files_of

MALFORMED = "malformed"
# Sizes are folded in, and the memory checked, every so many rows.
_SETTLE_ROWS = 1 << 18


class _FileRows:
    """The rows of one file."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.codes: list[NDArray[np.int32]] = []
        self.times: list[Times] = []
        self.counts: list[Floats] = []
        self.clients: list[Ints] = []
        self.ranges: list[Ranges] = []
        self.rows = 0
        self.ticks_per_second: int | None = None
        self.is_local = False
        self._earliest = Extreme(math.inf, 0)
        self._latest = Extreme(-math.inf, 0)
        self.timeline = Timeline(None, None, [])

    def add_times(self, times: Times, lines: Sequence[int]) -> None:
        self.times.append(times)
        earliest = int(times.argmin())
        latest = int(times.argmax())
        if times.item(earliest) < self._earliest.time:
            self._earliest = Extreme(times.item(earliest), lines[earliest])
        if times.item(latest) > self._latest.time:
            self._latest = Extreme(times.item(latest), lines[latest])

    def settle_times(self) -> None:
        """Work out the times in seconds, from this file alone."""
        self.times = [np.concatenate(self.times)]
        extremes = self._earliest, self._latest
        self.timeline = timeline_of(self.times[0], self.ticks_per_second, extremes, self.is_local)


class Collector:
    """Gathers the rows of one or more files. An id's *code* numbers it by first appearance."""

    def __init__(self, options: ReadOptions) -> None:
        self.code_of: dict[str, int] = defaultdict(count().__next__)
        self.notes: list[str] = []
        self.left_out: Counter[str] = Counter()  # Lines, by the reason.
        self.ticks_per_second: int | None = None  # If the format knows the unit of its times.
        self.is_origin = False  # Whether its URLs' schemes and ports say nothing of the file.
        self.calendar = Calendar(options.date_order)
        self._has_hosts = False
        self.rows = 0
        self._settled_rows = 0
        self.options = options
        self._parts = list[_FileRows]()
        self._sizes = Sizes()
        self._clients = Clients()

    def start_file(self, name: str) -> None:
        self._parts.append(_FileRows(name))
        self.ticks_per_second = None
        self.calendar.has_local_times = False

    def codes_of(self, ids: Sequence[str], hosts: Sequence[str] | None = None) -> NDArray[np.int32]:
        if hosts is not None:
            self._has_hosts = True
            ids = list(map(AFTER_HOST.join, zip(hosts, ids, strict=True)))
        return np.fromiter(map(self.code_of.__getitem__, ids), np.int32, len(ids))

    def codes_of_numbers(self, ids: NDArray[Any]) -> NDArray[np.int32]:
        distinct, which = np.unique(ids, return_inverse=True)
        self._require_room(len(distinct))
        return self.codes_of([str(number) for number in distinct.tolist()])[which]

    def add(
        self,
        codes: NDArray[np.int32],
        times: Times | None = None,
        sizes: Ints | None = None,
        counts: Floats | None = None,
        clients: Sequence[str] | None = None,
        ranges: Ranges | None = None,
        peers: Sequence[str] | None = None,
        lines: Sequence[int] | None = None,
    ) -> None:
        """Add rows of a trace, or with `counts` those of a table.

        The sizes of `ranges` wait until those have been joined. `peers` are the addresses of the
        connections, for blank clients. Without `lines`, each row is one line.
        """
        if not len(codes):
            return
        part = self._parts[-1]
        part.codes.append(codes)
        if times is not None and not is_none(self.options.time_column):
            part.add_times(times, lines or range(part.rows + 1, part.rows + 1 + len(codes)))
            part.ticks_per_second = self.ticks_per_second
            part.is_local = self.calendar.has_local_times
        if counts is not None:
            part.counts.append(counts)
        if ranges is not None:
            part.ranges.append(ranges._replace(rows=part.rows + ranges.rows))
        if sizes is not None:
            whole = slice(None) if ranges is None else np.delete(np.arange(len(codes)), ranges.rows)
            self._sizes.add(codes[whole], sizes[whole])
        if clients is not None and not is_none(self.options.client_column):
            part.clients.append(self._clients.keys_of(clients, peers))
        self.rows = self.rows + len(codes)
        part.rows = part.rows + len(codes)
        if self.rows >= self._settled_rows + _SETTLE_ROWS:
            self._settle()

    def _require_room(self, ids: int) -> None:
        limits.require_at_most(ids, limits.MAX_FILES, "distinct ids", "use a shorter part")
        limits.require_memory(40 * self.rows, "this trace", "use a shorter part")

    def _settle(self) -> None:
        self._settled_rows = self.rows
        ids = len(self.code_of)
        self._require_room(ids)
        self._sizes.settle(ids)

    def finish(self) -> Content:
        """The content of all files. Requests with equal times, or none, keep the files' order."""
        self._settle()
        if lines := sum(self.left_out.values()):
            reasons = ", ".join(f"{n:,} {why}" for why, n in self.left_out.most_common() if n)
            self.notes.append(f"left out {counted(lines, 'line')}: {reasons}")
        if not (parts := [part for part in self._parts if part.codes]):
            raise InputError(f"it has no request ({'; '.join(dict.fromkeys(self.notes))})")
        if len({bool(part.counts) for part in parts}) > 1:
            raise InputError("some of the files are traces, and some are tables of counts")
        timed = all(part.times for part in parts)
        if timed:
            self._settle_times(parts)
        codes = np.concatenate([codes for part in parts for codes in part.codes], dtype=np.int64)
        names, new_codes = self._names_in_use(codes)
        codes = codes if new_codes is None else new_codes[codes]
        if new_codes is not None:
            self._sizes.regroup(new_codes, len(names))
        if parts[0].counts:
            counts = self._added_up(codes, parts)
            return Content(names, counts, tuple(dict.fromkeys(self.notes)), *self._largest(False))
        requests, times, clients = self._trace(codes, parts, timed, len(names))
        counts = np.bincount(requests, minlength=len(names)).astype(np.float64)
        if (means := self._sizes.means()) is not None:
            means, stand_ins = with_stand_ins(means)
            self.notes += stand_ins
        notes = tuple(dict.fromkeys(self.notes))
        return Content(names, counts, notes, *self._largest(True), means, requests, times, clients)

    def _largest(self, is_trace: bool) -> tuple[Ints | None, tuple[str, ...]]:
        sizes, notes = self._sizes.largest(is_trace)
        if sizes is None or self.options.is_catalog:  # A log may yet tell a catalog's blanks.
            return sizes, notes
        sizes, stand_ins = with_stand_ins(sizes)
        return sizes, (*notes, *stand_ins)

    def _settle_times(self, parts: list[_FileRows]) -> None:
        """Give each file its unit, and put the files in order of time."""
        self.notes += self.calendar.zones
        for part in parts:
            where = f"in {part.name}, " if len(parts) > 1 else ""
            try:
                part.settle_times()
            except InputError as error:
                raise InputError(f"{where}{error}") from None
            self.notes += [where + note for note in part.timeline.notes]
        units = {part.timeline.unit for part in parts}
        if None in units or len(units) > 1:  # Else the numbers sort as they are, to the last digit.
            for part in parts:
                if part.timeline.seconds is not None:
                    part.times = [part.timeline.seconds]
        # Rotated logs may come in any order, and share the second at which they meet.
        parts.sort(key=lambda part: (part.times[0][0], part.times[0][-1]))

    def _names_in_use(self, codes: Ints) -> tuple[list[str], Ints | None]:
        """The names of the files that `codes` use, and each code's position among them.

        The second is None if every code is its own position.
        """
        ids = list(self.code_of)
        used = np.zeros(len(self.code_of), np.bool_)
        self.code_of = {}
        used[codes] = True
        in_use = list(compress(ids, used))
        drop_query = self.options.drop_query
        names, notes = files_of(in_use, self._has_hosts, self.is_origin, drop_query)
        self.notes += notes
        if names == ids:
            return names, None
        place_of: dict[str, int] = defaultdict(count().__next__)
        places = np.full(len(ids), -1)
        places[used] = [place_of[name] for name in names]
        return list(place_of), places

    def _added_up(self, codes: Ints, parts: list[_FileRows]) -> Floats:
        values = np.concatenate([counts for part in parts for counts in part.counts])
        if not 0 < values.sum() < np.inf:
            raise InputError("its counts must have a sum above zero and below 1e308")
        counts = np.bincount(codes, values).astype(np.float64)
        if len(codes) > len(counts):
            self.notes.append(f"added up {len(codes) - len(counts):,} rows with a repeated id")
        return counts

    def _trace(
        self, codes: Ints, parts: list[_FileRows], timed: bool, ids: int
    ) -> tuple[Ints, Floats | None, Ints | None]:
        """The requests, their times in seconds, and their clients."""
        times = _end_to_end([part.times[0] for part in parts]) if timed else None
        in_seconds = [part.timeline.seconds for part in parts if part.timeline.seconds is not None]
        seconds = _end_to_end(in_seconds) if len(in_seconds) == len(parts) else None
        del in_seconds
        clients = None
        if any(part.clients for part in parts):
            by_part = [part.clients or [np.full(part.rows, NO_CLIENT)] for part in parts]
            clients = np.concatenate([keys for own in by_part for keys in own])
            clients = None if np.all(clients == NO_CLIENT) else clients
            del by_part
        ranges = []
        start = 0
        for part in parts:
            ranges += [one._replace(rows=start + one.rows) for one in part.ranges]
            part.codes = []
            part.times = []
            part.clients = []
            part.timeline = part.timeline._replace(seconds=None)
            start = start + part.rows
        kept: Ints | slice = slice(None)
        if ranges:
            all_ranges = Ranges(*map(np.concatenate, zip(*ranges, strict=True)))
            kept = self._join(all_ranges, codes, clients, seconds)
            self._sizes.settle(ids)
        if times is None:
            if len(parts) > 1:
                self.notes.append("joined in the order given")
        elif np.any(times[1:] < times[:-1]):
            self.notes.append("sorted by time")
            order = _stable_order(times[kept])
            kept = order if isinstance(kept, slice) else kept[order]
        del times
        seconds = None if seconds is None else seconds[kept]
        return codes[kept], seconds, None if clients is None else clients[kept]

    def _join(
        self, ranges: Ranges, codes: Ints, clients: Ints | None, seconds: Floats | None
    ) -> Ints:
        """Join the responses of status 206 into requests, and return the rows that remain."""
        rows = ranges.rows
        if clients is None or seconds is None:
            self.notes.append(
                f"each of {len(rows):,} responses of status 206 counts as a request, since joining "
                "them takes clients and times"
            )
            self._sizes.add(codes[rows], np.where(ranges.totals > 0, ranges.totals, ranges.sent))
            return np.arange(len(codes))
        is_first, sizes = join(ranges, codes[rows], clients[rows], seconds[rows])
        self._sizes.add(codes[rows[is_first]], sizes)
        if not is_first.all():
            joined = counted(len(sizes), "request")
            self.notes.append(f"joined {len(rows):,} responses of status 206 into {joined}")
        return np.delete(np.arange(len(codes)), rows[~is_first])


def _end_to_end(arrays: list[Times]) -> Times:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _stable_order(times: Times) -> Ints:
    count = len(times)
    if times.dtype.kind not in "iu" or (int(times.max()) - int(times.min()) + 1) * count >= 2**63:
        return np.argsort(times, kind="stable")
    # Sorting plain keys is several times faster than a stable argsort.
    keys: Ints = (times - times.min()).astype(np.int64, copy=False)
    keys *= count
    keys += np.arange(count)
    keys.sort()
    return keys % count
