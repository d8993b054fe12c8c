"""Read what the user knows of the state."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Statevector

from ..._arrays import Array
from ...circuits.preparation import final_positions
from ...controls.protocol.estimating import concatenate
from ...controls.protocol.planning import ExactSpace
from ...model.design import Design
from ...model.solver import LEAST_SHRINKAGE
from ...observables.table import Observables
from ...plans.allocation import allocate, fewest_shots
from ...plans.origin import Purpose
from ...plans.plan import Plan
from ...records.records import Records
from ...runner.free_shots import free_shots, is_dynamic, pure_state
from .guess import ExactGuess, FormulaGuess, Guess, PilotGuess

StateLike: TypeAlias = "QuantumCircuit | Statevector | DensityMatrix | Records"

MAX_MATRIX_QUBITS = 12
# Outcomes times terms. Beyond, the state is sampled as if for a pilot.
_MAX_EXACT_ENTRIES = 2**25
_LEAST_TERMS = 512
_PILOT_OUTCOMES = 2**23
_PILOT_SHOTS = (20_000, 400_000)
_MIN_SHOTS_PER_SETTING = 16
_FEWEST_AROUND = 3
_MEAN_FIELD_SHRINKAGE = 0.02


def checked_state(state: Any, num_qubits: int) -> StateLike:
    """Refuse a guess that cannot be one, before any planning."""
    if not isinstance(state, QuantumCircuit | Statevector | DensityMatrix | Records):
        raise TypeError(
            f"state is a {type(state).__name__}. Give a QuantumCircuit, a Statevector, a "
            "DensityMatrix, or the Records of a pilot run."
        )
    is_circuit = isinstance(state, QuantumCircuit)
    width = len(final_positions(state)) if is_circuit else state.num_qubits
    if width is None:
        raise ValueError(
            f"state is not one of qubits. Give a guess of {num_qubits} qubits, and leave out dims."
        )
    if width != num_qubits:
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


def guess_from(state: StateLike, space: ExactSpace, plain: Plan) -> Guess:
    """Sum over all outcomes of a small state, and sample a larger one as if for a pilot."""
    if isinstance(state, Records):
        return PilotGuess(state, space)
    if known := space.closed_form(state):
        return FormulaGuess(known, _MEAN_FIELD_SHRINKAGE)
    assert plain._purpose.goal is not None
    table = plain._purpose.goal.substitutes
    terms = max(int(table.count_strings().sum()), _LEAST_TERMS)
    is_small = table.num_qubits <= math.log2(_MAX_EXACT_ENTRIES / terms)
    if isinstance(state, QuantumCircuit) and is_small:
        vector = pure_state(state)
        state = state if vector is None else vector
    if isinstance(state, DensityMatrix) or (isinstance(state, Statevector) and is_small):
        return ExactGuess(state, _shrinkage(state))
    shots = max(free_budget(state), _MIN_SHOTS_PER_SETTING * len(plain.shots))
    records = simulated(state, pilot_plan(plain, space, table, shots))
    return PilotGuess(records, space, _shrinkage(state))


def _shrinkage(state: QuantumCircuit | Statevector | DensityMatrix) -> float:
    """A product state is a mean field, which lacks fluctuations that the true state has."""
    if isinstance(state, QuantumCircuit):
        is_product = not state.num_nonlocal_gates()
    else:
        is_product = isinstance(state, Statevector) and _is_product(state)
    return _MEAN_FIELD_SHRINKAGE if is_product else LEAST_SHRINKAGE


def _is_product(state: Statevector) -> bool:
    for qubit in range(state.num_qubits):
        halves = state.data.reshape(-1, 2, 2**qubit).swapaxes(0, 1).reshape(2, -1)
        if abs(np.linalg.det(halves @ halves.conj().T)) > 1e-9:
            return False
    return True


def free_budget(state: QuantumCircuit | Statevector) -> int:
    """The shots to simulate. Few, if each must run through the circuit anew."""
    if isinstance(state, QuantumCircuit) and is_dynamic(state):
        return _PILOT_SHOTS[0]
    width = len(final_positions(state)) if isinstance(state, QuantumCircuit) else state.num_qubits
    return int(np.clip(_PILOT_OUTCOMES // width, *_PILOT_SHOTS))


def pilot_plan(
    plan: Plan, space: ExactSpace, table: Observables, shots: int, around: float | None = None
) -> Plan:
    """Follow a plan, and spend the part ``around`` of the shots on settings all over the space.

    By default that is half, and the plan's rare settings get more than their share.
    """
    settings = plan._settings
    fractions: Array = plan.shots ** (0.5 if around is None else 1.0)
    fractions /= fractions.sum()
    others = space.pilot_settings(table)
    around = around or 0.5
    if others is not None and around * shots >= _FEWEST_AROUND * len(others):
        spread = np.full(len(others), around / len(others))
        fractions = np.concatenate([(1 - around) * fractions, spread])
        design = Design(concatenate([settings, others]).simplified(), fractions, merge=True)
        settings = design.settings
        fractions = design.counts
    counts = allocate(fractions, shots, fewest_shots(len(fractions), shots))
    goal = plan._purpose.goal
    return Plan(settings, counts, Purpose(goal=goal and replace(goal, tuning=None)))


def simulated(state: QuantumCircuit | Statevector, plan: Plan) -> Records:
    """Take shots that cost nothing, the same on every call."""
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
