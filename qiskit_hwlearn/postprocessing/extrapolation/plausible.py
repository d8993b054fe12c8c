"""What a value at zero noise can be, where the data hardly fix an exponential.

Of the curves a · exp(−b λ) with a physical a and a rate b ≥ 0, those within k errors have a χ²
within k² of the least. If the signal has died, they leave a anywhere in its range. The error bar is
made to reach them all for k = √3, as a uniform distribution spans ±√3 errors, and for k = 3, as one
lucky count at a high factor can fake a slow decay.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, row_dots, slices

CLEARLY = 3  # standard errors
_SPANS = np.array([3**0.5, CLEARLY])
_RATES = np.linspace(0, 1, 200) ** 2  # as parts of the fastest


class Plausible(NamedTuple):
    low: Array  # (series, spans): the least a within so many errors
    high: Array
    decay: Array  # the b that fits best with the middle
    misfit: Array  # the least χ²

    @property
    def middle(self) -> Array:
        return (self.low[:, 0] + self.high[:, 0]) / 2

    def errors_about(self, values: Array) -> Array:
        distances = np.maximum(self.high - values[:, None], values[:, None] - self.low)
        return (distances / _SPANS).max(axis=1)

    def where(self, is_kept: Array, other: Plausible) -> Plausible:
        pairs = zip(self, other, strict=True)
        return Plausible(*(np.where(is_kept, ours.T, theirs.T).T for ours, theirs in pairs))

    def take(self, rows: Array) -> Plausible:
        return Plausible(*(column[rows] for column in self))


def fastest_decays(factors: Array, variances: Array, bounds: Array) -> Array:
    """Twice the rate at which the largest signal would sink into the noise at the lowest factor."""
    return 2 * np.log1p(bounds / np.sqrt(variances[:, 0])) / factors[0]


def plausible(
    factors: Array, values: Array, variances: Array, bounds: Array, fastest: Array
) -> Plausible:
    """Take values and variances (series, factors), and the largest |a| and b of each series."""
    parts = [
        _scanned(factors, values[some], variances[some], bounds[some, None], fastest[some])
        for some in list(slices(len(values), 1024)) or [slice(0)]
    ]
    return Plausible(*map(np.concatenate, zip(*parts, strict=True)))


def _scanned(
    factors: Array, values: Array, variances: Array, bounds: Array, fastest: Array
) -> Plausible:
    """At each b, χ² is a parabola in a."""
    rates = fastest[:, None] * _RATES
    shapes = np.exp(-rates[..., None] * factors)
    precisions = np.einsum("srf,sf->sr", shapes**2, 1 / variances)
    centres = np.einsum("srf,sf->sr", shapes, values / variances) / precisions
    lowest = row_dots(values, values / variances)[:, None] - precisions * centres**2

    def misfits(sizes: Array) -> Array:
        return lowest + precisions * (sizes - centres) ** 2

    by_rate = misfits(np.clip(centres, -bounds, bounds))
    limits = by_rate.min(axis=1, keepdims=True) + _SPANS[:, None, None] ** 2
    widths = np.sqrt(np.maximum(limits - lowest, 0) / precisions)
    is_within = by_rate <= limits
    low = np.clip(centres - widths, -bounds, bounds).min(axis=2, where=is_within, initial=np.inf)
    high = np.clip(centres + widths, -bounds, bounds).max(axis=2, where=is_within, initial=-np.inf)
    best = misfits((low[0] + high[0])[:, None] / 2).argmin(axis=1)
    return Plausible(low.T, high.T, rates[np.arange(len(rates)), best], by_rate.min(axis=1))
