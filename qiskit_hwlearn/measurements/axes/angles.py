"""Axes as polar angles, and back."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array


def polar_angles(axes: Array) -> tuple[Array, Array]:
    """Return θ in [0, π] and φ in (-π, π], with φ = 0 at the poles."""
    x, y, z = np.moveaxis(axes + 0.0, -1, 0)
    return np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)


def axes_at(theta: Array | float, phi: Array | float) -> Array:
    """Return the unit vectors at angles in radians, with exact zeros at right angles."""
    theta, phi = np.broadcast_arrays(theta, phi)
    factors = np.array([np.sin(theta), np.cos(theta), np.sin(phi), np.cos(phi)])
    sin_theta, cos_theta, sin_phi, cos_phi = np.where(np.abs(factors) < 1e-15, 0.0, factors)
    return np.stack([sin_theta * cos_phi, sin_theta * sin_phi, cos_theta], axis=-1) + 0.0
