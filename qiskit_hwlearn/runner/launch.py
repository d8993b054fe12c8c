"""Starting experiments on an executor."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import CancelledError

import numpy as np

from .._archive import PathLike
from ..circuits.load import Experiment
from ..records.records import Records
from .courier import Courier
from .executor import MAX_EXECUTIONS, Executor, Simulation
from .job import Job
from .ledger import Ledger, Part
from .progress import Advance, progress_bar
from .seeds import child
from .simulation.sampling import check_size


def launch(
    executor: Executor,
    experiments: Sequence[Experiment],
    calibrate: bool,
    seeds: np.random.SeedSequence | None,
    max_executions: int = MAX_EXECUTIONS,
    path: PathLike | None = None,
) -> Job:
    """Submit all experiments together, in as few jobs as their size allows."""
    if isinstance(executor, Simulation):
        check_size(experiments)
        parts = [Part(None)]
    else:
        parts = [Part(load) for load in executor.pack(experiments, calibrate, max_executions)]
    pools = [experiment.pools for experiment in experiments]
    ledger = Ledger(pools, parts, calibrate, executor.name, executor.is_local)
    ledger.sampler = executor.saved_options()
    if path is not None:
        ledger.create(path, experiments[0].preparation)
    courier = Courier(ledger, executor, experiments, seeds)
    job = Job(courier)
    with job._reachable():
        for part in parts:
            courier.send(part)
    return job


def take_shots(
    executor: Executor,
    experiments: Sequence[Experiment],
    calibrate: bool,
    seeds: np.random.SeedSequence | None,
    max_executions: int = MAX_EXECUTIONS,
    observer: Advance = lambda shots: None,
) -> list[Records]:
    """Run the experiments and wait for the records of each."""
    with progress_bar(sum(experiment.plan.num_shots for experiment in experiments)) as bar:

        def advance(shots: int) -> None:
            observer(shots)
            bar(shots)

        if isinstance(executor, Simulation):
            check_size(experiments)
            batches = executor.batches(experiments, calibrate, child(seeds), advance)
            return [Records([batch]) for _, batch in batches]
        job = launch(executor, experiments, calibrate, seeds, max_executions)
        try:
            return job._wait(advance)
        except (KeyboardInterrupt, CancelledError) as stop:
            # Ctrl-C must not cost a place in a device's queue, but it should free the processor.
            if executor.is_local or isinstance(stop, CancelledError):
                job.cancel()
            raise
