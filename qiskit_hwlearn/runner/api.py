"""Running a plan."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.transpiler import PassManager

from .._archive import PathLike
from .._checks import one_of, whole_number
from .._warn import warn
from ..circuits.builder import MeasurementCircuits
from ..circuits.device import Device
from ..circuits.load import Experiment
from ..circuits.preparation import ParameterValues, bind, check_plan, prepare
from ..circuits.schedule import schedule
from ..plans.noise_factors import checked_factors
from ..plans.plan import Plan
from ..records.records import Records
from .backends.executor import MAX_EXECUTIONS, Executor
from .backends.selection import select_executor, warn_of_open_session
from .cost import Cost, cost_of
from .experiments import experiments_for
from .job import Job
from .launch import Submission
from .seeds import Seed


def run(
    circuit: QuantumCircuit,
    plan: Plan,
    backend: Any = None,
    *,
    sampler: BaseSamplerV2 | None = None,
    parameter_values: ParameterValues = None,
    seed: Seed = None,
    mitigate_readout: bool = False,
    noise_factors: Sequence[float] | None = None,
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
        seed: Makes a simulation repeatable. It overrules a simulator's own seed. A backend that
            takes none gets a warning.
        mitigate_readout: Also calibrate the readout in every job, for :func:`estimate` to undo.
        noise_factors: For zero-noise extrapolation, such as ``(1, 3, 5)``. The transpiled circuit
            is folded to raise its gate noise by each factor, and the plan's shots are divided
            among them. :func:`estimate` then extrapolates.
        pass_manager: Transpiles the circuit in place of Qiskit's default, unless it has a layout.
        max_executions: The most shots in one job. Larger runs are split.

    Returns:
        Every shot that was taken, with the calibration if there is one.

    Raises:
        JobError: If a job gives no shots. It holds the shots of the others.

    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.x(0)
    >>> run(circuit, Plan.from_axes([(0, 0, 1)], 2, num_qubits=2)).bits.tolist()
    [[1, 0], [1, 0]]
    """
    limit = _check_options(circuit, plan, mitigate_readout, max_executions)
    executor = select_executor(backend, sampler)
    warn_of_open_session(executor)
    seeds = executor.seeds(seed, plan)
    experiments = _experiments(
        executor, circuit, plan, parameter_values, pass_manager, noise_factors, mitigate_readout
    )
    (records,) = Submission.of(executor, experiments, mitigate_readout, limit).take_shots(seeds)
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
    noise_factors: Sequence[float] | None = None,
    pass_manager: PassManager | None = None,
    max_executions: int = MAX_EXECUTIONS,
    path: PathLike | None = None,
) -> Job:
    """Do what :func:`run` does, without waiting.

    Args:
        circuit: As in :func:`run`.
        plan: As in :func:`run`.
        backend: As in :func:`run`.
        sampler: As in :func:`run`.
        parameter_values: As in :func:`run`.
        seed: As in :func:`run`.
        mitigate_readout: As in :func:`run`.
        noise_factors: As in :func:`run`.
        pass_manager: As in :func:`run`.
        max_executions: As in :func:`run`.
        path: A file that does not exist yet. The plan, the job ids and the shots are kept there as
            they become known, for :func:`resume`. No credentials are stored. If no job could be
            sent, the file is removed.

    Returns:
        The job, whose ``result()`` waits for the records.
    """
    limit = _check_options(circuit, plan, mitigate_readout, max_executions)
    executor = select_executor(backend, sampler)
    warn_of_open_session(executor)
    seeds = executor.seeds(seed, plan)
    experiments = _experiments(
        executor, circuit, plan, parameter_values, pass_manager, noise_factors, mitigate_readout
    )
    return Submission.of(executor, experiments, mitigate_readout, limit).launch(seeds, path)


