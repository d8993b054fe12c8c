"""How far rounding may have moved axes that come from outside.

Rounded axes span slightly other observables than the exact ones. The fit has to know by how much,
to tell a direction that was measured from one that only the rounding opened. The bound is half a
unit in the last digit of each number.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array
from .table import polar_angles, unit_axes

_NEGLIGIBLE = 1e-12  # "%g" prints round-off, such as 6.12e-17, with digits that mean nothing
_MAX_PARTS = 64  # of a half turn, in which an angle may be typed
_MAX_DIGITS = 12
_TOO_COARSE = 1e-4  # In half precision, too many numbers would seem to be short.
_NOISE = 4  # the units in its last binary place by which a computed number may be off
_ANGLE_NOISE = 1e-12  # of an angle that is computed back from a vector
_BY_CHANCE = 1e-7  # A computed angle seems to end at such a digit once in 10,000 times.


def half_steps(numbers: Array, noise: float = 1e-15, ignore_long: bool = False) -> Array:
    """Bound how far rounding has moved each number, given the others of its row.

    A row may be written to some decimals or to some significant digits, so the larger step of the
    two counts. A row at full precision is exact. So is one of whole numbers, unless most others
    are rounded.

    Args:
        noise: The relative error of the floating-point numbers themselves.
        ignore_long: Take numbers at full precision as exact, and judge the others alone.

    >>> half_steps(np.array([[1.571, 0.0012], [90, 25.7], [90, 45], [0, 0]])).round(6).tolist()
    [[0.0005, 5e-05], [0.05, 0.05], [0.0, 0.0], [0.0, 0.0]]
    """
    sizes = np.where(np.abs(numbers) < _NEGLIGIBLE, 0.0, np.abs(numbers))
    before_point = np.floor(np.log10(np.where(sizes > 0, sizes, 1.0)) + 10 * noise) + 1
    fractions = sizes / 10**before_point
    most = min(int(-np.log10(noise)) - 1, _MAX_DIGITS) if noise < _TOO_COARSE else 0
    digits = np.ones(sizes.shape, dtype=np.int8)
    for count in range(1, most + 1):
        digits += np.abs(fractions.round(count) - fractions) > noise
    is_long = digits > most
    decimals = np.where(is_long | (sizes == 0), 0, digits - before_point).clip(0)
    significant = np.where(is_long | (sizes == 0), 0, decimals + before_point)
    last = np.maximum(
        before_point - significant.max(axis=1, keepdims=True) - np.where(sizes > 0, 0, np.inf),
        -decimals.max(axis=1, keepdims=True),
    )
    is_exact = is_long if ignore_long else is_long.any(axis=1, keepdims=True)
    is_exact = is_exact | ~decimals.any(axis=1, keepdims=True)
    is_whole = np.logical_not(np.any((decimals > 0) | is_long, axis=1))
    return _like_the_rest(np.where(is_exact, 0.0, 0.5 * 10.0**last), is_whole)


def _like_the_rest(steps: Array, looks_exact: Array) -> Array:
    """Where most rows are rounded, one that looks exact may only happen to end in zeros."""
    rounded = steps[~looks_exact & steps.any(axis=1)].max(axis=1)
    usual = np.median(rounded) if 2 * len(rounded) > len(steps) else 0.0
    return np.where(looks_exact[:, None], usual, steps)


def angle_errors(angles: Array, are_degrees: ArrayLike, noise: float = 1e-15) -> Array:
    """Bound the error of each axis from its θ and φ. 22.5° is as exact as a whole degree."""
    scales = np.where(are_degrees, np.pi / 180, 1.0)
    half_turns = angles * scales / np.pi
    is_regular = np.zeros(angles.shape, dtype=bool)
    for parts in range(_MAX_PARTS // 2, _MAX_PARTS + 1) if np.any(are_degrees) else ():
        is_regular |= np.abs(half_turns * parts - np.round(half_turns * parts)) < _ANGLE_NOISE
    angles = np.where(is_regular.all(axis=1, keepdims=True), 0.0, angles)
    return np.linalg.norm(half_steps(angles, noise, ignore_long=True) * scales, axis=1)


def vector_errors(written: Array) -> Array:
    """Bound the angle by which rounding has moved each vector, of any length and real type.

    >>> vector_errors(np.array([[0.6, 0.8, 0], [0.5, 0.5, 0], [0.123, 0.456, 0.881]])).round(5)
    array([0.     , 0.     , 0.00087])
    """
    vectors = written.astype(float)
    noise = float_noise(written)
    steps = half_steps(vectors, max(noise / _NOISE, 1e-15))
    # A 1 stands for 0.995 and up, say, which has no more digits than the rest of its row.
    steps = np.where(
        np.abs(vectors) == 1, np.maximum(steps / 10, steps.min(axis=1)[:, None]), steps
    )
    lengths = np.linalg.norm(vectors, axis=1)
    sizes = np.abs(vectors) / lengths[:, None]
    # (0.6, 0.8, 0) needs no rounding, and no unit vector rounds to (0.5, 0.5, 0).
    excess = np.abs(lengths - 1)
    is_off_sphere = excess > (steps * (sizes + steps)).sum(axis=1)
    is_typed = (excess < 1e-15) | (is_off_sphere & (steps.min(axis=1) >= 0.05))
    is_whole = (vectors == vectors.round()).all(axis=1)
    steps = _like_the_rest(steps, is_whole | (is_typed & steps.any(axis=1)))
    if (is_off_sphere & ~is_typed & ~is_whole & steps.any(axis=1)).any():
        steps *= 2  # The digits may have been cut off.
    reach = np.linalg.norm(steps, axis=1)
    # A step along the vector does not turn it.
    across = (steps * np.sqrt(np.abs(1 - sizes**2))).sum(axis=1)
    sines = np.minimum(reach, across) / np.maximum(lengths - reach, lengths / 2)
    return np.arcsin(np.minimum(sines, 1)) + np.where(is_whole, 0, noise)


def read_axes(written: Array) -> tuple[Array, Array]:
    """Turn vectors of shape (axes, 3) into unit vectors and the resolution of each.

    Those at full precision may have been computed from θ and φ of a few digits.
    """
    axes = unit_axes(written)
    errors = vector_errors(written)
    is_open = (errors == 0) & (written != written.round()).any(axis=1)
    theta, phi = polar_angles(axes[is_open])
    as_given = np.column_stack([theta, phi])
    in_one_turn = np.column_stack([theta, phi % (2 * np.pi)])
    readings = [
        angle_errors(np.degrees(in_one_turn), True, _ANGLE_NOISE),
        *(angle_errors(own, False, _ANGLE_NOISE) for own in (as_given, in_one_turn)),
    ]
    for found in readings:
        if np.count_nonzero(found > _BY_CHANCE) > len(found) / 10:
            errors[is_open] = np.maximum(errors[is_open], found)
    return axes, errors


def float_noise(written: Array) -> float:
    """The error of numbers in less than double precision, also if converted since. Else 0."""
    if written.dtype.kind == "f" and written.dtype.itemsize < 8:
        return _NOISE * float(np.finfo(written.dtype).eps)
    is_short = (written * 2**10 == (written * 2**10).round()).all()
    is_single = not is_short and (written.astype(np.float32) == written).all()
    return _NOISE * float(np.finfo(np.float32).eps) * bool(is_single)
