"""The fitted kernel's linear algebra: the least noisy weights that reproduce a target."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._arrays import Array, slices

MAX_ENTRIES = 100_000_000
MAX_WORK = 2e11
_RANK_CUT = 1e-11
_SPAN_TOLERANCE = 1e-10


def check_size(num_settings: int, num_features: int, what: str) -> None:
    entries = num_settings * num_features
    if entries > MAX_ENTRIES or entries * min(num_settings, num_features) > MAX_WORK:
        raise ValueError(
            f"Fitting {what} takes {num_features:,} features at {num_settings:,} settings, past "
            f"the limit of {MAX_ENTRIES:,} entries or {MAX_WORK:.0e} operations. Use an adapted "
            "plan, fewer settings with more shots each, or kernel='shadow'."
        )


class Regression:
    """Least squares on feature rows that were each measured ``counts`` times.

    A kernel is held as coefficients in a basis that is orthonormal over the shots, so that its
    squared norm is the variance of the estimate at the maximally mixed state.

    Args:
        noise: The relative error of the rows. Directions weaker than that are not used.
    """

    def __init__(self, rows: Array, counts: Array, noise: float = 0.0) -> None:
        self.counts, self._noise = counts, noise
        self._row_norm = float(np.linalg.norm(rows[0]))
        self._represented: Array | None = None
        self.weak = False
        if len(rows) >= rows.shape[1]:
            values, vectors = np.linalg.eigh(_gram(rows, counts))
            if values[0] > max(1e-5, (10 * noise) ** 2) * values[-1]:
                self._rows = rows
                self._whiten = self._to_coefs = vectors / np.sqrt(values)
                return
        # The rank is read from unweighted rows: a setting with few shots still counts.
        left, values, right = np.linalg.svd(rows, full_matrices=False)
        self.weak = bool(((values > 1e-13 * values[0]) & (values < 1e-6 * values[0])).any())
        keep = values > max(_RANK_CUT, min(noise, 0.5)) * values[0]
        unweight = np.linalg.inv(np.linalg.qr(np.sqrt(counts)[:, None] * left[:, keep], mode="r"))
        self._rows, self._whiten = left[:, keep] @ unweight, np.eye(len(unweight))
        self._to_coefs = (right[keep].T / values[keep]) @ unweight
        self._represented = (self._rows.T * counts) @ rows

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
        residuals = targets - coefs @ self._represented
        left, size = np.linalg.norm(residuals, axis=1), np.linalg.norm(targets, axis=1)
        effort = np.linalg.norm(coefs, axis=1) * np.sqrt(self.counts.sum()) * self._row_norm
        round_off = _SPAN_TOLERANCE * size + 1e-15 * effort
        rounding = np.minimum(2 * self._noise * np.minimum(effort, 5 * size), size / 4)
        return coefs, residuals * (left > round_off)[:, None], left > round_off + rounding

    def basis(self, settings: slice | Array) -> Array:
        return self._rows[settings] @ self._whiten

    def gram(self, scales: Array) -> Array:
        """Sum the outer products of the basis over the settings, each times its scale."""
        return self._whiten.T @ _gram(self._rows, scales) @ self._whiten

    def at_settings(self, coefs: Array) -> Array:
        """Evaluate kernels at every setting: the weight of one shot there."""
        return (coefs @ self._whiten.T) @ self._rows.T

    def predict(self, sums: Array) -> Array:
        """Fit the responses, given their sums in each setting, and return the fitted means."""
        return self.at_settings(sums @ self._rows @ self._whiten)

    @cached_property
    def leverage(self) -> Array:
        """The share of one shot in the fitted mean of its own setting."""
        chunks = slices(len(self._rows), 2**21 // len(self._whiten))
        return np.concatenate([np.einsum("ij,ij->i", q, q) for q in map(self.basis, chunks)])


def _gram(rows: Array, scales: Array) -> Array:
    total = np.zeros((rows.shape[1],) * 2)
    for part in slices(len(rows), 2**20 // rows.shape[1]):
        total += (rows[part].T * scales[part]) @ rows[part]
    return total
