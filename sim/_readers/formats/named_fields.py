"""Records whose fields have names and types, as in JSON Lines and Parquet."""

import re
from collections.abc import Callable, Sequence
from datetime import date
from itertools import compress
from typing import Any

import numpy as np

from codec import InputError

from ..._types import Ints
from ..collector import Collector
from ..content import Options
from ..dates import Calendar
from ..numbers import parse_counts, parse_sizes
from ..table import values, words
from ..table.roles import roles_by_name, with_client_and_host, with_date
from ..times import Times, lenient_moments, lenient_times, ticks_of
from .line_log import Tally, add_requests, why_not_wanted

# Gives a batch's values of a field, with None where a record has none.
Batch = Callable[[str], Sequence[Any]]

_REQUEST_LINE = re.compile(r"([A-Z]+) (\S+)( HTTP/\S+)?")
_TEXT_ROLES = ("status", "client", "host", "sent", "total")
_NEAR = ("request", "response", "http", "url", "httprequest")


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
    return "" if value is None or isinstance(value, dict | list) else str(value)


def _integers(column: Sequence[Any]) -> Ints | None:
    if set(map(type, column)) != {int} or not 0 <= min(column) <= max(column) < 2**63:
        return None
    return np.array(column, np.int64)


def _short(name: str) -> str:
    """A field's name without its parents, if those are the request or the response."""
    *parents, own = name.split(".")
    is_near = all(words.word(parent) in _NEAR for parent in parents)
    return own if is_near and words.word(name) not in words.KNOWN else name


class NamedFields:
    def __init__(self, names: list[str], first: Batch, options: Options, want_trace: bool) -> None:
        given = set(options.columns.values())
        short = [name if name in given else _short(name) for name in names]
        plain = [words.word(name) for name in short]
        roles = roles_by_name(short, max(2, len(names)), options, want_trace)
        if roles.time is not None:
            roles = with_date(roles, short, _texts(first(names[roles.time])))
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
        others = {"method": words.METHODS, "status": words.STATUSES}
        if options.size_column is None and roles.count is None:
            others |= {"sent": words.SENT_SIZES, "total": words.WHOLE_SIZES}
        found = vars(with_client_and_host(roles, short, options)) | {
            role: next((at for at, word in enumerate(plain) if word in known.split()), None)
            for role, known in others.items()
        }
        if found.get("sent") == roles.size:
            found["sent"] = None
        self.field_of = {role: names[at] for role, at in found.items() if at is not None}
        statuses = _texts(first(self.field_of["status"])) if "status" in self.field_of else []
        if not any(re.fullmatch(r"[1-5]\d\d", status) for status in statuses):
            self.field_of.pop("status", None)  # It is no HTTP status.
        self.ticks_per_second = None
        if time := self.field_of.get("time"):
            self.ticks_per_second = ticks_of(time, _texts(first(time)), "date" in self.field_of)

    @property
    def notes(self) -> list[str]:
        return [f"{role} = {name!r}" for role, name in self.field_of.items()]

    def add(self, batch: Batch, into: Collector, tally: Tally) -> None:
        columns = {role: batch(name) for role, name in self.field_of.items()}
        columns["id"] = _texts(columns["id"])
        if self._is_request_line:
            lines = [_REQUEST_LINE.fullmatch(text) for text in columns["id"]]
            columns["method"], columns["id"] = ([m[g] if m else "" for m in lines] for g in (1, 2))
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
            add_requests(
                texts | {"id": columns["id"]}, _times(columns, into.calendar), into, tally, sizes
            )


def _wanted(columns: dict[str, Sequence[Any]], tally: Tally) -> dict[str, Sequence[Any]]:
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
