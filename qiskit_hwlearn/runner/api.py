"""Running a plan."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.transpiler import PassManager

from .._archive import PathLike
from .._checks import one_of, whole_number
from ..circuits.load import Experiment
from ..circuits.preparation import ParameterValues, bind, check_plan
from ..planning.plan import Plan
from ..records.records import Records
from .cost import Cost, cost_of
from .courier import Courier
from .executor import MAX_EXECUTIONS, Executor
from .job import Job
from .launch import launch, take_shots
from .ledger import Ledger
from .seeds import Seed, seed_sequence
from .selection import select_executor


def run(
    circuit: QuantumCircuit,
    plan: Plan,
    backend: Any = None,
    *,
    sampler: BaseSamplerV2 | None = None,
    parameter_values: ParameterValues = None,
    seed: Seed = None,
    mitigate_readout: bool = False,
    pass_manager: PassManager | None = None,
    max_executions: int = MAX_EXECUTIONS,
) -> Records:
    """Measure the circuit's state as the plan says, and wait for the shots.

    Args:
        circuit: Prepares the state. It is never changed, and its final measurements are dropped.
            It may be transpiled already, without them. The plan then refers to the qubits that
            it had before.
        plan: From :func:`make_plan` or :func:`random_plan`.
        backend: Any Qiskit backend, or an IBM ``Batch`` or ``Session``. With neither this nor
            ``sampler``, the circuit is simulated without noise.
        sampler: Any ``BaseSamplerV2``, with its options. It is never changed.
        parameter_values: One value for each of ``circuit.parameters``, or a dict.
        seed: Makes a simulation repeatable. It overrules a simulator's own seed.
        mitigate_readout: Also calibrate the readout in every job, for :func:`estimate` to undo.
        pass_manager: Transpiles the circuit in place of Qiskit's default, unless it has a layout.
        max_executions: The most shots in one job. Larger runs are split.

    Raises:
        JobError: If a job gives no shots. It holds the shots of the others.

    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.x(0)
    >>> run(circuit, Plan.from_axes([(0, 0, 1)], 2, num_qubits=2)).bits.tolist()
    [[1, 0], [1, 0]]
    """
    limit = _check_options(circuit, plan, mitigate_readout, max_executions)
    executor = select_executor(backend, sampler)
    seeds = _seeds(seed, executor, plan)
    experiment = _experiment(executor, circuit, plan, parameter_values, pass_manager)
    (records,) = take_shots(executor, [experiment], mitigate_readout, seeds, limit)
    return records


def submit(
    circuit: QuantumCircuit,
    plan: Plan,
    backend: Any = None,
    *,
    sampler: BaseSamplerV2 | None = None,
    parameter_values: ParameterValues = None,
    seed: Seed = None,
    mitigate_readout: bool = False,
    pass_manager: PassManager | None = None,
    max_executions: int = MAX_EXECUTIONS,
    path: PathLike | None = None,
) -> Job:
    """Do what :func:`run` does, without waiting.

    Given a ``path`` that does not exist yet, the plan, the job ids and the shots are kept there
    as they become known, for :func:`resume`. No credentials are stored.
    """
    limit = _check_options(circuit, plan, mitigate_readout, max_executions)
    executor = select_executor(backend, sampler)
    seeds = _seeds(seed, executor, plan)
    experiment = _experiment(executor, circuit, plan, parameter_values, pass_manager)
    return launch(executor, [experiment], mitigate_readout, seeds, limit, path)


def resume(path: PathLike, service: Any = None) -> Job:
    """Continue a run from its job file, without submitting anything twice.

    IBM jobs that the first process did not get to submit are submitted now, outside any
    ``Batch`` or ``Session``. Those that failed wait for :meth:`Job.retry`.

    Args:
        path: The file given to :func:`submit`.
        service: The ``QiskitRuntimeService``, or anything whose ``job(id)`` finds the sampler's
            jobs. It is not needed for shots that are in the file already.
    """
    ledger = Ledger.load(path)
    if service is not None and not ledger.is_local and not hasattr(service, "job"):
        raise TypeError(f"service is {service!r}. Give the QiskitRuntimeService that ran the jobs.")
    courier = Courier(ledger, service=service)
    job = Job(courier)
    with job._reachable():
        for part in ledger.parts:
            is_unsent = part.job_id is None and not courier.recover(part)
            if is_unsent and courier.can_restore_sampler and not part.cancelled:
                courier.send(part)
    return job


def estimate_cost(
    circuit: QuantumCircuit,
    plan: Plan,
    backend: Any = None,
    *,
    sampler: BaseSamplerV2 | None = None,
    parameter_values: ParameterValues = None,
    mitigate_readout: bool = False,
    pass_manager: PassManager | None = None,
    max_executions: int = MAX_EXECUTIONS,
) -> Cost:
    """Check a run as :func:`submit` would, and count its executions, jobs and QPU seconds.

    Nothing is submitted. Without a backend or sampler, the count is for a typical device.

    >>> estimate_cost(QuantumCircuit(2), Plan.from_axes([(0, 0, 1)], 20_000, num_qubits=2))
    <Cost: 20,000 executions for 20,000 planned shots, 1 job, about 9 QPU seconds>
    """
    limit = _check_options(circuit, plan, mitigate_readout, max_executions)
    executor = select_executor(backend, sampler)
    experiment = _experiment(executor, circuit, plan, parameter_values, pass_manager)
    return cost_of(executor.pack([experiment], mitigate_readout, limit), plan.num_shots)


def _check_options(circuit: Any, plan: Any, mitigate_readout: Any, max_executions: Any) -> int:
    check_plan(plan, circuit)
    one_of(mitigate_readout, "mitigate_readout", (False, True))
    return whole_number(max_executions, "max_executions")


def _experiment(
    executor: Executor,
    circuit: QuantumCircuit,
    plan: Plan,
    values: ParameterValues,
    pass_manager: PassManager | None,
) -> Experiment:
    return Experiment(executor.prepare(bind(circuit, values), pass_manager), plan, executor.device)


def _seeds(seed: Seed, executor: Executor, plan: Plan) -> np.random.SeedSequence | None:
    if seed is not None and executor.repeats:
        warnings.warn(
            f"seed={seed!r} has no effect, because the sampler's own seed cannot be replaced. "
            "Its runs share their randomness and must not be merged. Make the sampler without one.",
            stacklevel=3,
        )
    return seed_sequence(executor.own_seed if seed is None else seed, plan)
