"""The paper's experiments: regret by its formula, and beside it the rates in real bytes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import theory
from .._online.config import Config
from .._online.configure import configure
from .._online.figures import Figures, number
from .._report.model import FORMULA, SOURCE_OF, Cell, Chart, Curve, Report, Table
from .._report.text import with_interval
from .._types import Floats
from .._workload.workload import Workload
from .outcome import Outcome, configuration_of, over_slots, summary_rows

OUTPUTS = ("summary.csv", "curves.csv", "regret-*.p[nd][gf]", "rates-*.p[nd][gf]")
_POLICIES = ("threshold", "uniform", "lfu")
_DELIVERIES = {"subset": "the paper's delivery", "auto": "our delivery"}


def configs(
    workload: Workload,
    memories: Sequence[str],
    slots: int,
    runs: int,
    measured_slots: int,
    sizes: dict[str, Any],
    **common: Any,
) -> list[Config]:
    """The configurations of the paper's experiment.

    For each memory, one draws the formula's curves. Others measure real bytes in the slots that
    follow.
    """
    common |= {"policies": _POLICIES, "versus_oracle": False}
    chosen = [
        configure(
            workload,
            memory=m,
            slots=slots,
            runs=runs,
            measure="formula",
            file_size=sizes["file_size"],
            **common,
        )
        for m in memories
    ]
    return chosen + [
        configure(
            workload,
            memory=m,
            slots=measured_slots,
            warmup=slots,
            delivery=delivery,
            **sizes,
            **common,
        )
        for m in (memories if measured_slots else ())
        for delivery in _DELIVERIES
    ]


def outcome(workload: Workload, results: Sequence[Figures]) -> Outcome:
    curves = [result for result in results if result.config["measure"] == "formula"]
    charts: list[Chart] = []
    regrets: list[dict[str, Cell]] = []
    rates: list[dict[str, Cell]] = []
    experiments = []
    for position, curve in enumerate(curves, 1):
        users, memory, slots = (curve.config[key] for key in ("users", "memory", "slots"))
        expected = theory.expected_regret(workload.popularity, users, memory, slots)
        measured = {
            result.config["delivery"]: result
            for result in results
            if result not in curves and result.config["memory"] == memory
        }
        charts += _regret_charts(position, curve, expected)
        regrets += _regret_rows(curve, expected)
        if measured:
            charts.append(_rate_chart(position, measured))
            rates += _rate_rows(memory, measured)
        experiments.append(
            {
                "memory": memory,
                "popular_files": int(theory.popular_set(workload.popularity, users, memory).sum()),
                "oracle_rate_bound": curve.oracle_rate_bound,
                "expected_regret": number(expected[-1]),
                "formula": curve.policies,
                "measured": {delivery: result.policies for delivery, result in measured.items()},
            }
        )
    charts.sort(key=lambda chart: bool(chart.categories))
    tables = [Table.of(f"Regret after {curves[0].config['slots']:,} slots (formula)", regrets)]
    if rates:
        title = (
            f"Mean rate in files per slot over the next {results[-1].config['slots']:,} (measured)"
        )
        tables.append(Table.of(title, rates))
    notes = [f"popularity: {workload.description}"]
    report = Report(
        "On the Regret of Online Coded Caching, reproduced",
        configuration_of(results),
        notes,
        tables,
        charts,
    )
    summary = {
        "workload": workload.description,
        "users": curves[0].config["users"],
        "experiments": experiments,
    }
    return Outcome(
        summary, report, {"summary.csv": summary_rows(results), "curves.csv": _curve_rows(charts)}
    )


def _setting(result: Figures) -> str:
    fitted = (
        ", fitted popularity"
        if result.config["workload"] == Workload.movielens_fit().description
        else ""
    )
    return f"K = {result.config['users']:,}, M = {result.config['memory']:g}{fitted}"


def _regret_charts(position: int, curve: Figures, expected: Floats) -> list[Chart]:
    series = [over_slots(curve, policy, "regret") for policy in curve.slots]
    slots = np.arange(1, len(expected) + 1)
    exact = Curve.of("exact expectation of threshold", FORMULA, "dashed", None, slots, expected)
    name = f"regret-{position}"
    setting = _setting(curve)
    chart = Chart(
        name, f"Regret, {setting}", "slot", "files, cumulative", [*series, exact], log_y=True
    )
    title = f"Regret of threshold, {setting}"
    return [
        chart,
        replace(
            chart, name=f"{name}-threshold", title=title, series=[series[0], exact], log_y=False
        ),
    ]


def _regret_rows(curve: Figures, expected: Floats) -> Iterator[dict[str, Cell]]:
    for policy, summary in curve.policies.items():
        yield {
            "policy": policy,
            "memory": curve.config["memory"],
            "regret": with_interval(summary["regret"], summary["regret_ci95"]),
            "exact expectation": number(expected[-1] if policy == "threshold" else math.nan),
            "switches": summary["switches"],
            "mean rate": summary["mean_rate"],
            "K_o": curve.oracle_rate_bound,
        }


def _rate_chart(position: int, measured: dict[str, Figures]) -> Chart:
    def bars(label: str, source: str, colour: int, result: Figures, key: str) -> Curve:
        values = [summary[key] for summary in result.policies.values()]
        return Curve.of(label, source, "bars", colour, range(len(values)), values)

    first = next(iter(measured.values()))
    series = [bars("the paper's rate", FORMULA, 0, first, "mean_formula_rate")]
    series += [
        bars(
            f"{_DELIVERIES[delivery]}, {delivery}", SOURCE_OF["bytes"], colour, result, "mean_rate"
        )
        for colour, (delivery, result) in zip((4, 5), measured.items(), strict=False)
    ]
    title = f"Rate over {first.config['slots']:,} slots, {_setting(first)}"
    x_label = "policy (lfu is always uncoded, and sends a file once however many want it)"
    return Chart(
        f"rates-{position}",
        title,
        x_label,
        "rate (files per slot)",
        series,
        categories=list(_POLICIES),
    )


def _rate_rows(memory: float, measured: dict[str, Figures]) -> Iterator[dict[str, Cell]]:
    for policy in _POLICIES:
        summaries = {delivery: result.policies[policy] for delivery, result in measured.items()}
        yield {
            "policy": policy,
            "memory": memory,
            "(formula)": next(iter(summaries.values()))["mean_formula_rate"],
            **{delivery: summaries.get(delivery, {}).get("mean_rate") for delivery in _DELIVERIES},
            "decoded": sum(summary["decoded"] for summary in summaries.values()),
            "failed": sum(summary["decode_failures"] for summary in summaries.values()),
        }


def _curve_rows(charts: Sequence[Chart]) -> Iterator[dict[str, Cell]]:
    for chart in charts:
        for series in chart.series if chart.log_y else ():
            for slot, regret, spread in zip(series.x, series.y, series.spread, strict=True):
                where: dict[str, Cell] = {
                    "plot": chart.title,
                    "series": series.label,
                    "source": series.source,
                }
                yield where | {"slot": slot, "regret": regret, "regret_ci95": spread}
