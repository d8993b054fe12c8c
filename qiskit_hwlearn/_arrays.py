"""Array types and small array routines that NumPy lacks."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def compact(indices: Array) -> Array:
    """Store non-negative integers in the smallest type that holds them."""
    return indices.astype(np.min_scalar_type(int(indices.max(initial=0))), copy=False)


def group_by(keys: Iterable[Array]) -> tuple[Array, Array]:
    """Group items by several keys of small non-negative integers.

    Returns the first item of each group, in the order of the keys, and each item's group.
    This is ``np.unique(axis=...)`` at a fraction of its time and memory.
    """
    code: Array | None = None
    span = 1
    for key in keys:
        radix = int(key.max(initial=0)) + 1
        if code is None:
            code = np.zeros(len(key), dtype=np.int64)
        elif span * radix >= 2**62:
            _, first, code = np.unique(code, return_index=True, return_inverse=True)
            span = len(first)
            if span == len(code):
                return first, code
        code *= radix
        code += key.astype(np.int64, copy=False)
        span *= radix
    if code is None:
        raise ValueError("Grouping needs at least one key.")
    _, first, group = np.unique(code, return_index=True, return_inverse=True)
    return first, group


def group_rows(rows: Array) -> tuple[Array, Array]:
    """:func:`group_by` for the rows of a table of any numbers."""
    _, first, group = np.unique(rows[:, 0], return_index=True, return_inverse=True)
    if len(first) == len(rows):  # as for random axes
        return first, group
    return group_by([group, *(np.unique(column, return_inverse=True)[1] for column in rows.T[1:])])


def members(group: Array) -> list[Array]:
    """List the items of each group, given each item's group number."""
    order = np.argsort(group, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(group[order])) + 1) if len(group) else []


def first_equal(items: Array) -> Array:
    """The position of the first item that equals each."""
    _, first, group = np.unique(items, return_index=True, return_inverse=True)
    return first[group]


def occurrences(items: Array) -> Array:
    """Count the equal items before each."""
    order = np.argsort(items, kind="stable")
    counts = np.empty_like(order)
    counts[order] = np.arange(len(items)) - np.searchsorted(items[order], items[order])
    return counts


def slices(length: int, size: int) -> Iterator[slice]:
    size = max(size, 1)
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def sum_by_owner(shape: int | tuple[int, ...], parts: Iterable[tuple[Array, Array]]) -> Array:
    """Add up rows, each given with the number of the row of the total to which it belongs."""
    totals = np.zeros(shape)
    for owners, rows in parts:
        if totals.ndim == 1:
            totals += np.bincount(owners, rows, len(totals))
        elif rows.shape[1] < 4:
            totals += np.transpose([np.bincount(owners, own, len(totals)) for own in rows.T])
        elif rows.shape[1] < 64:
            np.add.at(totals, owners, rows)
        else:  # np.add.at is far slower on long rows
            for owner, row in zip(owners, rows, strict=True):
                totals[owner] += row
    return totals


def largest_by_owner(size: int, owners: Array, values: Array) -> Array:
    """The largest value of each owner, and at least 0."""
    largest = np.zeros(size)
    np.maximum.at(largest, owners, values)
    return largest


def add_all(arrays: Iterable[Any]) -> Array:
    """The sum of one array or more."""
    return reduce(operator.add, arrays)


def divided_or_zero(numerator: Array, denominator: Array) -> Array:
    """Divide, and give 0 where the denominator is."""
    shape = np.broadcast(numerator, denominator).shape
    return np.divide(numerator, denominator, out=np.zeros(shape), where=denominator != 0)


def cell_means(rows: Array, cell_of: Array) -> Array:
    """Give each item the mean of its cell, along the last axis."""
    sizes = np.maximum(np.bincount(cell_of), 1)
    means = [(np.bincount(cell_of, row) / sizes)[cell_of] for row in np.atleast_2d(rows)]
    return np.reshape(means, np.shape(rows))


def covariance_root(matrix: Array) -> Array:
    """Return R with R Rᵀ = matrix, where negative eigenvalues count as 0."""
    variances, axes = np.linalg.eigh(matrix)
    return axes * np.sqrt(np.maximum(variances, 0))


def to_real_symmetric(matrices: Array) -> Any:
    """Takes coefficients of Hermitian matrices to a flat real matrix with their sum's spectrum."""
    from scipy.sparse import csr_array

    blocks = np.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])
    return csr_array(blocks.reshape(len(blocks), -1).T)


def row_dots(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->i", first, second)


def sparse_from(entries: Iterable[tuple[Array, Array, Array]], shape: tuple[int, int]) -> Any:
    """:func:`sparse` for several lists of rows, columns and values."""
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    return sparse(rows, columns, values, shape)


def sparse(rows: Array, columns: Array, values: Array | float, shape: tuple[int, int]) -> Any:
    """A sparse matrix, in which values at the same place add up."""
    from scipy.sparse import csr_array

    return csr_array((np.broadcast_to(values, len(rows)), (rows, columns)), shape=shape)


def identity(size: int) -> Any:
    from scipy.sparse import csr_array

    return csr_array((np.ones(size), np.arange(size), np.arange(size + 1)), shape=(size, size))


def entries_of(matrix: Any) -> tuple[Array, Array, Array]:
    """The rows, columns and values of a matrix from :func:`sparse`."""
    return np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr)), matrix.indices, matrix.data
