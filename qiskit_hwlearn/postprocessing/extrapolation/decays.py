"""The rates at which signals may decay, given the data and what is known of the gates.

A piece follows about a · exp(−r λ). Its r is its *load*, the summed errors of its qubits, times a
scale that it roughly shares with the pieces of its kind. χ² is scanned over that scale.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, row_dots, slices, sum_by_owner

# An error bar reaches all curves whose χ² is within k² of the least, at k errors. √3 errors span a
# uniform distribution, as for a signal that has died. At 3, a lucky count fakes no slow decay.
_SPANS = (3**0.5, 3.0)
# These are standard deviations of ln r.
_AMONG_PIECES = 0.3
_IF_REPORTED = 0.6
_IF_UNREPORTED = 1.5
_TYPICAL_SCALE = 1.4  # Paths spread to other qubits. This and the above are from the trials.
_RATES = (1e-4, 12.0)  # per lowest factor. Beyond, no number of shots shows a signal.
_STEP = 0.1
_CHUNK = 4096
_ZOOMS = 4


class Series(NamedTuple):
    """The pieces' values, shape (pieces, factors), with what is known of each beforehand."""

    factors: Array
    values: Array
    variances: Array
    bounds: Array  # on |a|
    loads: Array
    kinds: Array

    def take(self, rows: slice) -> Series:
        return Series(self.factors, *(column[rows] for column in self[1:]))

    def parabolas(self, rates: Array) -> tuple[Array, Array, Array]:
        """At each of the rates (pieces, scales), χ² is lowest + precision · (a − centre)²."""
        shapes = np.exp(-rates[..., None] * self.factors)
        precisions = np.einsum("psf,pf->ps", shapes**2, 1 / self.variances)
        centres = np.einsum("psf,pf->ps", shapes, self.values / self.variances) / precisions
        total = row_dots(self.values, self.values / self.variances)
        return total[:, None] - precisions * centres**2, precisions, centres

    def misfits(self, rates: Array) -> Array:
        """The least χ² with a physical a."""
        lowest, precisions, centres = self.parabolas(rates)
        return lowest + precisions * np.maximum(np.abs(centres) - self.bounds[:, None], 0) ** 2


