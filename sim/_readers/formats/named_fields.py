"""Records whose fields have names and types, as in JSON Lines and Parquet."""

import re
from collections.abc import Callable, Collection, Sequence
from datetime import date
from itertools import compress
from typing import Any

import numpy as np

from codec import InputError

from ..._types import Ints
from ..collector import Collector
from ..content import ReadOptions
from ..dates import Calendar
from ..numbers import parse_counts, parse_sizes
from ..table import values, words
from ..table.roles import forwarding_notes, roles_by_name, with_client_and_host, with_date
from ..times import Times, lenient_moments, lenient_times, ticks_of
from .line_log import SkippedLines, add_requests, why_not_wanted

# Gives a batch's values of a field, with None where a record has none.
Batch = Callable[[str], Sequence[Any]]

_REQUEST_LINE = re.compile(r"([A-Z]+) (\S+)( HTTP/\S+)?")
_TEXT_ROLES = ("status", "client", "peer", "host", "sent", "total")
_NEAR = ("request", "response", "http", "url", "httprequest", "body")


def _texts(column: Sequence[Any]) -> list[str]:
    kinds = set(map(type, column))
    if kinds <= {str, int}:
        return list(map(str, column) if int in kinds else column)
    return [_text(value) for value in column]


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, list):  # Some servers log each header as a list of its values.
        return ", ".join(value) if set(map(type, value)) == {str} else ""
    return "" if value is None or isinstance(value, dict) else str(value)


def _integers(column: Sequence[Any]) -> Ints | None:
    if set(map(type, column)) != {int} or not 0 <= min(column) <= max(column) < 2**63:
        return None
    return np.array(column, np.int64)


def _short(name: str, near: Collection[str]) -> str:
    """A field's name without its parents, if all of those are `near` the request."""
    *parents, own = name.split(".")
    is_near = all(words.word(parent) in near for parent in parents)
    return own if is_near and words.word(name) not in words.KNOWN else name


def _short_names(names: list[str], options: ReadOptions) -> list[str]:
    """The names by which the fields' roles are told.

    A service may wrap the request in an object of any name, which is the one with the URL.
    """
    given = set(options.columns.values())
    id_words = {*" ".join(words.IDS[:-1]).split(), "request"}
    urls = [name for name in names if words.word(name.rpartition(".")[2]) in id_words]
    near = set(_NEAR)
    if options.id_column in names:
        near.update(map(words.word, options.id_column.split(".")[:-1]))
    elif urls and not any(words.word(_short(name, _NEAR)) in id_words for name in names):
        near.update(map(words.word, urls[0].split(".")[:-1]))
    return [name if name in given else _short(name, near) for name in names]


def _field_with(known: str, short: list[str]) -> int | None:
    """The field with one of the `known` names: near the request, or anywhere but upstream."""
    for is_near in True, False:
        for at, name in enumerate(short):
            own = name if is_near else name.rpartition(".")[2]
            if words.word(own) in known.split() and not re.search("upstream|origin", name, re.I):
                return at
    return None


