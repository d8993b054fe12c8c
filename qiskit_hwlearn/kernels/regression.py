"""The linear algebra of least squares: the least noisy weights that reproduce a target."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._arrays import Array, add_all, slices
from ..model.invisible import SPAN_TOLERANCE
from ..optimal_design.costs import full_rank_basis

_RANK_CUT = 1e-11


class Regression:
    """Least squares on rows r(v) that were each measured n(v) times.

    For a target o, the weight of a shot is w(v) = r(v)ᵀ G⁺ o, with G = Σ n r rᵀ (Gauss–Markov).
    It is held as coefficients in a basis that is orthonormal over the shots, so that their
    squared norm is Σ n w², the variance of the estimate at the maximally mixed state.

    Args:
        errors: The relative error of each row. Directions that such errors could have opened
            are not used.
        is_generic: The rows are exact, and likely to be of full rank but poorly conditioned.
    """

    def __init__(self, rows: Array, counts: Array, errors: Array, is_generic: bool = False) -> None:
        self.counts = counts
        self._largest_error = errors.max()
        self._total_error = np.sqrt(counts @ errors**2)
        self._row_norm = float(np.linalg.norm(next(filter(np.any, rows), rows[0])))
        self._represented: Array | None = None
        self.is_ill_conditioned = False
        roots = np.sqrt(counts)[:, None]
        if is_generic and (found := full_rank_basis(roots * rows)):
            self._rows = found[0] / roots
            self._whiten = np.eye(rows.shape[1])
            self._to_coefs = found[1]
            return
        if len(rows) >= rows.shape[1]:
            values, vectors = np.linalg.eigh(_gram(rows, counts))
            if values[0] > max(1e-5, 100 * self._total_error**2 / counts.sum()) * values[-1]:
                self._rows = rows
                self._whiten = self._to_coefs = vectors / np.sqrt(values)
                return
        # The rank is read from unweighted rows: a setting with few shots still counts.
        trusted = self._trusted_directions(rows, errors) if errors.any() else None
        left, values, right = np.linalg.svd(rows if trusted is None else rows @ trusted.T, False)
        right = right if trusted is None else right @ trusted
        relative = values / values[0]
        self.is_ill_conditioned = bool(((relative > 1e-13) & (relative < 1e-6)).any())
        keep = relative > _RANK_CUT
        unweight = np.linalg.inv(np.linalg.qr(roots * left[:, keep], mode="r"))
        self._rows = left[:, keep] @ unweight
        self._rows[~rows.any(axis=1)] = 0  # Such a setting does not measure these terms at all.
        self._whiten = np.eye(len(unweight))
        self._to_coefs = (right[keep].T / values[keep]) @ unweight
        self._represented = (self._rows.T * counts) @ rows

    def _trusted_directions(self, rows: Array, errors: Array) -> Array:
        """Keep those in which all rows together, or a single one, exceed their own errors."""
        in_errors = rows / np.clip(errors, _RANK_CUT, 0.5)[:, None]
        left, values, right = np.linalg.svd(in_errors, full_matrices=False)
        together = values > np.linalg.norm(rows[errors > 0], 2)
        alone = np.abs(left).max(axis=0) * values > 2 * self._row_norm
        return right[together | alone]

    @property
    def rank(self) -> int:
        return len(self._whiten)

    @property
    def nbytes(self) -> int:
        return self._rows.nbytes + 3 * self._to_coefs.nbytes + self.counts.nbytes

    def solve(self, targets: Array) -> tuple[Array, Array, Array]:
        """Return the coefficients, what they leave of each target, and if that is too much.

        A remainder within round-off is returned as zero. One that rounded axes can explain is
        returned, but is not too much.
        """
        coefs = targets @ self._to_coefs
        if self._represented is None:
            return coefs, np.zeros_like(targets), np.zeros(len(targets), dtype=bool)
        remainders = targets - coefs @ self._represented
        left = np.linalg.norm(remainders, axis=1)
        size = np.linalg.norm(targets, axis=1)
        gain = np.linalg.norm(coefs, axis=1) * self._row_norm
        round_off = SPAN_TOLERANCE * size + 1e-15 * gain * np.sqrt(self.counts.sum())
        rounding = 2 * np.minimum(gain * self._total_error, 5 * size * self._largest_error)
        allowed = round_off + np.minimum(rounding, size / 4)
        return coefs, remainders * (left > round_off)[:, None], left > allowed

    def basis(self, settings: slice | Array) -> Array:
        return self._rows[settings] @ self._whiten

    def gram(self, scales: Array) -> Array:
        """Sum the outer products of the basis over the settings, each times its scale."""
        return self._whiten.T @ _gram(self._rows, scales) @ self._whiten

    def at_settings(self, coefs: Array, settings: slice = slice(None)) -> Array:
        """Evaluate kernels: the weight of one shot in each setting."""
        return (coefs @ self._whiten.T) @ self._rows[settings].T

    def predict(self, sums: Array) -> Array:
        """Fit the features, given their sums in each setting, and return the fitted means."""
        return self.at_settings(sums @ self._rows @ self._whiten)

    def means(self, sums: Array, counts: Array | None) -> tuple[Array, Array]:
        """The fitted means and the leverages, where each row may have its own ``counts``."""
        if counts is None:
            return self.predict(sums), self.leverage[None]
        basis = self.basis(slice(None))
        means, leverage = np.empty((2, *sums.shape))
        for rows in slices(len(sums), 2**22 // basis.size):
            grams = (basis.T * counts[rows, None]) @ basis
            solved = basis @ np.linalg.pinv(grams, 1e-11, hermitian=True)
            means[rows] = np.einsum("tvr,tr->tv", solved, sums[rows] @ basis)
            leverage[rows] = np.einsum("tvr,vr->tv", solved, basis)
        return means, leverage

    @cached_property
    def leverage(self) -> Array:
        """The part that one shot has in the fitted mean of its own setting."""
        chunks = slices(len(self._rows), 2**21 // len(self._whiten))
        return np.concatenate([np.einsum("ij,ij->i", q, q) for q in map(self.basis, chunks)])


def _gram(rows: Array, scales: Array) -> Array:
    chunks = slices(len(rows), 2**20 // rows.shape[1])
    return add_all((rows[chunk].T * scales[chunk]) @ rows[chunk] for chunk in chunks)
