"""Where the missing jobs of a run may go."""

from __future__ import annotations

from typing import Any

from .._archive import Tree
from .._warn import warn
from ..circuits.load import Experiment
from .backends.executor import Executor
from .backends.provider import ProviderExecutor
from .backends.selection import select_executor
from .job_file import JobFile, Place


def chosen_executor(run: JobFile, backend: Any, sampler: Any) -> Executor:
    """Take the backend or sampler given to ``retry``, unless the run would lose something."""
    if not run.loads:
        raise ValueError("This job used the default simulation. Call retry() as it is.")
    before: Tree = run.sampler or {}
    options = before.get("options") or {"environment": {"private": before.get("private", False)}}
    executor = select_executor(backend, sampler, options)
    now = executor.description() or {}
    if before.get("private") and not now.get("private") and not executor.is_local:
        raise ValueError(
            "The run is private, and this retry would not be. Pass an IBM backend, or a sampler "
            "with options.environment.private = True."
        )
    calibration = before.get("calibration_id")
    if now.get("backend") == before.get("backend") and calibration not in (
        None,
        now.get("calibration_id"),
    ):
        raise ValueError(
            f"The run used calibration_id={calibration!r}, and this backend does not. Get it with "
            f"service.backend({executor.name!r}, calibration_id={calibration!r})."
        )
    if any(part.rows is not None for part in run.parts):
        is_elsewhere = run.calibrate and executor.name != run.place.backend
        if is_elsewhere or not isinstance(executor, ProviderExecutor):
            raise ValueError(
                f"The jobs were cut to fit {run.place.backend}, and may share their readout "
                f"calibration. Retry there, or submit a new run on {executor.name} and merge the "
                "records."
            )
    return executor


def warn_of_move(before: Place, executor: Executor) -> None:
    """A move between devices is what ``retry`` is for. A simulator stands in for nothing else."""
    if executor.name != before.backend and (before.is_local or executor.is_local):
        warn(
            f"The run is on {before.backend}, but its missing shots are taken on {executor.name}, "
            "whose noise may differ. All shots count in one result. To stay on one backend, give "
            f"{before.backend}, or start a new run."
        )


def check_fit(run: JobFile, executor: Executor, experiments: list[Experiment]) -> None:
    """Refuse a backend on which the run's own circuits and rows cannot be taken."""
    way_out = "Submit a new run there and merge the records."
    if any(pools.role.noise_factor for pools in run.pools):
        executor.check_folding()
    for load in run.loads:
        if isinstance(executor, ProviderExecutor) and load.shots not in executor.row_shots:
            raise ValueError(f"{executor.name} cannot take {load.shots} shots a circuit. {way_out}")
        for block in load.blocks:
            if block.measurement(experiments).qubits != block.qubits:
                raise ValueError(
                    f"On {executor.name} the circuits would end on other qubits than on "
                    f"{run.place.backend}. {way_out}"
                )
    executor.rehearse(experiments, run.loads)
