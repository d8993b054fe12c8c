"""Axes as labs write them down."""

import numpy as np


def significant(values, digits):
    return np.reshape(
        [float(f"{value:.{digits}g}") for value in np.ravel(values)], np.shape(values)
    )


def angles(axes):
    x, y, z = np.transpose(axes)
    return np.array([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x) % (2 * np.pi)])


def from_angles(theta, phi):
    return np.column_stack(
        [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
    )


def parity_scan(n):
    """Z, and the axes at kπ/n on the equator."""
    return np.vstack([(0, 0, 1), from_angles(np.full(n, np.pi / 2), np.arange(n) * np.pi / n)])


FORMS = {
    "decimals": np.round,
    "significant": significant,
    "float32": lambda axes, digits: np.round(axes, min(digits, 5)).astype(np.float32),
    "radians": lambda axes, digits: from_angles(*np.round(angles(axes), digits)),
    "significant radians": lambda axes, digits: from_angles(*significant(angles(axes), digits)),
    "degrees": lambda axes, digits: from_angles(
        *np.radians(np.round(np.degrees(angles(axes)), digits - 1))
    ),
}
