"""How far rounding may have moved axes that come from outside.

Rounded axes span slightly other observables than the exact ones. The fit has to know by how much,
to tell a direction that was measured from one that only the rounding opened.
"""

from __future__ import annotations

import numpy as np

from ..._arrays import Array
from .digits import count_decimals, half_steps
from .regular_angles import restore_regular
from .table import polar_angles, unit_axes

_SINGLE_ERROR = 5e-7  # of an axis computed in float32, from angles of up to 2π
_HALF_ERROR = 1e-3  # of an axis stored in float16
_NEGLIGIBLE = 1e-6  # "%g" prints round-off, such as 6.12e-17, with decimals that mean nothing
_CHANCE_TO_LOOK_EXACT = 0.1
_MAX_TYPED_RATIO = 12
_MAX_TYPED_PARTS = 64


def read_axes(written: Array) -> tuple[Array, Array]:
    """Turn distinct vectors of shape (axes, 3) into unit vectors and the resolution of each.

    >>> read_axes(np.array([[0, 0, 1], [0.6, 0.8, 0], [1, 1, 0]]))[1].tolist()
    [0.0, 0.0, 0.0]
    >>> read_axes(np.array([[0.123, 0.456, 0.881]]))[1].round(5).tolist()
    [0.00087]
    """
    axes = unit_axes(written)
    (errors, is_typed) = _errors_by_row(written, digits_only=False)
    if not errors.any():
        return axes, errors
    # Axes that look exact are evidence for a grid too, and may be rounded from it.
    tried = is_typed | (errors > 0)
    restored, left = restore_regular(axes[tried], np.where(is_typed, errors.max(), errors)[tried])
    if left.any():
        errors = _inherited(errors, is_typed, written)
        tried = errors > 0
        restored, left = restore_regular(axes[tried], errors[tried])
    axes[tried] = restored
    errors[tried] = left
    return axes, errors


def rounding_errors(written: Array, *, digits_only: bool = False) -> Array:
    """Bound the angle by which rounding moved each vector.

    Args:
        written: Shape (axes, 3), of any length and real type.
        digits_only: Judge x, y and z as they stand, and not what they were computed from.
    """
    return _inherited(*_errors_by_row(written, digits_only), written)


def _inherited(errors: Array, is_typed: Array, written: Array) -> Array:
    """A rounded axis may look exact by chance, unless too many do. Mirror images count once."""
    by_chance = _CHANCE_TO_LOOK_EXACT * np.count_nonzero(errors)
    if (
        by_chance
        and len(np.unique(np.abs(written[is_typed]), axis=0)) <= by_chance + 3 * by_chance**0.5
    ):
        return np.where(is_typed, errors.max(), errors)
    return errors


def _errors_by_row(written: Array, digits_only: bool) -> tuple[Array, Array]:
    """Return the error that each row's own digits imply, and which rows look typed and exact."""
    vectors = written.astype(float)
    with np.errstate(over="ignore"):
        fits_half = (vectors.astype(np.float16) == vectors).all(axis=1)
        fits_single = (vectors.astype(np.float32) == vectors).all(axis=1)
    whole = (vectors == np.round(vectors)).all(axis=1)
    single = fits_single & ~fits_half & ~whole
    errors = np.where(single, _SINGLE_ERROR, 0.0)
    if written.dtype == np.float16:
        errors[~whole] = _HALF_ERROR
    typed = np.zeros(len(vectors), dtype=bool)
    for rows, noise, most in ((single, 1e-6, 6), (~single, 4e-15, 12)):
        if not rows.any():
            continue
        part = vectors[rows] if digits_only else _before_normalising(vectors[rows])
        found, short = _from_components(part, noise / 16, most)
        if not digits_only and not short.all():
            found[~short], short[~short] = _from_angles(part[~short], noise)
        errors[rows] = np.maximum(errors[rows], found)
        typed[rows] = short & (found == 0)
    return errors, typed


