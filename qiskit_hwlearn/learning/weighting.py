"""Weights for equations G x in some estimates x, from the covariance of the same shots.

Such weights W trust the data more where chance has made them scatter less, which biases a fit. So
each unit u, such as a shot, gets the weights that all others give. With its influence r and its
leverage h = rᵀWr, the Sherman–Morrison formula says that these make W r / (1 − h) of it. It is
therefore enough to add Σ r h / (1 − h) to the equations.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, divided_or_zero, members, row_dots
from ..model.weights import Sparse
from ..postprocessing.estimates import Estimates

# Averages over this many draws of the noise add 1/64 to variances that are of second order.
DRAWS = 64
_LARGEST_BLOCK = 1024
_SMALLEST_BLOCK = 128
_WEIGHT_ENTRIES = 2**25
_LEAST_SIZE = 1e-7  # of a direction that is more than round-off
_LEAST_VARIANCE = 1e-8  # as a part of a value's own, for combinations that are known exactly


class Misfit(NamedTuple):
    per_degree: float
    degrees: float
    p_value: float


class _Part(NamedTuple):
    """How one block of equations depends on the estimates of some shots."""

    block: int
    places: Array  # among those estimates
    matrix: Array


class Weighting:
    """Equations in one block are weighted with all their correlations, and other pairs without.

    Attributes:
        draws: Samples of the noise of x, as columns. Each gives every unit a random sign.
        shift: Σ r h / (1 − h).
        gains: The same sum with the signs of each draw.
    """

    def __init__(
        self, data: Estimates, equations: Sparse, groups: Array, slack: Any = 0, floor: Any = 0
    ) -> None:
        """Weigh the equations G.

        Args:
            groups: Equal for equations that are best kept in one block.
            slack: By how much each equation may fail for exact data.
            floor: An error that each is only imagined to have, to limit its weight.
        """
        from scipy.linalg import solve_triangular
        from scipy.sparse import diags_array, hstack

        self.data = data
        self.equations = equations
        self._blocks = _blocks(groups)
        shots_of = data.shots_of()
        together = np.minimum(np.bincount(shots_of)[shots_of], _LARGEST_BLOCK)
        imagined = data.imagined_variances(together) + _LEAST_VARIANCE * data.variances.total
        known = data.known_root()
        nothing = np.zeros(len(groups))
        unsure = hstack([equations * data.bias_bounds, diags_array(nothing + slack)], format="csr")
        ridge = hstack([equations * np.sqrt(imagined), diags_array(nothing + floor)], format="csr")
        root = hstack([equations @ known, unsure, ridge], format="csr")
        covariances = [(root[rows] @ root[rows].T).toarray() for rows in self._blocks]
        self._add_scatter(covariances)
        self._whiteners = [
            solve_triangular(np.linalg.cholesky(own), np.eye(len(own)), lower=True)
            for own in covariances
        ]

        rng = np.random.default_rng(0)
        self.draws = known @ rng.normal(size=(known.shape[1], DRAWS))
        gains = self._leave_each_out(rng)
        self.shift = gains[:, -1]
        self.gains = gains[:, :-1]
        self._unsure = unsure @ rng.normal(size=(unsure.shape[1], DRAWS))
        normal = rng.normal(size=(ridge.shape[1], DRAWS))
        self._ridge = ridge @ normal
        self._unseen = (equations * np.sqrt(data.variances.of_few_shots)) @ normal[: len(data)]

    def whitened(self, columns: Array) -> Array:
        """L⁻¹ times them, where the covariance of the equations is L Lᵀ."""
        flat = columns.reshape(len(columns), -1)
        found = np.zeros(flat.shape)
        for rows, whitener in zip(self._blocks, self._whiteners, strict=True):
            used = np.flatnonzero(flat[rows].any(axis=0))
            found[np.ix_(rows, used)] = whitener @ flat[np.ix_(rows, used)]
        return found.reshape(columns.shape)

    def on_equations(self, combinations: Array) -> Array:
        """Write combinations of the whitened equations as ones of the plain equations."""
        found = np.empty_like(combinations)
        for rows, whitener in zip(self._blocks, self._whiteners, strict=True):
            found[:, rows] = combinations[:, rows] @ whitener
        return found

    def misfit(self, residuals: Array, design: Array, focus: Array | None = None) -> Misfit:
        """Compare the whitened residuals with those that the draws of the noise leave.

        The weights are not quite the inverse covariance, so the sum of squares is taken as a
        multiple of a χ², with the mean and the variance that the draws show (Satterthwaite 1946).

        Args:
            focus: Patterns in the plain equations. Only the misfit along these then counts.
        """
        from scipy.special import chdtrc

        patterns = None if focus is None else _orthonormal(self.whitened(focus))

        def in_focus(whitened: Array) -> Array:
            return whitened if patterns is None else patterns.T @ whitened

        fitted = _orthonormal(in_focus(design))
        spare = fitted.shape[0] - fitted.shape[1]
        if not spare:
            return Misfit(np.nan, 0, np.nan)

        def left(whitened: Array) -> Array:
            seen = in_focus(whitened)
            return seen - fitted @ (fitted.T @ seen)

        noise = self.equations @ self.draws + self._unsure
        seen = left(self.whitened(noise + self._unseen))
        products = seen.T @ (seen + left(self.whitened(self.gains)))
        # Noise with the very covariance of the weights has the mean ``spare``, which steadies ours.
        steadier = spare * DRAWS / (left(self.whitened(noise + self._ridge)) ** 2).sum()
        mean = products.diagonal().mean()
        degrees = min(mean**2 / (products * products.T)[~np.eye(DRAWS, dtype=bool)].mean(), spare)
        # With the shift on one side, the products of different units have the mean 0.
        squares = left(residuals) @ left(residuals + self.whitened(self.shift))
        per_degree = max(squares, 0) / (mean * steadier)
        return Misfit(float(per_degree), degrees, float(chdtrc(degrees, degrees * per_degree)))

    def _add_scatter(self, covariances: list[Array]) -> None:
        for rows, windows in self.data.influences():
            parts = list(self._parts(rows))
            products = [np.zeros((len(part.places),) * 2) for part in parts]
            for influences in windows:
                for part, total in zip(parts, products, strict=True):
                    own = influences[part.places]
                    total += own @ own.T
            for part, total in zip(parts, products, strict=True):
                covariances[part.block] += part.matrix @ total @ part.matrix.T

    def _leave_each_out(self, rng: np.random.Generator) -> Array:
        """Add the units to the draws. Return the gains, with the shift as a last column."""
        gains = np.zeros((self.equations.shape[0], DRAWS + 1))
        for rows, windows in self.data.influences():
            parts = list(self._parts(rows))
            whitened = (self._whiteners[part.block] @ part.matrix for part in parts)
            metrics = [own.T @ own for own in whitened]
            for influences in windows:
                signs = rng.choice([-1.0, 1.0], size=(influences.shape[1], DRAWS + 1))
                signs[:, -1] = 1
                self.draws[rows] += influences @ signs[:, :-1]
                for part, metric in zip(parts, metrics, strict=True):
                    own = influences[part.places]
                    leverage = row_dots(own.T, own.T @ metric)
                    gained = own * (leverage / (1 - leverage)) @ signs
                    gains[self._blocks[part.block]] += part.matrix @ gained
        return gains

    def _parts(self, rows: Array) -> Iterator[_Part]:
        columns: Any = self.equations[:, rows]
        counts = np.diff(columns.indptr)
        for number, block in enumerate(self._blocks):
            if counts[block].any():
                own = columns[block]
                places = np.unique(own.indices)
                yield _Part(number, places, own[:, places].toarray())


def _orthonormal(columns: Array) -> Array:
    from scipy.linalg import orth

    return orth(divided_or_zero(columns, np.linalg.norm(columns, axis=0)), rcond=_LEAST_SIZE)


def _blocks(groups: Array) -> list[Array]:
    """Fill each block with whole groups, and cut only a group that is too large for one."""
    size = np.clip(_WEIGHT_ENTRIES // len(groups), _SMALLEST_BLOCK, _LARGEST_BLOCK)
    blocks: list[Array] = []
    for group in members(groups):
        if blocks and len(blocks[-1]) + len(group) <= size:
            blocks[-1] = np.append(blocks[-1], group)
        else:
            blocks += np.array_split(group, -(-len(group) // size))
    return blocks
