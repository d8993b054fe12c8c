"""Read what the user knows of the state."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Statevector

from ..._arrays import Array
from ...circuits.classical import final_measurements, without
from ...circuits.preparation import final_positions
from ...controls.protocol.estimating import Settings, concatenate
from ...controls.protocol.planning import ExactSpace
from ...model.design import Design
from ...model.solver import LEAST_SHRINKAGE
from ...observables.strings import Strings
from ...observables.table import Observables
from ...plans.allocation import allocate, fewest_shots
from ...plans.origin import Purpose
from ...plans.plan import Plan
from ...postprocessing.evaluate import evaluate
from ...postprocessing.shots import Shots
from ...postprocessing.weighing import weigh
from ...records.noise_factors import least_noisy
from ...records.records import Records
from ...runner.free_shots import free_shots, free_shots_of_chain, is_dynamic, pure_state
from .guess import ExactGuess, FormulaGuess, Guess, PilotGuess
from .mps import MAX_VECTOR_QUBITS, MPS

StateLike: TypeAlias = "QuantumCircuit | Statevector | DensityMatrix | Records | Sequence[Array]"
State: TypeAlias = "QuantumCircuit | Statevector | DensityMatrix | Records | MPS"  # once checked

MAX_MATRIX_QUBITS = 12
# Outcomes times terms. Beyond, the state is sampled as if for a pilot.
_MAX_EXACT_ENTRIES = 2**25
_MAX_EXACT_MEANS = 14  # qubits
_SHOTS_FOR_MEANS = 6000
_LEAST_TERMS = 512
_PILOT_OUTCOMES = 2**23
_PILOT_SHOTS = (20_000, 400_000)
_MIN_SHOTS_PER_SETTING = 16
_FEWEST_AROUND = 3
_MEAN_FIELD_SHRINKAGE = 0.02


def checked_state(state: Any, num_qubits: int | None) -> State:
    """Refuse a guess that cannot be one, before any planning."""
    if type(state) in (list, tuple) and any(np.ndim(item) > 1 for item in state):
        state = MPS.checked(state)
        state = state.vector() if state.num_qubits <= MAX_VECTOR_QUBITS else state
    if not isinstance(state, QuantumCircuit | Statevector | DensityMatrix | Records | MPS):
        raise TypeError(
            f"state is a {type(state).__name__}. Give a QuantumCircuit, a Statevector, a "
            "DensityMatrix, an MPS as a list of arrays (left, 2, right), or the Records of a pilot."
        )
    is_circuit = isinstance(state, QuantumCircuit)
    width = len(final_positions(state)) if is_circuit else state.num_qubits
    if width is None:
        raise ValueError(
            "state is not one of qubits. Give a guess of qubits alone, and leave out dims."
        )
    if num_qubits not in (None, width):
        raise ValueError(
            f"state has {width} qubits, but the observables have {num_qubits}. Give a guess of "
            "the whole system."
        )
    if isinstance(state, QuantumCircuit) and state.parameters:
        raise ValueError(
            f"state has the unbound parameters {[item.name for item in state.parameters]}. "
            "Bind them with assign_parameters."
        )
    if isinstance(state, DensityMatrix) and width > MAX_MATRIX_QUBITS:
        raise ValueError(
            f"A DensityMatrix of {width} qubits is past the limit of {MAX_MATRIX_QUBITS} for a "
            "guess. Give a Statevector, a circuit or a pilot."
        )
    if isinstance(state, Statevector | DensityMatrix) and not _is_valid(state):
        raise ValueError(
            f"state is not a valid {type(state).__name__}: it must be finite and normalised, and "
            "positive if a matrix. Divide it by its norm or trace."
        )
    return state


def guess_from(state: State, space: ExactSpace, plain: Plan) -> Guess:
    """Sum over all outcomes of a small state, and sample a larger one as if for a pilot."""
    if isinstance(state, Records):
        return PilotGuess(state, space)
    if known := space.closed_form(state):
        return FormulaGuess(known, _MEAN_FIELD_SHRINKAGE)
    assert plain._purpose.goal is not None
    table = plain._purpose.goal.substitutes
    terms = max(int(table.count_strings().sum()), _LEAST_TERMS)
    is_small = table.num_qubits <= math.log2(_MAX_EXACT_ENTRIES / terms)
    if (exact := _as_exact(state, is_small)) is not None:
        return ExactGuess(exact, _shrinkage(exact))
    shots = max(free_budget(state), _MIN_SHOTS_PER_SETTING * len(plain.shots))
    records = simulated(state, pilot_plan(plain, space, table, shots))
    return PilotGuess(records, space, _shrinkage(state))


def _as_exact(state: State, is_small: bool) -> Statevector | DensityMatrix | None:
    if isinstance(state, QuantumCircuit):
        return pure_state(state) if is_small else None
    is_exact = isinstance(state, DensityMatrix) or (isinstance(state, Statevector) and is_small)
    return state if is_exact else None


def expectations(state: State, table: Observables, plan: Plan) -> Array:
    """Find the values of some observables at the guess, roughly. ``plan`` would measure them."""
    exact = _as_exact(state, table.num_qubits <= _MAX_EXACT_MEANS)
    if exact is not None:
        owners = np.flatnonzero(table.count_strings()).tolist()
        values = np.zeros(len(table))
        values[owners] = [
            exact.expectation_value(table.select([n]).operator()).real for n in owners
        ]
        return values
    if not isinstance(state, Records):
        state = simulated(state, plan._resized(max(_SHOTS_FOR_MEANS, len(plan.shots))))
    shots = Shots.of(least_noisy(state), mitigate=True)
    return evaluate(shots, weigh(shots, table, "fitted").fit).values


def mean_spins(state: State, num_qubits: int) -> Array:
    """⟨X⟩, ⟨Y⟩ and ⟨Z⟩ of each qubit."""
    numbers = np.arange(3 * num_qubits)
    singles = Strings(numbers, numbers[:, None] // 3, numbers[:, None] % 3, np.ones(len(numbers)))
    table = Observables.from_strings(num_qubits, numbers.shape, [singles])
    plan = Plan.from_axes(np.eye(3), 1, num_qubits=num_qubits)
    return expectations(state, table, plan).reshape(-1, 3).clip(-1, 1)


def turned_state(state: State, frames: Array) -> State:
    """The state as it looks from each qubit's frame, whose columns are its X, Y and Z."""
    from scipy.spatial.transform import Rotation

    x, y, z, w = Rotation.from_matrix(frames).as_quat().T
    turns = np.array([[w + 1j * z, y + 1j * x], [-y + 1j * x, w - 1j * z]]).transpose(2, 0, 1)
    if isinstance(state, MPS):
        return MPS(tuple(turn @ tensor for turn, tensor in zip(turns, state.tensors, strict=True)))
    assert not isinstance(state, Records)
    is_circuit = isinstance(state, QuantumCircuit)
    circuit = (
        without(state, final_measurements(state)) if is_circuit else QuantumCircuit(len(turns))
    )
    for turn, wire in zip(turns, final_positions(circuit), strict=True):
        circuit.unitary(turn, [wire])
    return circuit if is_circuit else state.evolve(circuit)


