"""Polar angles of axes, and the return of rounded ones to multiples of π/m."""

from __future__ import annotations

import numpy as np

from .._arrays import Array

MAX_PARTS = 130  # covers kπ/n, kπ/(n + 1) and their midpoints for 64 qubits
_MAX_CHANCE = 1e-3


def polar_angles(axes: Array) -> tuple[Array, Array]:
    """Return θ in [0, π] and φ in (-π, π], with φ = 0 at the poles."""
    x, y, z = np.moveaxis(axes + 0.0, -1, 0)
    return np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)


def axes_at(theta: Array, phi: Array) -> Array:
    """Return the unit vectors at angles in radians, with exact zeros at right angles."""
    factors = np.array([np.sin(theta), np.cos(theta), np.sin(phi), np.cos(phi)])
    sin_theta, cos_theta, sin_phi, cos_phi = np.where(np.abs(factors) < 1e-15, 0.0, factors)
    return np.stack([sin_theta * cos_phi, sin_theta * sin_phi, cos_theta], axis=-1) + 0.0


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
        if all(
            (np.abs(np.round(angles[rows] / step) * step - angles[rows]) <= errors[rows]).all()
            for rows in (slice(64), slice(None))
        ):
            steps = np.round(angles / step).astype(int)
            if parts == 2 or _chance(steps % parts, errors, parts) < _MAX_CHANCE:
                return steps * np.pi / parts
    return None


def _chance(steps: Array, errors: Array, parts: int) -> float:
    """Estimate how often unrelated angles would fit this grid or a coarser one."""
    if len(np.unique(steps)) < parts:
        # Mirror images fit or miss together, so short of a whole grid they count once.
        period = parts if parts % 2 else parts // 2
        steps = np.minimum(steps % period, -steps % period)
    odds = np.ones(parts)
    np.minimum.at(odds, steps, 2 * errors * parts / np.pi)
    return float(parts * odds[1:].prod())
