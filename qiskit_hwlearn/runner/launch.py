"""Starting experiments on an executor."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from .._archive import Tree
from .._checks import whole_number
from .._files import PathLike
from ..circuits.load import Experiment, Load
from ..records.records import Records
from .backends.executor import MAX_EXECUTIONS, Executor
from .backends.simulation.executor import Simulation
from .backends.simulation.sampling import check_size
from .collecting import by_state
from .dispatch import Dispatcher
from .job import Job
from .job_file import JobFile, Part, Place
from .progress import Advance, progress_bar
from .seeds import child


@dataclass(frozen=True, eq=False)
class Submission:
    """Experiments that go out together, packed and checked."""

    executor: Executor
    experiments: Sequence[Experiment]
    calibrate: bool
    loads: list[Load]  # none for the default simulation

    @classmethod
    def of(
        cls,
        executor: Executor,
        experiments: Sequence[Experiment],
        calibrate: bool,
        max_executions: int = MAX_EXECUTIONS,
        is_sent_next: bool = True,
    ) -> Submission:
        """Make every check that can be made without sending anything."""
        max_executions = whole_number(max_executions, "max_executions")
        if isinstance(executor, Simulation):
            check_size(experiments)
            return cls(executor, experiments, calibrate, [])
        if calibrate or experiments[0].role.noise_factor:
            executor = executor.for_exact_circuits()
        loads = executor.pack(experiments, calibrate, max_executions)
        executor.rehearse(experiments, loads, is_sent_next)
        return cls(executor, experiments, calibrate, loads)

    def parts(self, is_seeded: bool) -> list[Part]:
        parts = [
            Part(number, rows)
            for number, load in enumerate(self.loads)
            for rows in self.executor.pieces(self.experiments, load, is_seeded)
        ]
        return parts or [Part(None)]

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
        executor = self.executor
        run = JobFile(
            [experiment.pools for experiment in self.experiments],
            self.loads,
            self.parts(seeds is not None),
            self.calibrate,
            Place.of(executor),
            estimator=notes,
            layer_noise=None if executor.layer_noise is None else executor.layer_noise.to_tree(),
        )
        if path is not None:
            run.create(path, [item.preparation for item in self.experiments], earlier)
        dispatcher = Dispatcher(run, executor, self.experiments, seeds)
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

    def take_shots(
        self, seeds: np.random.SeedSequence | None, observer: Advance = lambda shots: None
    ) -> list[Records]:
        """Launch, and wait for the records of each state."""
        executor = self.executor
        experiments = self.experiments
        if not isinstance(executor, Simulation):
            observer(0)
            return wait_for(self.launch(seeds), observer)
        with _observed(sum(item.plan.num_shots for item in experiments), observer) as advance:
            batches = executor.batches(experiments, self.calibrate, child(seeds), advance)
        return list(filter(None, by_state([item.role for item in experiments], batches)))


def wait_for(job: Job, observer: Advance) -> list[Records]:
    try:
        with _observed(job._planned_shots, observer) as advance:
            return job._wait(advance)
    except (KeyboardInterrupt, CancelledError) as stop:
        # Ctrl-C must not cost a place in a queue, but it should free the processor.
        if job._run.is_local or isinstance(stop, CancelledError):
            job.cancel()
        raise


@contextmanager
def _observed(shots: int, observer: Advance) -> Iterator[Advance]:
    with progress_bar(shots) as bar:

        def advance(shots: int) -> None:
            observer(shots)
            bar(shots)

        advance(0)
        yield advance
