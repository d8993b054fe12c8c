"""The paper's recipes for reweighting settings and for counting shots."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import overload

import numpy as np

from .._checks import failure_probability, one_of, positive_number, whole_number
from ..controls.protocol.estimating import same_settings
from .kernel import Kernel


@overload
def reweight(kernels: Kernel, *, rule: str = "worst_case") -> Kernel: ...
@overload
def reweight(kernels: Sequence[Kernel], *, rule: str = "worst_case") -> list[Kernel]: ...
def reweight(
    kernels: Kernel | Sequence[Kernel], *, rule: str = "worst_case"
) -> Kernel | list[Kernel]:
    """Move from the probabilities p(V) to the paper's q(V), and from K to K_q = K p / q.

    The paper derives K_q in Appendix E.1, the worst-case rule in E.2 and E.3, and the mixed rule in
    E.4.

    Args:
        kernels: One kernel, or several on the same settings. Several get one q, set by the
            largest of them in each setting, which minimises a bound on their largest variance.
        rule: ``"worst_case"`` takes q ∝ p max_b abs(K). ``"mixed"`` takes q ∝ p √(Σ_b K²), which
            suits the maximally mixed state.

    Returns:
        The kernel K_q with q as its probabilities, or a list of them if a list was given. Each has
        the same mean, and so the same bias, as before.
    """
    if isinstance(kernels, Kernel):
        return reweight([kernels], rule=rule)[0]
    one_of(rule, "rule", ("worst_case", "mixed"))
    if not kernels or not all(same_settings(k._settings, kernels[0]._settings) for k in kernels):
        raise ValueError("Give one kernel or more, all on the same settings: those of one plan.")
    sizes = []
    for kernel in kernels:
        low, high, _ = kernel._extremes
        typical = np.sqrt((kernel._values**2).sum(axis=0) + kernel._offsets**2)
        sizes.append(
            kernel.probabilities * (typical if rule == "mixed" else np.maximum(-low, high))
        )
    fractions = np.max(sizes, axis=0)
    if not fractions.any():
        return list(kernels)
    fractions[fractions < 1e-14 * fractions.max()] = 0
    fractions /= fractions.sum()
    reweighted = []
    for kernel in kernels:
        ratios = np.divide(
            kernel.probabilities, fractions, out=np.zeros(len(fractions)), where=fractions > 0
        )
        values = kernel._values * ratios
        offsets = kernel._offsets * ratios
        reweighted.append(
            Kernel(
                kernel._settings,
                fractions,
                kernel._supports,
                values,
                kernel._observable,
                offsets,
                kernel._bias_bound,
            )
        )
    return reweighted


def theorem_shots(
    kernels: Kernel | Sequence[Kernel],
    epsilon: float,
    delta: float,
    *,
    num_observables: int | None = None,
    formula: str = "theorem",
) -> int:
    """Count the shots that the paper's Theorem 1 needs, with settings drawn at random.

    With e = ε − bias, that is the largest 2 L (Var + e Q / 3) / e² over the kernels.
    ``make_plan(epsilon=...)`` deals shots out in fixed numbers and needs fewer.

    The formula comes from Bernstein's inequality (Appendix A.2). The paper prints L = ln(M/2δ),
    where the two-sided tail of its proof gives ln(2M/δ).

    Args:
        kernels: One kernel for each kind of observable.
        epsilon: The error to stay within, bias included.
        delta: The chance that any observable misses it.
        num_observables: M, if there are more observables than kernels.
        formula: ``"theorem"`` has L = ln(2M/δ), the exact Var_max, and Q = max abs(K) + ‖Õ‖.
            ``"authors"`` has L = ln(M/δ), the max-over-b bound, and Q = max abs(K). That is how the
            paper's numbers were made. It is for comparison and guarantees nothing.

    Returns:
        The total number of shots, rounded up. The same shots serve all observables.
    """
    listed = [kernels] if isinstance(kernels, Kernel) else list(kernels)
    epsilon = positive_number(epsilon, "epsilon")
    delta = failure_probability(delta)
    count = whole_number(
        len(listed) if num_observables is None else num_observables, "num_observables"
    )
    one_of(formula, "formula", ("theorem", "authors"))
    shots = 1.0
    for kernel in listed:
        room = epsilon - kernel.bias
        if room <= 0:
            raise ValueError(
                f"epsilon={epsilon} is not above the kernel's bias of {kernel.bias:.4g}. "
                "Ask for a larger error, or use a less biased kernel."
            )
        if formula == "theorem":
            terms = 2 * count, kernel.worst_variance, kernel.max_deviation
        else:
            terms = count, kernel.variance_bound, kernel.max_value
        shots = max(
            shots, 2 * math.log(terms[0] / delta) * (terms[1] + room * terms[2] / 3) / room**2
        )
    return math.ceil(shots)
