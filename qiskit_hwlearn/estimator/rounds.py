"""Rounds of shots, until every task has its precision."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..circuits.load import Experiment
from ..runner.backends.executor import Executor
from ..runner.launch import Submission
from ..runner.progress import Advance
from ..runner.seeds import child
from .task import Task


@dataclass(frozen=True, eq=False)
class Round:
    tasks: list[Task]
    submission: Submission  # with an experiment for each task


@dataclass(frozen=True, eq=False)
class Rounds:
    executor: Executor
    calibrate: bool
    one_round: bool
    max_shots: int

    def first(self, tasks: list[Task]) -> Round | None:
        """Size the first round, and refuse all that can be known to fail."""
        first = []
        for task in tasks:
            needed = task.worst_case_shots() if self.one_round else task.predicted_shots()
            self._check_cap(task, max(needed, task.least_shots), "would take")
            shots = max(needed, task.smallest_round) if self.one_round else task.pilot_shots()
            first.append(self._order(task, shots))
        return self._round(first)

    def run(
        self, first: Round | None, seeds: np.random.SeedSequence | None, advance: Advance
    ) -> int:
        """Measure until all tasks are precise enough, and return the number of rounds."""
        current, count = first, 0
        try:
            while current:
                self._measure(current, child(seeds), advance)
                count += 1
                current = None if self.one_round else self._top_up(current.tasks)
        except BaseException as error:
            taken = [task.records for task in (first.tasks if first else ()) if task.records]
            vars(error)["completed_rounds"] = taken
            if taken:
                error.add_note("The records of each state so far are in .completed_rounds.")
            raise
        return count

    def _measure(
        self, current: Round, seeds: np.random.SeedSequence | None, advance: Advance
    ) -> None:
        taken = current.submission.take_shots(seeds, advance)
        for task, records in zip(current.tasks, taken, strict=True):
            task.records = records if task.records is None else task.records + records
        for task in current.tasks:
            task.update()

    def _top_up(self, tasks: list[Task]) -> Round | None:
        orders = []
        for task in tasks:
            if missing := task.missing_shots():
                self._check_cap(task, task.shots + missing, "turns out to take")
                orders.append(self._order(task, missing))
        return self._round(orders)

    def _round(self, orders: list[tuple[Task, Experiment]]) -> Round | None:
        if not orders:
            return None
        submission = Submission.of(self.executor, [item for _, item in orders], self.calibrate)
        return Round([task for task, _ in orders], submission)

    def _order(self, task: Task, shots: int) -> tuple[Task, Experiment]:
        plan = task.forecast.plan._resized(min(shots, self.max_shots - task.shots))
        return task, Experiment(task.preparation, plan, self.executor.device)

    def _check_cap(self, task: Task, shots: int, verb: str) -> None:
        if shots > self.max_shots:
            raise ValueError(
                f"precision={task.precision:g} {verb} about {shots:.3g} shots for one set of "
                f"parameter values, past the cap of max_shots={self.max_shots:,}. Ask for less "
                "precision, or raise max_shots."
            )
