"""Exact reduced states of Clifford circuits, from stim's tableau."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, pauli_basis

from .._arrays import Array
from .._checks import import_extra
from .._lowering import lower
from ..analyses.patches import read_patches

_STIM_NAMES = {name: name.upper() for name in ("x", "y", "z", "h", "s", "cx", "cy", "cz", "swap")}
_STIM_NAMES |= {"id": "I", "sdg": "S_DAG", "sx": "SQRT_X", "sxdg": "SQRT_X_DAG"}


def patch_states(circuit: QuantumCircuit, patches: Iterable[Iterable[int]]) -> Array:
    """Compute the exact density matrix of each patch of a stabilizer state. Needs stim.

    Args:
        circuit: Clifford gates that prepare the state from all zeros.
        patches: Lists of k qubits each, with k at most 6.

    Returns:
        Shape (patches, 2^k, 2^k), in Qiskit's order. Qubit i of a matrix is ``patch[i]``.

    Example:
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> patch_states(bell, [[0]]).real
        array([[[0.5, 0. ],
                [0. , 0.5]]])
    """
    program = stim_program(circuit)
    qubits = read_patches(patches, circuit.num_qubits)
    size = qubits.shape[1]
    paulis = pauli_basis(size).to_matrix(array=True)
    return np.tensordot(pauli_values(program, qubits), paulis, 1) / 2**size


def stim_program(circuit: QuantumCircuit) -> str:
    """Write a Clifford circuit in stim's language."""
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(f"Expected a QuantumCircuit of Clifford gates, got {circuit!r}.")
    width = circuit.num_qubits
    # The first line keeps idle qubits in the tableau.
    return "\n".join(
        [f"I {width - 1}", *_lines(lower(circuit), [str(qubit) for qubit in range(width)])]
    )


def pauli_values(program: str, patches: Array) -> Array:
    """Give each patch's Pauli expectations, shape (patches, 4^k).

    Base-4 digit i of a position is the letter I, X, Y or Z on ``patch[i]``.
    """
    stim = import_extra("stim", "phases")
    simulator = stim.TableauSimulator()
    simulator.do_circuit(stim.Circuit(program))
    inverse = simulator.current_inverse_tableau()
    # <0|U† P U|0> is zero unless U† P U flips no bit, and flips combine by XOR.
    x_flips, _, z_flips, *_ = inverse.to_numpy(bit_packed=True)
    by_letter = np.stack([np.zeros_like(x_flips), x_flips, x_flips ^ z_flips, z_flips], axis=1)
    values = np.zeros((len(patches), 4 ** patches.shape[1]))
    values[:, 0] = 1
    for row, patch in zip(values, patches.tolist(), strict=True):
        flips = by_letter[patch[0]]
        for qubit in patch[1:]:
            flips = (by_letter[qubit][:, None] ^ flips).reshape(-1, flips.shape[1])
        for position in np.flatnonzero(~flips.any(axis=1))[1:].tolist():
            pauli = stim.PauliString(len(inverse))
            for digit, qubit in enumerate(patch):
                pauli[qubit] = position >> 2 * digit & 3
            row[position] = inverse(pauli).sign.real
    return values


def _lines(circuit: QuantumCircuit, wires: Sequence[str]) -> Iterator[str]:
    wire_of = dict(zip(circuit.qubits, wires, strict=True))
    for instruction in circuit.data:
        targets = [wire_of[qubit] for qubit in instruction.qubits]
        if instruction.name in _STIM_NAMES and instruction.is_standard_gate():
            yield " ".join([_STIM_NAMES[instruction.name], *targets])
        elif instruction.name not in ("barrier", "delay"):
            yield from _lines(_in_basic_gates(instruction.operation), targets)


def _in_basic_gates(operation: Any) -> QuantumCircuit:
    try:
        return Clifford(operation).to_circuit()
    except (QiskitError, TypeError) as error:
        raise ValueError(
            f"The circuit holds {operation.name!r}, which is not a Clifford gate with fixed "
            "angles, so it has no stabilizer tableau. Remove measurements and resets. For other "
            "states, use run and patch_features."
        ) from error
