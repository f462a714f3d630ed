"""The outcome of a simulation, for scripts and notebooks."""

import os
from pathlib import Path

from ._experiments import online
from ._experiments.outcome import summary_rows
from ._online.figures import Figures
from ._report.model import Cell
from ._report.page import summary_html
from ._report.text import shown
from ._sweeps.run_folder import publish, require_unused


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
        return f"<Result of {slots:,} slots by {measure}, in files a slot: {rates}>"

    def _repr_html_(self) -> str:
        return summary_html(online.outcome((), [self]).report)
