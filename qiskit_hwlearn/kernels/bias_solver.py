"""Minimise bias plus noise over a kernel's values, as a cone program."""

from __future__ import annotations

import warnings
from typing import Any, Literal

import numpy as np

from .._arrays import Array, to_real_symmetric
from ..observables.strings import TooLargeError, support_of, to_operator
from .kernel import Kernel
from .measured_operators import Measured, measured
from .outcomes import walsh

EXACT_QUBITS = 4
MAX_VARIABLES = 50_000
_MAX_EXACT_OUTCOMES = 4000

# The root of: the variance at the maximally mixed state; that at the worst state; the mean
# squared half-range; and the least that this last can be made by choosing q anew.
Noise = Literal["mixed", "worst", "range", "free range"]


class SolverError(RuntimeError):
    """The cone solver did not reach an optimum."""


def minimise(kernel: Kernel, bias_weight: float, noise_weight: float, noise: Noise) -> Kernel:
    """Minimise ``bias_weight`` ‖O − Õ‖ + ``noise_weight`` · noise on the kernel's supports.

    On more than ``EXACT_QUBITS`` qubits, norms and ranges are replaced by sums over terms.
    """
    import cvxpy as cp

    if kernel._values.size > MAX_VARIABLES:
        raise TooLargeError(
            f"The kernel has {kernel._values.size:,} values, past the limit of {MAX_VARIABLES:,} "
            "for a cone program. Use fewer settings, or pass the observable's terms as a list."
        )
    size = float(kernel._observable.norm_bounds()[0])
    if not size or not kernel._supports:
        return kernel
    fractions = kernel.probabilities
    system = kernel._measured
    # Weights q·J stay of order one even where a setting is rare and J is huge.
    weights = cp.Variable(kernel._values.shape)
    shift = cp.Variable()
    constraints = []
    if (fractions == 0).any():
        constraints.append(weights[:, fractions == 0] == 0)
    wrong = cp.Variable(len(system.target))
    constraints.append(wrong == system.matrix @ cp.vec(weights, order="C") - system.target / size)
    bias = _norm(system, wrong, shift, constraints)
    spread = _noise(kernel, weights, noise, constraints)
    total = bias_weight + noise_weight
    problem = cp.Problem(
        cp.Minimize(bias_weight / total * bias + noise_weight / total * spread), constraints
    )
    _solve(problem)

    found = np.array(weights.value)
    found[np.abs(found) < 1e-6] = 0  # The solver only approaches zero.
    values = size * found * _inverse(fractions)
    moved = float(np.asarray(shift.value))
    constant = kernel._observable.constants[0] + size * moved * (abs(moved) > 1e-6)
    offsets = np.full(len(fractions), constant)
    return Kernel(
        kernel._settings, fractions, kernel._supports, values, kernel._observable, offsets
    )


def _solve(problem: Any) -> None:
    import cvxpy as cp

    # Tight tolerances may be out of reach in double precision. Looser ones still leave an error
    # far below the bias and noise that are traded.
    for tolerance in (1e-8, 1e-6):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(
                    cp.CLARABEL, tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance
                )
            status = problem.status
        except cp.SolverError as error:
            status = str(error)
        if status == cp.OPTIMAL:
            return
    raise SolverError(
        f"The cone solver stopped short of an optimum ({status}). "
        "Try fewer settings, or ridge_path, which needs no solver."
    )


def _norm(system: Measured, coeffs: Any, shift: Any, constraints: list[Any]) -> Any:
    import cvxpy as cp

    matrix = _real_matrix(system, coeffs)
    if matrix is None:
        return cp.norm1(coeffs) + cp.abs(shift)
    norm = cp.Variable()
    identity = np.eye(matrix.shape[0])
    constraints += [matrix << (norm - shift) * identity, matrix >> -(norm + shift) * identity]
    return norm


def _real_matrix(system: Measured, coeffs: Any) -> Any:
    """A real symmetric matrix with the spectrum of Σ coeffs · strings, if they are few qubits."""
    import cvxpy as cp

    register = support_of(system.strings)
    if len(register) > EXACT_QUBITS:
        return None
    paulis = to_operator(system.strings, register).paulis.to_matrix(array=True)
    size = 2 * paulis.shape[1]
    return cp.reshape(to_real_symmetric(paulis) @ coeffs, (size, size), order="C")


def _noise(kernel: Kernel, weights: Any, noise: Noise, constraints: list[Any]) -> Any:
    import cvxpy as cp

    fractions = kernel.probabilities
    roots = np.sqrt(_inverse(fractions))
    if noise == "mixed":
        return cp.norm(cp.multiply(weights, roots[None]), "fro")
    outcomes = 2 ** min(len(kernel.qubits), 30)
    small = len(kernel.qubits) <= EXACT_QUBITS and outcomes * len(fractions) <= _MAX_EXACT_OUTCOMES
    ranges = cp.sum(cp.abs(weights), axis=0)
    if small and len(kernel._supports) > 1:
        signs = walsh(np.eye(outcomes))
        table = weights.T @ signs[kernel._columns]
        worst = _worst(kernel, table, signs, constraints) if noise == "worst" else None
        if worst is not None:
            return worst
        ranges = (cp.max(table, axis=1) - cp.min(table, axis=1)) / 2
    bounds = cp.Variable(len(fractions))
    constraints.append(ranges <= bounds)
    return cp.sum(bounds) if noise == "free range" else cp.norm(cp.multiply(bounds, roots))


def _worst(kernel: Kernel, table: Any, signs: Array, constraints: list[Any]) -> Any:
    """The root σ of Var_max: the least σ with Σ q (K − t)² V†|b⟩⟨b|V / σ ⪯ σ for some t."""
    import cvxpy as cp

    qubits = kernel.qubits
    fractions = kernel.probabilities
    subsets = [tuple(q for i, q in enumerate(qubits) if m >> i & 1) for m in range(1, len(signs))]
    system = measured(kernel._settings, subsets)
    squares = cp.Variable(table.shape)
    root = cp.Variable()
    centre = cp.Variable()
    parities = signs @ squares.T / len(signs)
    matrix = _real_matrix(system, system.matrix @ cp.vec(parities[1:], order="C"))
    if matrix is None:
        return None
    scaled = cp.multiply(table - fractions[:, None] * centre, np.sqrt(_inverse(fractions))[:, None])
    flat = cp.vec(scaled, order="C")
    squared = cp.vec(squares, order="C")
    constraints.append(cp.SOC(squared + root, cp.vstack([2 * flat, squared - root])))
    constraints.append(matrix << (root - cp.sum(parities[0])) * np.eye(matrix.shape[0]))
    return root


def _inverse(fractions: Array) -> Array:
    return np.divide(1, fractions, out=np.zeros(len(fractions)), where=fractions > 0)
