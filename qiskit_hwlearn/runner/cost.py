"""What a run would take on a device."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

from .._checks import counted
from ..circuits.experiment import Experiment
from ..circuits.packing import MAX_EXECUTIONS, Limits
from ..circuits.rows import CALIBRATION
from .backends.backend import Backend
from .launch import Submission

_SECONDS_PER_JOB = 2.0  # IBM's figure for loading one


@dataclass(frozen=True)
class Cost:
    """The size of a run, from :func:`estimate_cost`.

    Attributes:
        planned_shots: The shots that the plan asks for.
        executions: The shots that would be taken, with those of packing and calibration.
        calibration_executions: Those among them that calibrate the readout.
        jobs: The number of jobs.
        qpu_seconds: 2 s for a job, and for each execution the delay between shots plus the
            circuit's duration. They are the sampler's or the backend's own figures. One that
            states no delay gets IBM's rule of thumb of 0.35 ms, which is far too little for an ion
            trap.
    """

    planned_shots: int
    executions: int
    calibration_executions: int
    jobs: int
    qpu_seconds: float

    def __repr__(self) -> str:
        calibration = self.calibration_executions
        return (
            f"<Cost: {self.executions:,} executions for {self.planned_shots:,} planned shots"
            + (f" and {calibration:,} of calibration" if calibration else "")
            + f", {counted(self.jobs, 'job')}"
            + f", about {self.qpu_seconds:,.0f} QPU seconds>"
        )


def cost_of(
    backend: Backend,
    experiments: Sequence[Experiment],
    calibrate: bool,
    max_executions: int = MAX_EXECUTIONS,
) -> Cost:
    """For the default simulation, count what a typical device would take."""
    if backend.takes_settings:
        backend = backend._replace(limits=Limits(), check=lambda *_: None)
    checked = Submission.of(backend, experiments, calibrate, max_executions, is_sent_next=False)
    rows = checked.rows
    jobs = len(checked.jobs)
    calibration = int(rows.shots[rows.experiment == CALIBRATION].sum())
    seconds = _SECONDS_PER_JOB * jobs + float(rows.uses(experiments, cache(backend.seconds)).sum())
    planned = sum(experiment.plan.num_shots for experiment in experiments)
    return Cost(planned, int(rows.shots.sum()), calibration, jobs, seconds)
