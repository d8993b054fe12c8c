"""The compiled loop over products of outcomes, and its transpose. Import this on first use.

``columns`` holds outcomes in single precision, with a row for each qubit and the shots along it.
Raw outcomes add up exactly. Corrected ones lose 10⁻⁶, far below the noise of any calibration.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._compile import vectorised

_BLOCK = 4096  # the most shots that are added in single precision


@vectorised
def sum_products(columns: Array, heads: Array, others: Array, tails: Array, bounds: Array) -> Array:
    """Sum Π columns[heads[t]] × others[tails[t, j]] over each cell, shape (j, terms, cells)."""
    sums = np.empty((tails.shape[1], len(heads), len(bounds) - 1))
    buffer = np.empty(columns.shape[1], np.float32)
    for term in range(len(heads)):
        head = _product(columns, heads[term], buffer)
        for place in range(tails.shape[1]):
            tail = others[tails[term, place]]
            own = sums[place, term]
            if len(own) == len(tail):
                for shot in range(len(tail)):
                    own[shot] = head[shot] * tail[shot]
                continue
            for cell in range(len(own)):
                own[cell] = 0
                for start in range(bounds[cell], bounds[cell + 1], _BLOCK):
                    stop = min(start + _BLOCK, bounds[cell + 1])
                    left = head[start:stop]
                    right = tail[start:stop]
                    total = np.float32(0)
                    for shot in range(len(left)):
                        total += left[shot] * right[shot]
                    own[cell] += total
    return sums


@vectorised
def add_products(
    columns: Array,
    supports: Array,
    bounds: Array,
    weights: Array,
    owners: Array,
    totals: Array,
    squares: Array,
) -> None:
    """Add weights[t, cell] × Π columns[supports[t]] to ``totals[owners[t]]``, shot by shot.

    If ``squares`` is not empty, the owners must ascend. They then use one row of ``totals`` in
    turn, and leave only the sum of its squares.
    """
    buffer = np.empty(columns.shape[1], np.float32)
    for term in range(len(supports)):
        head = _product(columns, supports[term, :-1], buffer)
        tail = columns[supports[term, -1]]
        row = totals[0 if len(squares) else owners[term]]
        own = weights[term]
        if len(own) == len(tail):
            for shot in range(len(tail)):
                row[shot] += own[shot] * head[shot] * tail[shot]
        else:
            for cell in range(len(own)):
                left = head[bounds[cell] : bounds[cell + 1]]
                right = tail[bounds[cell] : bounds[cell + 1]]
                part = row[bounds[cell] : bounds[cell + 1]]
                weight = own[cell]
                for shot in range(len(part)):
                    part[shot] += weight * left[shot] * right[shot]
        if len(squares) and (term + 1 == len(supports) or owners[term + 1] != owners[term]):
            total = np.float32(0)
            for shot in range(len(row)):
                total += row[shot] * row[shot]
                row[shot] = 0
            squares[owners[term]] = total


@vectorised
def _product(columns: Array, rows: Array, buffer: Array) -> Array:
    product = columns[rows[0]]
    for row in rows[1:]:
        factor = columns[row]
        if product.ctypes.data == buffer.ctypes.data:
            for shot in range(len(buffer)):
                buffer[shot] *= factor[shot]
        else:
            for shot in range(len(buffer)):
                buffer[shot] = product[shot] * factor[shot]
        product = buffer
    return product
