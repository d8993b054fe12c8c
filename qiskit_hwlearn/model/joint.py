"""All terms of one observable as one model, for weights that allow for their covariances.

In setting v let C(v) be the covariance of the features, and M(v) their rows. Weights are unbiased
if Σ n Mᵀ w = o, and have the variance Σ n wᵀ C w. That is least for w = C⁻¹ M λ, where
(Σ n Mᵀ C⁻¹ M) λ = o (Aitken 1936). The condition has no C, so a wrong one brings no bias.

A *sum* adds up terms that least squares weighs alike, such as all bonds of a lattice. An *entry* is
one sum in one setting that measures it. The *prior* stands for no knowledge: it is the maximally
mixed state, or for a symmetric projector one in which every number of ones is equally likely.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array, group_by, group_rows, sparse
from ..observables.strings import TooLargeError
from .design import Design
from .features import Features
from .layout import BlockLayout
from .products import Combinations
from .weights import Table, Weights

MAX_PAIRS = 30_000_000
_MAX_MATCH_TABLE = 2**28
_SAME_DIRECTION = 9  # digits


@dataclass(frozen=True, eq=False)
class Piece:
    """The sums of one block. Each has variance 1 in the prior."""

    fitted: Weights  # by setting
    sum_of: Array  # of each feature
    scales: Array  # of each feature within its sum
    sums: Array  # of each entry
    settings: Array  # of each entry
    num_unknowns: int
    # Sparse or not, (entries, unknowns), and orthonormal over the design's shots.
    rows: Callable[[], Any]

    @property
    def features(self) -> Features:
        return self.fitted.features

    @cached_property
    def leaders(self) -> Array:
        """The largest feature of each sum."""
        order = np.lexsort([-np.abs(self.scales), self.sum_of])
        return order[np.unique(self.sum_of[order], return_index=True)[1]]

    def fitted_entries(self) -> Array:
        """The weight that least squares gives to a shot of each entry."""
        chunks = self.fitted.take(self.leaders).chunks()
        found = []
        start = 0
        for table in (chunk.table().per_shot for chunk in chunks):
            is_own = (self.sums >= start) & (self.sums < start + len(table))
            found.append(table[self.sums[is_own] - start, self.settings[is_own]])
            start += len(table)
        return np.concatenate(found) / self.scales[self.leaders][self.sums]

    def add_up(self, terms: Array | slice, values: Array, wanted: Array) -> Array:
        """Turn values (terms, shots) into those of the ``wanted`` sums, which must ascend."""
        places = np.searchsorted(wanted, self.sum_of[terms])
        scales = self.scales[terms].astype(values.dtype)
        return sparse(places, np.arange(len(values)), scales, (len(wanted), len(values))) @ values

    def weights(self, of_entries: Array) -> Weights:
        """Turn the weight of each entry's mean into a table like that of any other kernel."""
        shape = (len(self.leaders), self.fitted.num_cells)
        of_sums = sparse(self.sums, self.settings, of_entries, shape)

        def tabulate(rows: Array) -> Table:
            counts = self.fitted.take(rows).table().counts
            return Table(self.scales[rows, None] * of_sums[self.sum_of[rows]].toarray(), counts)

        numbers = np.arange(len(self.fitted))
        return replace(self.fitted, tabulate=tabulate, numbers=numbers, is_fitted=False)


class Model:
    """All pieces of an observable, with the entries in the order of their settings.

    Raises:
        TooLargeError: Its covariances would not fit in memory.
    """

    def __init__(self, design: Design, fitted: Sequence[Weights]) -> None:
        self.design = design
        self.pieces = [_piece(weights) for weights in fitted]
        self.first_sums = np.cumsum([0, *(len(piece.leaders) for piece in self.pieces)])
        self.num_unknowns = sum(piece.num_unknowns for piece in self.pieces)
        settings = np.concatenate([piece.settings for piece in self.pieces])
        sums = np.concatenate(
            [piece.sums + first for piece, first in zip(self.pieces, self.first_sums, strict=False)]
        )
        self._order = np.lexsort([sums, settings])
        self.setting_of = settings[self._order]
        self.sum_of = sums[self._order]
        self.layout = BlockLayout(np.bincount(settings, minlength=len(design)))
        if self.layout.num_pairs > MAX_PAIRS:
            raise TooLargeError(
                f"its terms have {self.layout.num_pairs:.2g} covariances, past the limit of "
                f"{MAX_PAIRS:.0e}"
            )

    @property
    def num_sums(self) -> int:
        return int(self.first_sums[-1])

    @cached_property
    def rows(self) -> Any:
        """M, of shape (entries, unknowns). It is sparse, unless all is one dense piece."""
        from scipy.sparse import block_diag

        parts = [piece.rows() for piece in self.pieces]
        if len(parts) == 1 and isinstance(parts[0], np.ndarray):
            return parts[0]
        return block_diag(parts, format="csr")[self._order]

    @cached_property
    def fitted(self) -> Array:
        return self.joined([piece.fitted_entries() for piece in self.pieces])

    def target(self, counts: Array) -> Array:
        """The o that the fitted weights give with these shots in each setting."""
        return self.rows.T @ (counts[self.setting_of] * self.fitted)

    @cached_property
    def prior(self) -> Array:
        """The covariances of a state of which nothing is known, for each pair of entries."""
        first, second = (self.sum_of[entries] for entries in self.layout.pairs)
        values = (first == second).astype(float)
        for piece, start in zip(self.pieces, self.first_sums, strict=False):
            own = piece.features.prior_covariance()
            if own is not None:
                inside = np.minimum(first, second) >= start
                inside &= np.maximum(first, second) < start + len(own)
                scaled = own * np.outer(piece.scales, piece.scales)
                scaled += np.diag(own.diagonal() == 0)  # as for the pairs in a spin of one qubit
                values[inside] = scaled[first[inside] - start, second[inside] - start]
        return values

    def joined(self, by_piece: Sequence[Array]) -> Array:
        """Put numbers for the entries of each piece into the order of the model."""
        return np.concatenate(by_piece)[self._order]

    def weights(self, of_means: Array) -> list[Weights]:
        """Turn the weight of each entry's mean into tables."""
        listed = np.empty_like(of_means)
        listed[self._order] = of_means
        parts = np.split(listed, np.cumsum([len(piece.sums) for piece in self.pieces])[:-1])
        return [piece.weights(own) for piece, own in zip(self.pieces, parts, strict=True)]


