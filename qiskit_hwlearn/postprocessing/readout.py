"""The model of readout errors, and how the calibration's own noise reaches an estimate.

A qubit with the true outcome z = ±1 reads x with mean a·z + b, where a = 1 − P(1|0) − P(0|1) and
b = P(0|1) − P(1|0). So y = (x − b) / a is an unbiased stand-in for z, and products over qubits
stay unbiased (Bravyi et al. 2021). The rates are estimates too. An estimate with the gradient g
by the rates gets the further variance gᵀ Σ g, where Σ is their covariance.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np

from .._arrays import Array, add_all, divided_or_zero, members, row_dots, slices, sparse
from .._bits import pack_shots, unpack
from .._checks import MIN_SIGNIFICANCE, one_of
from .._warn import warn
from ..model.features import NO_QUBIT
from ..records.batch import UNKNOWN_FLIPS, Batch
from ..records.calibration import Calibration, ReadoutErrors
from ..records.records import Records
from .uncertainty.estimates import Estimates, Sources, padded
from .uncertainty.few_shots import Sampling, Scatter
from .uncertainty.influences import KnownNoise, Sparse, identity, leverage_factor

_CHUNK_ENTRIES = 2**22
_BUILT: WeakKeyDictionary[Records, Readout | None] = WeakKeyDictionary()


class Readout:
    """The calibrations of some batches. Those with none get the last number, a perfect readout.

    Tables are of shape (qubits + 1, numbers), with a last row for NO_QUBIT.
    """

    def __init__(self, batches: Sequence[Batch]) -> None:
        uses = [_use(batch) for batch in batches]
        numbers = {use: number for number, use in enumerate(dict.fromkeys(filter(None, uses)))}
        self.of_batch = np.array([numbers[use] if use else len(numbers) for use in uses])
        self.calibrations = [calibration for calibration, _ in numbers]
        self.twirled = {
            number: TwirledReadout(item)
            for number, item in enumerate(self.calibrations)
            if isinstance(item, Calibration) and item.shots_per_twirl
        }
        # Random flips before the readout make both errors the same.
        self._is_asymmetric = np.array([not has_flips for _, has_flips in numbers] + [False])
        errors = np.pad([item.errors for item in self.calibrations], [(0, 1), (0, 1), (0, 0)])
        to_one, to_zero = errors.T
        self.slope = divided_or_zero(np.ones(1), 1 - to_one - to_zero)
        self.intercept = (to_one - to_zero) * self._is_asymmetric * self.slope
        is_invertible = [item.is_invertible for item in self.calibrations]
        self._is_invertible = np.pad(is_invertible, (0, 1), constant_values=True).T

    @classmethod
    def of(cls, records: Records) -> Readout | None:
        """Build the model once for as long as the records live, if they have a calibration."""
        if records not in _BUILT:
            is_calibrated = any(batch.calibration for batch in records._batches)
            _BUILT[records] = cls(records._batches) if is_calibrated else None
        return _BUILT[records]

    def corrected(self, outcomes: Array | int, signs: Array | int, place: tuple) -> Array:
        """y = (x − s b) / a. The sign s is −1 where the detector saw the opposite of x.

        ``place`` picks the qubits and the numbers.
        """
        return outcomes * self.slope[place] + signs * self.intercept[place]

    def crosstalk(self, supports: Array, numbers: Array) -> Array:
        """What correcting qubit by qubit leaves to do for each parity, shape (terms, numbers)."""
        factors = np.ones((len(supports), len(numbers)))
        for column, number in enumerate(numbers.tolist()):
            if number in self.twirled:
                by_qubit = self.slope[:, number][supports].prod(axis=1)
                factors[:, column] = 1 / (by_qubit * self.twirled[number].scales(supports))
        return factors

    def reach(self, qubits: Array, numbers: Array) -> Array:
        """The largest size of each qubit's y under these calibrations, if they can be inverted."""
        distinct = np.unique(qubits)
        for number in numbers[~self._is_invertible[distinct][:, numbers].all(axis=0)]:
            self.calibrations[number].check_invertible(distinct[distinct != NO_QUBIT])
        largest = np.abs(self.slope[:, numbers]) + np.abs(self.intercept[:, numbers])
        return largest.max(axis=1)[qubits]

    def with_noise(self, estimates: Estimates, slopes: Sequence[Slopes]) -> Estimates:
        """Let estimates depend on the calibrations, which other results may share."""
        # Odd, unlike the numbers of other sources. Equal calibrations get the same.
        numbers = np.array([hash(item) | 1 for item in self._taken])
        sources: Sources = dict(zip(numbers.tolist(), self._noises, strict=True))
        entries = [entry for item in slopes for entry in self._by_input(item, numbers)]
        if not entries:
            return estimates
        owners, inputs, values = zip(*entries, strict=True)
        rows = np.concatenate(owners)
        shape = (len(estimates), len(rows))
        jacobian = sparse(rows, np.arange(len(rows)), np.concatenate(values), shape)
        return estimates.depending_on(jacobian, padded(inputs), sources)

    @cached_property
    def _taken(self) -> list[ReadoutErrors]:
        return [item.as_taken for item in self.calibrations]

    @cached_property
    def _rows_as_taken(self) -> Array:
        qubits = np.arange(len(self.slope) - 1)
        return np.array([item.rows_as_taken(qubits) for item in self.calibrations])

    @cached_property
    def _noises(self) -> list[KnownNoise]:
        noises: list[KnownNoise] = []
        for number, item in enumerate(self._taken):
            if number not in self.twirled:
                noises.append(_RateNoise(item))
            elif item is self.calibrations[number]:
                noises.append(self.twirled[number])
            else:
                noises.append(TwirledReadout(cast(Calibration, item)))
        return noises

    def _by_input(self, item: Slopes, sources: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield owners, inputs and derivatives, by ∂y/∂P(1|0), ∂y/∂P(0|1) = (y ± s) / a."""
        is_twirled = np.isin(item.numbers, list(self.twirled))
        for column in np.flatnonzero(is_twirled):
            supports = item.qubits[:, None] if item.parities is None else item.parities
            # Each qubit of a parity has a row, with the whole term in it.
            shares = divided_or_zero(item.qubits != NO_QUBIT, (supports != NO_QUBIT).sum(axis=1))
            source = np.full(len(shares), sources[item.numbers[column]])
            taken = self.calibrations[item.numbers[column]].rows_as_taken(supports)
            inputs = np.column_stack([source, np.sort(taken, axis=1)[:, ::-1]])
            yield item.owners, inputs, -shares * item.scaled[:, column]
        has_rates = ~is_twirled & (item.numbers < len(sources))
        rows, columns = np.nonzero((item.qubits != NO_QUBIT)[:, None] & has_rates)
        qubits = item.qubits[rows]
        numbers = item.numbers[columns]
        plain = item.plain[rows, columns] * self._is_asymmetric[numbers]
        taken = self._rows_as_taken[numbers, qubits]
        for prepared, sign in enumerate((1, -1)):
            inputs = np.column_stack([sources[numbers], np.full(len(rows), prepared), taken])
            values = (item.scaled[rows, columns] + sign * plain) * self.slope[qubits, numbers]
            yield item.owners[rows], inputs, values


class Slopes(NamedTuple):
    """Derivatives of estimates by the y of one qubit in each row, summed over shots."""

    owners: Array
    qubits: Array
    numbers: Array  # of the calibration in each column
    scaled: Array  # Σ y ∂/∂y
    plain: Array  # Σ s ∂/∂y
    parities: Array | None = None  # the support of each row's term, if it is calibrated as a whole


class _RateNoise(KnownNoise):
    """Its inputs are a prepared state and a qubit. The two states are independent."""

    def __init__(self, calibration: ReadoutErrors) -> None:
        self._calibration = calibration

    def covariance(self, jacobian: Sparse, inputs: Array, whole: bool) -> Array:
        rates = np.zeros((len(inputs), len(inputs)))
        for same in members(inputs[:, 0]):
            own = self._calibration.covariance(inputs[same[0], 0], inputs[same, 1])
            rates[np.ix_(same, same)] = own
        if whole:
            return jacobian @ (jacobian @ rates).T
        batches = list(slices(jacobian.shape[0], 2**22 // len(rates)))
        parts = (jacobian[rows] if batches[1:] else jacobian for rows in batches)
        variances = [row_dots(part @ rates, part.toarray()) for part in parts]
        return np.maximum(np.concatenate(variances), 0)

    def additions(self, inputs: Array) -> Array:
        if not isinstance(self._calibration, Calibration):
            return np.zeros(len(inputs))
        place = (inputs[:, 1], inputs[:, 0])
        reads = np.maximum(self._calibration.reads[place], 1)
        sampling = Sampling.of(1 / (4 * reads), reads - 1, 1 / reads)
        return Scatter(self._calibration.variances[place], sampling).addition


def _use(batch: Batch) -> tuple[ReadoutErrors, bool] | None:
    """The calibration, and whether it acts through random flips."""
    if batch.calibration is None:
        return None
    return batch.calibration, bool(batch.calibration.shots_per_twirl or batch.has_random_flips)


def is_mitigated(records: Records, mitigate: bool | None) -> bool:
    """Take the user's ``mitigate_readout``, where ``None`` means wherever possible."""
    one_of(mitigate, "mitigate_readout", (None, True, False))
    calibrated = [batch for batch in records._batches if batch.calibration]
    # Post-selection stands in for a calibration.
    uncalibrated = sum(len(b) for b in records._batches if not b.calibration and not b.sectors)
    if mitigate and uncalibrated:
        raise ValueError(
            "mitigate_readout=True, but some of these shots have no readout calibration. Take "
            "them with run(..., mitigate_readout=True), or attach one with with_readout_errors."
        )
    if mitigate is False or not calibrated:
        return False
    if uncalibrated:
        warn(
            f"{uncalibrated:,} of these {records.num_shots:,} shots have no readout calibration, "
            "and keep their readout errors while the others are corrected. Before merging, give "
            "them one with with_calibration or with_readout_errors. For raw values, pass "
            "mitigate_readout=False."
        )
    if any(batch.is_selected_by_outcomes for batch in calibrated):
        warn(
            "These shots seem to have been selected by their outcomes. Their readout calibration "
            "does not hold for such shots, and correcting them can add a bias. Pass "
            "mitigate_readout=False, or select by something that was measured apart from them."
        )
    if any(batch.has_random_flips is None for batch in calibrated):
        warn(UNKNOWN_FLIPS)
    return True


class TwirledReadout(KnownNoise):
    """Readout under measurement twirling, which only scales each parity.

    Random bit flips turn any readout error, crosstalk included, into a random pattern of flips e
    that does not depend on the state. The parity on a set A is then scaled by λ_A, the mean of that
    parity of e, which the calibration measures directly (van den Berg, Minev and Temme 2022).

    As a source of noise, its inputs are the ln λ_A, each named by the qubits of A.
    """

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
        faulty = np.flatnonzero(scales**2 * self._shots < MIN_SIGNIFICANCE**2 * (1 - scales**2))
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
        from .._popcounts import count_odd

        rows = np.ascontiguousarray(supports % len(self._words), dtype=np.intp)
        words = np.ascontiguousarray(self._words[:, bounds[0] // 64 :])
        return count_odd(words, rows, rows[:, :0], bounds - bounds[0] // 64 * 64)
