"""Return rounded angles to multiples of π/m."""

from __future__ import annotations

import math

import numpy as np

from ..._arrays import Array
from .table import axes_at, polar_angles

MAX_PARTS = 130  # covers kπ/n, kπ/(n + 1) and their midpoints for 64 qubits
_WHOLE_GRID_CHANCE = 1e-3
_PART_GRID_CHANCE = 1e-4
# An angle that is known no better than this may lie near a quarter turn by chance, as 1.6 does.
_SURE_QUARTER_TURN = 0.01


def restore_regular(axes: Array, errors: Array) -> tuple[Array, Array]:
    """Move axes to a grid in θ and φ, if they fit it too closely for chance.

    Returns the axes, and the errors that remain.
    """
    theta, phi = polar_angles(axes)
    exact_theta, theta_parts = _on_grid(theta, errors)
    sines = np.sin(exact_theta)
    off_pole = sines > 1e-9
    if not theta_parts:
        return axes, errors
    phi[off_pole], phi_parts = _on_grid(phi[off_pole], errors[off_pole] / sines[off_pole])
    exact = axes_at(exact_theta, phi)
    moves = np.linalg.norm(exact - axes, axis=1)
    if not phi_parts or (moves > errors).any():
        return axes, errors
    is_unsure = (errors > _SURE_QUARTER_TURN) & (theta_parts == phi_parts == 2)
    return exact, (errors + moves) * is_unsure


def _on_grid(angles: Array, errors: Array) -> tuple[Array, int]:
    """Return the angles as multiples of π/m, and m, which is 0 if no grid fits."""
    for parts in range(2, MAX_PARTS + 1):
        step = np.pi / parts
        # The first few angles rule out nearly every grid, at no cost in a long table.
        if not all(
            (np.abs(np.round(angles[rows] / step) * step - angles[rows]) <= errors[rows]).all()
            for rows in (slice(64), slice(None))
        ):
            continue
        steps = np.round(angles / step).astype(int)
        if parts == 2 or (
            _is_no_chance(steps % parts, errors, parts)
            and _is_centred((angles - steps * step) / errors, len(np.unique(steps % parts)))
        ):
            return steps * np.pi / parts, parts
    return angles, 0


def _is_no_chance(steps: Array, errors: Array, parts: int) -> bool:
    """Judge whether other angles would be unlikely to fit this grid or a coarser one."""
    odds = np.ones(parts)
    np.minimum.at(odds, steps, 2 * errors * parts / np.pi)
    taken = np.unique(steps).tolist()
    if len(taken) == parts:
        return bool(parts * odds[1:].prod() < _WHOLE_GRID_CHANCE)
    # Mirror images, and angles spaced on a coarser grid, fit or miss together: they count once.
    unrelated: list[int] = []
    for step in filter(None, taken):
        if all(math.gcd((step - other) * (step + other), parts) == 1 for other in unrelated):
            unrelated.append(step)
    return bool(parts * odds[unrelated].prod() < _PART_GRID_CHANCE)


def _is_centred(misses: Array, count: int) -> bool:
    """Tell rounding, which misses to both sides, from a scan that is offset on purpose.

    Misses are in units of the bound on both angles. Rounding one of them misses by 1/√2 at most,
    with a standard deviation of about 0.4.
    """
    within_rounding = np.abs(misses).max() <= math.sqrt(0.5) + 1e-6
    return bool(within_rounding or abs(misses.mean()) < 3 * 0.4 / math.sqrt(count))