class Decays:
    """The likeliest rate of each piece, and what a linear estimate can miss at the other rates.

    Args:
        is_reported: Whether the loads are from the backend's errors, or only typical ones for the
            circuit's depth. With ``None`` not even that is known, and any rate may be.
    """

    def __init__(self, series: Series, is_reported: bool | None) -> None:
        self._series = series
        slowest, fastest = np.divide(_RATES, series.factors[0])
        self._fastest = min(fastest, 600 / series.factors[-1] / 2)  # exp(−2 r λ) must not underflow
        ends = np.log([slowest / series.loads.max(), self._fastest / series.loads.min()])
        self._logs = _STEP * np.arange(*np.round(ends / _STEP + [0, 1]))
        spread = _IF_REPORTED if is_reported else _IF_UNREPORTED
        prior = ((self._logs - np.log(_TYPICAL_SCALE)) / spread) ** 2
        shape = (series.kinds.max() + 1, len(self._logs))
        shown = sum_by_owner(shape, ((own.kinds, self._said_by(own)) for own in self._chunks()))
        possible = shown if is_reported is None else shown + prior
        self._excess = possible - possible.min(axis=1, keepdims=True)
        self._best_logs = self._logs[(shown + prior).argmin(axis=1)]
        self._likely = _for_one_piece(shown + prior)
        self.rates = np.concatenate(list(map(self._best_rates, self._chunks())))

    def misses(self, slopes: Array, owners: Array, size: int) -> Array:
        """The error of each sum of pieces that reaches its value at every plausible scale."""
        scales = np.flatnonzero((self._excess <= max(_SPANS) ** 2).any(axis=0))
        shifts, noises, limits = np.zeros((3, size, len(scales)))
        for rows in slices(len(slopes), _CHUNK):
            own = self._series.take(rows)
            rates = self._moved(own, self.rates[rows], self._logs[scales])
            _, precisions, centres = own.parabolas(rates)
            shapes = np.exp(-rates[..., None] * own.factors)
            missed = np.einsum("psf,pf->ps", shapes, slopes[rows]) - 1
            np.add.at(shifts, owners[rows], centres * missed)
            np.add.at(noises, owners[rows], missed**2 / precisions)
            np.add.at(limits, owners[rows], own.bounds[:, None] * np.abs(missed))
        kinds = np.zeros(size, dtype=np.intp)
        kinds[owners] = self._series.kinds
        errors = []
        for span in _SPANS:
            room = span**2 - self._excess[:, scales][kinds]
            reach = np.minimum(np.abs(shifts) + np.sqrt(np.maximum(room, 0) * noises), limits)
            errors.append((reach * (room >= 0)).max(axis=1) / span)
        return np.max(errors, axis=0)

    def _moved(self, series: Series, rates: Array, logs: Array) -> Array:
        """A piece follows its kind to another scale as far as its own data do not hold it."""
        _, precisions, centres = (own[:, 0] for own in series.parabolas(rates[:, None]))
        pulls = (
            np.exp(-2 * rates[:, None] * series.factors) / series.variances / precisions[:, None]
        )
        spreads = pulls @ series.factors**2 - (pulls @ series.factors) ** 2
        information = (rates * centres) ** 2 * precisions * np.maximum(spreads, 0)
        parts = (1 + _AMONG_PIECES**2 * information) ** -0.5
        moves = parts[:, None] * (logs - self._best_logs[series.kinds, None])
        return np.minimum(rates[:, None] * np.exp(moves), self._fastest)

    def _chunks(self) -> list[Series]:
        return [self._series.take(rows) for rows in slices(len(self._series.loads), _CHUNK)]

    def _rates(self, series: Series, logs: Array) -> Array:
        return np.minimum(series.loads[:, None] * np.exp(logs), self._fastest)

    def _said_by(self, series: Series) -> Array:
        """A piece may differ from its kind, so however clear it is, it says only so much."""
        return _for_one_piece(series.misfits(self._rates(series, self._logs)))

    def _best_rates(self, series: Series) -> Array:
        """The mean of ln r, on ever finer grids, since many shots fix it finely."""
        logs = np.broadcast_to(self._logs, (len(series.loads), len(self._logs)))
        for _ in range(_ZOOMS):
            places = np.clip((logs - self._logs[0]) / _STEP, 0, len(self._logs) - 1 - 1e-9)
            below, above = (
                self._likely[series.kinds[:, None], places.astype(int) + n] for n in (0, 1)
            )
            misfits = (
                series.misfits(self._rates(series, logs)) + below + (above - below) * (places % 1)
            )
            odds = np.exp((misfits.min(axis=1, keepdims=True) - misfits) / 2)
            means = np.average(logs, axis=1, weights=odds, keepdims=True)
            spreads = np.average((logs - means) ** 2, axis=1, weights=odds, keepdims=True) ** 0.5
            widths = np.maximum(4 * spreads, logs[:, 1:2] - logs[:, :1])
            logs = means + widths * np.linspace(-1, 1, 21)
        return self._rates(series, means)[:, 0]


def _for_one_piece(misfits: Array) -> Array:
    """Turn χ² over ln r into that for a rate which may differ from it by the usual spread."""
    from scipy.ndimage import grey_erosion

    reach = round(8 * _AMONG_PIECES / _STEP)
    costs = (np.arange(-reach, reach + 1) * _STEP / _AMONG_PIECES) ** 2
    misfits = misfits - misfits.min(axis=1, keepdims=True)
    widened = grey_erosion(misfits, structure=-costs[None], mode="nearest")
    distances = np.arange(misfits.shape[1]) - misfits.argmin(axis=1)[:, None]
    return np.minimum(widened, (distances * _STEP / _AMONG_PIECES) ** 2)
