"""Running a plan."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction
from qiskit.primitives import BaseSamplerV2
from qiskit.transpiler import PassManager

from .._checks import one_of
from .._files import PathLike
from .._warn import warn
from ..circuits.builder import MeasurementCircuits
from ..circuits.device import Device
from ..circuits.experiment import Experiment
from ..circuits.packing import MAX_EXECUTIONS, Limits, pack
from ..circuits.sweep import (
    Circuits,
    Labels,
    ParameterValues,
    Plans,
    Point,
    read_circuits,
    read_points,
)
from ..plans.noise_factors import checked_factors
from ..records.records import Records
from .backends.backend import Backend
from .backends.injection import injecting, layers_to_learn, with_paulis_drawn
from .backends.layer_noise import LayerNoise, LayerNoiseModel
from .backends.selection import select_backend, warn_of_open_session, with_layer_noise
from .cost import Cost, cost_of
from .experiments import Order, experiments_for, prepare_states
from .job import Job
from .launch import Submission, seeds_for, wait_for
from .preflight import check_mitigation
from .seeds import Seed


def run(
    circuit: Circuits,
    plan: Plans,
    backend: Any = None,
    *,
    sampler: BaseSamplerV2 | None = None,
    parameter_values: ParameterValues = None,
    labels: Labels = None,
    seed: Seed = None,
    mitigate_readout: bool = False,
    noise_factors: Sequence[float] | None = None,
    layer_noise_model: LayerNoiseModel = None,
    pass_manager: PassManager | None = None,
    laid_out: bool | None = None,
    max_executions: int = MAX_EXECUTIONS,
) -> Records:
    """Measure the circuit's state as the plan says, and wait for the shots.

    A list of circuits, or a table of parameter values, is a sweep. Its shots come in one
    :class:`Records`, with the number of each point as the label ``"point"``. Estimate them with
    ``by``.

    Args:
        circuit: Prepares the state. It is never changed, and its final measurements are dropped.
            It may be transpiled already, without them. The plan then refers to the qubits that
            it had before. A list has a circuit for each point.
        plan: From :func:`make_plan` or :func:`random_plan`. Each point gets all its shots. A list
            has a plan for each point.
        backend: Any Qiskit backend, or an IBM ``Batch`` or ``Session``. With neither this nor
            ``sampler``, the circuit is simulated without noise.
        sampler: Any ``BaseSamplerV2``, with its options. It is never changed.
        parameter_values: One value for each of ``circuit.parameters``, or a dict. For a
            sweep, shape (points, parameters), or a dict of arrays.
        labels: For each name, one value, or one for each point, as in ``{"time": times}``.
        seed: Makes a simulation repeatable. It overrules a simulator's own seed. A backend that
            takes none gets a warning.
        mitigate_readout: Also calibrate the readout in every job, for :func:`estimate` to undo.
        noise_factors: For zero-noise extrapolation, such as ``(1, 3, 5)``. The transpiled circuit
            is folded to raise its gate noise by each factor, and the plan's shots are divided
            among them. :func:`estimate` then extrapolates.
        layer_noise_model: Pairs of a layer from :func:`unique_layers` and its ``PauliLindbladMap``,
            as IBM's Estimator takes them. The layers are then twirled, as
            :class:`PauliPaths` needs, and any noise factors are reached by injecting Paulis, with
            no folding. A simulator with no layer model of its own plays this one.
        pass_manager: Transpiles the circuit in place of Qiskit's default, unless it has a layout.
        laid_out: For a transpiled circuit. ``True`` says that the plan and its observables are on
            the physical qubits, as after ``apply_layout``, and ``False`` that they are on the
            original ones. It is needed if the circuit fills its device and has moved qubits.
        max_executions: The most shots in one job. Larger runs are split.

    Returns:
        Every shot that was taken, with the calibration if there is one.

    Raises:
        JobError: If a job gives no shots. It holds the shots of the others.

    >>> from qiskit import QuantumCircuit
    >>> from qiskit_hwlearn import Plan
    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.x(0)
    >>> run(circuit, Plan.from_axes([(0, 0, 1)], 2, num_qubits=2)).bits.tolist()
    [[1, 0], [1, 0]]
    """
    job = submit(
        circuit,
        plan,
        backend,
        sampler=sampler,
        parameter_values=parameter_values,
        labels=labels,
        seed=seed,
        mitigate_readout=mitigate_readout,
        noise_factors=noise_factors,
        layer_noise_model=layer_noise_model,
        pass_manager=pass_manager,
        laid_out=laid_out,
        max_executions=max_executions,
    )
    return wait_for(job)[0]


def submit(
    circuit: Circuits,
    plan: Plans,
    backend: Any = None,
    *,
    sampler: BaseSamplerV2 | None = None,
    parameter_values: ParameterValues = None,
    labels: Labels = None,
    seed: Seed = None,
    mitigate_readout: bool = False,
    noise_factors: Sequence[float] | None = None,
    layer_noise_model: LayerNoiseModel = None,
    pass_manager: PassManager | None = None,
    laid_out: bool | None = None,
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
        labels: As in :func:`run`.
        seed: As in :func:`run`.
        mitigate_readout: As in :func:`run`.
        noise_factors: As in :func:`run`.
        layer_noise_model: As in :func:`run`.
        pass_manager: As in :func:`run`.
        laid_out: As in :func:`run`.
        max_executions: As in :func:`run`.
        path: A file that does not exist yet. The plan, the job ids and the shots are kept there as
            they become known, for :func:`resume`. No credentials are stored. If no job could be
            sent, the file is removed.

    Returns:
        The job, whose ``result()`` waits for the records.
    """
    has_model = layer_noise_model is not None
    points = read_points(circuit, plan, parameter_values, labels, laid_out, has_model)
    place = select_backend(backend, sampler)
    warn_of_open_session(place)
    place = with_layer_noise(place, layer_noise_model)
    seeds = seeds_for(place, seed)
    experiments = _experiments(place, points, pass_manager, noise_factors, mitigate_readout)
    return Submission.of(place, experiments, mitigate_readout, max_executions).launch(seeds, path)


