"""How finely a table of numbers was written, judged from the numbers alone."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array

# Rows that end in zeros are put down to chance only if this many of them are to be expected.
_PLAUSIBLE = 0.03


def count_decimals(values: Array, noise: Array | float, most: int) -> Array:
    """The fewest decimals that give each value to within ``noise``, or ``most + 1``."""
    decimals = np.full(values.shape, most + 1, dtype=np.int8)
    short = np.abs(np.round(values, most) - values) <= noise
    values = values[short]
    noise = np.broadcast_to(noise, short.shape)[short]
    found = np.full(len(values), most, dtype=np.int8)
    for count in range(most):
        found -= np.abs(np.round(values, count) - values) <= noise
    decimals[short] = found
    return decimals


def half_steps(values: Array, decimals: Array, most: int) -> Array:
    """Bound how far rounding moved each value. Rows with more than ``most`` decimals get 0.

    A row is taken to have one number of decimals, or one number of significant digits, whichever
    describes the table more briefly. Zeros tell nothing about either.
    """
    telling = values != 0
    sizes = np.where(telling, np.abs(values), 1.0)
    whole_digits = np.floor(np.log10(sizes) + 1e-7).astype(np.int8) + 1
    shown = np.where(telling, decimals, 0).max(axis=1)
    rounded = shown <= most
    significant = np.where(telling, decimals + whole_digits, 0).max(axis=1)
    significant[~rounded] = most + 1
    free = np.maximum((telling & (decimals > 0)).sum(axis=1), 1)

    # Mirror images end in zeros together, so they count as one row.
    weights = _one_over_count(np.sort(sizes, axis=1) @ np.pi ** np.arange(sizes.shape[1]))
    shown = _without_chance(shown, free, weights)
    significant = _without_chance(significant, free, weights)
    rounded &= shown <= most
    compared = telling & rounded[:, None]
    fixed = np.broadcast_to(shown[:, None], values.shape)
    floating = significant[:, None] - whole_digits
    saved = fixed[compared].sum() - floating[compared].sum()
    if saved > _digits_to_list(significant[rounded]) - _digits_to_list(shown[rounded]):
        return np.where(compared, 0.5 * 10.0**-floating, 0.0)
    return np.where(rounded[:, None], 0.5 * 10.0**-fixed, 0.0)


def _one_over_count(keys: Array) -> Array:
    _, group, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return 1 / counts[group]


def _digits_to_list(precisions: Array) -> float:
    """The decimal digits that it takes to say which row has which precision."""
    counts = np.unique(precisions, return_counts=True)[1]
    return float((counts * np.log10(len(precisions) / counts)).sum())


def _without_chance(digits: Array, free: Array, weights: Array) -> Array:
    """Give back their digits to rows that only happen to end in zeros.

    Among many rows of four decimals some show three. More of them than chance explains means that
    the table mixes precisions. ``free`` is how many numbers of a row must end in zero for that.
    """
    digits = digits.copy()
    for level in np.unique(digits)[-2::-1]:
        here = digits == level
        finer = digits > level
        expected = weights[finer] @ 0.1 ** ((digits[finer] - level) * free[finer].astype(float))
        if expected > _PLAUSIBLE and weights[here].sum() <= 1 + expected + 3 * np.sqrt(expected):
            digits[here] = digits[finer].min()
    return digits
