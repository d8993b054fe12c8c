"""Positions, distances and wavevectors."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, group_rows

_SAME_DISTANCE = 1e-6  # relative to the largest
MAX_POINTS = 4096


def read_vectors(given: ArrayLike, name: str) -> Array:
    """Return the shape (vectors, dimensions). A flat list is one of numbers on a line."""
    try:
        vectors = np.asarray(given)
    except ValueError:
        vectors = np.zeros(0)
    is_real = vectors.dtype.kind in "iuf" and np.isfinite(vectors).all()
    if not is_real or vectors.ndim not in (1, 2) or not vectors.size:
        raise ValueError(
            f"{name} must be a list of finite numbers, or of vectors of one length, got "
            f"{given!r:.80}."
        )
    return vectors.reshape(len(vectors), -1).astype(float)


def read_positions(positions: ArrayLike | None, qubits: Array) -> Array:
    sites = read_vectors(qubits if positions is None else positions, "positions")
    if len(sites) != len(qubits):
        raise ValueError(
            f"positions has {len(sites)} entries, but the matrix is of {len(qubits)} qubits. Give "
            "one for each of its rows."
        )
    return sites


def distance_classes(sites: Array, edges: ArrayLike | None) -> tuple[Array, Array]:
    """Return the mean distance in each class, and the class of each pair of sites, or −1."""
    distances = np.linalg.norm(sites[:, None] - sites, axis=-1)
    is_pair = ~np.eye(len(sites), dtype=bool)
    if edges is None:
        distinct = np.unique(distances[is_pair])
        is_new = np.diff(distinct, prepend=-np.inf) > _SAME_DISTANCE * distinct[-1]
        bounds = np.append(distinct[is_new], np.inf)
    else:
        bounds = read_vectors(edges, "bins").ravel()
    is_pair &= (distances >= bounds[0]) & (distances < bounds[-1])
    if (np.diff(bounds) <= 0).any() or not is_pair.any():
        raise ValueError(
            f"bins must be rising edges with some pairs between them, got {edges!r:.80}. The "
            f"distances reach {distances.max():.6g}."
        )
    bins = np.searchsorted(bounds, distances[is_pair], side="right")
    classes = np.full(distances.shape, -1)
    classes[is_pair] = np.unique(bins, return_inverse=True)[1]
    check_points(classes.max() + 1, "distances", "Gather them with bins=[...].")
    sizes = np.bincount(classes[is_pair])
    return np.bincount(classes[is_pair], distances[is_pair]) / sizes, classes


def displacement_classes(sites: Array) -> tuple[Array, Array]:
    """Return the distinct r_i − r_j, up to their sign, and the class of each entry of a matrix."""
    displacements = (sites[:, None] - sites).reshape(len(sites) ** 2, -1)
    steps = np.rint(displacements / (np.abs(displacements).max() or 1) * 2.0**40)
    leading = steps[np.arange(len(steps)), (steps != 0).argmax(axis=1)]
    first, classes = group_rows(steps * np.sign(leading)[:, None])
    return displacements[first], classes


def check_points(count: int, noun: str, way_out: str) -> None:
    if count > MAX_POINTS:
        raise ValueError(f"{count:,} {noun} are past the limit of {MAX_POINTS:,}. {way_out}")
