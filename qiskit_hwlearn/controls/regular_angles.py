"""Return rounded angles to multiples of π/m."""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array
from .angles import axes_at, polar_angles

MAX_PARTS = 130  # covers kπ/n, kπ/(n + 1) and their midpoints for 64 qubits
_WHOLE_GRID_CHANCE, _PART_GRID_CHANCE = 1e-3, 1e-4


def restore_regular(axes: Array, errors: Array) -> Array | None:
    """Return the exact axes, if θ and φ each lie on a grid too closely for it to be chance."""
    theta, phi = polar_angles(axes)
    exact_theta = _on_grid(theta, errors)
    if exact_theta is None:
        return None
    sines = np.sin(exact_theta)
    off_pole = sines > 1e-9
    exact_phi = _on_grid(phi[off_pole], errors[off_pole] / sines[off_pole])
    if exact_phi is None:
        return None
    phi[off_pole] = exact_phi
    exact = axes_at(exact_theta, phi)
    return exact if (np.linalg.norm(exact - axes, axis=1) <= errors).all() else None


def _on_grid(angles: Array, errors: Array) -> Array | None:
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
            return steps * np.pi / parts
    return None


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
