"""What the parities after a circuit V measure: V† Z_B V, worked out on B's light cone."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
from qiskit.quantum_info import Operator, PauliList, SparsePauliOp

from ..._arrays import Array
from ...observables.strings import Strings
from .unitary import Step, Unitary

MAX_CONE_QUBITS = 8


def forward_cone(unitary: Unitary, qubits: Iterable[int]) -> tuple[int, ...]:
    """The qubits that an operator on ``qubits`` can spread to."""
    return _cone(unitary.steps, qubits)[0]


def check_cone(unitary: Unitary, qubits: Sequence[int]) -> None:
    """Refuse a cone whose parities would be too wide to work out."""
    width = len(_cone(reversed(unitary.steps), qubits)[0])
    if width > MAX_CONE_QUBITS:
        raise ValueError(
            f"The light cone around qubits {list(qubits)[:12]} covers {width} qubits, past the "
            f"limit of {MAX_CONE_QUBITS}. Use shallower circuits, more local observables, or "
            "only Clifford circuits, which have no limit."
        )


def measured_operator(unitary: Unitary, parity: Sequence[int]) -> tuple[Array, Array, Array]:
    """Return V† Z_B V as X and Z bit tables (strings, qubits) and coefficients."""
    if unitary.clifford is not None:
        z = np.isin(np.arange(unitary.num_qubits), parity)[None]
        image = PauliList.from_symplectic(z, np.zeros_like(z)).evolve(unitary.clifford, frame="h")
        return image.x, image.z, 1.0 - image.phase
    check_cone(unitary, parity)
    cone, steps = _cone(reversed(unitary.steps), parity)
    local = {qubit: place for place, qubit in enumerate(cone)}
    moved = (step._replace(qubits=tuple(local[q] for q in step.qubits)) for step in steps[::-1])
    terms = _conjugated(Unitary(len(cone), tuple(moved)), sum(1 << local[q] for q in parity))
    x, z = np.zeros((2, terms.size, unitary.num_qubits), dtype=bool)
    x[:, cone] = terms.paulis.x
    z[:, cone] = terms.paulis.z
    return x, z, terms.coeffs.real


def clifford_parities(unitary: Unitary, strings: Strings) -> tuple[Array, Array, Array]:
    """Find the strings that a Clifford circuit turns into ±Z_B.

    Returns their rows, their signs, and each B as a row of bits.
    """
    x, z = symplectic(strings, unitary.num_qubits)
    image = PauliList.from_symplectic(z, x).evolve(unitary.clifford, frame="s")
    rows = np.flatnonzero(~image.x.any(axis=1))
    return rows, 1.0 - image.phase[rows], image.z[rows]


def symplectic(strings: Strings, num_qubits: int) -> tuple[Array, Array]:
    x, z = np.zeros((2, len(strings), num_qubits), dtype=bool)
    np.put_along_axis(x, strings.qubits, strings.letters < 2, axis=1)
    np.put_along_axis(z, strings.qubits, strings.letters > 0, axis=1)
    return x, z


def all_clifford(unitaries: Iterable[Unitary]) -> bool:
    return all(unitary.clifford is not None for unitary in unitaries)


def _cone(steps: Iterable[Step], qubits: Iterable[int]) -> tuple[tuple[int, ...], list[Step]]:
    reached = set(map(int, qubits))
    inside = []
    for step in steps:
        if not reached.isdisjoint(step.qubits):
            reached.update(step.qubits)
            inside.append(step)
    return tuple(sorted(reached)), inside


@lru_cache(maxsize=32)
def _matrix(unitary: Unitary) -> Array:
    return Operator(unitary.circuit()).data


@lru_cache(maxsize=512)
def _conjugated(unitary: Unitary, mask: int) -> SparsePauliOp:
    matrix = _matrix(unitary)
    signs = 1.0 - 2.0 * (np.bitwise_count(np.arange(len(matrix)) & mask) & 1)
    terms = SparsePauliOp.from_operator((matrix.conj().T * signs) @ matrix, atol=1e-14, rtol=0)
    return terms[np.abs(terms.coeffs) > 1e-14]
