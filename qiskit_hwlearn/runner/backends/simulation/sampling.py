"""All the shots of a plan, from the default simulation."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit

from ...._arrays import Array, compact
from ...._bits import pack_shots
from ....circuits.classical import as_labels, register_sizes
from ....circuits.load import Experiment
from ....circuits.pooling import Pools
from ....circuits.preparation import Preparation
from ....circuits.results import provenance
from ....controls.axes.settings import AxisSettings
from ....controls.protocol.estimating import Settings
from ....controls.protocol.running import AnalogSettings, Evolving, as_gates
from ....records.batch import Batch
from ...progress import Advance
from .choice import choose_state, is_pure, without_idle_wires
from .dense import MAX_DENSE_QUBITS, Dense
from .state import State
from .trajectories import aer_device

SIMULATOR_NAME = "aer_simulator"
MAX_SHOTS = 10**8
MAX_OUTCOMES = 2**32
MAX_WIRES = 20


def check_size(experiments: Sequence[Experiment]) -> None:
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


def simulate(
    experiment: Experiment,
    rng: np.random.Generator,
    advance: Advance,
) -> Batch:
    """Take exactly the planned shots, in the plan's order. ``advance`` is told of new shots."""
    preparation = experiment.preparation.bound()
    plan = experiment.plan
    pools = experiment.pools
    small = without_idle_wires(preparation)
    setting_of = compact(np.arange(len(plan.shots))).repeat(plan.shots)
    places = np.argsort(compact(pools.pool_of)[setting_of], kind="stable")
    bits = np.empty((plan.num_shots, plan.num_qubits), dtype=np.uint8)
    registers = register_sizes(small.circuit.cregs)
    own_bits = np.empty((plan.num_shots, sum(size for _, size in registers)), dtype=np.uint8)
    done = 0
    methods = set()
    states_of = _evolved_states if _is_evolved(small.circuit, pools.settings) else _states
    for state, settings, shots in states_of(small, pools):
        methods.add(state.method)
        for rows, counts in _portions(shots, state):
            outcomes = state.sample(settings.take(rows), counts, rng)
            these = places[done : done + len(outcomes)]
            bits[these] = outcomes[:, small.qubits]
            own_bits[these] = outcomes[:, small.circuit.num_qubits :][:, : own_bits.shape[1]]
            done += len(outcomes)
            advance(len(outcomes))
    origin = {"backend": SIMULATOR_NAME, "method": " and ".join(sorted(methods))}
    source = provenance(origin, preparation.qubits)
    batch = Batch(plan._settings, setting_of, pack_shots(bits), plan._purpose, provenance=source)
    return experiment.role.applied_to(replace(batch, labels=as_labels(registers, own_bits)))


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


def _portions(shots: Array, state: State) -> Iterator[tuple[slice, Array]]:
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
