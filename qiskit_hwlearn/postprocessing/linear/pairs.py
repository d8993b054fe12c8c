"""A quick way to the noise of many estimates A a b + B a + C b, such as connected correlators.

Here a and b are the outcomes of single qubits. The influence of a shot is then a polynomial in the
two, so sums of its products follow from counts of coincidences. They equal those of ``by_shot``.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._arrays import Array, add_all, divided_or_zero
from ..._bits import pack_row
from ...kernels.weights import Matched
from ..uncertainty.influences import leverage_factor
from .terms import Terms

# With fewer estimates, or a matrix that is mostly unused, or short settings, this is not quicker.
_MIN_ROWS = 32
_MIN_FILL = 1 / 16
_MIN_SHOTS = 64

Polynomial: TypeAlias = dict[tuple[int, int], Array]  # the coefficient of each aᵖ bᑫ


class _Strings(NamedTuple):
    owners: Array
    operators: Array  # (strings, weight): a number for the qubit, and its letter if it is matched
    weights: Array  # (strings, cells)


class _Piece(NamedTuple):
    marks: Array  # of some shots, packed, for each operator
    adds: Array  # what each of them adds to 1, y and y², shape (3, operators)


def variances_of_pairs(terms: Terms) -> tuple[Array, Array]:
    """Return the estimates that are of this form, if they are many, and their Σ influence²."""
    nothing = np.zeros(0, dtype=np.intp), np.zeros(0)
    if terms.with_slopes or not _is_countable(terms):
        return nothing
    singles = _strings(terms, 1)
    pairs = _strings(terms, 2)
    if singles is None or pairs is None:
        return nothing
    operators = np.full((terms.size, 2), -1)
    operators[pairs.owners] = pairs.operators
    fits = singles.operators == operators[singles.owners]
    is_pair = np.bincount(pairs.owners, minlength=terms.size) == 1
    is_pair &= np.bincount(singles.owners, fits.any(axis=1), terms.size) == terms.counts - 1
    rows = np.flatnonzero(is_pair & (terms.counts > 1))
    distinct, places = np.unique(operators[rows], return_inverse=True)
    if len(rows) < max(_MIN_ROWS, _MIN_FILL * len(distinct) ** 2):
        return nothing
    first, second = places.reshape(-1, 2).T
    squares, mixed = np.zeros((2, len(rows)))
    for cell, (joint, alone) in enumerate(_powers(terms, distinct)):
        joint = joint[:, :, first, second]
        of_first = alone[:, first]
        of_second = alone[:, second]
        weights = terms.total(pairs.owners, pairs.weights[:, cell])[rows]
        ab = _influence(weights, joint[0, 0], joint[1, 1], (1, 1))
        weights = terms.total(singles.owners, singles.weights[:, cell] * fits[:, 0])[rows]
        a = _influence(weights, of_first[0], of_first[1], (1, 0))
        weights = terms.total(singles.owners, singles.weights[:, cell] * fits[:, 1])[rows]
        b = _influence(weights, of_second[0], of_second[1], (0, 1))
        squares += _dot(ab, ab, joint) + _dot(a, a, of_first[:, None]) + _dot(b, b, of_second[None])
        mixed += _dot(ab, a, joint) + _dot(ab, b, joint) + _dot(a, b, joint)
    total = squares + 2 * mixed
    return rows, np.where(total > 1e-13 * squares, total, 0)


def covariance_of_singles(terms: Terms) -> Array | None:
    """Σ influence · influence, if every estimate is one term on one qubit."""
    singles = _strings(terms, 1) if _is_countable(terms) and (terms.counts == 1).all() else None
    if singles is None or len(singles.owners) < terms.size:
        return None
    order = np.argsort(singles.owners)
    matrix = np.zeros((terms.size, terms.size))
    for cell, (joint, alone) in enumerate(_powers(terms, singles.operators[order, 0])):
        weights = singles.weights[order, cell]
        (sizes, sums, _) = alone
        a = _influence(weights[:, None], sizes[:, None], sums[:, None], (1, 0))
        matrix += _dot(a, _influence(weights, sizes, sums, (0, 1)), joint)
    return matrix


def _is_countable(terms: Terms) -> bool:
    """The cells must be all matches, or all long settings."""
    readout = terms.outcomes.readout
    design = terms.shots.design
    if terms.size < _MIN_ROWS or (readout and readout.twirled):
        return False
    are_matched = [isinstance(block, Matched) for block in terms.blocks]
    return all(are_matched) or (not any(are_matched) and design.counts.min() >= _MIN_SHOTS)


def _strings(terms: Terms, weight: int) -> _Strings | None:
    parts = []
    for block in terms.blocks:
        supports = block.features.supports.astype(np.intp)
        if block.features.are_parities and supports.shape[1] == weight and supports.min() >= 0:
            operators = 3 * len(terms.shots.words) * supports
            if isinstance(block, Matched):
                parts.append((block.owners, operators + block.matches.mask_rows, block.coefs))
            else:
                parts.append((block.owners, operators, block.table()))
    return _Strings(*map(np.concatenate, zip(*parts, strict=True))) if parts else None


def _influence(weights: Array, sizes: Array, sums: Array, powers: tuple[int, int]) -> Polynomial:
    """w (f − mean) / √(1 − h)."""
    leverage = divided_or_zero(1.0 * (sizes > 1), sizes)
    scales = weights * leverage_factor(leverage)
    return {powers: scales, (0, 0): -scales * sums * leverage}


def _dot(left: Polynomial, right: Polynomial, sums: Array) -> Array:
    products = itertools.product(left.items(), right.items())
    return add_all(u * v * sums[p + r, q + s] for ((p, q), u), ((r, s), v) in products)


def _powers(terms: Terms, operators: Array) -> Iterator[tuple[Array, Array]]:
    """For each cell, Σ aᵖ bᑫ where both were read (3, 3, a, b), and Σ aᵖ where a was (3, a)."""
    shots = terms.shots
    qubits, mask_rows = np.divmod(operators, 3 * len(shots.words))
    block: Any = terms.blocks[0]
    if isinstance(block, Matched):
        cells = [(slice(None), shots.masks(block.matches.letters)[mask_rows])]
    else:
        cells = [_marks(*bounds) for bounds in itertools.pairwise(shots.bounds.tolist())]
    for words, marks in cells:
        joint = np.zeros((3, 3, len(qubits), len(qubits)))
        alone = np.zeros((3, len(qubits)))
        for pieces in _pieces(terms, qubits, words, marks):
            for ours, theirs in itertools.combinations_with_replacement(pieces, 2):
                counts = _coincidences(ours.marks, theirs.marks)
                part = ours.adds[:, None, :, None] * (theirs.adds[:, None] * counts)
                joint += part if ours is theirs else part + part.transpose(1, 0, 3, 2)
            alone += sum(adds * np.bitwise_count(own).sum(axis=1) for own, adds in pieces)
        yield joint, alone


def _marks(start: int, stop: int) -> tuple[slice, Array]:
    """The words that hold a range of shots, and their bits that do."""
    places = np.arange(start // 64 * 64, stop)
    return slice(start // 64, -(-stop // 64)), pack_row(places >= start)[None]


def _pieces(terms: Terms, qubits: Array, words: slice, marks: Array) -> Iterator[list[_Piece]]:
    """A function of a bit is its value at 0 on all shots that read it, plus a step on the ones.

    There is one list for each calibration.
    """
    shots = terms.shots
    readout = terms.outcomes.readout
    ones = shots.words[:, words][qubits]
    read = np.broadcast_to(marks, ones.shape)
    read = read if shots.missing is None else read & ~shots.missing[:, words][qubits]
    by_sign = {1: read}
    if readout is not None and shots.flips is not None:
        flips = shots.flips[:, words][shots.flip_row[qubits]]
        by_sign = {1: read & ~flips, -1: read & flips}
    for number, own in terms.outcomes.shots_of_calibration.items():
        pieces = []
        for sign, signed in by_sign.items():
            values = np.outer([1, -1], np.ones(len(qubits)))
            values = readout.corrected(values, sign, (qubits, number)) if readout else values
            at_zero, at_one = values[:, None] ** np.arange(3)[:, None]
            both = signed & own[words]
            pieces += [_Piece(both, at_zero), _Piece(both & ones, at_one - at_zero)]
        yield [piece for piece in pieces if piece.marks.any()]


def _coincidences(first: Array, second: Array) -> Array:
    """Count the shots that row i of ``first`` and row j of ``second`` both mark."""
    from ..._popcounts import count_coincidences

    shape = (len(first), len(second))
    first, second = (rows[:1] if (rows == rows[0]).all() else rows for rows in (first, second))
    return np.broadcast_to(count_coincidences(*map(np.ascontiguousarray, (first, second))), shape)