def estimate_cost(
    circuit: QuantumCircuit,
    plan: Plan,
    backend: Any = None,
    *,
    sampler: BaseSamplerV2 | None = None,
    parameter_values: ParameterValues = None,
    mitigate_readout: bool = False,
    noise_factors: Sequence[float] | None = None,
    pass_manager: PassManager | None = None,
    max_executions: int = MAX_EXECUTIONS,
) -> Cost:
    """Check a run as :func:`submit` would, and count its executions, jobs and QPU seconds.

    Nothing is submitted. Without a backend or sampler, the count is for a typical device.

    Args:
        circuit: As in :func:`run`.
        plan: As in :func:`run`.
        backend: As in :func:`run`.
        sampler: As in :func:`run`.
        parameter_values: As in :func:`run`.
        mitigate_readout: As in :func:`run`.
        noise_factors: As in :func:`run`.
        pass_manager: As in :func:`run`.
        max_executions: As in :func:`run`.

    Returns:
        The size of the run. Its QPU seconds follow the rule of thumb given in :class:`Cost`.

    >>> estimate_cost(QuantumCircuit(2), Plan.from_axes([(0, 0, 1)], 20_000, num_qubits=2))
    <Cost: 20,000 executions for 20,000 planned shots, 1 job, about 9 QPU seconds>
    """
    limit = _check_options(circuit, plan, mitigate_readout, max_executions)
    executor = select_executor(backend, sampler)
    experiments = _experiments(
        executor, circuit, plan, parameter_values, pass_manager, noise_factors, mitigate_readout
    )
    if backend is None and sampler is None:
        loads = executor.pack(experiments, mitigate_readout, limit)
        return cost_of(loads, len(loads), plan.num_shots)
    submission = Submission.of(executor, experiments, mitigate_readout, limit)
    jobs = len(submission.parts(is_seeded=executor.own_seed is not None))
    return cost_of(submission.loads, jobs, plan.num_shots)


def build_circuits(
    circuit: QuantumCircuit,
    plan: Plan,
    backend: Any = None,
    *,
    sampler: BaseSamplerV2 | None = None,
    parameter_values: ParameterValues = None,
    mitigate_readout: bool = False,
    noise_factors: Sequence[float] | None = None,
    pass_manager: PassManager | None = None,
) -> MeasurementCircuits:
    """Build what :func:`run` would send, as one job.

    Without a backend or sampler, each rotation is the single pulse ``r``.

    Args:
        circuit: As in :func:`run`.
        plan: As in :func:`run`.
        backend: As in :func:`run`.
        sampler: As in :func:`run`.
        parameter_values: As in :func:`run`.
        mitigate_readout: As in :func:`run`.
        noise_factors: As in :func:`run`.
        pass_manager: As in :func:`run`.

    Returns:
        The PUBs, with the means to read their result.

    >>> from qiskit.primitives import StatevectorSampler
    >>> plan = Plan.from_axes([(0, 0, 1), (1, 0, 0)], [200, 100], num_qubits=2)
    >>> circuits = build_circuits(QuantumCircuit(2), plan)
    >>> circuits
    <MeasurementCircuits: 1 PUB, 3 rows of 100 shots>
    >>> circuits.to_records(StatevectorSampler().run(circuits).result()).num_shots
    300
    """
    _check_options(circuit, plan, mitigate_readout, MAX_EXECUTIONS)
    is_anywhere = backend is None and sampler is None
    executor = None if is_anywhere else select_executor(backend, sampler)
    experiments = _experiments(
        executor, circuit, plan, parameter_values, pass_manager, noise_factors, mitigate_readout
    )
    if executor is None:
        return MeasurementCircuits(experiments, schedule(experiments, mitigate_readout)[0])
    loads = executor.pack(experiments, mitigate_readout, MAX_EXECUTIONS)
    if len(loads) > 1:
        warn(
            f"These circuits are too many for one job on {executor.name}: run would send "
            f"{len(loads)}. Use run or submit, or build smaller plans and merge their records."
        )
        (load,) = schedule(experiments, mitigate_readout, allowed=executor.row_shots)
        loads = [replace(load, twirling=executor.twirling(load.shots))]
    return MeasurementCircuits(experiments, loads[0])


def _check_options(circuit: Any, plan: Any, mitigate_readout: Any, max_executions: Any) -> int:
    check_plan(plan, circuit)
    one_of(mitigate_readout, "mitigate_readout", (False, True))
    return whole_number(max_executions, "max_executions")


def _experiments(
    executor: Executor | None,
    circuit: QuantumCircuit,
    plan: Plan,
    values: ParameterValues,
    pass_manager: PassManager | None,
    noise_factors: Sequence[float] | None,
    calibrate: bool,
) -> list[Experiment]:
    factors = checked_factors(noise_factors)
    bound = bind(circuit, values)
    if executor is None:
        preparation = prepare(bound, Device.of(None), pass_manager)
    else:
        preparation = executor.prepare(bound, pass_manager)
    return experiments_for(executor, preparation, plan, factors, calibrate)