def _piece(fitted: Weights) -> Piece:
    if fitted.is_joint:
        return _of_one_term(fitted)
    return _of_matches(fitted) if fitted.is_pooled else _of_shared_rows(fitted)


def _of_shared_rows(fitted: Weights) -> Piece:
    """Terms with proportional weights form one sum."""
    (span,) = fitted.model
    coefs = np.vstack([c.table().weights[:, span.entries] @ span.basis for c in fitted.chunks()])
    used = np.flatnonzero(coefs.any(axis=1))
    coefs = coefs[used]
    sizes = np.abs(coefs)
    # Round-off must not choose between equal entries.
    leading = (sizes > 0.5 * sizes.max(axis=1, keepdims=True, initial=0)).argmax(axis=1)
    lengths = np.sign(coefs[np.arange(len(used)), leading]) * np.linalg.norm(coefs, axis=1)
    sum_of = group_rows(np.round(coefs / lengths[:, None], _SAME_DIRECTION) + 0.0)[1]
    num_sums = sum_of.max(initial=-1) + 1
    if num_sums**2 * fitted.num_cells > MAX_PAIRS:
        raise TooLargeError(f"it has {num_sums:,} kinds of term in {fitted.num_cells:,} settings")
    is_measuring = span.basis.any(axis=1)
    measuring = np.arange(fitted.num_cells)[span.entries][is_measuring]

    def rows() -> Any:
        from scipy.sparse import csr_array, eye_array, kron

        return kron(eye_array(num_sums), csr_array(span.basis[is_measuring]), "csr")

    sums = np.arange(num_sums).repeat(len(measuring))
    settings = np.tile(measuring, num_sums)
    scales = _normalised(lengths, sum_of)
    return Piece(fitted.take(used), sum_of, scales, sums, settings, num_sums * coefs.shape[1], rows)


def _of_matches(fitted: Weights) -> Piece:
    """Terms that are always measured together form one sum."""
    where = fitted.features.where
    assert where is not None
    num_settings = len(fitted.design)
    first, sum_of = group_by(np.sort(where.mask_rows, axis=1).T)
    if len(first) * num_settings > _MAX_MATCH_TABLE:
        raise TooLargeError(f"it has {len(first):,} strings in {num_settings:,} settings")
    sums, settings = np.nonzero(where.take(first).table(num_settings))
    weights, counts = fitted.table()

    def rows() -> Any:
        values = counts.sum(axis=1)[first][sums] ** -0.5
        return sparse(np.arange(len(sums)), sums, values, (len(sums), len(first)))

    scales = _normalised(weights.sum(axis=1), sum_of)
    return Piece(fitted.by_setting(), sum_of, scales, sums, settings, len(first), rows)


def _of_one_term(fitted: Weights) -> Piece:
    """Every feature is a sum of its own."""

    def rows() -> Any:
        from scipy.sparse import block_diag, csr_array

        if isinstance(fitted.features, Combinations):
            return fitted.model[0].basis
        return block_diag([csr_array(span.basis) for span in fitted.model])

    prior = fitted.features.prior_covariance()
    variances = np.ones(len(fitted)) if prior is None else prior.diagonal()
    scales = np.where(variances > 0, variances, 1) ** -0.5
    places = np.arange(len(fitted) * fitted.num_cells)
    entries = np.concatenate([places[span.entries] for span in fitted.model])
    unknowns = sum(span.basis.shape[1] for span in fitted.model)
    sums, settings = np.divmod(entries, fitted.num_cells)
    return Piece(fitted, np.arange(len(fitted)), scales, sums, settings, unknowns, rows)


def _normalised(coefs: Array, sum_of: Array) -> Array:
    relative = coefs / np.abs(coefs).max(initial=0)
    return relative / np.sqrt(np.bincount(sum_of, relative**2))[sum_of]
