"""Readout under measurement twirling, which only scales each parity.

Random bit flips turn any readout error, crosstalk included, into a random pattern of flips e that
does not depend on the state. The parity on a set A is then scaled by λ_A, the mean of that parity
of e, which the calibration measures directly (van den Berg, Minev and Temme 2022).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._arrays import Array, add_all, divided_or_zero, row_dots, slices
from ..._bits import pack_shots, unpack
from ...measurements.features import NO_QUBIT
from ...records.calibration import Calibration
from ..uncertainty.few_shots import Sampling, Scatter
from ..uncertainty.influences import KnownNoise, Sparse, identity, leverage_factor

_MIN_SIGNIFICANCE = 5.0
_CHUNK_ENTRIES = 2**22


class TwirledReadout(KnownNoise):
    """As a source of noise, its inputs are the ln λ_A, each named by the qubits of A."""

    def __init__(self, calibration: Calibration) -> None:
        assert calibration.shots_per_twirl is not None
        zeros, ones = map(unpack, calibration.words, (0, 0), calibration.shots)
        flips = np.hstack([zeros, 1 - ones])
        self._shots = flips.shape[1]
        self._words = pack_shots(np.vstack([flips, 0 * flips[:1]]).T)  # with a row for NO_QUBIT
        self._bounds = np.append(
            np.arange(0, self._shots, calibration.shots_per_twirl), self._shots
        )

    def scales(self, supports: Array) -> Array:
        """Return λ_A for each support, after checking that it can be told from zero."""
        odd = self._count_odd(supports, self._bounds[[0, -1]])[:, 0]
        scales = 1 - 2 * odd / self._shots
        faulty = np.flatnonzero(scales**2 * self._shots < _MIN_SIGNIFICANCE**2 * (1 - scales**2))
        if len(faulty):
            qubits = np.setdiff1d(supports[faulty[0]], [NO_QUBIT]).tolist()
            raise ValueError(
                f"The readout of the parity on qubits {qubits} cannot be inverted: the calibration "
                f"keeps {scales[faulty[0]]:.3f} of it, which cannot be told from zero. Use shorter "
                "terms or better qubits, or pass mitigate_readout=False for raw values."
            )
        return scales

    def covariance(self, jacobian: Sparse, inputs: Array, whole: bool) -> Array:
        parts = self._influences(jacobian, inputs)
        return add_all(part @ part.T if whole else row_dots(part, part) for part in parts)

    def additions(self, inputs: Array) -> Array:
        scales = self.scales(inputs)
        of_shots = (1 - scales**2) / self._shots
        sampling = Sampling.of(0 * scales + 1 / self._shots, self._shots - 1, 2 / self._shots)
        sampling = Scatter(of_shots, sampling).for_clusters(len(self._bounds) - 2)
        seen = self.covariance(identity(len(inputs)), inputs, whole=False) * scales**2
        return Scatter(seen, sampling).addition / scales**2

    def _influences(self, jacobian: Sparse, supports: Array) -> Iterator[Array]:
        """Yield those of some randomizations at a time."""
        scales = self.scales(supports)
        size = _CHUNK_ENTRIES // max(len(supports), jacobian.shape[0])
        for twirls in slices(len(self._bounds) - 1, size):
            bounds = self._bounds[twirls.start : twirls.stop + 1]
            shares = np.diff(bounds) / self._shots
            parts = shares - 2 * self._count_odd(supports, bounds) / self._shots
            yield jacobian @ (parts / scales[:, None] - shares) * leverage_factor(shares % 1)

    def coincidence_scores(self, qubits: Array) -> Array:
        """By how many errors each pair of qubits flips together more often than by chance.

        This is Σ x y / √Σ x² y², where x and y are the flips less their mean in each twirl.
        """
        products, squares = np.zeros((2, len(qubits), len(qubits)))
        words = self._words[qubits]
        size = _CHUNK_ENTRIES // (len(qubits) * int(self._bounds[1]))
        for twirls in slices(len(self._bounds) - 1, size):
            bounds = self._bounds[twirls.start : twirls.stop + 1]
            flips = unpack(words, bounds[0], bounds[-1]).astype(float)
            lengths = np.diff(bounds)
            means = np.add.reduceat(flips, bounds[:-1] - bounds[0], axis=1) / lengths
            flips -= means.repeat(lengths, axis=1)
            products += flips @ flips.T
            squares += flips**2 @ flips.T**2
        return np.triu(divided_or_zero(products, np.sqrt(squares)), 1)

    def _count_odd(self, supports: Array, bounds: Array) -> Array:
        from ..._popcounts import count_odd

        rows = np.ascontiguousarray(supports % len(self._words), dtype=np.intp)
        words = np.ascontiguousarray(self._words[:, bounds[0] // 64 :])
        return count_odd(words, rows, rows[:, :0], bounds - bounds[0] // 64 * 64)
