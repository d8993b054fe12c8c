"""Tables over all outcomes of a few qubits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit.library import RGate
from qiskit.quantum_info import DensityMatrix, Operator, Statevector

from .._arrays import Array
from ..controls.angles import polar_angles
from ..controls.settings import AxisSettings, Settings


def walsh(table: Array) -> Array:
    """Turn coefficients of parities into values at outcomes, along the last axis."""
    result, span = np.array(table, dtype=float), 1
    while span < result.shape[-1]:
        pairs = result.reshape(-1, 2, span)
        pairs[:, 0], pairs[:, 1] = pairs[:, 0] + pairs[:, 1], pairs[:, 0] - pairs[:, 1]
        span *= 2
    return result


def outcome_odds(
    state: Statevector | DensityMatrix | ArrayLike, settings: Settings, qubits: Sequence[int]
) -> Array:
    """Return the chance of each outcome of ``qubits`` in each setting."""
    quantum = _as_state(state)
    whole = quantum.num_qubits == settings.num_qubits
    if not whole and not (isinstance(settings, AxisSettings) and quantum.num_qubits == len(qubits)):
        raise ValueError(
            f"The state has {quantum.num_qubits} qubits. Give one of all {settings.num_qubits}, "
            f"or, for settings that are axes, of the kernel's {len(qubits)}."
        )
    wires = list(qubits) if whole else list(range(len(qubits)))
    odds = np.ones((len(settings), 2 ** len(qubits)))
    for setting in range(len(settings) if qubits else 0):
        turned = quantum
        if isinstance(settings, AxisSettings):
            for qubit, wire in zip(qubits, wires, strict=True):
                axis = settings.table[settings.index[settings.zone_of[qubit], setting]]
                theta, phi = polar_angles(axis)
                pulse = RGate(theta, phi - np.pi / 2)
                turned = turned.evolve(Operator(pulse.to_matrix()), [wire])
        else:
            turned = turned.evolve(settings.unitaries[settings.index[setting]].circuit())
        odds[setting] = turned.probabilities(wires)
    return odds


def _as_state(state: Statevector | DensityMatrix | ArrayLike) -> Statevector | DensityMatrix:
    if not isinstance(state, Statevector | DensityMatrix):
        state = DensityMatrix(state) if np.ndim(state) == 2 else Statevector(state)
    if not state.is_valid():
        raise ValueError("The state is not valid: it must be normalised, and positive if a matrix.")
    return state
