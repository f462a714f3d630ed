"""Each delivery's measured rate against memory (`tradeoff`) or symbol count (`symbols`)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .. import theory
from .._names import DESIGNED, ORACLE
from .._online.config import Config
from .._online.figures import Figures
from .._policies.designed import DesignForDistinct, KnownDesign
from .._report.model import FORMULA, Cell, Chart, Curve, Report, Table
from .._report.text import with_interval
from .._workload.workload import Workload
from ..theory._floor import Floor
from .outcome import (
    FLOOR_LABEL,
    Outcome,
    across,
    configuration_of,
    notes_of,
    source_of,
    summary_rows,
    symbol_text,
)

TRADEOFF_OUTPUTS = ("tradeoff.csv", "tradeoff-designs.csv", "tradeoff.png", "tradeoff.pdf")
SYMBOLS_OUTPUTS = ("symbols.csv", "symbols.png", "symbols.pdf")
_CURVE_POINTS = 200

# By CSV column: a label, and the rate as a function of M.
Formulas = dict[str, tuple[str, Callable[[float], float]]]


def distinct_requests(names: Sequence[str], users: int, slots: int) -> Workload:
    """A trace of the worst case, in which the users' requests differ as far as the files allow."""
    trace = np.arange(users * slots) % len(names)
    uniform = Workload.zipf(names, 0)
    return replace(uniform, trace=trace, description=f"distinct requests for {len(names):,} files")


def _formulas(config: Config) -> Formulas:
    users = config.users
    files = len(config.sizes)
    p = config.workload.popularity
    if config.policy_names == [ORACLE]:
        return {
            "infinite_size": (
                "subset, infinite files",
                lambda m: theory.expected_subset_rate(p, users, m),
            ),
            "lfu": ("converged LFU", lambda m: theory.expected_lfu_rate(p, users, m)),
            "oracle_bound": ("upper bound K_o", lambda m: theory.oracle_rate_bound(p, users, m)),
            "lower_bound": ("lower bound K_lb", lambda m: theory.rate_lower_bound(p, users, m)),
        }

    def q(memory: float) -> float:
        return min(1.0, memory / files)

    formulas: Formulas = {
        "infinite_size": (
            "decentralized, infinite files",
            lambda m: theory.decentralized_rate(users, q(m)),
        ),
        "leaders": ("leaders, infinite files", lambda m: theory.leaders_rate(users, files, q(m))),
        "centralized": ("centralized", lambda m: theory.centralized_rate(users, q(m))),
        "uncoded": ("uncoded", lambda m: theory.uncoded_rate(min(users, files), q(m))),
        "lfu": ("LFU, worst case", lambda m: max(0, min(users, files - math.floor(m)))),
        "lower_bound": ("cut-set bound", lambda m: theory.cut_set_bound(users, files, m)),
        "floor": (
            FLOOR_LABEL,
            lambda m: theory.uncoded_placement_floor(users, files, q(m)),
        ),
    }
    return formulas


def designed_twins(configs: Sequence[Config]) -> list[Config]:
    """For each memory, the same requests under the best design for their popularity."""
    policy = KnownDesign if configs[0].policy_names == [ORACLE] else DesignForDistinct
    by_memory = {config.memory: config for config in configs}
    return [replace(config, policies=(policy,), delivery="auto") for config in by_memory.values()]


def _is_designed(result: Figures) -> bool:
    return any("design" in summary for summary in result.policies.values())


def _label(result: Figures) -> str:
    return DESIGNED if _is_designed(result) else str(result.config["delivery"])


def _by_delivery(results: Sequence[Figures], x_of: Callable[[Figures], float]) -> list[Curve]:
    groups: dict[str, list[Figures]] = {}
    for result in results:
        groups.setdefault(_label(result), []).append(result)
    return [
        across(delivery, colour, [x_of(result) for result in group], group, *group[0].policies)
        for colour, (delivery, group) in enumerate(groups.items())
    ]


