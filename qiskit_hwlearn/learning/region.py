"""Extremes over the states whose means lie in an ellipsoid, each with a proof.

The operators B have estimates y, a covariance L Lᵀ and bias bounds β. For any multipliers λ, every
state of the region has ⟨λ·B⟩ ≥ λ·y − r ‖Lᵀλ‖ − β·|λ|, which is the *floor* of λ. Then also

    ⟨O⟩ ≥ the floor + the lowest eigenvalue of O − λ·B.

A solver only looks for the best λ. The bound is this formula, so it holds for any λ that it finds.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from qiskit.quantum_info import pauli_basis

from .._arrays import Array, covariance_root, to_real_symmetric

_MOST_STEPS = 3000
# With the default regularisation, the first factorisation can fail for a large patch.
_TOLERANCES = {"tol_gap_abs": 1e-6, "tol_feas": 1e-6, "static_regularization_constant": 1e-6}


@dataclass(frozen=True, eq=False)
class Region:
    rows: Array  # B, as in ``patch.py``
    means: Array
    root: Array
    bias_bounds: Array
    radius: float

    @property
    def num_qubits(self) -> int:
        return (self.rows.shape[1].bit_length() - 1) // 2

    def distance(self) -> float:
        """The least radius at which the region holds a state."""
        import cvxpy as cp

        multipliers = cp.Variable(len(self.rows))
        lowest = cp.Variable()
        scale = np.linalg.norm(self.root, axis=1).min()
        gap = lowest + multipliers @ self.means - self.bias_bounds @ cp.abs(multipliers)
        is_short = cp.norm(self.root.T / scale @ multipliers) <= 1
        _maximise(gap, [self._is_at_least(-self.rows.T @ multipliers, lowest), is_short])
        found = np.asarray(multipliers.value)
        noise = np.linalg.norm(found @ self.root)
        proved = self._proved(np.zeros(self.rows.shape[1]), found)
        return max(float(proved / max(noise, scale)) + self.radius * min(noise / scale, 1), 0)

    def least(self, operator: Array) -> float:
        scale = np.abs(operator[1:]).sum()
        if not scale:
            return float(operator[0])
        traceless = np.append(0, operator[1:]) / scale
        found = self._proved(traceless, self._best_multipliers(traceless))
        return float(operator[0] + scale * max(found, self._proved(traceless, 0 * self.means)))

    def least_negativity(self, transposed: Array) -> float:
        """It is the largest −⟨W⟩, where the partial transpose of W lies between 0 and 1."""
        import cvxpy as cp

        digits = np.arange(self.rows.shape[1])[:, None] // 4**transposed % 4
        signs = (-1.0) ** (digits == 2).sum(axis=1)
        effect: Any = cp.Variable(len(signs))
        limits = [self._is_at_least(effect, 0), self._is_at_least(-effect, -1)]
        multipliers = self._best_multipliers(-cp.multiply(signs, effect), 0, limits)
        values, vectors = np.linalg.eigh(self._matrix(effect.value))
        clipped = self._row((vectors * values.clip(0, 1)) @ vectors.conj().T)
        return max(self._proved(-signs * clipped, multipliers), 0)

    def least_purity(self) -> float:
        """For any A, tr ρ² ≥ 2⟨A⟩ − tr A²."""
        import cvxpy as cp

        size = 2**self.num_qubits
        tangent: Any = cp.Variable(size**2)
        multipliers = self._best_multipliers(2 * tangent, size * cp.sum_squares(tangent))
        found = self._proved(2 * tangent.value, multipliers) - size * (tangent.value**2).sum()
        return float(np.clip(found, 1 / size, 1))

    def most_entropy(self) -> float:
        """In bits. By Gibbs' inequality, S ≤ log tr exp(λ·B) − ⟨λ·B⟩."""
        from scipy.optimize import minimize
        from scipy.special import logsumexp, softmax

        def bound(parts: Array) -> tuple[float, Array]:
            """λ is the difference of two positive parts, in which β·|λ| is linear."""
            multipliers = np.subtract(*parts.reshape(2, -1))
            values, vectors = np.linalg.eigh(self._matrix(multipliers @ self.rows))
            state = (vectors * softmax(values)) @ vectors.conj().T
            noise = multipliers @ self.root
            length = np.linalg.norm(noise) or 1.0
            slopes = self.rows @ self._row(state) * len(state) - self.means
            slopes += self.radius * self.root @ noise / length
            biases = np.tile(self.bias_bounds, 2)
            floor = self._floor(multipliers) + self.bias_bounds @ np.abs(multipliers)
            return logsumexp(values) - floor + biases @ parts, np.append(slopes, -slopes) + biases

        start = np.append(self.means, -self.means).clip(0, 1)
        options = {"maxiter": _MOST_STEPS, "maxcor": 30, "ftol": 1e-12}
        found = minimize(bound, start, jac=True, bounds=[(0, None)] * len(start), options=options)
        return float(np.clip(bound(found.x)[0] / np.log(2), 0, self.num_qubits))

    def _floor(self, multipliers: Array) -> float:
        noise = self.radius * np.linalg.norm(multipliers @ self.root)
        return float(multipliers @ self.means - noise - self.bias_bounds @ np.abs(multipliers))

    def _proved(self, operator: Array, multipliers: Array) -> float:
        rest = self._matrix(operator - multipliers @ self.rows)
        return self._floor(multipliers) + float(np.linalg.eigvalsh(rest)[0])

    def _best_multipliers(self, operator: Any, cost: Any = 0, limits: Any = ()) -> Array:
        """The operator may hold variables of its own, with a cost and limits."""
        import cvxpy as cp

        multipliers = cp.Variable(len(self.rows))
        lowest = cp.Variable()
        floor = multipliers @ self.means - self.radius * cp.norm(self.root.T @ multipliers)
        if self.bias_bounds.any():
            floor -= self.bias_bounds @ cp.abs(multipliers)
        is_positive = self._is_at_least(operator - self.rows.T @ multipliers, lowest)
        _maximise(floor + lowest - cost, [is_positive, *limits])
        return np.asarray(multipliers.value)

    def _is_at_least(self, operator: Any, lowest: Any) -> Any:
        import cvxpy as cp

        size = 2 * 2**self.num_qubits
        matrix = cp.reshape(self._as_real @ operator, (size, size), order="C")
        return matrix >> lowest * np.eye(size)

    @cached_property
    def _as_real(self) -> Any:
        return to_real_symmetric(_paulis(self.num_qubits))

    def _matrix(self, row: Array) -> Array:
        return np.tensordot(row, _paulis(self.num_qubits), axes=1)

    def _row(self, matrix: Array) -> Array:
        return np.tensordot(_paulis(self.num_qubits), matrix.T).real / len(matrix)


def lower_root(covariance: Array) -> Array:
    """A triangular root halves the solver's work. Round-off may forbid Cholesky's."""
    return np.linalg.qr(covariance_root(covariance).T).R.T


@cache
def _paulis(num_qubits: int) -> Array:
    return pauli_basis(num_qubits).to_matrix(array=True)


def _maximise(objective: Any, constraints: list[Any]) -> None:
    import cvxpy as cp

    problem = cp.Problem(cp.Maximize(objective), constraints)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem.solve(cp.CLARABEL, accept_unknown=True, **_TOLERANCES)
    if objective.value is None:
        raise ValueError(
            f"The cone solver found no bound ({problem.status}): the states that fit these shots "
            "are too few to tell from none. Pass a smaller delta."
        )
