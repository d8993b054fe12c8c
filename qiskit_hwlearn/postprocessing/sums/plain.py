"""Sums of features that are written out, a range of shots at a time."""

from __future__ import annotations

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import reduce
from itertools import accumulate, combinations_with_replacement

import numpy as np
from numpy.polynomial import Polynomial

from ..._arrays import Array, add_all, divided_or_zero, sum_by_owner
from ..._bits import odd_parities, unpack_rows
from ...model.features import NO_QUBIT, HammingPolynomials, Products, parity_sums
from ...observables.symmetric import MAX_PROJECTOR_QUBITS
from ..readout import Slopes
from .cells import Cells, ranges, setting_cells
from .outcomes import ReadOutcomes

_MAX_DEGREE = 8
_FIRST = np.zeros(1, dtype=np.intp)  # All qubits have its readout errors.


class Sums(ABC):
    """The features f of some terms on sorted shots. A feature is 0 where it is not eligible."""

    def __init__(self, outcomes: ReadOutcomes, owners: Array, supports: Array, cost: int) -> None:
        outcomes.reach(supports)  # refuses a readout that cannot be inverted
        self.outcomes = outcomes
        self.owners = owners
        self._qubits_of = supports
        self.is_complete = outcomes.shots.missing is None
        self._chunk = max(2**20 // cost, 64)
        self._sizes: dict[Cells, Array] = {}

    @abstractmethod
    def values(self, shots: slice) -> Array:
        """The features, shape (terms, shots), with any value where they are not eligible."""

    @abstractmethod
    def _slopes(self, weights: Array, shots: slice) -> Slopes:
        """Differentiate Σ w f for weights (terms, shots)."""

    def eligible(self, shots: slice) -> Array | float:
        """Mark the shots that read all qubits of each term."""
        missing = self.outcomes.shots.missing
        if missing is None:
            return 1.0
        is_gone = np.zeros((len(self._qubits_of), shots.stop - shots.start), dtype=np.uint8)
        for qubits in self._qubits_of.T:
            is_gone |= unpack_rows(missing, qubits, shots) & (qubits != NO_QUBIT)[:, None]
        return np.broadcast_to(1.0 - is_gone, (len(self.owners), is_gone.shape[1]))

    def completed(self, shots: slice) -> Array:
        """The features, with the mean of the same setting where they are not eligible."""
        values = self.values(shots)
        eligible = np.asarray(self.eligible(shots))
        if self.is_complete:
            return values
        _, starts, cells = np.unique(self.outcomes.shots.setting_of[shots], True, True)
        sums, sizes = (
            np.add.reduceat(item, starts, axis=1) for item in (values * eligible, eligible)
        )
        return np.where(eligible, values, divided_or_zero(sums, sizes)[:, cells])

    def sizes(self, cells: Cells) -> Array:
        """The sum of a feature that is 1 where it is eligible. It broadcasts to (terms, cells)."""
        if self.is_complete:
            return cells.sizes
        if cells not in self._sizes:
            self._sizes[cells] = self._count_eligible(cells)
        return self._sizes[cells]

    def sums(self, cells: Cells) -> Array:
        """Σ f, shape (terms, cells)."""
        return cells.gather((shots, self._masked(shots)) for shots in self._ranges(cells))

    def sums_and_squares(self, cells: Cells) -> tuple[Array, Array]:
        """Σ f and Σ f², each of shape (terms, cells)."""
        parts = ((shots, self._masked(shots)) for shots in self._ranges(cells))
        powers = cells.gather((shots, np.stack([part, part**2])) for shots, part in parts)
        return powers[0], powers[1]

    def squares(self, cells: Cells) -> Array:
        return self.sums_and_squares(cells)[1]

    def per_shot(self, cells: Cells, weights: Array, centres: Array | float = 0.0) -> Array:
        """Σ w (f − centre) over each owner's eligible terms, shape (distinct owners, shots)."""
        distinct, numbers = np.unique(self.owners, return_inverse=True)
        totals = []
        for shots in self._ranges(cells):
            terms = cells.spread(weights, shots) * self._masked(shots)
            if np.ndim(centres):
                terms -= cells.spread(weights * centres, shots) * self.eligible(shots)
            totals.append(sum_by_owner((len(distinct), terms.shape[1]), [(numbers, terms)]))
        return np.hstack(totals)

    def slopes(self, cells: Cells, weights: Array) -> list[Slopes]:
        """Say how Σ w f depends on the corrected outcomes. Raw ones need no correction."""
        if self.outcomes.readout is None:
            return []
        numbers = self.outcomes.numbers
        totals = None
        for shots in self._ranges(cells):
            part = self._slopes(cells.spread(weights, shots) * self.eligible(shots), shots)
            if totals is None:
                totals = np.zeros((2, len(part.scaled), len(numbers)))
            totals[:, :, np.searchsorted(numbers, part.numbers)] += part.scaled, part.plain
        assert totals is not None
        return [part._replace(numbers=numbers, scaled=totals[0], plain=totals[1])]

    def _masked(self, shots: slice) -> Array:
        return self.values(shots) if self.is_complete else self.values(shots) * self.eligible(shots)

    def _count_eligible(self, cells: Cells) -> Array:
        return cells.gather(
            (shots, np.asarray(self.eligible(shots))) for shots in self._ranges(cells)
        )

    def _ranges(self, cells: Cells) -> Iterator[slice]:
        return ranges(cells.shots, self._chunk)


class ProductSums(Sums):
    """Each factor is constant + slope · y: the outcome itself, or a projector (1 ± y) / 2."""

    def __init__(self, outcomes: ReadOutcomes, owners: Array, features: Products) -> None:
        self.features = features
        signs = np.zeros(features.supports.shape) if features.signs is None else features.signs
        self._constant = np.abs(signs) / 2
        self._slope = np.where(signs, signs / 2, 1.0)
        super().__init__(outcomes, owners, features.supports, features.supports.size)
        # Under twirling, a further factor for each term and calibration undoes crosstalk.
        self._crosstalk = None
        if outcomes.readout is not None and outcomes.readout.twirled and features.are_parities:
            self._crosstalk = outcomes.readout.crosstalk(features.supports, outcomes.numbers)
        is_whole = features.are_parities and (features.supports != NO_QUBIT).all()
        self.are_raw_parities = bool(is_whole and outcomes.readout is None)

    def values(self, shots: slice) -> Array:
        if self.are_raw_parities:
            return 1.0 - 2.0 * odd_parities(
                self.outcomes.shots.words, self.features.supports, shots
            )
        product = reduce(operator.imul, self._factors(shots))
        return product if self._crosstalk is None else product * self._crosstalk_at(shots)

    def _slopes(self, weights: Array, shots: slice) -> Slopes:
        """The derivative by one factor is the product of those before it and those after it."""
        factors = list(self._factors(shots))
        supports = self.features.supports
        weights = weights if self._crosstalk is None else weights * self._crosstalk_at(shots)
        before = list(accumulate(factors[:-1], operator.mul, initial=weights))
        numbers = self.outcomes.numbers_in(shots)
        scaled, plain = np.zeros((2, *supports.shape, len(numbers)))
        after = np.ones(factors[0].shape)
        for place in reversed(range(len(factors))):
            derivatives = before[place] * after
            signs = self.outcomes.signs(supports[:, place], shots)
            plain[:, place] = self.outcomes.by_calibration(derivatives * signs, shots)
            by_factor = self.outcomes.by_calibration(derivatives * factors[place], shots)
            if not self.features.are_parities:
                constants = self._constant[:, place, None]
                by_factor -= constants * self.outcomes.by_calibration(derivatives, shots)
            scaled[:, place] = by_factor
            after *= factors[place]
        return self._by_qubit(scaled, plain * self._slope[..., None], numbers)

    def _by_qubit(self, scaled: Array, plain: Array, numbers: Array) -> Slopes:
        """Take arrays of shape (terms, weight, calibrations)."""
        supports = self.features.supports
        parities = None if self._crosstalk is None else supports.repeat(supports.shape[1], axis=0)
        sums = scaled.reshape(-1, len(numbers)), plain.reshape(-1, len(numbers))
        owners = self.owners.repeat(supports.shape[1])
        return Slopes(owners, supports.ravel(), numbers, *sums, parities)

    def _crosstalk_at(self, shots: slice) -> Array:
        assert self._crosstalk is not None
        columns = np.searchsorted(self.outcomes.numbers, self.outcomes.number_of(shots))
        return self._crosstalk[:, columns]

    def _factors(self, shots: slice) -> Iterator[Array]:
        qubits, rows = np.unique(self.features.supports, return_inverse=True)
        values = self.outcomes.values(qubits, shots)
        for place, own in enumerate(rows.reshape(self._slope.shape).T):
            if self.features.are_parities:
                yield values[own]
            else:
                yield self._constant[:, place, None] + self._slope[:, place, None] * values[own]


class HammingSums(Sums):
    """Polynomials in the Hamming weight h.

    With corrected outcomes y, the coefficient of z^h in Π((1 + y)/2 + z (1 − y)/2) is an unbiased
    stand-in for "the weight is h". That of z^k in Π(1 + z y) is the sum of all parities of k.
    """

    def __init__(self, outcomes: ReadOutcomes, owners: Array, features: HammingPolynomials) -> None:
        self._features = features
        self._qubits = features.qubits
        # Each factor is (constant + slope · y), in its coefficients of 1 and of z.
        self._table = features.values
        self._constant = (0.5, 0.5)
        self._slope = (0.5, -0.5)
        if features.from_parities is not None:
            self._table = features.from_parities
            self._constant = (1, 0)
            self._slope = (0, 1)
        cost = len(self._qubits) * self._table.shape[1] // 4 if outcomes.readout else len(owners)
        super().__init__(outcomes, owners, features.supports, cost + 1)

    def values(self, shots: slice) -> Array:
        if self.outcomes.readout is None:
            return self._features.values[
                :, self.outcomes.shots.hamming_weights(self._qubits)[shots]
            ]
        return self._table @ self._products(self.outcomes.values(self._qubits, shots))[-1]

    def _slopes(self, weights: Array, shots: slice) -> Slopes:
        """Go back through the factors, as in reverse-mode differentiation."""
        (low, high) = self._constant
        (low_slope, high_slope) = self._slope
        values = self.outcomes.values(self._qubits, shots)
        products = self._products(values)
        derivatives = np.empty_like(values)
        by_coefficient = self._table.T @ weights
        for place in reversed(range(len(values))):
            before = products[place]
            y = values[place]
            derivatives[place] = low_slope * np.einsum("hs,hs->s", by_coefficient, before)
            derivatives[place] += high_slope * np.einsum(
                "hs,hs->s", by_coefficient[1:], before[:-1]
            )
            shifted = by_coefficient[1:] * (high + high_slope * y)
            by_coefficient *= low + low_slope * y
            by_coefficient[:-1] += shifted
        return self.outcomes.slopes(
            self.owners[0] + 0 * self._qubits, self._qubits, shots, derivatives
        )

    def _products(self, values: Array) -> list[Array]:
        """The product's coefficients after each number of factors."""
        (low, high) = self._constant
        (low_slope, high_slope) = self._slope
        products = [np.zeros((self._table.shape[1], values.shape[1]))]
        products[0][0] = 1
        for y in values:
            after = products[-1] * (low + low_slope * y)
            after[1:] += products[-1][:-1] * (high + high_slope * y)
            products.append(after)
        return products


def sums_by_setting(features: Sums) -> Array:
    """Σ f in every setting of the design."""
    return np.hstack([features.sums(cells) for cells in setting_cells(features.outcomes.shots)])


class TotalSums(Sums):
    """The sum e_k of all parities of k out of n outcomes is a polynomial in their sum s = n − 2 h.

    Noise of variance σ² on s is undone by the operator exp(−σ²/2 · d²/ds²). Readout errors that
    are the same for all qubits are undone as follows. With y = u x + v,

        e_k(y) = Σ_j C(n − j, k − j) v^(k − j) u^j e_j(x).
    """

    def __init__(self, outcomes: ReadOutcomes, owners: Array, features: HammingPolynomials) -> None:
        if features.from_parities is None or features.degrees[-1] > _MAX_DEGREE:
            raise ValueError(
                f"From totals with detection noise, or of more than {MAX_PROJECTOR_QUBITS} qubits, "
                f"only terms on up to {_MAX_DEGREE} qubits can be estimated, and no projector. "
                "Use moments of the collective spin."
            )
        self._table = features.from_parities
        self._size = len(features.qubits)
        self._orders = np.arange(self._table.shape[1])
        super().__init__(outcomes, owners, features.supports, 4 * len(self._orders))

    def values(self, shots: slice) -> Array:
        return self._table @ self._parity_sums(shots)

    def _slopes(self, weights: Array, shots: slice) -> Slopes:
        """Over all qubits, Σ y ∂e_k/∂y = k e_k and Σ ∂e_k/∂y = (n − k + 1) e_(k − 1)."""
        sums = self._parity_sums(shots)
        by_order = self._table.T @ weights
        scaled = self._orders @ (by_order * sums)
        plain = (self._size - self._orders[:-1]) @ (by_order[1:] * sums[:-1])
        rows = np.vstack([scaled, plain * self.outcomes.signs(_FIRST, shots)])
        sums = self.outcomes.by_calibration(rows, shots)
        return Slopes(self.owners[:1], _FIRST, self.outcomes.numbers_in(shots), sums[:1], sums[1:])

    def _parity_sums(self, shots: slice) -> Array:
        sorted_shots = self.outcomes.shots
        size = self._size
        assert sorted_shots.totals is not None
        total = size - 2.0 * sorted_shots.totals[shots]
        variance = 4 * sorted_shots.detection_noise(shots) ** 2
        raw = [_without_noise(p, total, variance) for p in _polynomials(size, len(self._orders))]
        readout = self.outcomes.readout
        if readout is None:
            return np.array(raw)
        place = (0, self.outcomes.number_of(shots))
        slope = readout.corrected(1, 0, place)
        intercept = readout.corrected(0, self.outcomes.signs(_FIRST, shots)[0], place)
        corrected = np.zeros((len(raw), len(total)))
        for j, k in combinations_with_replacement(range(min(len(raw), size + 1)), 2):
            corrected[k] += math.comb(size - j, k - j) * intercept ** (k - j) * slope**j * raw[j]
        return corrected


def _polynomials(size: int, count: int) -> list[Polynomial]:
    return parity_sums(size, Polynomial([0.0, 1.0]), count - 1)


def _without_noise(polynomial: Polynomial, total: Array, variance: Array) -> Array:
    orders = range(polynomial.degree() // 2 + 1)
    return add_all(
        (-variance / 2) ** j / math.factorial(j) * polynomial.deriv(2 * j)(total) for j in orders
    )
