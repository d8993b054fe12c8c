"""Weights for one Pauli string, which trade its bias against its variance."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from .response import Deviation, Word, response
from .shapes import Pulse
from .windows import Window

# What a variance costs beside the mean square of the residual. It is above 1 since the residual's
# terms seldom all push one way.
_PRICE_OF_VARIANCE = 10.0
# With few shots a larger ridge would only shrink every estimate towards zero.
_LARGEST_RIDGE = 1e-3
EXACT_RIDGE = 1e-11
# A residual below this counts as none. It is reported all the same.
EXACT_BIAS = 1e-4
# With a larger bias, beside its norm of 1, a string counts as not measured.
LARGEST_BIAS = 0.5
_ROUND_OFF = 1e-8


class Solution(NamedTuple):
    weights: Array  # (pulses, parities), of the parity's mean after the pulse
    residual: float  # bounds the operator norm of what the weights miss
    bias: float  # the same with the errors of the amplitude and of the integration


def ridge_for(shots: float, concentration: Array) -> Array:
    """λ = price · κ / shots, in steps of √2, where κ = Σ c² / (Σ |c|)² over an observable's terms.

    The noise of many terms averages out and their biases may not, so they get a smaller ridge.
    """
    ridge = np.clip(_PRICE_OF_VARIANCE * concentration / shots, 100 * EXACT_RIDGE, _LARGEST_RIDGE)
    return 2 ** (np.round(2 * np.log2(ridge)) / 2)


def ridge_weights(gram: Array, overlaps: Array, fractions: Array, ridge: float) -> Array:
    """Minimise ‖Σ w M − O‖² + λ Σ w² / q, by solving (G + λ / q) w = b."""
    from scipy.linalg import cho_factor, cho_solve

    roots = np.sqrt(fractions).repeat(len(gram) // len(fractions))
    matrix = gram * np.outer(roots, roots)
    matrix[np.diag_indices(len(matrix))] += ridge
    factor = cho_factor(matrix, overwrite_a=True, check_finite=False)
    return (roots * cho_solve(factor, roots * overlaps)).reshape(len(fractions), -1)


class Problem(NamedTuple):
    """A string on a window, with the pulses that were played and their parts of the shots."""

    window: Window
    word: Word
    ridge: float
    pulses: tuple[Pulse, ...]
    fractions: tuple[float, ...]


@lru_cache(maxsize=4096)
def solved(problem: Problem, amplitude_error: float) -> Solution:
    word = problem.word
    found = response(problem.window, problem.pulses)
    fractions = np.array(problem.fractions)
    weights = ridge_weights(found.gram, found.overlaps(word), fractions, problem.ridge)
    residual = found.bias_bound(word, weights)
    bound = found.bias_bound(word, weights, amplitude_error) if amplitude_error else residual
    bias = bound * (bound > _ROUND_OFF) + found.integration_error(weights)
    return Solution(weights, residual, bias)


@lru_cache(maxsize=4096)
def shifted(problem: Problem, deviation: Deviation) -> float:
    weights = solved(problem, 0.0).weights
    return response(problem.window, problem.pulses).shift(weights, deviation)
