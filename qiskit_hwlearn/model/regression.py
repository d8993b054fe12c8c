"""The linear algebra of least squares: the least noisy weights that reproduce a target."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from .._arrays import Array, add_all, row_dots, slices
from .._hashing import digest
from ..optimal_design.costs import full_rank_basis
from .block import Rows
from .invisible import SPAN_TOLERANCE

_RANK_CUT = 1e-11
_IN_ANY_ORDER = ("greedy", 2**62)  # lets einsum form whichever product is cheaper

_KEPT_FROM_UNKNOWNS = 32  # With fewer, to recognise a fit takes about as long as to repeat it.
_KEPT_BYTES = 2**27
_KEPT: dict[str, tuple[Regression, int]] = {}  # with its size, the latest last
_LOCK = threading.Lock()


class Regression:
    """Least squares on rows r(v) that were each measured n(v) times.

    For a target o, the weight of a shot is w(v) = r(v)ᵀ G⁺ o, with G = Σ n r rᵀ (Gauss–Markov).
    ``basis`` spans the same as the rows, and has G = 1. So w is ``basis @ coefs``, and the squared
    norm of the coefficients is Σ n w², the variance in the maximally mixed state.

    Args:
        errors: The relative error of each row. Directions that such errors could have opened
            are not used.
        is_generic: The rows are exact, and likely to be of full rank but poorly conditioned.
    """

    def __init__(self, rows: Array, counts: Array, errors: Array, is_generic: bool = False) -> None:
        self._shots = counts.sum()
        self._largest_error = errors.max()
        self._total_error = np.sqrt(counts @ errors**2)
        self._row_norm = float(np.linalg.norm(next(filter(np.any, rows), rows[0])))
        self._represented: Array | None = None
        self.is_ill_conditioned = False
        roots = np.sqrt(counts)[:, None]
        if is_generic and (found := full_rank_basis(roots * rows)):
            self.basis = found[0] / roots
            self._to_coefs = found[1]
            return
        if len(rows) >= rows.shape[1]:
            chunks = slices(len(rows), 2**20 // rows.shape[1])
            gram = add_all((rows[some].T * counts[some]) @ rows[some] for some in chunks)
            values, vectors = np.linalg.eigh(gram)
            if values[0] > max(1e-5, 100 * self._total_error**2 / self._shots) * values[-1]:
                self._to_coefs = vectors / np.sqrt(values)
                self.basis = (self._to_coefs.T @ rows.T).T  # Long columns are quicker to use.
                return
        # G may be singular, so G⁺ comes from an SVD.
        # The rank is read from unweighted rows: a setting with few shots still counts.
        trusted = self._trusted_directions(rows, errors) if errors.any() else None
        left, values, right = np.linalg.svd(rows if trusted is None else rows @ trusted.T, False)
        right = right if trusted is None else right @ trusted
        relative = values / values[0]
        self.is_ill_conditioned = bool(((relative > 1e-13) & (relative < 1e-6)).any())
        keep = relative > _RANK_CUT
        unweight = np.linalg.inv(np.linalg.qr(roots * left[:, keep], mode="r"))
        self.basis = left[:, keep] @ unweight
        self.basis[~rows.any(axis=1)] = 0  # Such a setting does not measure these terms at all.
        self._to_coefs = (right[keep].T / values[keep]) @ unweight
        self._represented = (self.basis.T * counts) @ rows

    def _trusted_directions(self, rows: Array, errors: Array) -> Array:
        """Keep those in which all rows together, or a single one, exceed their own errors."""
        in_errors = rows / np.clip(errors, _RANK_CUT, 0.5)[:, None]
        left, values, right = np.linalg.svd(in_errors, full_matrices=False)
        together = values > np.linalg.norm(rows[errors > 0], 2)
        alone = np.abs(left).max(axis=0) * values > 2 * self._row_norm
        return right[together | alone]

    def solve(self, targets: Array) -> tuple[Array, Array, Array]:
        """Return the coefficients, what they leave of each target, and if that is too much.

        A remainder within round-off is returned as zero. One that rounded rows can explain is
        returned, but is not too much.
        """
        coefs = targets @ self._to_coefs
        if self._represented is None:
            return coefs, np.zeros_like(targets), np.zeros(len(targets), dtype=bool)
        remainders = targets - coefs @ self._represented
        left = np.linalg.norm(remainders, axis=1)
        size = np.linalg.norm(targets, axis=1)
        gain = np.linalg.norm(coefs, axis=1) * self._row_norm
        round_off = SPAN_TOLERANCE * size + 1e-15 * gain * np.sqrt(self._shots)
        rounding = 2 * np.minimum(gain * self._total_error, 5 * size * self._largest_error)
        allowed = round_off + np.minimum(rounding, size / 4)
        return coefs, remainders * (left > round_off)[:, None], left > allowed


def regression_on(rows: Rows, counts: Array) -> Regression:
    """The points of a scan, and the steps of an optimiser, repeat a fit. So slow ones are kept."""
    errors = rows.errors + 0 * counts
    matrix = cache(rows.matrix)
    if rows.name is None and matrix().shape[1] < _KEPT_FROM_UNKNOWNS:
        return Regression(matrix(), counts, errors, rows.is_generic)
    key = digest([matrix() if rows.name is None else rows.name, counts, errors, rows.is_generic])
    with _LOCK:
        found = _KEPT.pop(key, None)
    found = found or (Regression(matrix(), counts, errors, rows.is_generic), 3 * matrix().nbytes)
    with _LOCK:
        _KEPT[key] = found
        while sum(size for _, size in _KEPT.values()) > _KEPT_BYTES:
            del _KEPT[next(iter(_KEPT))]
    return found[0]


@dataclass(frozen=True, eq=False)
class Span:
    """The means that a model allows, on entries of a flat table (features of a term, cells)."""

    basis: Array  # (entries, rank), orthonormal over the shots
    counts: Array  # (entries,)
    entries: Array | slice

    @classmethod
    def of_one_mean(cls, counts: Array) -> Span:
        return cls(np.full((len(counts), 1), counts.sum() ** -0.5), counts, slice(None))

    def weights(self, coefs: Array, size: int) -> Array:
        """The weights of the means that these coefficients stand for, in a flat table."""
        own = coefs @ self.basis.T
        own *= self.counts
        if isinstance(self.entries, slice):
            return own
        table = np.zeros((len(coefs), size))
        table[:, self.entries] = own
        return table

    def fitted(self, sums: Array, counts: Array) -> tuple[Array, Array]:
        """Fit the means to sums (terms, entries). Also give the part of one shot in its own mean.

        ``counts`` has a row for each term, or one for all.
        """
        basis = self.basis
        projected = sums @ basis
        if len(counts) == 1 and np.array_equal(counts[0], self.counts):
            return projected @ basis.T, self._leverage[None]
        grams = np.einsum("te,er,es->trs", counts, basis, basis, optimize=_IN_ANY_ORDER)
        inverses = np.linalg.pinv(grams, _RANK_CUT, hermitian=True)
        leverage = np.einsum("trs,er,es->te", inverses, basis, basis, optimize=_IN_ANY_ORDER)
        return (inverses @ projected[..., None])[..., 0] @ basis.T, leverage

    @cached_property
    def _leverage(self) -> Array:
        return row_dots(self.basis, self.basis)
