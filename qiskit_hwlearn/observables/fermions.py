"""ffsim's operators and Hamiltonians, as Pauli strings under the Jordan-Wigner map."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from .._arrays import Array
from .._checks import import_extra, is_from

_ROUND_OFF = 1e-14  # relative to the largest coefficient
_BITS = 32


def import_ffsim() -> Any:
    return import_extra("ffsim", "fermions")


def is_fermionic(item: Any) -> bool:
    return (hasattr(item, "_fermion_operator_") or hasattr(item, "keys")) and is_from(item, "ffsim")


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
    terms = dict(_as_operator(item).items())
    coeffs = np.array(list(terms.values()), dtype=complex)
    if not np.isfinite(coeffs).all():
        raise ValueError(f"A {type(item).__name__} holds NaN or infinity. It must be finite.")
    ffsim = import_ffsim()
    largest = np.abs(coeffs).max(initial=0)
    parts = [
        ffsim.FermionOperator(dict(zip(terms, part.tolist(), strict=True)))
        for part in _with_exact_sums(coeffs, largest)
    ]
    mapped = [ffsim.qiskit.jordan_wigner(part, num_qubits // 2, tol=1e-300) for part in parts]
    if len(mapped) == 1:
        return mapped[0]
    return SparsePauliOp.sum(mapped).simplify(atol=_ROUND_OFF * largest, rtol=0)


def _with_exact_sums(coeffs: Array, largest: float) -> list[Array]:
    """Split into leading and trailing digits, each so few that adding them up is exact.

    ffsim adds terms in a random order, and a search can turn a last digit into another plan.
    """
    step = 2.0 ** (np.frexp(largest)[1] - _BITS)
    leading = np.round(coeffs / step) * step
    fine = step * 2.0**-_BITS
    trailing = np.round((coeffs - leading) / fine) * fine
    return [leading, trailing] if trailing.any() else [leading]


def _as_operator(item: Any) -> Any:
    is_operator = hasattr(item, "keys")
    return item if is_operator else import_ffsim().fermion_operator(item)
