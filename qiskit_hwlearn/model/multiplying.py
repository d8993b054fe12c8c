"""Sums of products of columns of outcomes: by the compiled loop, or for all pairs by a matrix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array, largest_by_owner
from .features import Run

# A matrix product forms all pairs of some qubits in the time that the loop takes for half of them.
_DENSE_PAIRS = 0.4
_LONG_CELL = 256


def summed_products(run: Run, columns: Array, heads: Array, others: Array, tails: Array) -> Array:
    """As ``loops.sum_products``, with each shot's importance."""
    from .loops import sum_products

    if run.importance is not None:
        others = others * run.importance.astype(np.float32)
    bounds = run.bounds
    num_pairs = len(columns) ** 2 / (2 if others is columns else 1)
    if heads.shape[1] == tails.shape[1] == 1 and _are_dense(run, len(heads), num_pairs):
        cells = map(slice, bounds[:-1], bounds[1:])
        places = heads[:, 0] * len(others) + tails[:, 0]
        sums = [(columns[:, cell] @ others[:, cell].T).take(places) for cell in cells]
        return np.transpose(sums)[None].astype(float)
    return sum_products(*map(np.ascontiguousarray, (columns, heads, others, tails, bounds)))


class Weighted(NamedTuple):
    """Terms weights[t, cell] × Π columns[places[t]], which add up by owner in each shot."""

    columns: Array  # of which the last is always 1
    places: Array
    weights: Array
    owners: Array

    @classmethod
    def joined(cls, parts: Sequence[Weighted]) -> Weighted:
        """With the owners in ascending order."""
        starts = np.cumsum([0, *(len(part.columns) for part in parts)])
        width = max(part.places.shape[1] for part in parts)
        places = [
            np.pad(start + own, [(0, 0), (0, width - own.shape[1])], constant_values=starts[-1] - 1)
            for start, (_, own, _, _) in zip(starts, parts, strict=False)
        ]
        columns, _, weights, owners = zip(*parts, strict=True)
        order = np.argsort(np.concatenate(owners), kind="stable")
        rows = (np.concatenate(own)[order] for own in (places, weights, owners))
        return cls(np.vstack(columns), *rows)

    def add_to(self, totals: Array, run: Run) -> None:
        from .loops import add_products

        rows, row_of = np.unique(self.owners, return_inverse=True)
        weights, units = self._in_single_precision(row_of, len(rows))
        sums = np.zeros((len(rows), run.bounds[-1]), np.float32)
        num_pairs = len(rows) * len(self.columns) ** 2
        if self.places.shape[1] == 2 and _are_dense(run, len(self.places), num_pairs):
            _add_forms(self.columns, self.places, run.bounds, weights, row_of, sums)
        else:
            add_products(self.columns, self.places, run.bounds, weights, row_of, sums, np.zeros(0))
        totals[rows if len(rows) < len(totals) else slice(None)] += units[:, None] * sums

    def squares(self, run: Run, size: int) -> Array:
        """Σ (an owner's total)² over the shots, with no array of owners × shots."""
        from .loops import add_products

        weights, units = self._in_single_precision(self.owners, size)
        row = np.zeros((1, run.bounds[-1]), np.float32)
        squares = np.zeros(size)
        add_products(self.columns, self.places, run.bounds, weights, self.owners, row, squares)
        return units**2 * squares

    def _in_single_precision(self, owners: Array, size: int) -> tuple[Array, Array]:
        """Each owner is summed in units of its largest weight, so that nothing overflows."""
        units = largest_by_owner(size, owners, np.abs(self.weights).max(axis=1))
        units[units == 0] = 1
        return (self.weights / units[owners, None]).astype(np.float32, order="C"), units


def _are_dense(run: Run, num_terms: int, num_pairs: float) -> bool:
    """Whether a matrix product that forms so many pairs in each shot is the quicker way."""
    has_long_cells = run.bounds[-1] >= _LONG_CELL * (len(run.bounds) - 1)
    return num_terms > _DENSE_PAIRS * num_pairs and has_long_cells


def _add_forms(
    columns: Array, pairs: Array, bounds: Array, weights: Array, owners: Array, totals: Array
) -> None:
    """As ``loops.add_products``, with the pairs of each owner as a quadratic form yᵀ W y."""
    size = len(columns)
    places = (owners * size + pairs[:, 0]) * size + pairs[:, 1]
    for cell, own in zip(map(slice, bounds[:-1], bounds[1:]), weights.T, strict=True):
        forms = np.bincount(places, own, len(totals) * size**2).astype(np.float32)
        images = forms.reshape(-1, size, size) @ columns[:, cell]
        totals[:, cell] += np.einsum("ocs,cs->os", images, columns[:, cell])
