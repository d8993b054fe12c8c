"""Rounds of shots, until every task has its precision."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..circuits.load import Experiment
from ..circuits.schedule import DATA_PER_CALIBRATION_SHOT
from ..planning.plan import Plan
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
        for task in tasks:
            self._check_cap(task, task.expected_shots(self.one_round), "would take")
        return self._round([(t, t.first_plan(self.one_round, self.max_shots)) for t in tasks])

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
            task.add(records)
        for task in current.tasks:
            task.update()

    def _top_up(self, tasks: list[Task]) -> Round | None:
        orders = []
        for task in tasks:
            if order := task.next_round(1 / DATA_PER_CALIBRATION_SHOT):
                plan, missing = order
                self._check_cap(task, task.shots + missing, "turns out to take")
                orders.append(
                    (
                        task,
                        (plan if missing >= 2 * len(plan.shots) else task.forecast.plan)._resized(
                            missing
                        ),
                    )
                )
        return self._round(orders)

    def _round(self, orders: list[tuple[Task, Plan]]) -> Round | None:
        if not orders:
            return None
        experiments = [Experiment(t.preparation, plan, self.executor.device) for t, plan in orders]
        submission = Submission.of(self.executor, experiments, self.calibrate)
        return Round([task for task, _ in orders], submission)

    def _check_cap(self, task: Task, shots: int, verb: str) -> None:
        if shots > self.max_shots:
            assert task.precisions is not None
            raise ValueError(
                f"precision={task.precisions.min():g} {verb} about {shots:.3g} shots for one "
                f"set of parameter values, past the cap of max_shots={self.max_shots:,}. Ask for "
                "less precision, or raise max_shots."
            )
