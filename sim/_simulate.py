"""A simulation from Python, and its outcome."""

import os
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

import codec

from ._experiments import online
from ._experiments.outcome import summary_rows
from ._names import DEFAULT_POLICIES
from ._online.configure import configure
from ._online.figures import Figures
from ._policies import PolicyClass
from ._report.model import Cell
from ._report.page import summary_html
from ._report.text import shown
from ._sweeps.run_folder import publish, require_unused
from ._sweeps.sweep import Sweep
from ._workload.workload import Workload

# --------------------------------------------------------------------------------------------------
# The outcome of a simulation, for scripts and notebooks.


class Result(Figures):
    """What `simulate` returns.

    Attributes:
        config: the full configuration, as JSON types.
        oracle_rate_bound: K_o, the formula that `regret` is counted from.
        popularity_floor: that formula, for independent requests without drift; else None.
        slots: policy -> column -> array indexed [run, slot]. NaN is what was not measured.
        policies: policy -> the summary that `codedcache simulate --json` prints.
        failures: the first failed decodes, each naming its run, slot, policy and user.
        notes: advice, and what became of a trace's remainder.
        verdict: what the measured figures show; None under the formula.
    """

    def __init__(self, figures: Figures) -> None:
        vars(self).update(vars(figures))

    def rows(self) -> list[dict[str, Cell]]:
        """A row for each policy, as in summary.csv. `pandas.DataFrame` takes them as they are."""
        return summary_rows([self])

    def slot_rows(self) -> list[dict[str, Cell]]:
        """A row for each policy, run and slot, as in slots.csv."""
        return list(online.slot_rows([self]))

    def write_report(self, folder: str | os.PathLike[str], *, force: bool = False) -> Path:
        """Write the page, plots and CSV files of `codedcache simulate --out`. Gives the page."""
        require_unused(Path(folder), online.OUTPUTS, force)
        outcome = online.outcome((), [self])
        summary = outcome.summary | {"failures": self.failures, "interrupted": False}
        return publish(Path(folder), "simulate", summary, outcome.report, outcome.sheets)

    def __repr__(self) -> str:
        rates = ", ".join(
            f"{name} {shown(row['mean_rate'])}" for name, row in self.policies.items()
        )
        slots = self.config["slots"]
        measure = self.config["measure"]
        return f"<Result of {slots:,} slots by {measure}, in files per slot: {rates}>"

    def _repr_html_(self) -> str:
        return summary_html(online.outcome((), [self]).report)


# --------------------------------------------------------------------------------------------------
# A simulation from Python.


def simulate(
    workload: Workload,
    *,
    users: int,
    memory: float | Fraction | str,
    slots: int | None = None,
    policies: Sequence[str | PolicyClass] = DEFAULT_POLICIES,
    measure: str = "bytes",
    delivery: str = "auto",
    library: str | os.PathLike[str] | None = None,
    file_size: int | str | None = None,
    symbol_size: int | str | None = None,
    effort: float = 1.0,
    half_life: float | None = None,
    warmup: int = 0,
    seed: int = 0,
    runs: int = 1,
    jobs: int = 1,
    scheduler: str | None = None,
    design: "codec.Design | str | os.PathLike[str]" = "auto",
    exclude: str | Sequence[str] = (),
) -> Result:
    """Run some policies on the same requests. The arguments are those of `codedcache simulate`.

    A policy is a built-in name, "module:Class", or a class that follows `Policy`.

    >>> result = simulate(Workload.zipf(8, 1.0), users=4, memory=2, slots=3, file_size="4KiB")
    >>> result.policies["threshold"]["decoded"], result.failures
    (12, [])
    """
    config = configure(
        workload, users=users, memory=memory, slots=slots, policies=policies, measure=measure,
        delivery=delivery, library=library, file_size=file_size, symbol_size=symbol_size,
        effort=effort, half_life=half_life, warmup=warmup, seed=seed, runs=runs, design=design,
        exclude=exclude,
    )  # fmt: skip
    sweep = Sweep([config])
    sweep.run(jobs, scheduler)
    return Result(sweep.results()[0])
