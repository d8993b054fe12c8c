"""Trade bias for variance, on the settings and supports of a given kernel."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from .._checks import failure_probability, positive_number, whole_number
from ..observables.strings import TooLargeError
from .bias_solver import minimise
from .kernel import Bound, Kernel

_MAX_RIDGE_ENTRIES = 20_000_000


def tradeoff_error(
    kernel: Kernel, shots: int, *, delta: float = 0.05, num_observables: int = 1
) -> Bound:
    """Return the paper's measure of error, ‖O − Õ‖ + √(2 Var_max ln(2M/δ) / N).

    It is a guarantee for a kernel on one support whose settings get fixed fractions of the shots.
    Otherwise it leaves out the term in Q: see :meth:`Plan.guaranteed_error`.

    This is the cost of Appendix D, at the worst state in place of the maximally mixed one, and with
    ln(2M/δ) for the printed ln(M/2δ), since errors have two signs.

    Args:
        kernel: Gives the bias and Var_max, its :attr:`~Kernel.worst_variance`.
        shots: N, the total over all settings.
        delta: δ, the chance that any observable misses its error.
        num_observables: M, the number of observables that share that chance.

    Returns:
        The absolute error, which is ``exact`` if the kernel's bias and worst variance both are.
    """
    noise = _noise_weight(shots, delta, num_observables) * math.sqrt(kernel.worst_variance)
    return Bound(kernel.bias + noise, kernel.bias.exact and kernel.worst_variance.exact)


def ridge_path(kernel: Kernel, ridges: Iterable[float]) -> list[Kernel]:
    """For each λ, minimise tr(O − Õ)² / 2ⁿ + λ · (variance at the maximally mixed state).

    λ = 0 gives the fitted kernel, and the bias grows with λ. This is the ridge regression of the
    paper's Appendix F.1, with the settings weighted by their probabilities.

    Args:
        kernel: Gives the observable O, and the settings, probabilities and supports to keep.
        ridges: The values of λ, each zero or more.

    Returns:
        One kernel for each λ, in the order given.
    """
    penalties = [0.0 if ridge == 0 else positive_number(ridge, "A ridge") for ridge in ridges]
    system = kernel._measured
    roots = np.sqrt(kernel.probabilities)
    if math.prod(system.matrix.shape) > _MAX_RIDGE_ENTRIES:
        raise TooLargeError(
            f"The ridge system has shape {system.matrix.shape}, past the limit of "
            f"{_MAX_RIDGE_ENTRIES:,} entries. Pass the observable's terms one at a time."
        )
    matrix = system.matrix.toarray() * np.tile(roots, len(kernel._supports))
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    # Without this cut, round-off would draw a wall at zero bias.
    keep = values > 1e-11 * values.max(initial=0)
    overlaps = system.target @ left[:, keep]
    values = values[keep]
    right = right[keep]
    path = []
    for ridge in penalties:
        scaled = ((overlaps * values / (values**2 + ridge)) @ right).reshape(kernel._values.shape)
        found = np.divide(scaled, roots, out=np.zeros_like(scaled), where=roots > 0)
        path.append(
            Kernel(
                kernel._settings, kernel.probabilities, kernel._supports, found, kernel._observable
            )
        )
    return path


def alpha_scan(
    kernel: Kernel,
    alphas: Iterable[float],
    shots: int,
    *,
    delta: float = 0.05,
    num_observables: int = 1,
) -> list[Kernel]:
    """For each α, minimise α ‖O − Õ‖ + √(2 Var ln(2M/δ) / N), at the maximally mixed state.

    This is the scan of the paper's Appendix D, with ln(2M/δ) for the printed ln(M/2δ).

    Args:
        kernel: Gives the observable O, and the settings, probabilities and supports to keep.
        alphas: The weights α of the bias, each above zero. A larger one allows less bias.
        shots: N, the total over all settings.
        delta: δ, the chance that any observable misses its error.
        num_observables: M, the number of observables that share that chance.

    Returns:
        One kernel for each α, in the order given. Compare them with :func:`tradeoff_error`.

    Raises:
        RuntimeError: The solver did not reach an optimum.
    """
    weight = _noise_weight(shots, delta, num_observables)
    return [minimise(kernel, positive_number(a, "An alpha"), weight, "mixed") for a in alphas]


def least_error_kernel(
    kernel: Kernel, shots: int, *, delta: float = 0.05, num_observables: int = 1
) -> Kernel:
    """Minimise :func:`tradeoff_error` directly. The result is never worse than ``kernel``.

    It is exact on up to 4 qubits. On more, upper bounds of the bias and variance are minimised.

    The cost is ‖O − Õ‖ + √(2 Var_max ln(2M/δ) / N). The paper's Appendix D approaches its minimum
    by :func:`alpha_scan`, but it is convex in K and needs no scan.

    Args:
        kernel: Gives the observable O, and the settings, probabilities and supports to keep.
        shots: N, the total over all settings.
        delta: δ, the chance that any observable misses its error.
        num_observables: M, the number of observables that share that chance.

    Returns:
        The kernel found, or ``kernel`` itself if its error is no larger.

    Raises:
        RuntimeError: The solver did not reach an optimum.
    """
    found = minimise(kernel, 1.0, _noise_weight(shots, delta, num_observables), "worst")
    return min(
        (kernel, found),
        key=lambda k: tradeoff_error(k, shots, delta=delta, num_observables=num_observables),
    )


def _noise_weight(shots: int, delta: float, num_observables: int) -> float:
    count = whole_number(num_observables, "num_observables")
    return math.sqrt(
        2 * math.log(2 * count / failure_probability(delta)) / whole_number(shots, "shots")
    )
