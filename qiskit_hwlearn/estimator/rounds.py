"""Rounds of shots, until every task has its precision or has spent its budget."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import astuple, dataclass, field
from pathlib import Path

import numpy as np
from qiskit.primitives import PrimitiveResult

from .._files import PathLike
from ..circuits.experiment import Experiment, Role
from ..plans.plan import Plan
from ..runner.backends.backend import Backend
from ..runner.background import BackgroundJob
from ..runner.cost import Cost, cost_of
from ..runner.experiments import Order, experiments_for
from ..runner.job import Job
from ..runner.launch import Submission, wait_for
from ..runner.preflight import check_mitigation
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
    backend: Callable[[], Backend]  # asked only once there are shots to take
    seeds: np.random.SeedSequence | None
    path: PathLike | Path | None
    jobs: list[Job] = field(default_factory=list)  # of the rounds that this process has seen

    @property
    def job_ids(self) -> list[str]:
        sent = (job_id for job in self.jobs for job_id in job.job_ids)
        return list(dict.fromkeys([*self.call.job_ids, *sent]))

    def first(self) -> Round | None:
        """Size the first round, and refuse all that can be known to fail."""
        return self._round(self._first_plans(), None)

    def cost(self) -> Cost:
        """That of the first round, and of one more for the shots that are then expected."""
        options = self.call.options
        first = self._first_plans()
        rest = [
            (task, task.forecast.plan._resized(max(missing, task.least_shots)))
            for task, plan in first
            if (missing := task.expected_shots(options.one_round) - plan.num_shots) > 0
        ]
        costs = [
            astuple(cost_of(self.backend(), self._experiments(plans), options.calibrate))
            for plans in (first, rest)
            if plans
        ]
        return Cost(*map(sum, zip((0, 0, 0, 0, 0.0), *costs, strict=True)))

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
        job = current.job
        if job is None:
            assert current.submission is not None
            advance(0)
            job = current.submission.launch(child(self.seeds))
        taken = wait_for(job, advance)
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

    def _first_plans(self) -> list[tuple[Task, Plan]]:
        options = self.call.options
        tasks = self.call.tasks
        if tasks:
            preparations = [task.preparation for task in tasks]
            plans = [task.forecast.plan for task in tasks]
            folds = bool(options.noise_factors)
            check_mitigation(self.backend(), preparations, plans, folds, options.calibrate)
        for task in tasks:
            self._check_cap(task, task.expected_shots(options.one_round), "would take")
        return [(task, task.first_plan(options.one_round, options.max_shots)) for task in tasks]

    def _experiments(self, plans: list[tuple[Task, Plan]]) -> list[Experiment]:
        options = self.call.options
        orders = [Order(task.preparation, plan, Role(n)) for n, (task, plan) in enumerate(plans)]
        return experiments_for(self.backend(), orders, options.noise_factors, options.calibrate)

    def _round(self, plans: list[tuple[Task, Plan]], earlier: Job | None) -> Round | None:
        """A round for a device or a job file is sent at once, so that its ids are known."""
        if not plans:
            return None
        backend = self.backend()
        tasks = [task for task, _ in plans]
        submission = Submission.of(backend, self._experiments(plans), self.call.options.calibrate)
        if self.path is None and backend.is_local:
            return Round(tasks, submission)
        notes = None if self.path is None else self.call.to_tree(tasks)
        job = submission.launch(
            child(self.seeds), self.path, notes, earlier._run if earlier else None
        )
        self.jobs.append(job)
        return Round(tasks, job=job)

    def _check_cap(self, task: Task, shots: int, verb: str) -> None:
        cap = self.call.options.max_shots
        if shots > cap and task.precisions is not None:
            raise ValueError(
                f"precision={task.precisions.min():g} {verb} about {shots:.3g} shots for one set "
                f"of parameter values, past the cap of max_shots={cap:,}. Ask for less precision, "
                "or raise max_shots."
            )


class EstimatorJob(BackgroundJob):
    """Takes the rounds in the background."""

    def __init__(
        self,
        rounds: Rounds,
        work: Callable[[Advance], PrimitiveResult],
        is_local: bool,
        when_read: Callable[[], None] | None = None,
    ) -> None:
        self._rounds = rounds
        self._is_local = is_local
        super().__init__(work, when_read=when_read)

    @property
    def job_ids(self) -> list[str]:
        """The ids that the backend gave the jobs of all rounds so far."""
        return self._rounds.job_ids

    def cancel(self) -> bool:
        """On a device, wait until its jobs are cancelled, and raise if they could not be."""
        was_stopped = super().cancel()
        if was_stopped and not self._is_local:
            with suppress(CancelledError):
                self.result()
        return was_stopped