def _outcome(
    title: str,
    results: Sequence[Figures],
    formulas: Formulas,
    heading: Callable[[Figures], dict[str, Cell]],
    chart: Chart,
    notes: Sequence[str] = (),
) -> Outcome:
    rows = summary_rows(results)
    shown: dict[str, dict[str, Cell]] = {}
    for result, row in zip(results, rows, strict=True):
        (summary,) = result.policies.values()
        for key in [key for key in row if key.startswith(("regret", "switches", "placement"))]:
            del row[key]
        row["symbols"] = _symbol_count(result)
        row |= {
            f"formula_{key}": rate(result.config["memory"]) for key, (_, rate) in formulas.items()
        }
        line = shown.setdefault(str(heading(result)), heading(result))
        line[_label(result)] = with_interval(summary["mean_rate"], summary["mean_rate_ci95"])
        if _is_designed(result):
            row |= {"policy": DESIGNED, "delivery": DESIGNED, "symbol_size": None, "symbols": None}
            line["design"] = summary["design"]
    deliveries = [*dict.fromkeys(map(_label, results)), "design"]
    lines = [line | {name: line.get(name) for name in deliveries} for line in shown.values()]
    tables = [
        Table.of(
            f"Rate in files per slot, with every byte on the wire ({source_of(results[0])})", lines
        )
    ]
    analytic: list[dict[str, Cell]] = [
        {"memory": memory}
        | {key.replace("_", " "): rate(memory) for key, (_, rate) in formulas.items()}
        for memory in dict.fromkeys(result.config["memory"] for result in results)
    ]
    tables.append(Table.of("Rate in files per slot (formula)", analytic))
    at_random = [result for result in results if not _is_designed(result)]
    advice = [note for note in notes_of(results) if not note.startswith("replaying")][:3]
    report = Report(title, configuration_of(at_random), [*advice, *notes], tables, [chart])
    summary = {"measure": results[0].config["measure"], "rows": rows[: len(at_random)]}
    sheets = {f"{chart.name}.csv": summary["rows"]}
    if designs := rows[len(at_random) :]:
        summary["designs"] = sheets[f"{chart.name}-designs.csv"] = designs
    return Outcome(summary, report, sheets)


def _symbol_count(result: Figures) -> int:
    size = result.config["symbol_size"]
    return int(result.config["file_size"] / (1 / 8 if size == "1bit" else size))


def tradeoff(config: Config, results: Sequence[Figures]) -> Outcome:
    formulas = _formulas(config)
    if config.workload.trace is None:
        floor = Floor(config.workload.popularity, config.users, config.sizes)
        formulas["popularity_floor"] = FLOOR_LABEL, floor.at
    memories = [result.config["memory"] for result in results]
    grid = np.linspace(min(memories), max(memories), _CURVE_POINTS).tolist()
    series = _by_delivery(results, lambda result: result.config["memory"])
    # With as many files as users, the centralized rate is the floor.
    hidden = {"lfu", "centralized"} | {"leaders"} if config.users <= len(config.sizes) else {"lfu"}
    series += [
        Curve.of(label, FORMULA, "dashed", None, grid, [rate(memory) for memory in grid])
        for key, (label, rate) in formulas.items()
        if key not in hidden or config.policy_names == [ORACLE]
    ]
    title = f"Rate against memory, K = {config.users:,}, N = {len(config.sizes):,}"
    chart = Chart("tradeoff", title, "memory M (files)", "rate (files per slot)", series)
    return _outcome(title, results, formulas, lambda r: {"memory": r.config["memory"]}, chart)


def symbols(config: Config, results: Sequence[Figures]) -> Outcome:
    """The findings of `symbols`. `config` is the configuration with the default symbol size."""
    formulas = {
        key: value for key, value in _formulas(config).items() if key in ("lfu", "infinite_size")
    }
    counts = [_symbol_count(result) for result in results]
    series = _by_delivery(results, _symbol_count)
    series += [
        Curve.of(
            label, FORMULA, "dashed", None, [min(counts), max(counts)], rate(float(config.memory))
        )
        for label, rate in formulas.values()
    ]
    title = f"Wire rate against symbol count, K = {config.users:,}, M = {float(config.memory):g}"
    x_label = f"symbols in a file of {symbol_text(round(config.mean_size))}"
    chart = Chart("symbols", title, x_label, "rate (files per slot)", series, log_x=True)

    def heading(result: Figures) -> dict[str, Cell]:
        return {"symbols": _symbol_count(result), "size": symbol_text(result.config["symbol_size"])}

    note = f"the default symbol size here is {symbol_text(config.symbol_size or 0)}"
    return _outcome(title, results, formulas, heading, chart, [note])
