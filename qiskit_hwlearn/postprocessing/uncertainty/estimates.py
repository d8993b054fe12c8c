"""Values that know where their noise comes from, and the propagation of that noise."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._arrays import Array, covariance_root, divided_or_zero, group_rows, sparse, sparse_from
from ..._hashing import hashed
from .influences import KnownNoise, NoiseOfSums, ShotNoise, Sparse, identity
from .shared_shots import Use, covariance_of, have_unlike_units, needs_imagined_shots, scatter_of

MAX_COVARIANCE_SIZE = 4096
PADDING = -1
_INDEPENDENT = 0  # the number of that source

Sources: TypeAlias = dict[int, ShotNoise | KnownNoise]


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
    """A flat list of values, with their derivatives by inputs whose noise is known.

    An input is a row of whole numbers: that of its source, and then what it is to that source.
    """

    values: Array
    bias_bounds: Array
    jacobian: Sparse  # (values, inputs)
    inputs: Array  # in ascending order, filled up with ``PADDING``
    sources: Sources
    # Gives the variances from those of other estimates, which spares a pass over the shots.
    _shortcut: Callable[[], Array] | None = field(default=None, kw_only=True)

    @classmethod
    def of_shots(cls, values: Array, bias_bounds: Array | float, source: ShotNoise) -> Estimates:
        inputs = np.column_stack([np.full(len(values), id(source)), np.arange(len(values))])
        bounds = np.zeros(len(values)) + bias_bounds

        def of_source() -> Array:
            return np.array([source.own.seen, 0 * bounds, source.own.addition, 0 * bounds])

        return cls(
            values, bounds, identity(len(values)), inputs, {id(source): source}, _shortcut=of_source
        )

    @classmethod
    def exact(cls, values: Array) -> Estimates:
        nothing = np.zeros((0, 2), dtype=np.int64)
        return cls(values, np.zeros(len(values)), identity(len(values))[:, :0], nothing, {})

    @classmethod
    def joined(cls, parts: Sequence[Estimates]) -> Estimates:
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0, *map(len, parts)])
        return cls(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.bias_bounds for part in parts]),
            *_merged(starts[-1], [(part.jacobian, part.inputs) for part in parts], starts),
            {number: item for part in parts for number, item in part.sources.items()},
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

    def depending_on(self, jacobian: Sparse, inputs: Array, sources: Sources) -> Estimates:
        """Add derivatives by further inputs."""
        both = [(self.jacobian, self.inputs), (jacobian, inputs)]
        jacobian, inputs = _merged(len(self), both, np.zeros(2, dtype=int))
        sources = self.sources | sources
        return replace(self, jacobian=jacobian, inputs=inputs, sources=sources, _shortcut=None)

    def with_errors(self, names: Array, stds: Array, rows: Array | None = None) -> Estimates:
        """Add new errors that are independent of all others, except those of the same name."""
        rows = np.arange(len(self)) if rows is None else rows
        jacobian = sparse(rows, np.arange(len(rows)), stds, (len(self), len(rows)))
        inputs = np.column_stack([np.full(len(rows), _INDEPENDENT), names.view(np.int64)])
        found = self.depending_on(jacobian, inputs, {_INDEPENDENT: KnownNoise()})
        added = np.bincount(rows, stds**2, len(self))
        return replace(
            found,
            _shortcut=lambda: np.array(self.variances._replace(other=self.variances.other + added)),
        )

    def as_sums(self) -> Estimates:
        """The same values, prepared for many combinations of them. See :class:`NoiseOfSums`."""
        known = [number for number, item in self.sources.items() if isinstance(item, KnownNoise)]
        is_known = np.isin(self.inputs[:, 0], known)
        found = replace(
            self, jacobian=self.jacobian[:, is_known], inputs=self.inputs[is_known], _shortcut=None
        )
        for source, rows, combinations in self._uses:
            sums = Estimates.of_shots(0.0 * rows, 0.0, NoiseOfSums(source, combinations))
            found = found.depending_on(identity(len(self))[:, rows], sums.inputs, sums.sources)
        return found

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
        return (
            self.with_errors(hashed(rows), np.full(len(rows), np.nan), rows) if len(rows) else self
        )

    @cached_property
    def variances(self) -> Variances:
        if self._shortcut is not None:
            return Variances(*self._shortcut())
        scatter = scatter_of(len(self), self._uses)
        of_calibration, other = np.zeros((2, len(self)))
        for source, rows, jacobian, inputs in self._known:
            of_calibration[rows] += source.covariance(jacobian, inputs, whole=False)
            other[rows] += jacobian.power(2) @ source.additions(inputs)
        return Variances(scatter.seen, of_calibration, scatter.addition, other)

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
        matrix = self.covariance_of_shots()
        if few_shots:
            added = self.variances.of_few_shots
            both = matrix
            if needs_imagined_shots(added, matrix.diagonal()):
                both = matrix + covariance_of(len(self), self._uses, imagined=True)
            roots = np.sqrt(divided_or_zero(added, np.abs(both.diagonal())))
            matrix = matrix + roots[:, None] * both * roots
        for source, rows, jacobian, inputs in self._known:
            block = source.covariance(jacobian, inputs, whole=True)
            if few_shots:
                block += (jacobian.multiply(source.additions(inputs)) @ jacobian.T).toarray()
            matrix[np.ix_(rows, rows)] += block
        if few_shots:
            np.fill_diagonal(matrix, self.variances.total)
        return _without_negative_variances(matrix) if have_unlike_units(self._uses) else matrix

    def covariance_of_shots(self) -> Array:
        return covariance_of(len(self), self._uses)

    @property
    def _uses(self) -> list[Use]:
        found = []
        for source, rows, jacobian, inputs in self._by_source(ShotNoise):
            arrays = (jacobian.data, inputs[jacobian.indices, 0], jacobian.indptr)
            found.append(Use(source, rows, type(jacobian)(arrays, shape=(len(rows), source.size))))
        return found

    @property
    def _known(self) -> Iterator[tuple[KnownNoise, Array, Sparse, Array]]:
        return self._by_source(KnownNoise)

    def _by_source(self, kind: type) -> Iterator[tuple]:
        """Yield each source, the rows that depend on it, their Jacobian, and its inputs."""
        numbers, starts = np.unique(self.inputs[:, 0], return_index=True)
        whole = self.jacobian if len(numbers) < 8 else self.jacobian.tocsc()
        for number, start, stop in zip(numbers, starts, [*starts[1:], None], strict=False):
            if isinstance(source := self.sources[number], kind):
                jacobian = (whole[:, start:stop] if len(numbers) > 1 else whole).tocsr()
                rows = np.flatnonzero(np.diff(jacobian.indptr))
                if len(rows):
                    own = jacobian if len(rows) == len(self) else jacobian[rows]
                    yield source, rows, own, self.inputs[start:stop, 1:]


def named_by(*columns: Array) -> Array:
    """Name errors by the numbers from which they arise, so that the same error gets one name."""
    return hashed(*(np.asarray(column, dtype=np.float32).view(np.uint32) for column in columns))


def padded(tables: Sequence[Array]) -> Array:
    """Stack tables of unequal widths."""
    stacked = np.full((sum(map(len, tables)), max(t.shape[1] for t in tables)), PADDING)
    for table, stop in zip(tables, np.cumsum(list(map(len, tables))), strict=True):
        stacked[stop - len(table) : stop, : table.shape[1]] = table
    return stacked


def _without_negative_variances(matrix: Array) -> Array:
    """Clip the eigenvalues of the correlations at 0, and keep the diagonal."""
    rows = np.flatnonzero(matrix.diagonal() > 0)
    block = np.ix_(rows, rows)
    stds = np.sqrt(matrix.diagonal()[rows])
    roots = covariance_root(matrix[block] / stds / stds[:, None])
    roots *= (stds / np.linalg.norm(roots, axis=1))[:, None]
    matrix[block] = roots @ roots.T
    return matrix


def _merged(size: int, parts: list[tuple[Sparse, Array]], starts: Array) -> tuple[Sparse, Array]:
    """Put Jacobians side by side, each from its row in ``starts``. Equal inputs become one."""
    inputs = padded([own for _, own in parts])
    first, column_of = group_rows(inputs)
    offsets = np.cumsum([0, *(len(own) for _, own in parts)])
    entries = []
    for (matrix, _), start, offset in zip(parts, starts, offsets, strict=False):
        rows = np.arange(start, start + matrix.shape[0]).repeat(np.diff(matrix.indptr))
        entries.append((rows, column_of[offset + matrix.indices], matrix.data))
    jacobian = sparse_from(entries, (size, len(first)))
    jacobian.eliminate_zeros()
    return jacobian, inputs[first]
