"""Few settings in which each term's qubits take all their letters equally often.

Every qubit gets a vector v of m digits in base 3, and in the setting x its letter is v · x mod 3.
Qubits with independent vectors have independent letters, so 3^m settings do as well as all 3^n.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection

import numpy as np

from ..._arrays import Array

MAX_DIGITS = 5  # 243 settings, which serve all pairs of 121 qubits


def orthogonal_array(supports: Collection[tuple[int, ...]], width: int) -> Array | None:
    """Return letters (settings, qubits), or ``None`` if that takes too many settings."""
    partners: list[set[tuple[int, ...]]] = [set() for _ in range(width)]
    for support in map(sorted, supports):
        for place, qubit in enumerate(support):
            partners[qubit].add(tuple(support[:place]))
    for digits in range(max(map(len, supports)), MAX_DIGITS + 1):
        points = _all_vectors(digits)
        vectors = np.zeros((width, digits), dtype=np.intp)
        for qubit, groups in enumerate(partners):
            is_free = np.arange(len(points)) > 0
            for group in groups:
                spanned = _all_vectors(len(group)) @ vectors[list(group)] % 3
                is_free[spanned @ 3 ** np.arange(digits)[::-1]] = False
            if not is_free.any():
                break
            vectors[qubit] = points[is_free.argmax()]
        else:
            return (2 - points @ vectors.T % 3).astype(np.int8)
    return None


def _all_vectors(digits: int) -> Array:
    return np.array(list(itertools.product(range(3), repeat=digits)), dtype=np.intp)
