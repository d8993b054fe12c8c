"""The default simulation as a backend. It takes settings, and exactly the planned shots."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from ...._arrays import Array
from ....circuits.classical import register_sizes
from ....circuits.experiment import Experiment, Pools
from ....circuits.packing import Limits
from ....circuits.preparation import Preparation
from ....circuits.results import Outcomes
from ....controls.axes.settings import AxisSettings
from ....controls.protocol.estimating import Settings
from ....controls.protocol.running import AnalogSettings, Evolving, as_gates
from ...background import BackgroundJob
from ...progress import Advance
from ..backend import Backend, Request
from ..samplers import ibm_sampler
from .choice import choose_state, is_pure, with_direct_initialization, without_idle_wires
from .dense import MAX_DENSE_QUBITS, Dense
from .state import State
from .trajectories import aer_device

SIMULATOR_NAME = "aer_simulator"
MAX_SHOTS = 10**8
MAX_OUTCOMES = 2**32
MAX_WIRES = 20


def simulation() -> Backend:
    def start(request: Request) -> BackgroundJob:
        return BackgroundJob(partial(simulate, request))

    return Backend(
        SIMULATOR_NAME,
        aer_device("statevector"),
        start,
        read=lambda outcomes, *_: outcomes,
        limits=Limits(shots=None),
        check=_check_size,
        is_local=True,
        takes_seed=True,
        rewrite=with_direct_initialization,
        raise_noise=lambda _, states, factors: [[(own, f) for f in factors] for own in states],
        ibm_sampler=_ibms_simulation,
    )


def _ibms_simulation() -> Any:
    from qiskit_aer import AerSimulator

    return ibm_sampler(AerSimulator(basis_gates=["cz", "rz", "sx", "x"]))


def _check_size(requests: Sequence[Request], _: bool) -> None:
    experiments = requests[0].experiments
    plans = [experiment.plan for experiment in experiments]
    largest = max(plans, key=lambda plan: plan.num_shots)
    is_sweep = experiments[0].role.point is not None
    shots = sum(plan.num_shots for plan in plans) if is_sweep else largest.num_shots
    if shots > MAX_SHOTS or shots * largest.num_qubits > MAX_OUTCOMES:
        raise ValueError(
            f"{shots:,} shots of {largest.num_qubits} qubits are past the default "
            f"simulation's limits of {MAX_SHOTS:,} shots and {MAX_OUTCOMES:,} bits. "
            "Run smaller plans and merge their records."
        )


def simulate(request: Request, advance: Advance) -> list[Outcomes]:
    rng = np.random.default_rng(request.seed)
    outcomes = []
    for circuit, span in request.rows.by_pub():
        if not circuit.calibrates:
            outcomes.append(_sampled(request.experiments[circuit.experiment], rng, advance))
            continue
        rows = request.rows.take(span)
        width = len(circuit.qubits)
        prepared = rows.pool.astype(np.uint8).repeat(rows.shots)
        outcomes.append(Outcomes.of_bits(rows.shots, prepared[:, None].repeat(width, 1), width, ()))
    return outcomes


def _sampled(experiment: Experiment, rng: np.random.Generator, advance: Advance) -> Outcomes:
    small = without_idle_wires(experiment.preparation.bound())
    pools = experiment.pools
    registers = register_sizes(small.circuit.cregs)
    first = small.circuit.num_qubits
    columns = [*small.qubits, *range(first, first + sum(size for _, size in registers))]
    bits = np.empty((pools.plan.num_shots, len(columns)), dtype=np.uint8)
    done = 0
    methods = set()
    states_of = _evolved_states if _is_evolved(small.circuit, pools.settings) else _states
    for state, settings, shots in states_of(small, pools):
        methods.add(state.method)
        for rows, counts in portions(shots, state):
            drawn = state.sample(settings.take(rows), counts, rng)
            bits[done : done + len(drawn)] = drawn[:, columns]
            done += len(drawn)
            advance(len(drawn))
    found = Outcomes.of_bits(pools.shots, bits, len(small.qubits), registers)
    return replace(found, notes={"method": " and ".join(sorted(methods))})


def _states(preparation: Preparation, pools: Pools) -> Iterator[tuple[State, AxisSettings, Array]]:
    """List the states to sample, each with an axis for all its wires, in the order of the pools."""
    circuit = preparation.circuit
    qubits = list(preparation.qubits)
    settings = as_gates(pools.settings)
    prepared = choose_state(circuit, not settings.needs_tilted_axes(), pools.plan.num_shots)
    for gates, axes, rows in settings.stages():
        state = prepared
        shots = pools.shots[rows]
        if gates is not None:
            turn = QuantumCircuit(circuit.qubits).compose(gates, qubits)
            if isinstance(prepared, Dense):
                state = prepared.evolved(turn)
            else:
                turn = aer_device("statevector").transpile(turn, qubits_initially_zero=False)
                state = choose_state(circuit.compose(turn), True, int(shots[0]))
        axes = AxisSettings.along_z(len(qubits)) if axes is None else axes
        # An ancilla is measured along any axis, and its outcome dropped.
        zone_of = np.zeros(circuit.num_qubits, dtype=np.intp)
        zone_of[qubits] = axes.zone_of
        yield state, replace(axes, zone_of=zone_of), shots


def portions(shots: Array, state: State) -> Iterator[tuple[slice, Array]]:
    """Cut the shots into runs of settings that the state can sample at once."""
    ends = shots.cumsum()
    start = 0
    while start < ends[-1]:
        first = int(np.searchsorted(ends, start, side="right"))
        stop = min(start + state.max_shots, ends[min(first + state.max_settings, len(ends)) - 1])
        rows = slice(first, int(np.searchsorted(ends, stop)) + 1)
        yield rows, np.diff(np.minimum(ends[rows], stop), prepend=start)
        start = stop


def _is_evolved(circuit: QuantumCircuit, settings: Settings) -> bool:
    """Whether to apply the settings to a state vector, as must be done with pulses."""
    width = circuit.num_qubits
    if not isinstance(settings, AnalogSettings):
        return isinstance(settings, Evolving) and width <= MAX_DENSE_QUBITS and is_pure(circuit)
    settings.check_simulation()
    if width > MAX_WIRES or not is_pure(circuit):
        raise ValueError(
            f"Pulses are simulated after a circuit of gates alone, on at most {MAX_WIRES} wires "
            f"with its ancillas. This one has {width} wires. Remove ancillas, measurements "
            "in mid-circuit and resets."
        )
    return True


def _evolved_states(
    preparation: Preparation, pools: Pools
) -> Iterator[tuple[State, AxisSettings, Array]]:
    """List the state after each setting, to be read along Z."""
    circuit = preparation.circuit
    settings = pools.settings
    assert isinstance(settings, Evolving)
    width = circuit.num_qubits
    # The atoms become the rows, the highest first, and the ancillas the columns.
    atoms = [width - 1 - wire for wire in reversed(preparation.qubits)]
    order = atoms + sorted(set(range(width)) - set(atoms))
    tensor = Dense.from_circuit(circuit).vector.reshape((2,) * width).transpose(order)
    along_z = AxisSettings.along_z(width)
    for number, after in enumerate(settings.evolved(tensor.reshape(2 ** len(atoms), -1))):
        vector = after.reshape(tensor.shape).transpose(np.argsort(order)).ravel()
        yield Dense(vector), along_z, pools.shots[number : number + 1]