class NamedFields:
    """Gives named fields their roles as a table's columns get them, and then collects batches."""

    def __init__(
        self, names: list[str], first: Batch, options: ReadOptions, want_trace: bool
    ) -> None:
        def firsts(field: int) -> list[str]:
            return _texts(first(names[field])) if field < len(names) else []

        short = _short_names(names, options)
        plain = [words.word(name) for name in short]
        roles = roles_by_name(short, max(2, len(names)), options, want_trace)
        roles = with_date(roles, short, firsts, options)
        only_numbers_rows = (
            roles.id is not None
            and plain[roles.id] in words.WEAK_IDS.split()
            and roles.count is None
            and values.are_running(_texts(first(names[roles.id])))
        )
        if only_numbers_rows and not options.id_column:
            roles.id = None
        self._is_request_line = roles.id is None and "request" in plain
        roles.id = plain.index("request") if self._is_request_line else roles.id
        if roles.id is None or max(roles.taken) >= len(names):
            shown = " | ".join(f"{n!r}: {_texts(first(n)[:3])!r:.60}" for n in names[:12])
            raise InputError(f"cannot tell which field names the file [{shown}]; give --id-column")
        roles = with_client_and_host(roles, short, options)
        self._forwarding = forwarding_notes(roles, names, firsts, options)
        found = dict(vars(roles))
        found["method"] = _field_with(words.METHODS, short)
        found["status"] = _field_with(words.STATUSES, short)
        if options.size_column is None and roles.count is None:
            for role, known in ("sent", words.SENT_SIZES), ("total", words.WHOLE_SIZES):
                found[role] = next((at for at, w in enumerate(plain) if w in known.split()), None)
        if found.get("sent") == roles.size:
            found["sent"] = None
        self.field_of = {role: names[at] for role, at in found.items() if at is not None}
        methods = _texts(first(self.field_of["method"])) if "method" in self.field_of else []
        is_far = found["method"] is not None and "." in short[found["method"]]
        if is_far and "GET" not in methods:
            del self.field_of["method"]  # It is no HTTP method.
        statuses = _texts(first(self.field_of["status"])) if "status" in self.field_of else []
        if not any(re.fullmatch(r"[1-5]\d\d", status) for status in statuses):
            self.field_of.pop("status", None)  # It is no HTTP status.
        self.ticks_per_second = None
        if time := self.field_of.get("time"):
            dates = [] if roles.date is None else values.given(firsts(roles.date))
            self.ticks_per_second = ticks_of(time, values.given(_texts(first(time))), dates)

    @property
    def notes(self) -> list[str]:
        return [f"{role} = {name!r}" for role, name in self.field_of.items()] + self._forwarding

    def add(self, batch: Batch, lines: Sequence[int], into: Collector, tally: SkippedLines) -> None:
        columns = {role: batch(name) for role, name in self.field_of.items()}
        columns["line"] = lines
        columns["id"] = _texts(columns["id"])
        if self._is_request_line:
            found = [_REQUEST_LINE.fullmatch(text) for text in columns["id"]]
            columns["method"], columns["id"] = ([m[g] if m else "" for m in found] for g in (1, 2))
        columns = _wanted(columns, tally)
        unit = words.without_unit(self.field_of.get("size", ""))[1]
        sizes = _integers(columns["size"]) if "size" in columns and unit == 1 else None
        if "size" in columns and sizes is None:
            sizes = parse_sizes(_texts(columns["size"]), unit, ".")
        if "count" in columns:
            rows = range(into.rows + 1, into.rows + 1 + len(columns["id"]))
            counts, _ = parse_counts(_texts(columns["count"]), rows, ".", None, whole=False)
            hosts = _texts(columns["host"]) if "host" in columns else None
            into.add(into.codes_of(columns["id"], hosts), None, sizes, counts)
        elif columns["id"]:
            into.ticks_per_second = self.ticks_per_second
            texts = {role: _texts(columns[role]) for role in _TEXT_ROLES if role in columns}
            add_requests(columns | texts, _times(columns, into.calendar), into, tally, sizes)


def _wanted(columns: dict[str, Sequence[Any]], tally: SkippedLines) -> dict[str, Sequence[Any]]:
    absent = [None] * len(columns["id"])
    columns |= {role: _texts(columns[role]) for role in ("method", "status") if role in columns}
    methods, statuses = (columns.get(role, absent) for role in ("method", "status"))
    reason_of = {kind: why_not_wanted(*kind) for kind in set(zip(methods, statuses, strict=True))}
    if all(columns["id"]) and not any(reason_of.values()):
        return columns
    rows = zip(columns["id"], methods, statuses, strict=True)
    reasons = [reason_of[method, status] if name else "with no id" for name, method, status in rows]
    for reason in filter(None, reasons):
        tally.leave_out(reason, "")
    kept = [reason is None for reason in reasons]
    return {role: list(compress(column, kept)) for role, column in columns.items()}


def _times(columns: dict[str, Sequence[Any]], calendar: Calendar) -> Times | None:
    if "time" not in columns:
        return None
    if "date" in columns:
        return lenient_moments(_texts(columns["date"]), _texts(columns["time"]), calendar)
    if set(map(type, columns["time"])) == {float}:
        return np.array(columns["time"], np.float64)
    whole = _integers(columns["time"])
    return lenient_times(_texts(columns["time"]), None, calendar) if whole is None else whole
