"""ffsim's operators and Hamiltonians, as Pauli strings under the Jordan-Wigner map."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from .._checks import import_extra, is_from

_ROUND_OFF = 1e-14  # relative to the largest coefficient


def is_fermionic(item: Any) -> bool:
    return is_from(item, "ffsim") and (hasattr(item, "_fermion_operator_") or hasattr(item, "keys"))


def orbitals_of(item: Any) -> int:
    """Those that it states, or else as many as it acts on."""
    if hasattr(item, "norb"):
        return int(item.norb)
    return 1 + max((orbital for term in _as_operator(item) for *_, orbital in term), default=0)


def under_jordan_wigner(item: Any, num_qubits: int) -> SparsePauliOp:
    size = orbitals_of(item)
    if num_qubits % 2 or 2 * size > num_qubits or (hasattr(item, "norb") and 2 * size < num_qubits):
        raise ValueError(
            f"A {type(item).__name__} on {size} orbitals does not fit {num_qubits} qubits. It "
            "takes one qubit for each orbital with spin up, and then one for each with spin down."
        )
    operator = _as_operator(item)
    largest = np.abs([0, *operator.values()]).max()
    if not np.isfinite(largest):
        raise ValueError(f"A {type(item).__name__} holds NaN or infinity. It must be finite.")
    mapping = import_extra("ffsim.qiskit", "fermions").jordan_wigner
    return mapping(operator, num_qubits // 2, tol=_ROUND_OFF * largest)


def _as_operator(item: Any) -> Any:
    is_operator = hasattr(item, "keys")
    return item if is_operator else import_extra("ffsim", "fermions").fermion_operator(item)
