"""Sums of Pauli strings that treat all qubits of a set alike."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from .._archive import Tree
from .._arrays import Array
from .strings import Strings, arrangements
from .symmetric import SPIN_MOMENTS, SymmetricObservable

_MAX_STRINGS = 2_000_000

Counts: TypeAlias = tuple[int, int, int]  # of X, Y and Z in a string


class SymmetricSum(SymmetricObservable):
    """Σ c(a, b, c) · (the sum of all strings on the qubits with a X's, b Y's and c Z's)."""

    def __init__(
        self, coeffs: Mapping[Counts, float], qubits: Sequence[int], num_qubits: int
    ) -> None:
        super().__init__(len(qubits), qubits, num_qubits)
        self._coeffs = dict(coeffs)
        self._norm_bound = sum(abs(c) * count_strings(len(qubits), k) for k, c in coeffs.items())

    @classmethod
    def of_spin_moments(
        cls, factors: Array, qubits: Sequence[int], num_qubits: int
    ) -> SymmetricSum:
        """Add up the moments of ``spin_observables``, without their constants."""
        coeffs = {}
        for name, factor in zip(SPIN_MOMENTS, factors.tolist(), strict=True):
            counts = (name.count("X"), name.count("Y"), name.count("Z"))
            if len(name) <= len(qubits):
                coeffs[counts] = factor / (2 if max(counts) == len(name) else 4)
        return cls(coeffs, qubits, num_qubits)

    def __repr__(self) -> str:
        return f"<symmetric sum of strings on {len(self._qubits)} qubits>"

    def _strings(self, owner: int) -> Iterator[Strings] | None:
        if sum(count_strings(len(self._qubits), key) for key in self._coeffs) > _MAX_STRINGS:
            return None
        return (self._with_letters(owner, counts) for counts in self._coeffs)

    def _with_letters(self, owner: int, counts: Counts) -> Strings:
        words = np.array(arrangements(np.repeat(np.arange(3), counts)))
        supports = np.array(list(itertools.combinations(self._qubits, sum(counts))))
        size = len(words) * len(supports)
        qubits = supports.repeat(len(words), axis=0)
        letters = np.tile(words, (len(supports), 1))
        return Strings(np.full(size, owner), qubits, letters, np.full(size, self._coeffs[counts]))

    def _to_tree(self) -> Tree:
        return {"kind": "sum", "qubits": self._qubits, "coeffs": list(self._coeffs.items())}


def count_strings(size: int, counts: Counts) -> int:
    """The number of strings on ``size`` qubits with so many X's, Y's and Z's."""
    return math.perm(size, sum(counts)) // math.prod(map(math.factorial, counts))
