"""The model of readout errors, and how the calibration's own noise reaches an estimate.

A qubit with the true outcome z = ±1 reads x with mean a·z + b, where a = 1 − P(1|0) − P(0|1) and
b = P(0|1) − P(1|0). So y = (x − b) / a is an unbiased stand-in for z, and products over qubits
stay unbiased (Bravyi et al. 2021). The rates are estimates too. An estimate with the gradient g
by the rates gets the further variance gᵀ Σ g, where Σ is their covariance.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, members, slices
from ..measurements.features import NO_QUBIT
from ..records.batch import Batch


class Readout:
    """The calibrations of some batches. Those with none get the last number, a perfect readout."""

    def __init__(self, batches: Sequence[Batch]) -> None:
        found = [batch.calibration for batch in batches]
        self.calibrations = list(dict.fromkeys(item for item in found if item is not None))
        self.of_batch = np.array([[*self.calibrations, None].index(item) for item in found])
        errors = [calibration.errors for calibration in self.calibrations]
        to_one, to_zero = np.transpose([*errors, np.zeros_like(errors[0])])
        self.contrast, self.offset = 1 - to_one - to_zero, to_zero - to_one  # (qubits, numbers)

    @classmethod
    def of(cls, batches: Sequence[Batch]) -> Readout | None:
        return cls(batches) if any(batch.calibration for batch in batches) else None

    def reach(self, qubits: Array, numbers: Array) -> Array:
        """The largest size of each qubit's y under these calibrations."""
        for number in numbers[numbers < len(self.calibrations)]:
            self.calibrations[number].check_invertible(np.unique(qubits[qubits != NO_QUBIT]))
        offset, contrast = (table[:, numbers][qubits] for table in (self.offset, self.contrast))
        largest = ((1 + np.abs(offset)) / np.abs(np.where(contrast, contrast, 1))).max(axis=-1)
        return np.where(qubits == NO_QUBIT, 1.0, largest)

    def gradient(self, size: int, slopes: Iterable[Slopes]) -> Any:
        """Return a sparse matrix (observables, rates), by ∂y/∂P(1|0), ∂y/∂P(0|1) = (y ± 1) / a."""
        from scipy.sparse import csr_array

        num_qubits, num_numbers = self.contrast.shape
        total = csr_array((size, 2 * self.contrast.size))
        for item in slopes:
            owners, qubits, numbers, scaled, plain = (a.ravel() for a in np.broadcast_arrays(*item))
            is_used = (qubits != NO_QUBIT) & (numbers < num_numbers - 1)
            for prepared, by_rate in enumerate((scaled + plain, scaled - plain)):
                values = by_rate[is_used] / self.contrast[qubits[is_used], numbers[is_used]]
                rates = (2 * numbers + prepared) * num_qubits + qubits
                total += csr_array((values, (owners[is_used], rates[is_used])), shape=total.shape)
        return total

    def variances(self, gradient: Any) -> Array:
        total = np.zeros(gradient.shape[0])
        for slopes, covariance in self._by_preparation(gradient):
            for rows in slices(len(total), 2**22 // len(covariance)):
                total[rows] += slopes[rows].multiply(slopes[rows] @ covariance).sum(axis=1)
        return np.maximum(total, 0)

    def covariances(self, gradient: Any) -> Array:
        total = np.zeros((gradient.shape[0],) * 2)
        for slopes, covariance in self._by_preparation(gradient):
            total += slopes @ (slopes @ covariance).T
        return total

    def _by_preparation(self, gradient: Any) -> Iterator[tuple[Any, Array]]:
        """The rates of different calibrations, and of its two prepared states, are independent."""
        rates = np.unique(gradient.indices)
        groups, qubits = np.divmod(rates, len(self.contrast))
        for same in members(groups):
            number, prepared = divmod(groups[same[0]], 2)
            yield (
                gradient[:, rates[same]],
                self.calibrations[number].covariance(prepared, qubits[same]),
            )


class Slopes(NamedTuple):
    """Derivatives of estimates by one qubit's y, summed over shots. The arrays broadcast."""

    owners: Array
    qubits: Array
    numbers: Array  # of the calibration
    scaled: Array  # Σ y ∂/∂y
    plain: Array  # Σ s ∂/∂y, where s is −1 on shots whose axis was reversed
