"""The findings of `replay`: the bytes that a log takes, for each length of window."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from codec import format_size, parse_size

from .._online.config import Config
from .._online.figures import Figures
from .._report.model import VERDICT, Cell, Chart, Report, Series, Table
from .._report.text import counted, listed
from .._units import format_duration
from .._workload.catalog import Log
from .._workload.windows import grain_of
from .outcome import Outcome, source_of
from .replay_verdict import Window, verdict_on_windows

OUTPUTS = ("windows.csv", "waiting*.p[nd][gf]")
_FIGURES = ("lru", "lfu", "no_xor", "coded")
# Earlier than this, a time is hardly a date.
_YEAR_1990 = 631_152_000
_KEY = (
    "Under lru, each user keeps what it fetched. Under lfu, all hold the most requested files "
    "whole. Coded is every byte of the broadcasts of a design that is learnt from past windows, "
    "and no xor is the same caches without XOR. The saving is that of coded over the least of "
    "the other three. Placement is in none of them."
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
    charts = [
        _chart(f"waiting-{number}" if swept else "waiting", place, source, group)
        for number, (place, group) in enumerate(zip(places, groups, strict=True), 1)
    ]
    notes += [*log.notes, *_remarks(log, configs)]
    tables = _tables(rows, swept, source)
    settings = _settings(summary, configs)
    report = Report("A log, replayed in time", settings, notes, tables, charts, _KEY)
    return Outcome(summary, report, {"windows.csv": rows})


def _point(config: Config) -> str:
    return f"{counted(config.users, 'user')} with {format_size(config.budget_bytes)}"


def _identity(described: dict[str, Any]) -> tuple[object, ...]:
    return tuple(described[key] for key in ("users", "memory", "window_seconds"))


def _tables(rows: Sequence[dict[str, Any]], swept: bool, source: str) -> list[Table]:
    shares = []
    sizes = []
    for row in rows:
        heading: dict[str, Cell] = {"window": format_duration(row["window_seconds"])}
        if swept:
            heading |= {"users": row["users"], "memory": format_size(row["memory_bytes"])}
        sent = {name.replace("_", " "): row[f"{name}_bytes"] for name in _FIGURES}
        requested = max(1, row["requested_bytes"])
        shares.append(
            heading
            | {name: f"{size / requested:.4f}" for name, size in sent.items()}
            | {"saving": f"{round(row['saving'], 3) + 0:.1%}", "last design": row["design"] or "-"}
            | {"decoded": row["decoded"], "failed": row["decode_failures"]}
        )
        sent |= {f"{name} placed": row[f"{name}_placement_bytes"] for name in ("lfu", "coded")}
        sizes.append(heading | {name: format_size(size) for name, size in sent.items()})
    return [
        Table.of(f"Sent, as shares of the bytes requested ({source})", shares),
        Table.of("The same in bytes, and what filling the caches took besides", sizes),
    ]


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


def _remarks(log: Log, configs: Sequence[Config]) -> list[str]:
    clients = log.workload.clients
    times = log.workload.times
    remarks = []
    assert times is not None
    if clients is None:
        remarks.append(
            "the log names no clients, so its requests are dealt to the users in turn; "
            "--client-column names them"
        )
    elif (count := int(clients.max()) + 1) < max(config.users for config in configs):
        remarks.append(
            f"the log has only {counted(count, 'client')}, so the other users never ask; if those "
            "are proxies, see --client-column"
        )
    if times[0] < _YEAR_1990:
        remarks.append(
            "the log's times are no dates; unless it names a unit, they count as seconds"
        )
    grain = grain_of(times)
    lengths = sorted({config.windows.seconds for config in configs if config.windows})
    if finer := [format_duration(seconds) for seconds in lengths if seconds < grain]:
        remarks.append(
            f"the log's times come in steps of {format_duration(grain)}, which is coarser than the "
            f"window of {listed(finer)}: requests with the same time count as made at once"
        )
    return remarks


def _chart(name: str, place: str, source: str, windows: Sequence[Window]) -> Chart:
    rows = [window.figures for window in windows]
    requested = max(row["requested_bytes"] for row in rows)
    unit = format_size(min(requested, parse_size("1TiB"))).split()[1]
    seconds = [row["window_seconds"] for row in rows]

    def series(figure: str, colour: int) -> Series:
        sizes = [row[f"{figure}_bytes"] / parse_size(f"1{unit}") for row in rows]
        return Series.of(figure.replace("_", " "), source, "points", colour, seconds, sizes)

    lines = [series(figure, colour) for colour, figure in enumerate(("requested", *_FIGURES))]
    title = f"Bytes on the link against waiting time{place}"
    return Chart(name, title, "longest wait (seconds)", f"{unit} sent", lines, log_x=True)
