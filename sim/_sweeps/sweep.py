"""Carrying out every run of some configurations. The results do not depend on where."""

from collections.abc import Callable, Sequence

from .._checks import require_whole
from .._online.config import Config
from .._online.figures import Figures
from .._online.record import Record
from .._online.run import run
from .executors import in_processes, on_cluster
from .run_folder import RunFolder


class Sweep:
    """The runs of some configurations. It skips those that its folder has, and saves the others."""

    def __init__(self, configs: Sequence[Config], run_folder: RunFolder | None = None) -> None:
        self._configs = configs
        self._run_folder = run_folder
        self._tasks = [(config, number) for config in configs for number in range(config.runs)]
        self._records = [
            (run_folder and run_folder.load(*task)) or Record() for task in self._tasks
        ]
        self.total_slots = sum(config.slots for config, _ in self._tasks)
        self.resumed_runs = sum(bool(record.rows) for record in self._records)

    @property
    def finished_slots(self) -> int:
        return sum(map(self._slots_of, range(len(self._tasks))))

    def fraction_done(self) -> float:
        """The fraction of the work that is done.

        Each run weighs the same, since a few long windows cost what many short ones do.
        """
        fractions = [
            self._slots_of(at) / config.slots for at, (config, _) in enumerate(self._tasks)
        ]
        return sum(fractions) / len(fractions)

    def _slots_of(self, position: int) -> int:
        config, _ = self._tasks[position]
        return config.slots_in(len(self._records[position].rows))

    def run(
        self,
        jobs: int = 1,
        scheduler: str | None = None,
        advance: Callable[[int], None] = lambda _: None,
    ) -> None:
        """Carry out the unfinished runs, and call `advance` with each number of slots done."""
        require_whole(jobs, "jobs")
        waiting = [position for position, record in enumerate(self._records) if not record.rows]
        if scheduler is None and jobs == 1:
            for position in waiting:
                run(*self._tasks[position], self._records[position], lambda: advance(1))
                self._save(position)
        elif tasks := [self._tasks[position] for position in waiting]:
            finished = (
                in_processes(tasks, jobs) if scheduler is None else on_cluster(tasks, scheduler)
            )
            for index, record in finished:
                self._records[waiting[index]] = record
                self._save(waiting[index])
                advance(self._slots_of(waiting[index]))

    def _save(self, position: int) -> None:
        if self._run_folder is not None:
            self._run_folder.save(*self._tasks[position], self._records[position])

    def results(self) -> list[Figures]:
        """The figures of each configuration that has any.

        After an interruption, they cover only its longest runs.
        """
        results = []
        start = 0
        for config in self._configs:
            records = self._records[start : start + config.runs]
            start += config.runs
            if longest := max(len(record.rows) for record in records):
                results.append(
                    Figures(config, [record for record in records if len(record.rows) == longest])
                )
        return results
