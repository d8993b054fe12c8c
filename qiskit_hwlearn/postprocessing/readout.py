"""What a qubit's reading says of its true outcome.

A qubit with the true outcome z = ±1 reads x with the mean a·z + b, where a = 1 − P(1|0) − P(0|1)
and b = P(0|1) − P(1|0). So y = (x − b) / a is an unbiased stand-in for z, and products over qubits
stay unbiased (Bravyi et al. 2021).

Post-selection corrects the qubits that it counts in another way. It drops a shot with one wrong
bit, so a shot that is kept has an importance: the inverse of its chance to be read without one.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Array, cell_means, divided_or_zero, slices
from .._bits import pack_shots, unpack
from .._checks import MIN_SIGNIFICANCE, one_of
from ..model.features import NO_QUBIT
from ..records.batch import UNKNOWN_FLIPS, Batch, Sector
from ..records.calibration import Calibration, ReadoutErrors
from ..records.records import Records

_TINY = 1e-30  # An imaginary step gives a derivative with no loss of digits.
_CHUNK_ENTRIES = 2**22


class Reading(NamedTuple):
    """How some shots were read."""

    calibration: ReadoutErrors | None
    has_flips: bool  # Random flips before the readout make both errors the same.
    sectors: tuple[Sector, ...]

    @classmethod
    def of(cls, batch: Batch, mitigate: bool) -> Reading:
        calibration = batch.calibration if mitigate else None
        has_flips = calibration and (calibration.shots_per_twirl or batch.has_random_flips)
        return cls(calibration, bool(has_flips), batch.sectors)


class Readout:
    """The corrections of one pool. Tables end in a row for NO_QUBIT.

    Attributes:
        gains: (2, qubits + 1), such that y = gains[0] · x + gains[1] · s. The sign s is −1 where
            the detector saw the opposite of x.
        survival: The same for ln importance = Σ survival[0] + survival[1] · x · s.
    """

    def __init__(self, pool: Reading, num_qubits: int) -> None:
        self.calibration, self._has_flips, self.sectors = pool
        self.is_counted = np.zeros(num_qubits + 1, dtype=bool)
        self.is_counted[[qubit for sector in self.sectors for qubit in sector.qubits]] = True
        self.dead = self.calibration.dead_qubits if self.calibration else []
        self._rates = np.zeros((2, num_qubits + 1))
        if self.calibration:
            self.calibration.check_invertible(np.flatnonzero(self.is_counted))
            self._rates[:, :-1] = self.calibration.errors.T
            self._rates[:, self.dead] = 0
        self.gains, self.survival = self._tables(self._rates)
        self._crosstalk: dict[bytes, Array] = {}

    @cached_property
    def by_rates(self) -> tuple[Array, Array]:
        """The derivatives of both tables by P(1|0) and P(0|1), along a new first axis."""
        steps = np.zeros((2, *self._rates.shape), dtype=complex)
        steps[..., :-1] = 1j * _TINY * np.eye(2)[..., None]
        tables = np.imag([self._tables(self._rates + step) for step in steps])
        gains, survival = tables.swapaxes(0, 1)
        return gains / _TINY, survival / _TINY

    def _tables(self, rates: Array) -> tuple[Array, Array]:
        rates = np.broadcast_to(rates.mean(axis=0), rates.shape) if self._has_flips else rates
        to_one, to_zero = rates * ~self.is_counted
        gains = np.array([1 + 0 * to_one, to_one - to_zero]) / (1 - to_one - to_zero)
        at_zero, at_one = -np.log(1 - rates * self.is_counted)
        return gains, np.array([at_zero + at_one, at_zero - at_one]) / 2

    @property
    def has_importance(self) -> bool:
        return bool(self.calibration and self.sectors and not self._has_flips)

    @property
    def reach(self) -> Array:
        """The largest size of each qubit's y."""
        return np.abs(self.gains).sum(axis=0)

    @cached_property
    def swap_chances(self) -> Array:
        """Bound the chance that post-selection keeps a shot though this qubit was misread.

        That takes a second error in the same sector, the other way.
        """
        rates = (
            np.broadcast_to(self._rates.mean(axis=0), self._rates.shape)
            if self._has_flips
            else self._rates
        )
        to_one, to_zero = rates / (1 - rates)
        chances = np.zeros(len(to_one))
        for qubits, ones in self.sectors:
            own = list(qubits)
            zeros = len(own) - ones
            as_one = to_zero[own] * np.sort(to_one[own])[::-1][:zeros].sum()
            as_zero = to_one[own] * np.sort(to_zero[own])[::-1][:ones].sum()
            chances[own] += np.maximum(as_one, as_zero) * bool(zeros and ones)
        return chances

    # Measurement twirling turns any readout error, crosstalk included, into random flips that do
    # not depend on the state. The parity on a set A is then only scaled, by the mean λ_A of that
    # parity of the flips, which the calibration shows (van den Berg, Minev and Temme 2022).

    @property
    def shots_per_twirl(self) -> int:
        return (self.calibration and self.calibration.shots_per_twirl) or 0

    @property
    def is_twirled(self) -> bool:
        return bool(self.shots_per_twirl)

    def crosstalk(self, supports: Array) -> Array | None:
        """What correcting qubit by qubit leaves to do for each parity."""
        if not self.is_twirled:
            return None
        key = supports.tobytes() + bytes(str(supports.shape), "ascii")
        if key not in self._crosstalk:
            self._crosstalk[key] = 1 / (
                self.gains[0][supports].prod(axis=1) * self.scales(supports)
            )
        return self._crosstalk[key]

    def corrected_part(self, supports: Array) -> Array:
        """The supports without the qubits that are counted, or dead."""
        is_left_out = self.is_counted[supports] | np.isin(supports, self.dead)
        return np.where(is_left_out, NO_QUBIT, supports)

    def scales(self, supports: Array) -> Array:
        """Return λ_A for each support, after checking that it can be told from zero."""
        flips, shots = self.flips
        supports = self.corrected_part(supports)
        chunks = slices(len(supports), _CHUNK_ENTRIES // flips.shape[1] // supports.shape[1])
        odd = (np.bitwise_xor.reduce(flips[supports[rows].T]) for rows in chunks)
        scales = 1 - 2 * np.concatenate([np.bitwise_count(o).sum(axis=1) for o in odd]) / shots
        faulty = np.flatnonzero(scales**2 * shots < MIN_SIGNIFICANCE**2 * (1 - scales**2))
        if len(faulty):
            qubits = np.setdiff1d(supports[faulty[0]], [NO_QUBIT]).tolist()
            raise ValueError(
                f"The readout of the parity on qubits {qubits} cannot be inverted: the calibration "
                f"keeps {scales[faulty[0]]:.3f} of it, which cannot be told from zero. Use shorter "
                "terms or better qubits, or pass mitigate_readout=False for raw values."
            )
        return scales

    @cached_property
    def flips(self) -> tuple[Array, int]:
        """The wrong bits of the calibration's shots, packed, and the number of those shots."""
        assert isinstance(self.calibration, Calibration)
        zeros, ones = map(unpack, self.calibration.words, (0, 0), self.calibration.shots)
        flips = np.pad(np.hstack([zeros, 1 - ones]), [(0, 1), (0, 0)])
        return pack_shots(flips.T), flips.shape[1]

    def flipping_together(self, qubits: Array) -> list[int]:
        """A pair of these qubits that a twirled calibration misreads together beyond chance.

        The score is Σ x y / √Σ x² y², where x and y are the flips less their mean in each twirl.
        """
        qubits = np.setdiff1d(self.corrected_part(qubits), [NO_QUBIT])
        if not self.is_twirled or len(qubits) < 2:
            return []
        length = self.shots_per_twirl
        words, shots = self.flips
        products, squares = np.zeros((2, len(qubits), len(qubits)))
        for run in slices(shots, max(_CHUNK_ENTRIES // len(qubits) // length, 1) * length):
            flips = unpack(words[qubits], run.start, run.stop).astype(float)
            flips -= cell_means(flips, np.arange(flips.shape[1]) // length)
            products += flips @ flips.T
            squares += flips**2 @ flips.T**2
        scores = np.triu(divided_or_zero(products, np.sqrt(squares)), 1)
        pair = qubits[list(np.unravel_index(scores.argmax(), scores.shape))].tolist()
        return pair if scores.max() > MIN_SIGNIFICANCE else []


def is_mitigated(records: Records, mitigate: bool | None) -> bool:
    """Take the user's ``mitigate_readout``, where ``None`` means wherever possible."""
    one_of(mitigate, "mitigate_readout", (None, True, False))
    calibrated = [batch for batch in records._batches if batch.calibration]
    if mitigate is not False and any(batch.lacks_calibration for batch in records._batches):
        raise ValueError(
            "The readout calibration of some shots is in a job that has not finished or has "
            "failed. Wait for it, or retry it. For raw values, pass mitigate_readout=False."
        )
    if mitigate is False or not (mitigate or calibrated):
        return False
    if raw := sum(len(batch) for batch in records._batches if _keeps_readout_errors(batch)):
        raise ValueError(
            f"{raw:,} of these {records.num_shots:,} shots have no readout calibration. Take them "
            "with run(..., mitigate_readout=True), or before any merge give them one with "
            "with_calibration or with_readout_errors. For raw values, pass mitigate_readout=False."
        )
    if any(batch.may_be_selected_by_outcomes for batch in calibrated):
        raise ValueError(
            "These shots were selected, perhaps by their outcomes, and a readout calibration does "
            "not hold for such shots. To keep a number of ones, use post_select. If the mask came "
            "from elsewhere, say so with select(mask, independent_of_outcomes=True). For raw "
            "values, pass mitigate_readout=False."
        )
    for batch in calibrated:
        assert batch.calibration
        if batch.has_random_flips is None and np.ptp(batch.calibration.errors, axis=1).any():
            raise ValueError(UNKNOWN_FLIPS)
    return bool(calibrated)


def _keeps_readout_errors(batch: Batch) -> bool:
    counted = {qubit for sector in batch.sectors for qubit in sector.qubits}
    return not batch.calibration and len(counted) < batch.settings.num_qubits
