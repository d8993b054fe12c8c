"""The values that a group's terms take on each shot, raw or corrected for readout."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from .._arrays import Array, slices
from ..kernels.groups import Group, SymmetricWeights, add_rows
from .readout import Readout
from .shots import SortedShots


class Responses(ABC):
    """Responses that are written out, a range of shots at a time."""

    reach: Array  # bounds the size of each term's response

    def __init__(self, shots: SortedShots, owners: Array, cost: int) -> None:
        self.shots, self.owners, self._chunk = shots, owners, max(2**20 // cost, 64)

    @abstractmethod
    def values(self, shots: slice) -> Array:
        """The responses, shape (terms, shots)."""

    def sums(self) -> Array:
        """Sum the responses in each setting, shape (terms, settings)."""
        sums = np.zeros((len(self.owners), len(self.shots.design)))
        for shots, settings in self._ranges(len(self.shots)):
            starts = np.flatnonzero(np.diff(settings, prepend=-1))
            sums[:, settings[0] : settings[-1] + 1] += np.add.reduceat(
                self.values(shots), starts, 1
            )
        return sums

    def add_weighted(self, weights: Array, totals: Array) -> None:
        """Add each owner's value on the shots of repeated settings, up to a constant in each."""
        for shots, settings in self._ranges(self.shots.first_single):
            add_rows(totals[:, shots], self.owners, weights[:, settings] * self.values(shots))

    def add_gradients(self, weights: Array, gradients: Array) -> None:  # noqa: B027
        """Add the estimate's derivatives by the readout error rates. Raw responses have none."""

    def _ranges(self, stop: int) -> Iterator[tuple[slice, Array]]:
        return ((shots, self.shots.settings_at(shots)) for shots in slices(stop, self._chunk))


