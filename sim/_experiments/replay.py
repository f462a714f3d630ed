"""The findings of `replay`: the bytes that a log takes, for each length of window."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from codec import format_size, parse_size

from .._online.config import Config
from .._online.figures import Figures
from .._readers import NO_CLIENT
from .._report.model import VERDICT, Cell, Chart, Curve, Report, Table
from .._report.text import counted, listed
from .._types import Ints
from .._units import format_duration
from .._workload.catalog import Log
from .._workload.windows import grain_of
from .outcome import Outcome, source_of
from .replay_verdict import verdict_on_windows
from .replay_window import Comparison, Window

OUTPUTS = ("windows.csv", "waiting*.p[nd][gf]")
_COLOURS = {"requested": 0, "lru": 1, "lfu": 2, "no_xor": 3, "coded": 4}
_PLACED = ("lfu", "coded")
_FRACTIONS = "fractions of the bytes requested"
# Earlier than this, a time is hardly a date.
_YEAR_1990 = 631_152_000
# So many requests show that their field of clients may be one of requests or sessions.
_FEWEST_TO_TELL = 10
_NEARLY_ALL = 0.9
_KEY = (
    "Under lru, each user keeps what it fetched. Under lfu, all hold the most requested files "
    "whole. Coded is every byte of the broadcasts of a design that is learnt from past windows, "
    "and no xor is the same caches without XOR. The saving is that of coded over the least of "
    "the others. At the peak, the caches are filled beforehand, and placed is what that takes on "
    "a link that all hear. From empty caches, nothing is sent but what requests need, and the "
    "caches keep what they hear."
)


def outcome(log: Log, configs: Sequence[Config], results: Sequence[Figures]) -> Outcome:
    """The findings of a replay. After an interruption, only some of `configs` have results."""
    config_of = {_identity(config.describe()): config for config in configs}
    windows = [Window(config_of[_identity(result.config)], result) for result in results]
    by_point = groupby(windows, lambda window: (window.config.users, window.config.memory))
    groups = [list(group) for _, group in by_point]
    swept = len({(config.users, config.memory) for config in configs}) > 1
    places = [f", {_point(group[0].config)}" if swept else "" for group in groups]
    verdicts = [verdict_on_windows(group) for group in groups]
    notes = [f"{VERDICT}{at}. {text}" for at, text in zip(places, verdicts, strict=True)]
    workload = log.workload
    rows = [window.figures for window in windows]
    assert workload.trace is not None and workload.sizes is not None
    summary = {
        "measure": configs[0].measure,
        "requests": len(workload.trace),
        "files": int(np.count_nonzero(workload.popularity)),
        "catalog_files": log.existing,
        "clients": None if workload.clients is None else int(workload.clients.max()) + 1,
        "requested_bytes": int(workload.sizes[workload.trace].sum(dtype=np.float64)),
        "verdict": "\n".join(notes) if swept else verdicts[0],
        "windows": rows,
    }
    source = source_of(results[0])
    charts = []
    for number, (place, group) in enumerate(zip(places, groups, strict=True), 1):
        charts += _charts(f"-{number}" if swept else "", place, source, group)
    notes += [*log.notes, *_remarks(log, configs)]
    tables = _tables(windows, swept, source)
    settings = _settings(summary, configs)
    report = Report("A log, replayed in time", settings, notes, tables, charts, _KEY)
    return Outcome(summary, report, {"windows.csv": rows})


def _point(config: Config) -> str:
    return f"{counted(config.users, 'user')} with {format_size(config.budget_bytes)}"


def _identity(described: dict[str, Any]) -> tuple[object, ...]:
    return tuple(described[key] for key in ("users", "memory", "window_seconds"))


def _tables(windows: Sequence[Window], swept: bool, source: str) -> list[Table]:
    at_the_peak = []
    from_empty = []
    sizes = []
    for window in windows:
        row = window.figures
        heading: dict[str, Cell] = {"window": window.wait}
        if swept:
            heading |= {"users": row["users"], "memory": format_size(row["memory_bytes"])}
        at_the_peak.append(
            heading
            | _fractions(window.peak, window)
            | _sizes({f"{name} placed": row[f"{name}_shared_placement_bytes"] for name in _PLACED})
            | {"last design": row["design"] or "-"}
            | {"decoded": row["decoded"], "failed": row["decode_failures"]}
        )
        if window.from_empty is not None:
            from_empty.append(heading | _fractions(window.from_empty, window))
        totals = {f"{name} total": row[f"{name}_total_bytes"] for name in _PLACED}
        sizes.append(heading | _sizes(window.peak.sent) | _sizes(totals))
    titled = {
        f"At the peak, with caches filled beforehand: {_FRACTIONS} ({source})": at_the_peak,
        f"From empty caches, with every byte counted: {_FRACTIONS} ({source})": from_empty,
        "The same in bytes; a total is from empty caches": sizes,
    }
    return [Table.of(title, rows) for title, rows in titled.items() if rows]


def _label(name: str) -> str:
    return name.replace("_", " ")


def _fractions(answer: Comparison, window: Window) -> dict[str, Cell]:
    requested = max(1, window.requested_bytes)
    fractions = {_label(name): f"{size / requested:.4f}" for name, size in answer.sent.items()}
    saving = round(answer.saving, 3) + 0  # Adding 0 turns -0.0 into 0.0.
    return {**fractions, "saving": f"{saving:.1%}"}


def _sizes(sizes: Mapping[str, int | None]) -> dict[str, Cell]:
    return {_label(name): None if n is None else format_size(n) for name, n in sizes.items()}


def _settings(summary: dict[str, Any], configs: Sequence[Config]) -> dict[str, Cell]:
    workload = configs[0].workload
    assert workload.times is not None
    clients = f" from {counted(summary['clients'], 'client')}" if summary["clients"] else ""
    span = format_duration(workload.times[-1] - workload.times[0])
    return {
        "workload": workload.description,
        "requested": f"{format_size(summary['requested_bytes'])}{clients} in {span}",
        "users": " | ".join(dict.fromkeys(f"{config.users:,}" for config in configs)),
        "memory": " | ".join(dict.fromkeys(format_size(c.budget_bytes) for c in configs)),
        "measure": summary["measure"],
    }


def _client_remarks(clients: Ints | None, users: int) -> list[str]:
    at_random = "are dealt to the users at random, by --seed"
    if clients is None:
        return [
            f"the log names no clients, so its requests {at_random}; --client-column names them"
        ]
    remarks = []
    count = int(clients.max()) + 1
    unnamed = int(np.count_nonzero(clients == NO_CLIENT))
    named = len(clients) - unnamed
    if unnamed:
        remarks.append(f"{unnamed:,} of {len(clients):,} requests name no client, and {at_random}")
    elif count < users:
        remarks.append(
            f"the log has only {counted(count, 'client')}, so the other users never ask; if those "
            "are proxies, see --client-column"
        )
    if named >= _FEWEST_TO_TELL and count >= _NEARLY_ALL * named:
        remarks.append(
            f"nearly every request has a client of its own ({count:,} for {named:,}), which "
            "spreads them over the users more evenly than real ones would; see --client-column"
        )
    return remarks


def _remarks(log: Log, configs: Sequence[Config]) -> list[str]:
    times = log.workload.times
    assert times is not None
    remarks = _client_remarks(log.workload.clients, max(config.users for config in configs))
    if times[0] < _YEAR_1990:
        remarks.append(
            "the log's times are no dates; unless it names a unit, they count as seconds if they "
            "have up to 11 digits"
        )
    grain = grain_of(times)
    lengths = sorted({config.windows.seconds for config in configs if config.windows})
    if finer := [format_duration(seconds) for seconds in lengths if seconds < grain]:
        remarks.append(
            f"the log's times come in steps of {format_duration(grain)}, which is coarser than the "
            f"window of {listed(finer)}: requests with the same time count as made at once"
        )
    return remarks


def _charts(suffix: str, place: str, source: str, windows: Sequence[Window]) -> list[Chart]:
    peak_title = f"At the peak{place}; leaves out filling the caches, packet headers and repair"
    peak = {window: window.peak for window in windows}
    charts = [_chart(f"waiting{suffix}", peak_title, source, peak)]
    if from_empty := {window: window.from_empty for window in windows if window.from_empty}:
        title = f"From empty caches{place}; leaves out only packet headers and repair"
        charts.append(_chart(f"waiting-from-empty{suffix}", title, source, from_empty))
    return charts


def _chart(name: str, title: str, source: str, answers: Mapping[Window, Comparison]) -> Chart:
    rows = [{"requested": window.requested_bytes} | one.sent for window, one in answers.items()]
    requested = max(row["requested"] for row in rows)
    unit = format_size(min(requested, parse_size("1TiB"))).split()[1]
    seconds = [window.seconds for window in answers]
    lines = []
    for figure in rows[0]:
        sizes = [row[figure] / parse_size(f"1{unit}") for row in rows]
        lines.append(Curve.of(_label(figure), source, "points", _COLOURS[figure], seconds, sizes))
    return Chart(name, title, "longest wait (seconds)", f"{unit} sent", lines, log_x=True)
