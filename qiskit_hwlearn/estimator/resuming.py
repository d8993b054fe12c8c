"""Go on from a job file, whether ``submit`` wrote it or an Estimator."""

from __future__ import annotations

import os
from functools import cache, partial
from typing import Any

from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from .._files import PathLike
from .._warn import warn
from ..runner.backends.backend import Backend
from ..runner.backends.layer_noise import LayerNoise
from ..runner.backends.selection import select_backend
from ..runner.destination import warn_of_move
from ..runner.dispatch import FAILED
from ..runner.job import resumed
from ..runner.job_file import JobFile
from .call import Call
from .rounds import EstimatorJob, Round, Rounds


def resume(path: PathLike, service: Any = None) -> Any:
    """Continue a run from its job file, without submitting anything twice.

    Jobs that the first process did not get to submit are submitted now, outside any ``Batch`` or
    ``Session``. Those that failed wait for :meth:`Job.retry`.

    Args:
        path: The file given to :func:`submit` or to :meth:`Estimator.run`.
        service: The ``QiskitRuntimeService``, another vendor's backend, or anything whose
            ``job(id)`` finds the sampler's jobs. It is not needed for shots that are in the file.
            For an Estimator on a local simulator, give that backend or sampler. One of another
            name takes the missing shots with a warning.

    Returns:
        The job, with the shots that the file already holds. Its ``result()`` waits for the rest.
        That is a :class:`Job`, or for an Estimator a job like that of :meth:`Estimator.run`, which
        also takes the rounds that are still missing.
    """
    saved = JobFile.load(path)
    job = resumed(saved, service)
    if saved.estimator is None:
        return job
    call, waiting = Call.from_tree(saved.estimator)
    call.simulate_with(
        None if saved.layer_noise is None else LayerNoise.from_tree(saved.layer_noise)
    )

    @cache
    def backend() -> Backend:
        return _local_backend(saved, service) or job._dispatcher.backend() or _refuse(saved)

    if saved.rows.is_exact and isinstance(service, BackendV2 | BaseSamplerV2):
        warn(
            f"The run is on the default simulation and stays there, so the "
            f"{type(service).__name__} given to resume takes no shots. Leave it out, or start a "
            "new run on it."
        )

    # Simulated shots that were lost with their process cost nothing to take again.
    if saved.is_local and job.status() in FAILED:
        if not saved.rows.is_exact and service is None:
            raise ValueError(
                f"Shots are missing, and a job file cannot restore the simulator "
                f"{saved.place.backend}. Give that backend or sampler as the second argument: "
                f"resume({os.fspath(path)!r}, backend)."
            )
        job.retry(**_as_arguments(None if saved.rows.is_exact else service))
    rounds = Rounds(call, backend, None, saved.path, [job])
    work = partial(rounds.finish, Round(waiting, job=job))
    return EstimatorJob(rounds, work, saved.is_local)


def _as_arguments(service: Any) -> dict[str, Any]:
    is_sampler = isinstance(service, BaseSamplerV2)
    return {"backend": None if is_sampler else service, "sampler": service if is_sampler else None}


def _local_backend(saved: JobFile, service: Any) -> Backend | None:
    if (
        saved.is_local
        and not saved.rows.is_exact
        and isinstance(service, BackendV2 | BaseSamplerV2)
    ):
        backend = select_backend(**_as_arguments(service))
        warn_of_move(saved.place, backend)
        return saved.suited(backend)
    return None


def _refuse(saved: JobFile) -> Backend:
    raise ValueError(
        f"The Estimator needs another round, and the job file cannot restore its sampler for "
        f"{saved.place.backend}. Give resume the service, or for a simulator its backend or "
        "sampler. The shots so far stay in the file."
    )