def estimate_cost(
    circuit: Circuits,
    plan: Plans,
    backend: Any = None,
    *,
    sampler: BaseSamplerV2 | None = None,
    parameter_values: ParameterValues = None,
    labels: Labels = None,
    mitigate_readout: bool = False,
    noise_factors: Sequence[float] | None = None,
    layer_noise_model: LayerNoiseModel = None,
    pass_manager: PassManager | None = None,
    laid_out: bool | None = None,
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
        labels: As in :func:`run`.
        mitigate_readout: As in :func:`run`.
        noise_factors: As in :func:`run`.
        layer_noise_model: As in :func:`run`.
        pass_manager: As in :func:`run`.
        laid_out: As in :func:`run`.
        max_executions: As in :func:`run`.

    Returns:
        The size of the run. See :class:`Cost` for its QPU seconds.

    >>> from qiskit import QuantumCircuit
    >>> from qiskit_hwlearn import Plan
    >>> estimate_cost(QuantumCircuit(2), Plan.from_axes([(0, 0, 1)], 20_000, num_qubits=2))
    <Cost: 20,000 executions for 20,000 planned shots, 1 job, about 9 QPU seconds>
    """
    has_model = layer_noise_model is not None
    points = read_points(circuit, plan, parameter_values, labels, laid_out, has_model)
    place = with_layer_noise(select_backend(backend, sampler), layer_noise_model)
    experiments = _experiments(place, points, pass_manager, noise_factors, mitigate_readout)
    return cost_of(place, experiments, mitigate_readout, max_executions)


def build_circuits(
    circuit: Circuits,
    plan: Plans,
    backend: Any = None,
    *,
    sampler: BaseSamplerV2 | None = None,
    parameter_values: ParameterValues = None,
    labels: Labels = None,
    mitigate_readout: bool = False,
    noise_factors: Sequence[float] | None = None,
    layer_noise_model: LayerNoiseModel = None,
    pass_manager: PassManager | None = None,
    laid_out: bool | None = None,
) -> MeasurementCircuits:
    """Build what :func:`run` would send, as one job.

    Without a backend or sampler, each rotation is the single pulse ``r``. With a
    ``layer_noise_model`` the Paulis are drawn here, and each randomization is a row of its own.

    Args:
        circuit: As in :func:`run`.
        plan: As in :func:`run`.
        backend: As in :func:`run`.
        sampler: As in :func:`run`.
        parameter_values: As in :func:`run`.
        labels: As in :func:`run`.
        mitigate_readout: As in :func:`run`.
        noise_factors: As in :func:`run`.
        layer_noise_model: As in :func:`run`.
        pass_manager: As in :func:`run`.
        laid_out: As in :func:`run`.

    Returns:
        The PUBs, with the means to read their result.

    >>> from qiskit import QuantumCircuit
    >>> from qiskit.primitives import StatevectorSampler
    >>> from qiskit_hwlearn import Plan
    >>> plan = Plan.from_axes([(0, 0, 1), (1, 0, 0)], [200, 100], num_qubits=2)
    >>> circuits = build_circuits(QuantumCircuit(2), plan)
    >>> circuits
    <MeasurementCircuits: 1 PUB, 3 rows of 100 shots>
    >>> circuits.to_records(StatevectorSampler().run(circuits).result()).num_shots
    300
    """
    has_model = layer_noise_model is not None
    points = read_points(circuit, plan, parameter_values, labels, laid_out, has_model)
    place = select_backend(backend, sampler)
    if place.takes_settings:  # For circuits that the user will run, every gate is there.
        place = Backend("any backend", Device.of(None), place.start)._replace(
            limits=Limits(is_one_job=True), ibm_sampler=place.ibm_sampler
        )
    place = with_layer_noise(place, layer_noise_model)
    experiments = _experiments(place, points, pass_manager, noise_factors, mitigate_readout)
    rows, jobs = pack(experiments, mitigate_readout, place.limits)
    if rows.circuits[-1].group:
        warn(
            f"These circuits are too many for one job on {place.name}: run would send "
            f"{len(jobs)}. Use run or submit, or build smaller plans and merge their records."
        )
        whole = Limits(np.array([rows.shots[0]]), is_one_job=True)
        rows = pack(experiments, mitigate_readout, whole)[0]
    pubs = rows.pubs(experiments)
    twirling = place.twirling(int(rows.shots[0]))
    if place.layer_noise is None or twirling is None:
        return MeasurementCircuits(experiments, rows, place.as_sent(pubs), twirling)
    twirling = twirling._replace(of_measurements=False)
    return MeasurementCircuits(experiments, rows, with_paulis_drawn(place, pubs), twirling)


def unique_layers(
    circuit: Circuits,
    plan: Plans,
    backend: Any = None,
    *,
    sampler: BaseSamplerV2 | None = None,
    pass_manager: PassManager | None = None,
    laid_out: bool | None = None,
) -> list[CircuitInstruction]:
    """List the layers of two-qubit gates whose noise a run's ``layer_noise_model`` must hold.

    Args:
        circuit: As in :func:`run`. Its parameters need no values.
        plan: As in :func:`run`. Settings with two-qubit gates add layers of their own.
        backend: As in :func:`run`.
        sampler: As in :func:`run`. Its twirling decides which idle qubits a layer includes.
        pass_manager: As in :func:`run`.
        laid_out: As in :func:`run`.

    Returns:
        Boxes on physical qubits, each once, for IBM's ``NoiseLearnerV3``.
    """
    circuits = read_circuits(circuit)
    zeros = {item.name: 0.0 for own in circuits for item in own.parameters}
    if isinstance(plan, list | tuple) and len(circuits) == 1:
        circuits *= len(plan)
    points = read_points(circuits, plan, zeros, None, bool(laid_out))
    place = injecting(select_backend(backend, sampler), LayerNoise(()))
    experiments = _experiments(place, points, pass_manager, None, False)
    measured = dict.fromkeys(item for own in experiments for item in own.measurements)
    return layers_to_learn(place, [item.circuit for item in measured])


def _experiments(
    place: Backend,
    points: Sequence[Point],
    pass_manager: PassManager | None,
    noise_factors: Sequence[float] | None,
    calibrate: bool,
) -> list[Experiment]:
    one_of(calibrate, "mitigate_readout", (False, True))
    factors = checked_factors(noise_factors)
    states, plans, roles = zip(*points, strict=True)
    # The transpiler does more with numbers, but the layers of a model must not depend on them.
    if len(points) == 1 and place.layer_noise is None:
        states = (states[0]._replace(circuit=states[0].bound(), values={}),)
    preparations = prepare_states(place, states, plans, pass_manager)
    check_mitigation(place, preparations, plans, bool(factors), calibrate)
    orders = list(map(Order, preparations, plans, roles))
    return experiments_for(place, orders, factors, calibrate)
