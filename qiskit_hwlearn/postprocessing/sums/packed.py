"""The same sums for parities, by popcounts on packed bits.

A corrected parity Π (u x + v s) is a combination of 2^k raw ones, of outcomes x and of the signs
s of reversed axes. That a shot has a given calibration is (1 − m) / 2, with m the ±1 of a further
row of bits. So every sum is a fixed combination of sums of parities.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._arrays import Array, group_by, sum_by_owner
from ...kernels.weights import Matched, Regressed, Weights
from ...model.features import Features, HammingPolynomials, Products
from ..readout import Slopes
from .cells import ByMatch, Cells, InBasis, Parities, setting_cells
from .lossy_spins import PairSums, block_by_pairs
from .outcomes import ReadOutcomes
from .plain import HammingSums, ProductSums, Sums, TotalSums

_MAX_PARITIES = 1024  # for one term: beyond, writing the feature out is quicker
_MAX_CALIBRATIONS = 32


def sums_of(block: Weights, outcomes: ReadOutcomes) -> Sums:
    features = block.features
    if isinstance(features, HammingPolynomials):
        if pairs := block_by_pairs(block, outcomes):
            return PairSums(pairs, block.owners, features)
        is_whole = outcomes.shots.totals is None or outcomes.shots.are_like_bits
        return (HammingSums if is_whole else TotalSums)(outcomes, block.owners, features)
    if outcomes.shots.totals is not None:
        raise ValueError(
            "These records hold only totals, and this needs each qubit's outcome. Use symmetric "
            "observables, such as those of spin_observables."
        )
    is_short = _parities_per_term(features, outcomes) <= _MAX_PARITIES
    is_short &= len(outcomes.numbers) <= _MAX_CALIBRATIONS
    kind = PackedSums if features.are_parities and is_short else ProductSums
    return kind(outcomes, block.owners, features)


def weighted_sums(whole: Weights, outcomes: ReadOutcomes) -> Iterator[tuple[Array, Array]]:
    """Yield owners, and Σ w f for each of their terms, over one kind of cell after another."""
    shots = outcomes.shots
    is_compact = isinstance(whole, Matched | Regressed)
    width = 16 + shots.design.num_repeated if is_compact else len(shots.design)
    for block in whole.chunks(width * entries_per_term(whole.features, outcomes)):
        features = sums_of(block, outcomes)
        if isinstance(block, Matched):
            yield block.owners, (block.coefs * features.sums(ByMatch(shots, block))).sum(axis=1)
            continue
        for cells in setting_cells(shots):
            if isinstance(block, Regressed) and not cells.is_countable:
                terms = block.coefs * features.sums(InBasis(shots, block.regression.basis))
            else:
                terms = block.table(cells.settings) * features.sums(cells)
            yield block.owners, terms.sum(axis=1)


def entries_per_term(features: Features, outcomes: ReadOutcomes) -> int:
    """Roughly the memory that the sums of one term take in each cell."""
    count = min(_parities_per_term(features, outcomes), _MAX_PARITIES)
    return min(count, max(32, count // 4))


def _parities_per_term(features: Features, outcomes: ReadOutcomes) -> int:
    return max(len(outcomes.numbers) * 2 ** features.supports.shape[1], 1)


class PackedSums(ProductSums):
    def __init__(self, outcomes: ReadOutcomes, owners: Array, features: Products) -> None:
        super().__init__(outcomes, owners, features)
        self._counted: dict[tuple[Cells, bool], Array] = {}

    def sums(self, cells: Cells) -> Array:
        if not cells.is_countable:
            return super().sums(cells)
        return np.einsum("tna,tnac->tc", self._coefs, self._count(cells))

    def sums_and_squares(self, cells: Cells) -> tuple[Array, Array]:
        if not cells.is_countable:
            return super().sums_and_squares(cells)
        return self.sums(cells), self.squares(cells)

    def squares(self, cells: Cells) -> Array:
        if self.outcomes.readout is None:
            return np.broadcast_to(self.sizes(cells), (len(self.owners), cells.sizes.shape[-1]))
        slope, intercept = self._lines
        coefs = _expanded(2 * slope * intercept, slope**2 + intercept**2)
        if self._crosstalk is not None:
            coefs *= self._crosstalk[..., None] ** 2
        counts = self._count(cells, physical=self.outcomes.shots.flips is not None)
        return np.einsum("tna,tnac->tc", coefs, counts)

    def per_shot(self, cells: Cells, weights: Array, centres: Array | float = 0.0) -> Array:
        if not cells.is_countable:
            return super().per_shot(cells, weights, centres)
        words, supports = self._supports()
        coefs = np.einsum("nm,tna->tma", self._by_calibration, self._coefs).reshape(
            len(weights), -1
        )
        terms = np.arange(len(weights)).repeat(coefs.shape[1])
        owners = np.unique(self.owners, return_inverse=True)[1][terms]
        first, same = _distinct(supports, owners if self._is_shared(cells) else terms)
        shape = (len(first), weights.shape[1])
        scaled = weights[terms] * coefs.reshape(-1, 1)
        merged = sum_by_owner(shape, [(same, scaled)])
        constants = sum_by_owner(shape, [(same[:: coefs.shape[1]], -weights * centres)])
        parities = self._parities(words, supports[first], terms[first], owners[first])
        return cells.add_up(parities, merged, constants)

    def slopes(self, cells: Cells, weights: Array) -> list[Slopes]:
        if self.outcomes.readout is None or not cells.is_countable:
            return super().slopes(cells, weights)
        weighted = np.einsum("tc,tnac->tna", weights, self._count(cells))
        slope, intercept = self._lines
        plain = []
        for is_this in np.eye(slope.shape[-1], dtype=bool):
            without = _expanded(np.where(is_this, 0, slope), np.where(is_this, 1, intercept))
            plain.append((without * weighted).sum(axis=2))
        scaled = (self._coefs * weighted).sum(axis=2)[:, None].repeat(len(plain), axis=1)
        return [self._by_qubit(scaled, np.stack(plain, axis=1), self.outcomes.numbers)]

    @cached_property
    def _lines(self) -> tuple[Array, Array]:
        """Return u and v, each of shape (terms, calibrations, weight)."""
        readout = self.outcomes.readout
        assert readout is not None
        place = (self.features.supports[:, None], self.outcomes.numbers[:, None])
        return readout.corrected(1, 0, place), readout.corrected(0, 1, place)

    @cached_property
    def _coefs(self) -> Array:
        """The coefficient of each parity, shape (terms, calibrations, subsets of the support)."""
        if self.outcomes.readout is None:
            return np.ones((len(self.owners), 1, 1))
        coefs = _expanded(*self._lines)
        return coefs if self._crosstalk is None else coefs * self._crosstalk[..., None]

    @cached_property
    def _by_calibration(self) -> Array:
        """Turns sums over all shots, times no m or one m, into sums over each calibration."""
        matrix = -np.eye(max(len(self.outcomes.numbers), 1)) / 2
        matrix[1:, 0] = 1 / 2
        matrix[0] = np.eye(len(matrix))[0] - matrix[1:].sum(axis=0)
        return matrix

    def _supports(self, physical: bool = False) -> tuple[Array, Array]:
        """List the rows of every parity, in the order of ``_coefs``.

        A qubit in the subset brings x and the others s. If ``physical``, they bring x s and 1.
        """
        supports = self.features.supports
        if self.are_raw_parities and self.is_complete:
            return self.outcomes.shots.words, np.ascontiguousarray(supports, dtype=np.intp)
        words, zero, of_qubit, of_flip, of_calibration, _ = self.outcomes.bit_rows
        if self.outcomes.readout is None:
            return words, of_qubit[supports]
        weight = supports.shape[1]
        is_in = (np.arange(2**weight)[:, None] >> np.arange(weight)[::-1] & 1).astype(bool)
        xs = of_qubit[supports][:, None]
        signs = of_flip[supports][:, None]
        rows = np.where(is_in, xs, zero if physical else signs)
        if physical:
            rows = np.concatenate([rows, np.where(is_in, signs, zero)], axis=2)
        rows = rows[:, None].repeat(len(of_calibration), axis=1)
        marks = np.broadcast_to(of_calibration[:, None, None], (*rows.shape[:3], 1))
        return words, _cancelled(
            np.concatenate([rows, marks], axis=3).reshape(-1, rows.shape[3] + 1), zero
        )

    def _is_shared(self, cells: Cells) -> bool:
        """Whether a parity has the same sums in whichever term it occurs."""
        return cells.are_shared and self.is_complete

    def _parities(self, words: Array, supports: Array, terms: Array, owners: Array) -> Parities:
        read = np.zeros((len(terms), 0), dtype=np.intp)
        if not self.is_complete:
            read = self.outcomes.bit_rows.of_read[self.features.supports[terms]]
        return Parities(words, supports, read, terms, owners)

    def _count_eligible(self, cells: Cells) -> Array:
        if not cells.is_countable:
            return super()._count_eligible(cells)
        terms = np.arange(len(self.owners))
        parities = self._parities(self.outcomes.bit_rows.words, terms[:, None], terms, terms)
        return cells.count_odd(parities.always_odd())

    def _count(self, cells: Cells, physical: bool = False) -> Array:
        """Sum each parity, shape (terms, calibrations, subsets, cells)."""
        if (cells, physical) not in self._counted:
            words, supports = self._supports(physical)
            terms = np.arange(len(self.owners)).repeat(self._coefs[0].size)
            first, same = _distinct(supports, 0 * terms if self._is_shared(cells) else terms)
            odd = cells.count_odd(
                self._parities(words, supports[first], terms[first], terms[first])
            )
            sizes = np.broadcast_to(self.sizes(cells), (len(self.owners), odd.shape[1]))
            sums = sizes[:, None, None] - 2 * odd[same].reshape(*self._coefs.shape, -1)
            self._counted[cells, physical] = np.einsum("nm,tmac->tnac", self._by_calibration, sums)
        return self._counted[cells, physical]


def _expanded(inside: Array, outside: Array) -> Array:
    """Multiply out Π (outside + inside · x) over the last axis, which becomes that of subsets."""
    coefs = np.ones((*inside.shape[:-1], 1))
    for pair in np.moveaxis(np.stack([outside, inside], axis=-1), -2, 0):
        coefs = (coefs[..., None] * pair[..., None, :]).reshape(*pair.shape[:-1], -1)
    return coefs


def _cancelled(supports: Array, zero: int) -> Array:
    """Sort the rows of each parity, and drop pairs of equal ones, so that equal parities show."""
    supports = np.sort(supports, axis=1)
    for place in range(supports.shape[1] - 1):
        supports[supports[:, place] == supports[:, place + 1], place : place + 2] = zero
    supports.sort(axis=1)
    return np.ascontiguousarray(supports[:, : max((supports != zero).sum(axis=1).max(), 1)])


def _distinct(supports: Array, labels: Array) -> tuple[Array, Array]:
    return group_by([labels, *supports.T])
