"""What a run would take on a device."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from .._checks import counted
from ..circuits.load import Load

_SECONDS_PER_JOB = 2.0
_SECONDS_PER_EXECUTION = 0.35e-3


@dataclass(frozen=True)
class Cost:
    """The size of a run, from :func:`estimate_cost`.

    Attributes:
        planned_shots: The shots that the plan asks for.
        executions: The shots that would be taken, with those of packing and calibration.
        calibration_executions: Those among them that calibrate the readout.
        jobs: The number of jobs.
        qpu_seconds: IBM's rule of thumb, 2 s for a job and 0.35 ms for an execution. Long
            circuits, a longer delay between shots, and ion traps take more.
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


def cost_of(loads: Sequence[Load], jobs: int, planned_shots: int) -> Cost:
    executions = sum(load.executions for load in loads)
    calibration = executions - sum(load.data_executions for load in loads)
    seconds = _SECONDS_PER_JOB * jobs + _SECONDS_PER_EXECUTION * executions
    return Cost(planned_shots, executions, calibration, jobs, seconds)