class Parities(Responses):
    """Raw parities, which need not be written out."""

    def __init__(self, shots: SortedShots, owners: Array, supports: Array) -> None:
        super().__init__(shots, owners, supports.size)
        self.supports = np.ascontiguousarray(supports, dtype=np.intp)
        self.reach = np.ones(len(owners))

    def values(self, shots: slice) -> Array:
        return 1.0 - 2.0 * self.shots.odd(self.supports, shots)

    def sums(self) -> Array:
        singles = slice(self.shots.first_single, len(self.shots))
        return np.hstack([self.repeated_sums(), self.values(singles)])

    def repeated_sums(self) -> Array:
        repeated = self.shots.design.num_repeated
        odd = np.zeros((len(self.supports), repeated))
        if repeated:
            from . import loops

            words, bounds = self.shots.words, self.shots.bounds[: repeated + 1]
            loops.in_threads(
                lambda terms: loops.count_odd(words, self.supports[terms], bounds, odd[terms]),
                len(odd),
                len(odd) * (bounds[-1] / 64 + repeated),
            )
        return self.shots.design.counts[:repeated] - 2 * odd

    def add_weighted(self, weights: Array, totals: Array) -> None:
        repeated = self.shots.design.num_repeated
        if not repeated:
            return
        from . import loops

        bounds = self.shots.bounds[: repeated + 1]
        values = np.ascontiguousarray(-2 * weights[:, :repeated])
        arguments = (self.shots.words, self.supports, values, bounds, self.owners.astype(np.intp))
        loops.in_threads(
            lambda words: loops.add_where_odd(*arguments, totals, words.start, words.stop),
            -(-int(bounds[-1]) // 64),
            len(values) * bounds[-1] / 8,
        )


class CorrectedParities(Responses):
    def __init__(
        self, shots: SortedShots, owners: Array, supports: Array, readout: Readout
    ) -> None:
        super().__init__(shots, owners, supports.size)
        self._readout = readout
        self._qubits, places = np.unique(supports, return_inverse=True)
        self._places = places.reshape(supports.shape)
        self.reach = readout.reach(supports).prod(axis=1)

    def values(self, shots: slice) -> Array:
        return self._readout.corrected(self._qubits, shots)[self._places].prod(axis=1)

    def add_gradients(self, weights: Array, gradients: Array) -> None:
        for shots, settings in self._ranges(len(self.shots)):
            outcomes = self._readout.corrected(self._qubits, shots)
            terms = weights[:, settings] * outcomes[self._places].prod(axis=1)
            for places in self._places.T:
                qubits, own = self._qubits[places], outcomes[places]
                slopes = self._readout.by_error_rates(terms / own, qubits, own, shots)
                np.add.at(gradients, (self.owners, qubits), slopes)


class HammingResponses(Responses):
    def __init__(self, shots: SortedShots, group: SymmetricWeights) -> None:
        super().__init__(shots, group.owners, len(group.values) + len(group.qubits) // 8)
        self._table, self.reach = group.expansion.responses, group.expansion.reach
        self._ones = shots.hamming_weights(tuple(group.qubits.tolist()))

    def values(self, shots: slice) -> Array:
        return self._table[:, self._ones[shots]]


class CorrectedHammingResponses(Responses):
    """Functions of the Hamming weight, read from the coefficients of a product over qubits.

    With corrected outcomes x, Π((1 + x)/2 + z (1 - x)/2) has as its coefficient of z^h an
    unbiased stand-in for "the weight is h". Π(1 + z x) gives the sums of all parities.
    """

    def __init__(self, shots: SortedShots, group: SymmetricWeights, readout: Readout) -> None:
        expansion = group.expansion
        # Each factor is (constant + slope · x), in its coefficients of 1 and of z.
        self._table, self._constant, self._slope = expansion.responses, (0.5, 0.5), (0.5, -0.5)
        if expansion.from_parities is not None:
            self._table, self._constant, self._slope = expansion.from_parities, (1, 0), (0, 1)
        super().__init__(shots, group.owners, len(group.qubits) * self._table.shape[1] // 4 + 1)
        self._qubits, self._readout = group.qubits, readout
        largest = np.sort(readout.reach(group.qubits))[::-1]
        self.reach = expansion.reach * np.cumprod(largest)[np.array(expansion.degrees) - 1]

    def values(self, shots: slice) -> Array:
        return self._table @ self._products(self._readout.corrected(self._qubits, shots))[-1]

    def add_gradients(self, weights: Array, gradients: Array) -> None:
        (low, high), (low_slope, high_slope) = self._constant, self._slope
        for shots, settings in self._ranges(len(self.shots)):
            outcomes = self._readout.corrected(self._qubits, shots)
            products, slopes = self._products(outcomes), np.empty_like(outcomes)
            pull = self._table.T @ weights[:, settings]
            for place in reversed(range(len(outcomes))):
                before, x = products[place], outcomes[place]
                slopes[place] = low_slope * np.einsum("hs,hs->s", pull, before)
                slopes[place] += high_slope * np.einsum("hs,hs->s", pull[1:], before[:-1])
                shifted = pull[1:] * (high + high_slope * x)
                pull *= low + low_slope * x
                pull[:-1] += shifted
            by_rates = self._readout.by_error_rates(slopes, self._qubits, outcomes, shots)
            gradients[self.owners[0], self._qubits] += by_rates

    def _products(self, outcomes: Array) -> list[Array]:
        """The product's coefficients after each number of factors."""
        (low, high), (low_slope, high_slope) = self._constant, self._slope
        products = [np.zeros((self._table.shape[1], outcomes.shape[1]))]
        products[0][0] = 1
        for x in outcomes:
            after = products[-1] * (low + low_slope * x)
            after[1:] += products[-1][:-1] * (high + high_slope * x)
            products.append(after)
        return products


def responses_of(group: Group, shots: SortedShots, readout: Readout | None) -> Responses:
    if isinstance(group, SymmetricWeights):
        if readout is None:
            return HammingResponses(shots, group)
        return CorrectedHammingResponses(shots, group, readout)
    if readout is None:
        return Parities(shots, group.owners, group.supports)
    return CorrectedParities(shots, group.owners, group.supports, readout)
