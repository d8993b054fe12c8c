"""The model of readout errors, and how the calibration's own noise reaches an estimate.

A qubit with the true outcome z = ±1 reads x with mean a·z + b, where a = 1 − P(1|0) − P(0|1) and
b = P(0|1) − P(1|0). So y = (x − b) / a is an unbiased stand-in for z, and products over qubits
stay unbiased (Bravyi et al. 2021). The rates are estimates too. An estimate with the gradient g
by the rates gets the further variance gᵀ Σ g, where Σ is their covariance.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, group_by, members, slices
from ..measurements.features import NO_QUBIT
from ..records.batch import Batch
from ..records.calibration import Calibration
from .twirled_readout import TwirledReadout


class Readout:
    """The calibrations of some batches. Those with none get the last number, a perfect readout."""

    def __init__(self, batches: Sequence[Batch]) -> None:
        self.calibrations = list(dict.fromkeys(b.calibration for b in batches if b.calibration))
        self.twirled = {
            number: TwirledReadout(item)
            for number, item in enumerate(self.calibrations)
            if isinstance(item, Calibration) and item.shots_per_twirl
        }
        errors = np.array(
            [*(item.errors for item in self.calibrations), 0 * self.calibrations[0].errors]
        )
        for number in self.twirled:  # Random flips make both errors the same.
            errors[number] = errors[number].mean(axis=1, keepdims=True)
        to_one, to_zero = errors.T
        self.contrast, self.offset = 1 - to_one - to_zero, to_zero - to_one  # (qubits, numbers)
        self.of_batch = self._numbers(batches)

    @classmethod
    def of(cls, batches: Sequence[Batch]) -> Readout | None:
        return cls(batches) if any(batch.calibration for batch in batches) else None

    def for_some(self, batches: Sequence[Batch]) -> Readout:
        """The same calibrations, with the same numbers, for some of the batches."""
        some = copy.copy(self)
        some.of_batch = self._numbers(batches)
        return some

    def crosstalk(self, supports: Array, numbers: Array) -> Array:
        """What correcting qubit by qubit leaves to do for each parity, shape (terms, numbers)."""
        factors = np.ones((len(supports), len(numbers)))
        for column, number in enumerate(numbers.tolist()):
            if number in self.twirled:
                by_qubit = np.append(self.contrast[:, number], 1)[supports].prod(axis=1)
                factors[:, column] = by_qubit / self.twirled[number].scales(supports)
        return factors

    def reach(self, qubits: Array, numbers: Array) -> Array:
        """The largest size of each qubit's y under these calibrations."""
        for number in numbers[numbers < len(self.calibrations)]:
            self.calibrations[number].check_invertible(np.unique(qubits[qubits != NO_QUBIT]))
        offset, contrast = (table[:, numbers][qubits] for table in (self.offset, self.contrast))
        largest = ((1 + np.abs(offset)) / np.abs(np.where(contrast, contrast, 1))).max(axis=-1)
        return np.where(qubits == NO_QUBIT, 1.0, largest)

    def variances(self, size: int, slopes: Sequence[Slopes]) -> Array:
        total = np.zeros(size)
        for by_rate, covariance in self._by_preparation(self._gradient(size, slopes)):
            for rows in slices(size, 2**22 // len(covariance)):
                total[rows] += by_rate[rows].multiply(by_rate[rows] @ covariance).sum(axis=1)
        for influences in self._twirled_influences(size, slopes):
            total += (influences**2).sum(axis=1)
        return np.maximum(total, 0)

    def covariances(self, size: int, slopes: Sequence[Slopes]) -> Array:
        total = np.zeros((size, size))
        for by_rate, covariance in self._by_preparation(self._gradient(size, slopes)):
            total += by_rate @ (by_rate @ covariance).T
        for influences in self._twirled_influences(size, slopes):
            total += influences @ influences.T
        return total

    def _numbers(self, batches: Sequence[Batch]) -> Array:
        return np.array([[*self.calibrations, None].index(b.calibration) for b in batches])

    def _gradient(self, size: int, slopes: Iterable[Slopes]) -> Any:
        """Return a sparse matrix (observables, rates), by ∂y/∂P(1|0), ∂y/∂P(0|1) = (y ± 1) / a."""
        from scipy.sparse import csr_array

        num_qubits, num_numbers = self.contrast.shape
        total = csr_array((size, 2 * self.contrast.size))
        for item in slopes:
            arrays = np.broadcast_arrays(*item[:5])
            owners, qubits, numbers, scaled, plain = (array.ravel() for array in arrays)
            is_used = (qubits != NO_QUBIT) & ~np.isin(numbers, [num_numbers - 1, *self.twirled])
            for prepared, by_rate in enumerate((scaled + plain, scaled - plain)):
                values = by_rate[is_used] / self.contrast[qubits[is_used], numbers[is_used]]
                rates = (2 * numbers + prepared) * num_qubits + qubits
                total += csr_array((values, (owners[is_used], rates[is_used])), shape=total.shape)
        return total

    def _twirled_influences(self, size: int, slopes: Sequence[Slopes]) -> Iterator[Array]:
        from scipy.sparse import csr_array

        for number, readout in self.twirled.items():
            own = [item.by_scale(number) for item in slopes if number in item.numbers]
            if not own:
                continue
            owners, parities, values = zip(*own, strict=True)
            widest = max(item.shape[1] for item in parities)
            padding = ([(0, 0), (0, widest - item.shape[1])] for item in parities)
            supports = np.vstack(
                list(map(partial(np.pad, constant_values=NO_QUBIT), parities, padding))
            )
            first, columns = group_by(supports.T + 1)
            places = (np.concatenate(owners), columns)
            matrix = csr_array((np.concatenate(values), places), shape=(size, len(first)))
            yield from readout.influences(supports[first], matrix)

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
    parities: Array | None = None  # the support of each row's term, if it is calibrated as a whole

    def by_scale(self, number: int) -> tuple[Array, Array, Array]:
        """List owners, supports A, and derivatives by ln λ_A, for one twirled calibration."""
        supports = self.qubits if self.parities is None else self.parities
        # Each qubit of a parity has a row, with the whole term in it.
        shares = (self.qubits[:, 0] != NO_QUBIT) / np.maximum((supports != NO_QUBIT).sum(axis=1), 1)
        owners = np.broadcast_to(self.owners[:, 0], len(shares))
        return owners, supports, -shares * self.scaled[:, self.numbers.tolist().index(number)]
