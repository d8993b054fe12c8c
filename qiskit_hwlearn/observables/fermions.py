"""ffsim's operators and Hamiltonians, as Pauli strings under the Jordan-Wigner map."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.quantum_info import PauliList, SparsePauliOp

from .._arrays import Array
from .._checks import import_extra, is_from

_ROUND_OFF = 1e-14  # relative to the largest coefficient
_BITS = 32


def import_ffsim() -> Any:
    return import_extra("ffsim", "fermions")


def is_fermionic(item: Any) -> bool:
    return (hasattr(item, "_fermion_operator_") or hasattr(item, "keys")) and is_from(item, "ffsim")


def qubits_of(item: Any) -> int:
    """For the orbitals that it states, or else for as many as it acts on."""
    if hasattr(item, "norb"):
        return int(item.norb) * (1 if type(item).__name__.endswith("Spinless") else 2)
    return 2 + 2 * max((orbital for term in item for *_, orbital in term), default=0)


def _has_spin_down(item: Any) -> bool:
    if hasattr(item, "norb"):
        return bool(qubits_of(item) > item.norb)
    return any(spin for term in item for _, spin, _ in term)


def refuse_spare_qubits(items: Sequence[Any], num_qubits: int) -> None:
    """Where spin down begins depends on whether further qubits are orbitals or ancillas."""
    needed = max(map(qubits_of, items), default=num_qubits)
    is_open = not any(hasattr(item, "norb") for item in items)
    if needed < num_qubits and is_open and any(map(_has_spin_down, items)):
        raise ValueError(
            f"A FermionOperator acts on {needed // 2} orbitals, which take {needed} of the "
            f"{num_qubits} qubits. The others could be further orbitals or ancillas. Say which "
            "with ffsim.qiskit.jordan_wigner(operator, norb), followed for ancillas by "
            f".apply_layout(None, {num_qubits})."
        )


def under_jordan_wigner(item: Any, num_qubits: int) -> SparsePauliOp:
    """With spin up alone, orbital p is qubit p however many qubits there are."""
    is_spinless = not _has_spin_down(item)
    is_stated = hasattr(item, "norb")
    needed = qubits_of(item) // (2 if is_spinless and not is_stated else 1)
    is_too_narrow = needed < num_qubits and is_stated and not is_spinless
    if needed > num_qubits or is_too_narrow or (num_qubits % 2 and not is_spinless):
        raise ValueError(
            f"A {type(item).__name__} on {needed // (2 - is_spinless)} orbitals does not fit "
            f"{num_qubits} qubits. It takes one qubit for each orbital with spin up, and then, "
            "unless it is spinless, one for each with spin down."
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
    orbitals = num_qubits if is_spinless else num_qubits // 2
    mapped = [ffsim.qiskit.jordan_wigner(part, orbitals, tol=1e-300) for part in parts]
    total = mapped[0]
    if len(mapped) > 1:
        total = SparsePauliOp.sum(mapped).simplify(atol=_ROUND_OFF * largest, rtol=0)
    if not is_spinless:
        return total
    x, z = total.paulis.x[:, :num_qubits], total.paulis.z[:, :num_qubits]
    return SparsePauliOp(PauliList.from_symplectic(z, x), total.coeffs)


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
