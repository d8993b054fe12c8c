"""Which combinations of parameters a fit determines."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays import Array

_ROUND_OFF = 1e-13
_LEAST_NAMED = 0.1  # of the largest entry of a step, each over its parameter's uncertainty


class Directions(NamedTuple):
    """Steps v in the parameters, as columns, with vᵀ(AᵀA + N)v = 1.

    A is the whitened slope of the equations, and N is what its errors alone would give for AᵀA.
    A step is fixed if the first is many times the second.
    """

    steps: Array
    shares: Array  # vᵀAᵀAv
    is_fixed: Array

    @classmethod
    def of(cls, design: Array, noise: Array, least_ratio: float) -> Directions:
        from scipy.linalg import eigh

        gram = design.T @ design
        scales = np.sqrt(gram.diagonal() + noise.diagonal())
        scales[scales == 0] = 1
        squares = np.outer(scales, scales)
        total = (gram + noise) / squares + _ROUND_OFF * np.eye(len(gram))
        shares, steps = eigh(gram / squares, total)
        return cls(steps / scales[:, None], shares, shares > least_ratio * (1 - shares))

    @property
    def fixed(self) -> Array:
        return self.steps[:, self.is_fixed]

    def inverse(self, curvatures: Array) -> Array:
        """Invert, on the fixed steps, a matrix that has these values along all steps."""
        return self.fixed / curvatures[self.is_fixed] @ self.fixed.T

    @property
    def leaks(self) -> Array:
        """For each parameter, its variance along the open steps over that along the fixed ones.

        The errors of A give a parameter that is truly fixed a leak below about 1.
        """
        along_open = (self.steps[:, ~self.is_fixed] ** 2).sum(axis=1)
        with np.errstate(divide="ignore"):
            return along_open / (self.fixed**2).sum(axis=1)

    def open_steps(self) -> tuple[Array, Array]:
        """Rows that span the open steps, without their small entries. Also mark what they move."""
        rows, pivots = self._echelon()
        is_open = self.leaks > 1
        is_open[pivots] = True
        shares = is_open * np.abs(rows) / np.linalg.norm(self.steps, axis=1)
        is_large = shares > _LEAST_NAMED * shares.max(axis=1, keepdims=True, initial=0)
        return np.where(is_large, rows, 0), is_open

    def effects_of_open(self, sizes: Array) -> Array:
        """The errors of the other parameters, if the open ones are unknown by these sizes."""
        rows, pivots = self._echelon()
        return np.linalg.norm(sizes[pivots, None] * rows, axis=0)

    def _echelon(self) -> tuple[Array, Array]:
        """Each row has a 1 for a parameter, its pivot, that no other row moves."""
        from scipy.linalg import qr

        steps = self.steps[:, ~self.is_fixed].T
        if not len(steps):
            return steps, np.zeros(0, dtype=np.intp)
        shares = steps / np.linalg.norm(self.steps, axis=1)
        pivots = np.sort(qr(shares, mode="r", pivoting=True)[1][: len(steps)])
        return np.linalg.solve(steps[:, pivots], steps), pivots
