"""Observables that are not written out, because they have too many Pauli terms."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from .._archive import Tree
from .._arrays import Array
from .strings import Strings, from_operator

MAX_PROJECTOR_TERMS = 2**18


class Unexpanded(ABC):
    """An operator on ``_qubits`` that is a simple function of the outcomes in some settings."""

    _qubits: tuple[int, ...]
    _num_qubits: int | None
    _norm_bound = 1.0

    def _zones(self, zone_of: Array) -> Array:
        """List the zones that the observable meets."""
        return np.unique(zone_of[list(self._qubits)])

    @abstractmethod
    def _strings(self, owner: int) -> Iterator[Strings] | None:
        """Expand into Pauli strings, the identity included. ``None`` if they are too many."""

    @abstractmethod
    def _moved(self, new_number: Array, num_qubits: int) -> Unexpanded:
        """The same observable after the qubits were renumbered."""

    @abstractmethod
    def _lack(self) -> str:
        """Say what it takes to see the observable, for a refusal."""

    @abstractmethod
    def _to_tree(self) -> Tree: ...


class ProjectorSum(Unexpanded):
    """Terms with many one-qubit projectors, such as the projector on a long bitstring."""

    def __init__(self, terms: SparseObservable) -> None:
        self._terms = terms.copy()
        self._terms.coeffs[:] = np.real(terms.coeffs)
        self._qubits = tuple(np.unique(terms.indices).tolist())
        self._num_qubits = terms.num_qubits
        self._norm_bound = float(np.abs(terms.coeffs).sum())

    def __repr__(self) -> str:
        return f"<product of projectors on {len(self._qubits)} qubits>"

    def _products(self, owner: int) -> Iterator[tuple[Strings, Array]]:
        """List each term as the Pauli string of its bases, and the sign that each factor selects.

        A factor is (1 + sign · Pauli) / 2, or the Pauli itself where the sign is 0.
        """
        for label, qubits, coeff in self._terms.to_sparse_list():
            letters, signs = np.array([_FACTORS[factor] for factor in label]).T[:, None]
            yield Strings(np.array([owner]), np.array([qubits]), letters, np.real([coeff])), signs

    def _strings(self, owner: int) -> Iterator[Strings] | None:
        if np.exp2(np.minimum(count_projectors(self._terms), 100)).sum() > MAX_PROJECTOR_TERMS:
            return None
        return from_operator(SparsePauliOp.from_sparse_observable(self._terms), owner)

    def _moved(self, new_number: Array, num_qubits: int) -> ProjectorSum:
        terms = [(t, new_number[q].tolist(), c) for t, q, c in self._terms.to_sparse_list()]
        return ProjectorSum(SparseObservable.from_sparse_list(terms, num_qubits))

    def _lack(self) -> str:
        return (
            f"{self!r}, which needs a setting in its own basis (other settings serve it only up "
            f"to the limit of {MAX_PROJECTOR_TERMS:,} Pauli terms)"
        )

    def _to_tree(self) -> Tree:
        terms = [[t, list(q), c.real] for t, q, c in self._terms.to_sparse_list()]
        return {"kind": "products", "terms": terms}


# The letter and the sign of each factor of a SparseObservable.
_FACTORS = {
    factor: (letter, sign)
    for letter, factors in enumerate(("X+-", "Yrl", "Z01"))
    for factor, sign in zip(factors, (0, 1, -1), strict=True)
}


def count_projectors(observable: SparseObservable) -> Array:
    """Count the projectors in each term."""
    is_projector = np.asarray(observable.bit_terms) > 3
    so_far = np.concatenate([[0], np.cumsum(is_projector)])
    return np.diff(so_far[np.asarray(observable.boundaries, dtype=np.intp)])
