"""Values that know where their noise comes from, and the propagation of that noise."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._arrays import (
    Array,
    covariance_root,
    divided_or_zero,
    entries_of,
    identity,
    sparse,
    sparse_from,
)
from .._hashing import hashed
from ..model.weights import Sparse
from .error_bars import Evaluation
from .few_shots import Scatter
from .sources import (
    Known,
    Source,
    Use,
    covariance_of,
    influences_of,
    known_covariance,
    known_root,
    known_variances,
    needs_imagined_shots,
    scatter_of,
)

MAX_COVARIANCE_SIZE = 4096


class Variances(NamedTuple):
    """The parts of an error bar's square."""

    of_shots: Array
    of_calibration: Array
    of_few_shots: Array
    other: Array  # second-order terms, rare errors of a calibration, what a fit leaves open

    @property
    def unbiased(self) -> Array:
        return self.of_shots + self.of_calibration

    @property
    def of_outcomes(self) -> Array:
        return self.unbiased + self.of_few_shots

    @property
    def total(self) -> Array:
        return self.of_outcomes + self.other


@dataclass(frozen=True, eq=False)
class Estimates:
    """A flat list of values, with their derivatives by the inputs of some sources of noise."""

    values: Array
    bias_bounds: Array
    jacobian: Sparse  # (values, the inputs of each source in turn)
    sources: tuple[Source, ...]
    # Gives the variances from those of other estimates, which spares a pass over the shots.
    _shortcut: Callable[[], Array] | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, values: Array, source: Source, bias_bounds: Array | float = 0.0) -> Estimates:
        """The inputs of a source themselves."""
        return cls(values, np.zeros(len(values)) + bias_bounds, identity(len(values)), (source,))

    @classmethod
    def exact(cls, values: Array) -> Estimates:
        return cls(values, np.zeros(len(values)), identity(len(values))[:, :0], ())

    @classmethod
    def joined(cls, parts: Sequence[Estimates]) -> Estimates:
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0, *map(len, parts)])
        return cls(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.bias_bounds for part in parts]),
            *_side_by_side(starts[-1], parts, starts),
            _shortcut=lambda: np.hstack([part.variances for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.values)

    def mapped(self, jacobian: Sparse | Array, values: Array | None = None) -> Estimates:
        """Take a function f with this Jacobian J: δf = J δx, and its bias is at most |J| β.

        Without ``values`` the function is J x.
        """
        from scipy.sparse import csr_array

        jacobian = csr_array(jacobian, copy=True)
        jacobian.eliminate_zeros()
        is_a_choice = np.diff(jacobian.indptr).max(initial=0) <= 1
        is_known = "variances" in vars(self) or jacobian.nnz >= len(self)

        def of_chosen() -> Array:
            found = np.zeros((len(Variances._fields), jacobian.shape[0]))
            chosen = np.array(self.variances)[:, jacobian.indices]
            found[:, np.diff(jacobian.indptr) > 0] = jacobian.data**2 * chosen
            return found

        return replace(
            self,
            values=jacobian @ self.values if values is None else values,
            bias_bounds=(abs(jacobian) if self.bias_bounds.any() else jacobian) @ self.bias_bounds,
            jacobian=jacobian @ self.jacobian,
            _shortcut=of_chosen if is_a_choice and is_known else None,
        )

    def take(self, rows: Array | slice) -> Estimates:
        chosen = np.arange(len(self))[rows]
        taken = replace(
            self,
            values=self.values[rows],
            bias_bounds=self.bias_bounds[rows],
            jacobian=self.jacobian[chosen],
            _shortcut=None,
        )
        if "variances" in vars(self) or len(chosen) >= len(self):
            return replace(taken, _shortcut=lambda: np.array(self.variances)[:, rows])
        return taken

    def plus(self, other: Estimates) -> Estimates:
        """Add estimates whose noise has other sources."""
        return Estimates(
            self.values + other.values,
            self.bias_bounds + other.bias_bounds,
            *_side_by_side(len(self), [self, other], np.zeros(2, dtype=int)),
        )

    def with_errors(self, names: Array, stds: Array, rows: Array | None = None) -> Estimates:
        """Add new errors that are independent of all others, except those of the same name."""
        rows = np.arange(len(self)) if rows is None else rows
        if not len(rows):
            return self
        jacobian = sparse(rows, np.arange(len(rows)), stds, (len(self), len(rows)))
        nothing = np.zeros(len(self))
        found = self.plus(
            Estimates(nothing, nothing, jacobian, (Known(names, identity(len(rows))),))
        )
        added = np.bincount(rows, stds**2, len(self))
        return replace(
            found,
            _shortcut=lambda: np.array(self.variances._replace(other=self.variances.other + added)),
        )

    def as_sums(self) -> Estimates:
        """The same values as inputs of their own, whose combinations are quick to form."""
        parts = [Estimates(self.values, self.bias_bounds, self.jacobian[:, :0], ())]
        nothing = np.zeros(len(self))
        for source, rows, combinations in self._uses:
            if isinstance(source, Known):
                sums: Source = replace(source, root=combinations @ source.root)
            else:
                sums = source.combined(combinations)
            parts.append(Estimates(nothing, nothing, identity(len(self))[:, rows], (sums,)))
        return reduce(Estimates.plus, parts)

    def changed(self, **fields: Any) -> Estimates:
        """Replace values or bias bounds, and keep the noise."""
        return replace(self, **fields, _shortcut=lambda: np.array(self.variances))

    def detached(self) -> Estimates:
        """A copy that needs no shots. It keeps the covariance, but none with other estimates."""
        roots = covariance_root(self.covariance())
        rows, columns = np.indices(roots.shape).reshape(2, -1)
        found = Estimates.exact(self.values).with_errors(hashed(columns), roots.ravel(), rows)
        return replace(found, bias_bounds=self.bias_bounds, _shortcut=None)

    def undefined_at(self, is_undefined: Array) -> Estimates:
        """Give some values NaN as their error."""
        rows = np.flatnonzero(is_undefined)
        return self.with_errors(hashed(rows), np.full(len(rows), np.nan), rows)

    @cached_property
    def variances(self) -> Variances:
        if self._shortcut is not None:
            return Variances(*self._shortcut())
        size = len(self)
        of_shots = self._scatter
        of_calibration = known_variances(size, self._of(Known, is_calibration=True))
        other = known_variances(size, self._of(Known, is_calibration=False))
        if twirled := self._of(Evaluation, is_calibration=True):
            scatter = scatter_of(size, twirled)
            of_calibration += scatter.seen
            other += scatter.addition
        return Variances(of_shots.seen, of_calibration, of_shots.addition, other)

    @property
    def stds(self) -> Array:
        return np.sqrt(self.variances.total)

    def covariance(self, few_shots: bool = True) -> Array:
        """Return S + D R D, with S the covariance seen, and D² what the few-shot rule adds.

        R holds the correlations over the real outcomes and random ones together, so that two
        estimates of the same thing keep a difference of 0.
        """
        if len(self) > MAX_COVARIANCE_SIZE:
            raise ValueError(
                f"A covariance matrix of {len(self):,} values is past the limit of "
                f"{MAX_COVARIANCE_SIZE:,}. Pick those that you need, or their sums, with derive."
            )
        size = len(self)
        uses = self._of(Evaluation, is_calibration=False)
        matrix = covariance_of(size, uses)
        if few_shots:
            added = self.variances.of_few_shots
            both = matrix
            if needs_imagined_shots(added, matrix.diagonal()):
                both = matrix + covariance_of(size, uses, imagined=True)
            roots = np.sqrt(divided_or_zero(added, np.abs(both.diagonal())))
            matrix = matrix + roots[:, None] * both * roots
            matrix += known_covariance(size, self._of(Known, is_calibration=False))
        matrix += known_covariance(size, self._of(Known, is_calibration=True))
        matrix += covariance_of(size, self._of(Evaluation, is_calibration=True))
        if few_shots:
            scales = np.sqrt(divided_or_zero(self.variances.total, np.abs(matrix.diagonal())))
            matrix *= np.outer(*[np.nan_to_num(scales, nan=1.0)] * 2)
            np.fill_diagonal(matrix, self.variances.total)
        have_unlike_units = len({use.source.shots.unit for use in uses}) > 1
        return _without_negative_variances(matrix) if have_unlike_units else matrix

    # The parts of the covariance, for analyses that invert it

    def influences(self) -> Iterator[tuple[Array, Iterator[Array]]]:
        """See :func:`influences_of`. The rest of the noise is in :meth:`known_root`."""
        return influences_of([use for use in self._uses if isinstance(use.source, Evaluation)])

    def known_root(self) -> Sparse:
        return known_root(len(self), [use for use in self._uses if isinstance(use.source, Known)])

    def shots_of(self) -> Array:
        """Give the values that come from the same shots one number."""
        numbers = np.zeros(len(self), dtype=np.intp)
        for number, use in enumerate(self._of(Evaluation, is_calibration=False), start=1):
            numbers[use.rows] = numbers[use.rows].max() or number
        return numbers

    def imagined_variances(self, count: Array | int) -> Array:
        """The part of each variance that so many more shots with random outcomes would hold.

        A sample covariance is far too small along some directions, unless the shots outnumber
        the values many times. Adding these to its diagonal makes it safe to invert.
        """
        seen, sampling = self._scatter
        return count / (count + sampling.freedom) * np.maximum(sampling.mixed, seen)

    @cached_property
    def _scatter(self) -> Scatter:
        return scatter_of(len(self), self._of(Evaluation, is_calibration=False))

    def _of(self, kind: type, is_calibration: bool) -> list[Use]:
        uses = (use for use in self._uses if isinstance(use.source, kind))
        return [use for use in uses if use.source.is_calibration == is_calibration]

    @cached_property
    def _uses(self) -> list[Use]:
        """Each source, with the values that depend on it."""
        found = []
        starts = np.cumsum([0, *(source.size for source in self.sources)])
        whole = self.jacobian if len(self.sources) < 8 else self.jacobian.tocsc()
        for source, (start, stop) in zip(self.sources, pairwise(starts), strict=True):
            jacobian = (whole[:, start:stop] if len(self.sources) > 1 else whole).tocsr()
            rows = np.flatnonzero(np.diff(jacobian.indptr))
            if len(rows):
                found.append(
                    Use(source, rows, jacobian if len(rows) == len(self) else jacobian[rows])
                )
        return found


def named_by(*columns: Array) -> Array:
    """Name errors by the numbers from which they arise, so that the same error gets one name."""
    return hashed(*(np.asarray(column, dtype=np.float32).view(np.uint32) for column in columns))


def _without_negative_variances(matrix: Array) -> Array:
    """Clip the eigenvalues of the correlations at 0, and keep the diagonal."""
    rows = np.flatnonzero(matrix.diagonal() > 0)
    block = np.ix_(rows, rows)
    stds = np.sqrt(matrix.diagonal()[rows])
    roots = covariance_root(matrix[block] / stds / stds[:, None])
    roots *= (stds / np.linalg.norm(roots, axis=1))[:, None]
    matrix[block] = roots @ roots.T
    return matrix


def _side_by_side(
    size: int, parts: Sequence[Estimates], starts: Array
) -> tuple[Sparse, tuple[Source, ...]]:
    """Put Jacobians together, each from its row in ``starts``. A source is listed only once."""
    sources = tuple(dict.fromkeys(source for part in parts for source in part.sources))
    offsets = np.cumsum([0, *(source.size for source in sources)])
    columns = {
        source: np.arange(*own) for source, own in zip(sources, pairwise(offsets), strict=True)
    }
    entries = []
    for part, start in zip(parts, starts, strict=False):
        rows, inputs, values = entries_of(part.jacobian)
        column_of = np.concatenate(
            [np.zeros(0, dtype=int), *map(columns.__getitem__, part.sources)]
        )
        entries.append((start + rows, column_of[inputs], values))
    jacobian = sparse_from(entries, (size, offsets[-1]))
    jacobian.eliminate_zeros()
    return jacobian, sources
