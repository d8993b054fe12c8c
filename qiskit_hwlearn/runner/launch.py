"""Starting experiments on a backend."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass

import numpy as np

from .._archive import Tree
from .._arrays import Array
from .._checks import whole_number
from .._files import PathLike
from .._warn import warn
from ..circuits.experiment import Experiment
from ..circuits.packing import MAX_EXECUTIONS, pack
from ..circuits.rows import Rows
from ..records.records import Records
from .backends.backend import Backend, Request
from .dispatch import Dispatcher
from .job import Job, JobError
from .job_file import JobFile, Part, Place
from .progress import Advance, progress_bar
from .seeds import Seed, mixed_with, seed_sequence


@dataclass(frozen=True, eq=False)
class Submission:
    """Experiments that go out together, packed and checked."""

    backend: Backend
    experiments: Sequence[Experiment]
    calibrate: bool
    rows: Rows
    jobs: list[Array]  # the rows of each

    @classmethod
    def of(
        cls,
        backend: Backend,
        experiments: Sequence[Experiment],
        calibrate: bool,
        max_executions: int = MAX_EXECUTIONS,
        is_sent_next: bool = True,
    ) -> Submission:
        """Make every check that can be made without sending anything."""
        most = whole_number(max_executions, "max_executions")
        rows, jobs = pack(experiments, calibrate, backend.limits, most)
        is_mitigated = calibrate or bool(experiments[0].role.noise_factor)
        requests = [Request(rows.take(job), experiments, is_mitigated) for job in jobs]
        backend.check(requests, is_sent_next)
        return cls(backend, experiments, calibrate, rows, jobs)

    def launch(
        self,
        seeds: np.random.SeedSequence | None,
        path: PathLike | None = None,
        notes: Tree | None = None,
        earlier: JobFile | None = None,
    ) -> Job:
        """Send all jobs.

        Args:
            notes: What an Estimator needs to go on from the file.
            earlier: The finished round whose file this one takes over.
        """
        backend = self.backend
        run = JobFile(
            [experiment.pools for experiment in self.experiments],
            self.rows,
            list(map(Part, self.jobs)),
            self.calibrate,
            Place.of(backend, self.rows),
            estimator=notes,
            layer_noise=None if backend.layer_noise is None else backend.layer_noise.to_tree(),
        )
        if path is not None:
            run.create(path, [item.preparation for item in self.experiments], earlier)
        dispatcher = Dispatcher(run, backend, self.experiments, mixed_with(seeds, self.experiments))
        job = Job(dispatcher)
        with job._reachable():
            try:
                for part in run.parts:
                    dispatcher.send(part)
            except Exception:
                if run.path is not None and earlier is None and dispatcher.sent_nothing():
                    run.path.unlink(missing_ok=True)
                raise
        return job


def seeds_for(backend: Backend, seed: Seed) -> np.random.SeedSequence | None:
    """Start the random stream of a run, or say that it cannot be chosen."""
    if seed is not None and not backend.takes_seed:
        cause = (
            "the sampler's own seed cannot be replaced. Its runs share their randomness and "
            "must not be merged. Make the sampler without one."
            if backend.limits.is_one_job
            else f"{backend.name} takes no seed. Its shots cannot be repeated: save the records."
        )
        warn(f"seed={seed!r} has no effect, because {cause}")
    return seed_sequence(backend.own_seed if seed is None else seed)


def wait_for(job: Job, observer: Advance = lambda shots: None) -> list[Records]:
    """Wait for the records of each state."""
    try:
        with progress_bar(job._planned_shots) as bar:

            def advance(shots: int) -> None:
                observer(shots)
                bar(shots)

            advance(0)
            return job._wait(advance)
    except (KeyboardInterrupt, CancelledError) as stop:
        # Ctrl-C must not cost a place in a queue, but it should free the processor.
        if job._run.is_local or isinstance(stop, CancelledError):
            job.cancel()
        raise
    except JobError as error:
        if job._run.rows.is_exact and error.__cause__:  # The simulation would refuse a retry too.
            raise error.__cause__ from None
        raise