def _from_components(vectors: Array, noise: float, most: int) -> tuple[Array, Array]:
    """Return the errors that the digits of x, y, z imply, and which rows have few digits."""
    lengths = np.linalg.norm(vectors, axis=1)
    values = np.where(np.abs(vectors) < _NEGLIGIBLE * lengths[:, None], 0.0, vectors)
    decimals = count_decimals(values, noise * np.abs(values), most)
    shown = decimals.max(axis=1)
    sizes = np.abs(vectors) / lengths[:, None]
    excess = lengths - 1
    slack = 0.5 * 10.0**-shown * sizes.sum(axis=1)
    # No unit vector rounds to (0.5, 0.5, 0), and (0.6, 0.8, 0) needs no rounding.
    no_unit = (excess > slack) | (excess < -2 * slack)
    two_digits = np.abs(values).max(axis=1) * 10.0**shown < 100
    on_sphere = (np.abs(excess) <= 2 * noise) & (shown <= most // 2)
    exact = (shown == 0) | on_sphere | (no_unit & two_digits & (np.abs(excess) > 0.02))

    steps = np.zeros(values.shape)
    # A component of 1 stands for 0.995 and up, which has no digit before the point.
    values[np.abs(values) == 1] *= 0.999
    steps[~exact] = half_steps(values[~exact], decimals[~exact], most)
    reach = np.linalg.norm(steps, axis=1)
    sideways = np.minimum(reach, (steps * np.sqrt(np.abs(1 - sizes**2))).sum(axis=1))
    errors = np.arcsin(np.minimum(sideways / np.maximum(lengths - reach, lengths / 2), 1))
    rounded = reach > 0
    if (np.abs(excess[rounded]) < 0.02).all():
        # Digits were cut off, or are more than the numbers ever had.
        worse = rounded & (np.abs(excess) > (steps * sizes).sum(axis=1) + reach**2)
        errors[worse] += 2 * np.abs(excess[worse])
        for level in np.unique(shown[worse]):  # Rows that do not show it were written alike.
            alike = rounded & (shown == level)
            errors[alike] = errors[alike].max()
    return errors, exact | rounded


def _from_angles(vectors: Array, noise: float) -> tuple[Array, Array]:
    """Return the errors that the digits of θ and φ imply, and which rows have few digits."""
    angles = np.column_stack(polar_angles(vectors))
    angles[np.abs(angles / (np.pi / 12) - np.round(angles / (np.pi / 12))) < 4 * noise] = 0.0
    errors = np.zeros(len(angles))
    short = np.zeros(len(angles), dtype=bool)
    for unit, read in ((np.pi / 180, _as_degrees), (1.0, _as_radians)):
        most = int(-np.log10(noise / unit)) - 3
        rows = np.flatnonzero(~short)
        values, decimals = read(angles[rows], noise / unit, most)
        values[(decimals > most) & (np.abs(values) < _NEGLIGIBLE)] = 0.0
        exact = ((decimals == 0) | (values == 0)).all(axis=1)
        steps = half_steps(values[~exact], decimals[~exact], most)
        errors[rows[~exact]] = unit * np.linalg.norm(steps, axis=1)
        short[rows] = exact | (errors[rows] > 0)
    return errors, short


def _as_degrees(angles: Array, noise: float, most: int) -> tuple[Array, Array]:
    values = np.degrees(angles) % 360
    decimals = count_decimals(values, noise, most)
    # 22.5° is as exact as a whole degree.
    is_unclear = (decimals > 0) & (decimals <= most)
    fractions = values[is_unclear] / 180
    found = decimals[is_unclear]
    for parts in range(_MAX_TYPED_PARTS // 2, _MAX_TYPED_PARTS + 1):
        found[np.abs(fractions * parts - np.round(fractions * parts)) < noise] = 0
    decimals[is_unclear] = found
    return values, decimals


def _as_radians(angles: Array, noise: float, most: int) -> tuple[Array, Array]:
    """Look for few decimals at every quarter turn: φ may have been a phase, and n may be -n."""
    values = angles.copy()
    decimals = count_decimals(angles, noise, most)
    for quarters in (4, -4, 2, -2, 1, -1, 3, -3):
        turned = angles + quarters * np.pi / 2
        found = count_decimals(turned, noise, most)
        better = found < decimals
        values[better] = turned[better]
        decimals[better] = found[better]
    return values, decimals


def _before_normalising(vectors: Array) -> Array:
    """Find the rounded vectors of which these are the normalised ones, where there are any."""
    # In a long table, a sample tells which numbers of decimals are worth a full search.
    sample = vectors[:: 1 + len(vectors) // 4096]
    original = vectors.copy()
    for decimals in range(8, 1, -1):
        for offset in (-1, 0, 1):
            if len(_multiples(sample, decimals, offset)[0]):
                rows, whole = _multiples(vectors, decimals, offset)
                ratio = whole // np.gcd.reduce(whole, axis=1, keepdims=True)
                typed = np.abs(ratio).max(axis=1, keepdims=True) <= _MAX_TYPED_RATIO
                original[rows] = np.where(typed, ratio, whole / 10.0**decimals)
    return original


def _multiples(vectors: Array, decimals: int, offset: int) -> tuple[Array, Array]:
    """Find the unit vectors that point along whole numbers of length about 10^decimals."""
    scale = 10.0**decimals
    rows = np.flatnonzero(np.abs(np.linalg.norm(vectors, axis=1) - 1) < 1e-15)
    largest = np.abs(vectors[rows]).max(axis=1, keepdims=True)
    stretched = vectors[rows] * ((np.round(largest * scale) + offset) / largest)
    whole = np.round(stretched).astype(np.int64)
    fits = (np.abs(stretched - whole) < 1e-15 * scale).all(axis=1)
    rows = rows[fits]
    whole = whole[fits]
    fits = np.abs(np.linalg.norm(whole, axis=1) - scale) < np.sqrt(3) / 2
    return rows[fits], whole[fits]
