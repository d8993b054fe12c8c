"""States as observables: each stands for its projector, whose value is the fidelity."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import (
    Clifford,
    Operator,
    SparseObservable,
    SparsePauliOp,
    StabilizerState,
    Statevector,
)

from .stabilizers import MAX_LISTED_QUBITS, StabilizerGroup
from .symmetric import MAX_PROJECTOR_QUBITS, SymmetricProjector, dicke_amplitudes

MAX_GENERAL_QUBITS = 10
MAX_SIMULATED_QUBITS = 24
_ROUND_OFF = 1e-13

Target: TypeAlias = Statevector | QuantumCircuit | Clifford | StabilizerState


class Projector(NamedTuple):
    operator: SymmetricProjector | SparsePauliOp | SparseObservable | Operator
    is_sampled: bool = False  # Then its terms are a random sample of the true ones.


def projector_on(target: Target) -> Projector:
    """Give the projector the form that the most controls can measure."""
    if isinstance(target, QuantumCircuit):
        _check_circuit(target)
        try:
            target = Clifford(target)
        except QiskitError:
            target = statevector_of(target)
    if isinstance(target, Statevector):
        return _on_vector(checked_statevector(target))
    group = StabilizerGroup(target.clifford if isinstance(target, StabilizerState) else target)
    if (product := group.as_product()) is not None:
        return Projector(product)
    if group.size <= MAX_PROJECTOR_QUBITS and (symmetric := group.as_symmetric()):
        return Projector(symmetric)
    if group.size <= MAX_LISTED_QUBITS:
        return Projector(group.listed())
    return Projector(group.sampled(), is_sampled=True)


def statevector_of(circuit: QuantumCircuit) -> Statevector:
    _check_circuit(circuit)
    if circuit.num_qubits > MAX_SIMULATED_QUBITS:
        raise ValueError(
            f"The target circuit has {circuit.num_qubits} qubits, past the limit of "
            f"{MAX_SIMULATED_QUBITS} for a state vector. Wider targets must be Clifford circuits, "
            "given to make_plan and estimate as observables."
        )
    return Statevector(circuit)


def checked_statevector(state: Statevector) -> Statevector:
    norm = np.linalg.norm(state.data)
    if not state.num_qubits or not abs(norm - 1) < 1e-6:
        raise ValueError(
            f"The target has dimensions {state.dims()} and the norm {norm:.6g}. It must be a "
            "normalised state of qubits."
        )
    return state / norm


def _on_vector(state: Statevector) -> Projector:
    amplitudes = dicke_amplitudes(state)
    if amplitudes is not None:
        # A plan needs far fewer axes for amplitudes that are exactly zero.
        return Projector(SymmetricProjector(amplitudes * (np.abs(amplitudes) > _ROUND_OFF)))
    if state.num_qubits > MAX_GENERAL_QUBITS:
        raise ValueError(
            f"A target of {state.num_qubits} qubits that is not symmetric under their permutations "
            f"is past the limit of {MAX_GENERAL_QUBITS}. Give a stabilizer state as its Clifford "
            "circuit. For others, measure a random_plan with LocalSU2() and use overlap."
        )
    return Projector(state.to_operator())


def _check_circuit(circuit: QuantumCircuit) -> None:
    if not circuit.num_qubits:
        raise ValueError("The target circuit has no qubits. Give the one that prepares the state.")
    if circuit.parameters:
        raise ValueError(
            f"The target circuit has unbound parameters {[p.name for p in circuit.parameters]}. "
            "Bind them with assign_parameters."
        )
    for item in circuit.data:
        if item.clbits or item.name == "reset" or item.is_control_flow():
            raise ValueError(
                f"The target circuit holds a {item.name!r}, so it prepares no fixed pure state. "
                "Give its gates alone, as from remove_final_measurements(inplace=False)."
            )
