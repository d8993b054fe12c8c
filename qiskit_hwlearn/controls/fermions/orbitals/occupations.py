"""The features of a rotated molecule, and the integrals that each measures.

With z_i the sum of the two Z's of orbital i, and P_i its projector, z_i measures the one-body
matrix P_i, and z_i z_j the two-body tensor P_i ⊗ P_j, symmetrised. These coordinates make no use of
the numbers of electrons, so an estimate is unbiased for every state. The numbers enter through the
covariance to expect: features that they fix cost nothing, and the weights make use of that.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, product

import numpy as np

from ...._arrays import Array
from ....model.features import NO_QUBIT
from ....model.polynomials import parity_sums
from ....model.products import Combinations, Products
from .integrals import Integrals

# The part of the prior that has any numbers of electrons, so that no weight runs away. The
# variance within the sector then exceeds its least by no more than the square of this.
_OUTSIDE = 1e-3


def coordinates(matrices: Array) -> Array:
    """Those of symmetric matrices (..., n, n), in an orthonormal basis."""
    rows, columns = np.triu_indices(matrices.shape[-1])
    return matrices[..., rows, columns] * np.where(rows == columns, 1, math.sqrt(2))


def symmetric_matrices(vectors: Array) -> Array:
    """Undo :func:`coordinates`."""
    size = math.isqrt(2 * vectors.shape[-1])
    rows, columns = np.triu_indices(size)
    matrices = np.empty((*vectors.shape[:-1], size, size))
    entries = vectors / np.where(rows == columns, 1, math.sqrt(2))
    matrices[..., rows, columns] = entries
    matrices[..., columns, rows] = entries
    return matrices


def projectors_of(rotations: Array) -> Array:
    """The coordinates of each P_i, shape (settings, orbitals, pairs of orbitals)."""
    return coordinates(rotations[..., :, None] * rotations[..., None, :])


@dataclass(frozen=True)
class Occupations:
    """The features that one kind of observable needs: first each z_i, and then each z_i z_j."""

    num_orbitals: int
    electrons: tuple[int, int]
    by_spin: bool  # Then each spin has its own z_i and one-body matrix.
    has_two_bodies: bool

    @property
    def num_spins(self) -> int:
        return 1 + self.by_spin

    @property
    def num_pairs(self) -> int:
        return math.comb(self.num_orbitals + 1, 2)

    @property
    def num_features(self) -> int:
        return self.num_spins * self.num_orbitals + self.has_two_bodies * self.num_pairs

    @property
    def num_unknowns(self) -> int:
        of_two_bodies = math.comb(self.num_pairs + 1, 2)
        return self.num_spins * self.num_pairs + self.has_two_bodies * of_two_bodies

    @cached_property
    def features(self) -> Combinations:
        """The features as sums of parities, mixed so that the prior's covariance is 1."""
        parities, sums = self._sums
        return Combinations(parities, self._mixing @ sums)

    @cached_property
    def _mixing(self) -> Array:
        parities, sums = self._sums
        return np.linalg.inv(np.linalg.cholesky(sums @ self._prior(parities.supports) @ sums.T))

    @cached_property
    def _sums(self) -> tuple[Products, Array]:
        size = self.num_orbitals
        terms = [
            (spin * self.by_spin * size + i, 1.0, (spin * size + i, NO_QUBIT))
            for spin, i in np.ndindex(2, size)
        ]
        pairs = combinations_with_replacement(range(size * self.has_two_bodies), 2)
        for number, (i, j) in enumerate(pairs, self.num_spins * size):
            if i == j:
                terms.append((number, 2.0, (i, i + size)))
            else:
                terms += [(number, 1.0, own) for own in product((i, i + size), (j, j + size))]
        sum_of, scales, supports = map(np.array, zip(*terms, strict=True))
        return Products(supports), np.eye(self.num_features)[:, sum_of] * scales

    def _prior(self, supports: Array) -> Array:
        """The covariance of parities, if all outcomes with these electrons are equally likely.

        The product of two parities is that of the qubits which only one of them has. Its mean on
        k qubits of a spin is the mean of all parities of k.
        """
        size = self.num_orbitals
        is_in = (supports[:, :, None] == np.arange(2 * size)).any(axis=1)

        def means(marks: Array) -> Array:
            found = np.ones(marks.shape[:-1])
            for own, electrons in zip(np.split(marks, 2, axis=-1), self.electrons, strict=True):
                sums = parity_sums(size, size - 2.0 * electrons, size)
                found *= np.divide(sums, [math.comb(size, k) for k in range(size + 1)])[own.sum(-1)]
            return found

        within = means(is_in[:, None] ^ is_in) - np.outer(means(is_in), means(is_in))
        return (1 - _OUTSIDE) * within + _OUTSIDE * np.eye(len(supports))

    def target(self, integrals: Integrals) -> Array:
        parts = [coordinates(integrals.one_body[: self.num_spins]).ravel()]
        if integrals.two_body is not None:
            parts.append(
                coordinates(coordinates(np.moveaxis(coordinates(integrals.two_body), 2, 0)))
            )
        return np.concatenate(parts)

    def parts(self, vectors: Array) -> tuple[Array, Array | None]:
        """Cut (..., unknowns) into one-body vectors for each spin, and two-body matrices."""
        one_body, two_body = np.split(vectors, [self.num_spins * self.num_pairs], axis=-1)
        by_spin = one_body.reshape(*vectors.shape[:-1], self.num_spins, -1)
        return by_spin, symmetric_matrices(two_body) if self.has_two_bodies else None

    def norm_bound(self, target: Array) -> float:
        """On one spin, ‖z(h)‖ is Σ |eigenvalues of h|, which is at most √n for a unit matrix."""
        one_body, two_body = self.parts(target)
        bound = np.abs(np.linalg.eigvalsh(symmetric_matrices(one_body))).sum() * 2 / self.num_spins
        if two_body is not None:
            bound += 4 * self.num_orbitals * np.abs(np.linalg.eigvalsh(two_body)).sum()
        return float(bound)

    def rows(self, rotations: Array) -> Array:
        """What each mixed feature measures, shape (settings, features, unknowns)."""
        size = self.num_orbitals
        num_linear = self.num_spins * size
        first_of_two = self.num_spins * self.num_pairs
        i, j = np.triu_indices(size)
        a, b = np.triu_indices(self.num_pairs)
        halves = np.where(a == b, 1, math.sqrt(2)) / 2
        plain = np.zeros((self.num_features, self.num_unknowns))
        mixed = np.empty((len(rotations), *plain.shape))
        for own, projectors in zip(mixed, projectors_of(rotations), strict=True):
            plain[:num_linear, :first_of_two] = np.kron(np.eye(self.num_spins), projectors)
            if self.has_two_bodies:
                at_a = projectors[:, a] * halves
                at_b = projectors[:, b]
                plain[num_linear:, first_of_two:] = at_a[i] * at_b[j] + at_b[i] * at_a[j]
            np.matmul(self._mixing, plain, out=own)
        return mixed

    def slopes(self, rotations: Array, duals: Array, weights: Array) -> Array:
        """Differentiate Σ weights · (rows @ dual) by each entry of the rotations.

        Args:
            duals: Shape (observables, unknowns).
            weights: Shape (observables, settings, features).
        """
        size = self.num_orbitals
        projectors = projectors_of(rotations)
        plain = weights @ self._mixing
        linear, quadratic = np.split(plain, [self.num_spins * size], axis=-1)
        one_body, two_body = self.parts(duals)
        by_spin = linear.reshape(*linear.shape[:2], self.num_spins, size)
        by_projector = np.einsum("ovsi,osa->via", by_spin, one_body, optimize=True)
        if two_body is not None:
            for own, matrix in zip(quadratic, two_body, strict=True):
                upper = np.zeros((len(rotations), size, size))
                upper[:, *np.triu_indices(size)] = own
                by_projector += (upper + upper.swapaxes(1, 2)) @ projectors @ matrix
        return 2 * np.einsum("vipq,viq->vip", symmetric_matrices(by_projector), rotations)


def by_features(
    integrals: dict[int, Integrals], electrons: tuple[int, int]
) -> dict[Occupations, tuple[Array, Array]]:
    """Group the observables that need the same features. Each group has owners and targets."""
    groups = defaultdict(list)
    for owner, own in integrals.items():
        size = own.one_body.shape[-1]
        kind = Occupations(size, electrons, own.tells_spins_apart, own.two_body is not None)
        groups[kind].append(owner)
    return {
        kind: (np.array(owners), np.array([kind.target(integrals[owner]) for owner in owners]))
        for kind, owners in groups.items()
    }
