"""The entanglement depth that squeezing certifies, by the criterion of Sørensen and Mølmer.

Let F_j(x) be the least Var(J_z) / j of a spin j with ⟨J_x⟩ = x j. If no more than 2j of n spins are
entangled with one another, ξ² ≥ 2 F_j(x) / x², where x = 2 |⟨J⟩| / n is the contrast.
"""

from __future__ import annotations

from bisect import bisect_left

import numpy as np

_LOG_FIELDS = (-12.0, 20.0)


def certified_depth(squeezing: float, contrast: float, size: int) -> int:
    """Take an upper limit of ξ² and a lower limit of the contrast.

    Beyond separable states only whole j are used, for which F_j is an eigenvalue problem.
    """
    if not squeezing < 1 or size < 2:
        return 1
    contrast = float(np.clip(contrast, 1e-3, 1))
    spins = range(1, (size - 1) // 2 + 1)
    excluded = bisect_left(spins, True, key=lambda j: squeezing >= least_squeezing(j, contrast))
    return max(2 * excluded + 1, 2)


def least_squeezing(spin: int, contrast: float) -> float:
    """2 F_j(x) / x², with F_j(x) = max over μ of μ x + (least eigenvalue of J_z² − μ J_x) / j.

    Every μ gives a lower bound, so an inexact maximum errs on the safe side. At any contrast,
    ξ² ≥ 1 / (1 + j).
    """
    from scipy.linalg import eigvalsh_tridiagonal
    from scipy.optimize import minimize_scalar

    levels = np.arange(-spin, spin + 1.0)
    couplings = np.sqrt(spin * (spin + 1) - levels[:-1] * levels[1:]) / 2

    def negative_bound(log_field: float) -> float:
        field = np.exp(log_field)
        energies = eigvalsh_tridiagonal(levels**2, -field * couplings, "i", (0, 0))
        return -(field * contrast + energies[0] / spin)

    best = minimize_scalar(negative_bound, bounds=_LOG_FIELDS, options={"xatol": 1e-3})
    return max(float(-2 * best.fun / contrast**2), 1 / (1 + spin))
