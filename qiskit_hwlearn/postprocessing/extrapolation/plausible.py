"""What a value at zero noise can be, where the data do not fix one exponential.

Every curve a · exp(−b λ) with a physical a and a rate b ≥ 0 is weighed by its likelihood. A signal
that has died thus leaves a anywhere in its range, and the error bar says so.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, row_dots, slices

_RATES = (np.arange(96) + 0.5) / 96  # as parts of the fastest


class Plausible(NamedTuple):
    """For each series, moments of a over the weighed curves."""

    mean: Array
    variance: Array
    slopes: Array  # (series, factors): the derivatives of the mean by the measured values
    decay: Array  # the b that fits best with the mean
    misfit: Array  # the least χ² of any of the curves

    def where(self, is_kept: Array, other: Plausible) -> Plausible:
        pairs = zip(self, other, strict=True)
        return Plausible(*(np.where(is_kept, ours.T, theirs.T).T for ours, theirs in pairs))


def fastest_decays(factors: Array, variances: Array, bounds: Array) -> Array:
    """Twice the rate at which the largest signal would sink into the noise at the lowest factor."""
    return 2 * np.log1p(bounds / np.sqrt(variances[:, 0])) / factors[0]


def plausible(
    factors: Array, values: Array, variances: Array, bounds: Array, fastest: Array
) -> Plausible:
    """Take values and variances (series, factors), and the largest |a| and b of each series."""
    parts = [
        _weighed(
            factors,
            values[some] / bounds[some, None],
            variances[some] / bounds[some, None] ** 2,
            fastest[some],
        )
        for some in slices(len(values), 2048)
    ]
    found = Plausible(*map(np.concatenate, zip(*parts, strict=True)))
    return found._replace(mean=found.mean * bounds, variance=found.variance * bounds**2)


def _weighed(factors: Array, values: Array, variances: Array, fastest: Array) -> Plausible:
    """For |a| ≤ 1. At each b, the likelihood of a is a Gaussian that is cut off there."""
    rates = fastest[:, None] * _RATES
    shapes = np.exp(-rates[..., None] * factors)
    precisions = np.einsum("srf,sf->sr", shapes**2, 1 / variances)
    pulls = np.einsum("srf,sf->sr", shapes, values / variances)
    log_masses, means, squares = _cut_gaussians(pulls / precisions, precisions**-0.5)
    logs = log_masses + pulls**2 / precisions / 2 - np.log(precisions) / 2
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    mean = row_dots(weights, means)
    variance = np.clip(row_dots(weights, squares) - mean**2, 0, 1)
    # ∂⟨a⟩/∂y = Cov(a, curve) / σ²
    slopes = (
        np.einsum("sr,srf->sf", weights * (squares - mean[:, None] * means), shapes) / variances
    )

    def misfits(sizes: Array) -> Array:
        return row_dots(values, values / variances)[:, None] + sizes * (
            sizes * precisions - 2 * pulls
        )

    decay = rates[np.arange(len(rates)), misfits(mean[:, None]).argmin(axis=1)]
    return Plausible(
        mean, variance, slopes, decay, misfits(np.clip(pulls / precisions, -1, 1)).min(axis=1)
    )


def _cut_gaussians(centres: Array, widths: Array) -> tuple[Array, Array, Array]:
    """The logarithm of the mass within ±1, and the first two moments there."""
    from scipy.special import log_ndtr

    low, high = (-1 - np.abs(centres)) / widths, (1 - np.abs(centres)) / widths
    log_masses = log_ndtr(high) + np.log(-np.expm1(log_ndtr(low) - log_ndtr(high)))
    at_low, at_high = np.exp(-(np.array([low, high]) ** 2) / 2 - log_masses) / np.sqrt(2 * np.pi)
    shifts = at_low - at_high
    means = np.clip(np.abs(centres) + widths * shifts, 0, 1)
    variances = np.clip(widths**2 * (1 + low * at_low - high * at_high - shifts**2), 0, 1 / 3)
    return log_masses, np.sign(centres) * means, variances + means**2
