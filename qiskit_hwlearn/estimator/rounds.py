"""Rounds of shots, until every task has its precision or has spent its budget."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from qiskit.primitives import PrimitiveResult

from .._archive import PathLike
from ..plans.plan import Plan
from ..runner.backends.executor import Executor
from ..runner.experiments import experiments_for
from ..runner.job import Job
from ..runner.launch import Submission, wait_for
from ..runner.progress import Advance
from ..runner.seeds import child
from .call import Call
from .task import Task


@dataclass(frozen=True, eq=False)
class Round:
    """Some tasks, with the submission that is to measure them or the job that does."""

    tasks: list[Task]
    submission: Submission | None = None
    job: Job | None = None


@dataclass(frozen=True, eq=False)
class Rounds:
    """Takes a call through its rounds, each of which takes over the job file if there is one."""

    call: Call
    executor: Callable[[], Executor]  # asked only once there are shots to take
    seeds: np.random.SeedSequence | None
    path: PathLike | Path | None

    def first(self) -> Round | None:
        """Size the first round, and refuse all that can be known to fail."""
        options = self.call.options
        tasks = self.call.tasks
        for task in tasks:
            self._check_cap(task, task.expected_shots(options.one_round), "would take")
        plans = [task.first_plan(options.one_round, options.max_shots) for task in tasks]
        return self._round(list(zip(tasks, plans, strict=True)), None)

    def finish(self, current: Round | None, advance: Advance) -> PrimitiveResult:
        try:
            while current:
                self._measure(current, advance)
                current = None if self.call.options.one_round else self._top_up(current)
        except BaseException as error:
            taken = [task.records for task in self.call.tasks if task.records]
            vars(error)["completed_rounds"] = taken
            if taken:
                error.add_note("The records of each state so far are in .completed_rounds.")
            raise
        for task in self.call.tasks:
            if not hasattr(task, "result"):  # It was done before the call was resumed.
                task.update()
        return self.call.result()

    def _measure(self, current: Round, advance: Advance) -> None:
        if current.job is not None:
            taken = wait_for(current.job, advance)
        else:
            assert current.submission is not None
            taken = current.submission.take_shots(child(self.seeds), advance)
        for task, records in zip(current.tasks, taken, strict=True):
            task.add(records)
        self.call.rounds += 1
        for task in current.tasks:
            task.update()

    def _top_up(self, last: Round) -> Round | None:
        orders = []
        for task in last.tasks:
            if plan := task.next_plan():
                self._check_cap(task, task.shots + plan.num_shots, "turns out to take")
                orders.append((task, plan))
        return self._round(orders, last.job)

    def _round(self, orders: list[tuple[Task, Plan]], earlier: Job | None) -> Round | None:
        """With a job file, the round is sent at once, so that the file can find it."""
        if not orders:
            return None
        executor = self.executor()
        options = self.call.options
        tasks = [task for task, _ in orders]
        experiments = []
        for state, (task, plan) in enumerate(orders):
            experiments += experiments_for(
                executor, task.preparation, plan, options.noise_factors, options.calibrate, state
            )
        submission = Submission.of(executor, experiments, options.calibrate)
        if self.path is None:
            return Round(tasks, submission)
        notes = self.call.to_tree(tasks)
        earlier_run = earlier._run if earlier else None
        return Round(tasks, job=submission.launch(child(self.seeds), self.path, notes, earlier_run))

    def _check_cap(self, task: Task, shots: int, verb: str) -> None:
        cap = self.call.options.max_shots
        if shots > cap and task.precisions is not None:
            raise ValueError(
                f"precision={task.precisions.min():g} {verb} about {shots:.3g} shots for one set "
                f"of parameter values, past the cap of max_shots={cap:,}. Ask for less precision, "
                "or raise max_shots."
            )
