"""Real spherical harmonics with mean square 1, and exact quadrature on the sphere."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..._arrays import Array, slices
from .table import axes_at, polar_angles


@lru_cache(maxsize=128)
def orders(degree: int) -> tuple[Array, Array]:
    """List (l, m) for l = degree, degree - 2, ..., lowest l first.

    These span the homogeneous polynomials of that degree. The list for ``degree - 2`` is a prefix.
    """
    ells = range(degree % 2, degree + 1, 2)
    pairs = np.array([(ell, m) for ell in ells for m in range(-ell, ell + 1)])
    return pairs[:, 0], pairs[:, 1]


def polar_factors(polar: Array, degree: int) -> Array:
    """The part of each harmonic that depends on the polar angle, shape (angles, harmonics)."""
    from scipy.special import sph_legendre_p_all

    ells, ms = orders(degree)
    table = sph_legendre_p_all(degree, degree, polar)[0]
    return table[ells, np.abs(ms)].T * np.sqrt(4 * np.pi * np.where(ms == 0, 1, 2))


def azimuthal_factors(azimuth: Array, degree: int) -> Array:
    """cos(mφ) for m ≥ 0 and sin(|m|φ) for m < 0, shape (angles, harmonics)."""
    angles = np.outer(azimuth, np.arange(degree + 1))
    return np.hstack([np.sin(angles[:, :0:-1]), np.cos(angles)])[:, orders(degree)[1] + degree]


def harmonics(axes: Array, degree: int) -> Array:
    values = np.empty((len(axes), len(orders(degree)[0])))
    for rows in slices(len(axes), 2**21 // (degree + 1) ** 2):
        polar, azimuth = polar_angles(axes[rows])
        values[rows] = polar_factors(polar, degree) * azimuthal_factors(azimuth, degree)
    return values


def quadrature(degree: int) -> tuple[Array, Array]:
    """Return axes and weights that average every even polynomial up to ``degree`` exactly."""
    rings = 2 * (degree // 4 + 1)
    heights, weights = np.polynomial.legendre.leggauss(rings)
    azimuths = 2 * np.pi * np.arange(degree + 1) / (degree + 1)
    axes = axes_at(np.arccos(heights[rings // 2 :])[:, None], azimuths).reshape(-1, 3)
    return axes, np.repeat(weights[rings // 2 :], degree + 1) / (degree + 1)


def spiral(count: int) -> Array:
    """Spread axes evenly over the upper half of the sphere."""
    steps = np.arange(count)
    return axes_at(np.arccos((steps + 0.5) / count), np.pi * (3 - np.sqrt(5)) * steps)