def _shrinkage(state: State) -> float:
    """A product state is a mean field, which lacks fluctuations that the true state has."""
    if isinstance(state, QuantumCircuit):
        is_product = not state.num_nonlocal_gates()
    elif isinstance(state, MPS):
        is_product = state.largest_bond == 1
    else:
        is_product = isinstance(state, Statevector) and _is_product(state)
    return _MEAN_FIELD_SHRINKAGE if is_product else LEAST_SHRINKAGE


def _is_product(state: Statevector) -> bool:
    for qubit in range(state.num_qubits):
        halves = state.data.reshape(-1, 2, 2**qubit).swapaxes(0, 1).reshape(2, -1)
        if abs(np.linalg.det(halves @ halves.conj().T)) > 1e-9:
            return False
    return True


def free_budget(state: State) -> int:
    """The shots to simulate. Few, if each must run through the circuit anew."""
    if isinstance(state, QuantumCircuit) and is_dynamic(state):
        return _PILOT_SHOTS[0]
    width = len(final_positions(state)) if isinstance(state, QuantumCircuit) else state.num_qubits
    return int(np.clip(_PILOT_OUTCOMES // width, *_PILOT_SHOTS))


def settings_around(space: ExactSpace, table: Observables, shots: float) -> Settings | None:
    """Settings all over the space, if these shots are enough to learn from them."""
    others = space.pilot_settings(table) if shots else None
    return others if others and shots >= _FEWEST_AROUND * len(others) else None


def pilot_plan(plan: Plan, space: ExactSpace, table: Observables, shots: int) -> Plan:
    """Spend half on settings all over the space. The plan's rare ones get more than their share."""
    settings = plan._settings
    fractions: Array = np.sqrt(plan.shots)
    fractions /= fractions.sum()
    if others := settings_around(space, table, shots / 2):
        fractions = np.concatenate([fractions, np.full(len(others), 1 / len(others))])
        listed = concatenate([settings, others]).simplified()
        design = Design(listed, fractions, merge=True)
        # Each keeps the sign with which it was listed first, which may suit the readout.
        settings = listed.take(np.unique(design.place, return_index=True)[1])
        fractions = design.counts
    counts = allocate(fractions, shots, fewest_shots(len(fractions), shots))
    goal = plan._purpose.goal
    return Plan(settings, counts, Purpose(goal=goal and replace(goal, tuning=None)))


def simulated(state: State, plan: Plan) -> Records:
    """Take shots that cost nothing, the same on every call."""
    if isinstance(state, MPS):
        return free_shots_of_chain(state.tensors, plan)
    circuit = state
    if isinstance(state, Statevector):
        circuit = QuantumCircuit(state.num_qubits)
        circuit.initialize(state, normalize=True)
    try:
        return free_shots(circuit, plan)
    except ValueError as error:
        raise ValueError(
            f"state cannot be simulated. {error} As a guess, a product state or the first layers "
            "of the circuit will often do, and so will the Records of a pilot run."
        ) from None


def _is_valid(state: Statevector | DensityMatrix) -> bool:
    return bool(np.isfinite(state.data).all() and state.is_valid(atol=1e-6))
