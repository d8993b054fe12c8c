"""The operator (n·σ)^⊗k in the orthonormal basis of symmetrised Pauli strings.

Its coordinates m(n) are the monomials x^a y^b z^c of degree k, each times the root of the number
of strings with a X's, b Y's and c Z's. Then m(n)·m(n′) = (n·n′)^k, which keeps fits well scaled.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..._arrays import Array, read_only
from ...observables.strings import TooLargeError

MAX_DEGREE = 600
MAX_HAAR_DEGREE = 50


def count(degree: int) -> int:
    return (degree + 1) * (degree + 2) // 2


def position(num_y: Array, num_z: Array) -> Array:
    return (num_y + num_z) * (num_y + num_z + 1) // 2 + num_z


@lru_cache(maxsize=128)
def exponents(degree: int) -> Array:
    """List (a, b, c) in the order of :func:`position`."""
    rest, num_z = np.tril_indices(degree + 1)
    return read_only(np.column_stack([degree - rest, rest - num_z, num_z]))


@lru_cache(maxsize=128)
def scales(degree: int) -> Array:
    """The root of the number of strings in each class."""
    if degree > MAX_DEGREE:
        raise TooLargeError(
            f"A term on {degree} qubits of one zone is past the limit of {MAX_DEGREE} for axes "
            "other than X, Y and Z. Use GlobalClifford or LocalPauli."
        )
    sizes = [math.comb(degree, a) * math.comb(b + c, c) for a, b, c in exponents(degree).tolist()]
    return read_only(np.sqrt(np.array(sizes, dtype=float)))


def rows(axes: Array, degree: int) -> Array:
    """Return m(n) for each axis, shape (axes, count(degree))."""
    if degree == 1:
        return axes
    powers = np.ones((3, degree + 1, len(axes)))
    for power in range(degree):
        powers[:, power + 1] = powers[:, power] * axes.T
    a, b, c = exponents(degree).T
    return (scales(degree)[:, None] * powers[0, a] * powers[1, b] * powers[2, c]).T


def gradients(axes: Array, degree: int) -> Array:
    """Return the derivatives of m(n) by x, y and z, shape (3, axes, count(degree))."""
    lower = rows(axes, degree - 1)
    _, b, c = exponents(degree - 1).T
    result = np.zeros((3, len(axes), count(degree)))
    for letter in range(3):
        raised = position(b + (letter == 1), c + (letter == 2))
        result[letter][:, raised] = lower * np.sqrt(degree * exponents(degree)[raised, letter])
    return result


def row_products(factors: Sequence[Array]) -> Array:
    """Take the tensor product row by row, as needed for a support that meets several zones."""
    result = factors[0]
    for factor in factors[1:]:
        product = result[..., :, None] * factor[..., None, :]
        result = product.reshape(*product.shape[:-2], -1)
    return result


@lru_cache(maxsize=64)
def haar_spectrum(degree: int) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of the mean of m mᵀ over the sphere.

    The eigenvalues span a factor of 2^k, so a direct solve would lose the small ones. The
    eigenvectors are taken from the total angular momentum instead, whose spectrum is benign.
    """
    if degree > MAX_HAAR_DEGREE:
        raise ValueError(
            f"The Haar channel at weight {degree} is past the limit of {MAX_HAAR_DEGREE}, beyond "
            "which round-off would spoil it. Use an adapted plan and the fitted kernel."
        )
    powers = exponents(degree)
    squared = np.zeros((len(powers), len(powers)))
    for up, down in ((0, 1), (1, 2), (2, 0)):
        source = np.flatnonzero(powers[:, down])
        moved = powers[source] + np.eye(3, dtype=int)[up] - np.eye(3, dtype=int)[down]
        ladder = np.zeros_like(squared)
        ladder[position(moved[:, 1], moved[:, 2]), source] = np.sqrt(
            moved[:, up] * powers[source, down]
        )
        squared += (ladder - ladder.T).T @ (ladder - ladder.T)
    casimir, vectors = np.linalg.eigh(squared)
    values = [
        math.factorial(degree)
        / (math.prod(range(degree - ell, 0, -2)) * math.prod(range(degree + ell + 1, 0, -2)))
        for ell in np.rint(np.sqrt(casimir + 0.25) - 0.5).astype(int).tolist()
    ]
    return read_only(np.array(values)), read_only(vectors)
