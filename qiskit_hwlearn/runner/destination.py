"""Where the missing jobs of a run may go."""

from __future__ import annotations

from typing import Any

from .._archive import Tree
from .._warn import warn
from ..circuits.experiment import Experiment
from .backends.backend import Backend, Request
from .backends.selection import select_backend
from .job_file import JobFile, Place


def chosen_backend(run: JobFile, backend: Any, sampler: Any) -> Backend:
    """Take the backend or sampler given to ``retry``, unless the run would lose something."""
    if run.rows.is_exact:
        raise ValueError("This job used the default simulation. Call retry() as it is.")
    before: Tree = run.sampler or {}
    options = before.get("options") or {"environment": {"private": before.get("private", False)}}
    chosen = select_backend(backend, sampler, options)
    now = chosen.description or {}
    if before.get("private") and not now.get("private") and not chosen.is_local:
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
            f"service.backend({chosen.name!r}, calibration_id={calibration!r})."
        )
    return chosen


def warn_of_move(before: Place, backend: Backend) -> None:
    """A move between devices is what ``retry`` is for. A simulator stands in for nothing else."""
    if backend.name != before.backend and (before.is_local or backend.is_local):
        warn(
            f"The run is on {before.backend}, but its missing shots are taken on {backend.name}, "
            "whose noise may differ. All shots count in one result. To stay on one backend, give "
            f"{before.backend}, or start a new run."
        )


def check_fit(run: JobFile, backend: Backend, experiments: list[Experiment]) -> None:
    """Refuse a backend on which the run's own circuits and rows cannot be taken."""
    way_out = "Submit a new run there and merge the records."
    before = run.place
    shots = int(run.rows.shots[0])
    allowed = backend.limits.shots
    if allowed is not None and not backend.twirling(shots) and shots not in allowed:
        raise ValueError(f"{backend.name} cannot take {shots} shots a circuit. {way_out}")
    is_retwirled = backend.twirling(shots) != before.twirling
    groups = {run.group_of(part) for part in run.parts}
    shares_calibration = run.calibrate and len(groups) < len(run.parts)
    if shares_calibration and (backend.name != before.backend or is_retwirled):
        raise ValueError(
            f"The jobs were cut to fit {before.backend}, and share their readout calibration. "
            f"Retry there, or submit a new run on {backend.name} and merge the records."
        )
    foldings = {own.preparation.folding for own in experiments}
    is_refolded = any(own and own.is_twirled != backend.twirls_gates for own in foldings)
    if is_refolded or (is_retwirled and run.layer_noise is not None):
        raise ValueError(
            "This sampler twirls otherwise than the run did, so the missing shots would have "
            "other noise at each factor. Pass the backend alone, or the same twirling options."
        )
    for circuit in () if run.rows.is_exact else run.rows.circuits:
        if circuit.measurement(experiments).qubits != circuit.qubits:
            raise ValueError(
                f"On {backend.name} the circuits would end on other qubits than on "
                f"{before.backend}. {way_out}"
            )
    missing = (run.rows.take(part.rows) for part in run.parts if not part.is_collected)
    if requests := [Request(rows, experiments, run.is_mitigated) for rows in missing]:
        backend.check(requests, False)
