"""What some shots show of a few qubits: operators on them, with estimates.

An operator is a row of coefficients on the Pauli strings of the patch. The string's number has a
digit 0 to 3 for I, X, Y or Z on each qubit, and the patch's first qubit has the last digit.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import reduce

import numpy as np

from .._arrays import Array
from ..model.design import Design
from ..observables.strings import Strings, TooLargeError, from_symplectic
from ..observables.table import Observables
from ..postprocessing.estimate import estimate_point
from ..postprocessing.estimates import Estimates
from ..postprocessing.options import ByFactor, Options

_MOST_SETTINGS = 4096  # Their operators span those of any further random ones.
_ROUND_OFF = 1e-12
_LEAST_NEW = 0.01  # of an operator's length, outside the span of the more precise ones
# I, σ⁺, σ⁻ and Z, up to factors
_LADDERS = np.array([[1, 0, 0, 0], [0, 1, 1j, 0], [0, 1, -1j, 0], [0, 0, 0, 1]])


def as_rows(batches: Iterable[Strings], patch: Array, count: int) -> Array:
    """Write out the operators of so many owners. One that acts outside the patch gets 0."""
    rows = np.zeros((count, 4 ** len(patch)))
    is_inside = np.ones(count, dtype=bool)
    for batch in batches:
        is_inside[batch.owners[~np.isin(batch.qubits, patch).all(axis=1)]] = False
        places = patch.searchsorted(batch.qubits).clip(max=len(patch) - 1)
        numbers = ((batch.letters + 1) * 4**places).sum(axis=1) % rows.shape[1]
        np.add.at(rows, (batch.owners, numbers), batch.coeffs)
    return rows * is_inside[:, None]


def visible_on(shots: ByFactor, patch: Array, options: Options) -> tuple[Array, Estimates]:
    """Independent operators that the shots determine, and their estimates."""
    design = next(iter(shots.values())).design
    rows = np.vstack(list(_candidates(design, patch)))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    table = _as_table(rows, patch, design.settings.num_qubits)
    point = estimate_point(shots, table, options, project=True, allow_nan=True, are_alike=True)
    found = point.estimates
    is_seen = np.isfinite(found.values + found.stds + found.bias_bounds)
    for own in point.weighed:
        is_seen[own.fit.invisible.owners] = False
    seen = np.flatnonzero(is_seen & (found.bias_bounds < 1))
    by_precision = seen[np.argsort((found.stds + found.bias_bounds)[seen], kind="stable")]
    chosen = np.sort(by_precision[_are_new(rows[by_precision])])
    return rows[chosen], found.take(chosen)


def _candidates(design: Design, patch: Array) -> Iterator[Array]:
    """The parities of axes span all that these see. Other settings can draw on further qubits."""
    yield from _measured(design, patch)
    if design.settings.as_axes() is not None:
        return
    yield np.eye(4 ** len(patch))[1:]
    if design.settings.are_modes:
        products = reduce(np.kron, [_LADDERS] * len(patch))[1:]
        parts = np.vstack([products.real, products.imag])
        yield parts[parts.any(axis=1)]


def _measured(design: Design, patch: Array) -> Iterator[Array]:
    """For each parity, the principal directions of what it measures in the settings."""
    some = np.argsort(-design.counts, kind="stable")[:_MOST_SETTINGS]
    settings = design.settings.take(some)
    for size in range(1, len(patch) + 1):
        for support in itertools.combinations(patch.tolist(), size):
            try:
                rows = as_rows(settings.measured(support), patch, len(some))
            except TooLargeError:
                continue
            used = np.flatnonzero(rows.any(axis=0))
            information = rows[:, used].T @ (design.counts[some, None] * rows[:, used])
            sizes, directions = np.linalg.eigh(information)
            is_seen = sizes > _ROUND_OFF * sizes.max(initial=0)
            found = np.zeros((is_seen.sum(), rows.shape[1]))
            found[:, used] = directions.T[is_seen]
            yield found * (np.abs(found) > _ROUND_OFF**1.25)


def _as_table(rows: Array, patch: Array, num_qubits: int) -> Observables:
    owners, numbers = np.nonzero(rows)
    digits = numbers[:, None] // 4 ** np.arange(len(patch)) % 4
    on_patch = from_symplectic(owners, np.isin(digits, (1, 2)), digits >= 2, rows[owners, numbers])
    batches = (replace(batch, qubits=patch[batch.qubits]) for batch in on_patch)
    return replace(Observables.from_strings(num_qubits, (len(rows),), batches), is_users=False)


def _are_new(rows: Array) -> Array:
    """Mark the rows that the earlier ones do not span (Gram–Schmidt)."""
    basis = np.zeros_like(rows)
    for number, row in enumerate(rows):
        rest = row - (basis[:number] @ row) @ basis[:number]
        length = np.linalg.norm(rest)
        basis[number] = rest / length if length > _LEAST_NEW else 0
    return np.count_nonzero(basis, axis=1) > 0
