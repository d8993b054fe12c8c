"""The sums of :class:`Pairs` for all pairs at once, where every axis is X, Y or Z.

Each mean is then one over the shots that read its qubits along its letters. The residual of a shot
is a polynomial in two outcomes, so its summed square follows from counts of coincidences.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._arrays import Array, slices
from ...._bits import pack_row, take_shots, unpack
from ...error_bars.few_shots import FEW_SHOTS
from ...evaluation import Evaluation
from ...readout import Slopes
from ...shots import shots_of
from .pairs import PairMoments, Pairs

# The functions of a shot that are summed: 1, y, y², and −1 or 1 as its axis was reversed or not.
_ONE, _VALUE, _SQUARE, _SIGN = range(4)
# The errors of sums over pairs come from a random part of the shots, if all would take too long.
_MAX_PRODUCTS = 2e10
_MIN_SAMPLE = 4096


class _Piece(NamedTuple):
    """Packed marks of shots (qubits, words), and what each adds to the functions (4, qubits)."""

    marks: Array
    adds: Array


class CountedPairs:
    def __init__(self, pairs: Pairs, evaluation: Evaluation) -> None:
        self._pairs = pairs
        self._shots = evaluation.shots
        self._readout = evaluation.readout
        self._numbers = np.unique(self._readout.of_batch) if self._readout else np.zeros(1, int)

    @classmethod
    def if_possible(cls, pairs: Pairs, evaluation: Evaluation) -> CountedPairs | None:
        """Decline wherever weights or error bars need more than plain means of many shots."""
        design, readout = evaluation.shots.design, evaluation.readout
        settings = design.settings.as_axes()
        is_plain = (
            settings is not None
            and settings.are_paulis
            and not len(settings.rounded())
            and not design.has_uneven_readout
            and evaluation.errors == "shots"
            and shots_of(pairs.records).twirl_of is None
            and not (readout and readout.twirled)
        )
        if not is_plain:
            return None
        counted = cls(pairs, evaluation)
        return counted if counted._num_eligible.min() >= FEW_SHOTS else None

    def moments(self) -> PairMoments:
        """With r = Σ c(p, q) a^p b^q the residual of a shot, sum r² term by term."""
        alpha, beta = np.meshgrid(*self._pairs.means, indexing="ij")
        of_pair, of_a, of_b = self._residuals()
        own_a, own_b = (self._single_variances(side) for side in (0, 1))
        variances = beta**2 * own_a[:, None] + alpha**2 * own_b
        variances += self._dot(of_pair, of_pair) + 2 * alpha * beta * self._dot(of_a, of_b)
        variances -= 2 * beta * self._dot(of_pair, of_a) + 2 * alpha * self._dot(of_pair, of_b)
        variances = np.maximum(variances, 0) + self._of_calibration()
        linear = self._products - 2 * alpha * beta
        return PairMoments(linear, variances, 0 * linear, self._dot(of_a, of_b))

    def variances_of_sums(self, weights: Iterable[Array], count: int) -> Array:
        """The variance of Σ W_ij C_ij for each of ``count`` matrices W."""
        size = len(self._pairs.qubits)
        useful = np.flatnonzero(self._any_read())
        sample = max(int(_MAX_PRODUCTS / (count * size**2)), _MIN_SAMPLE)
        chosen = np.sort(np.random.default_rng(0).permutation(useful)[:sample])
        outcomes = [self._written_out(chosen[run]) for run in slices(len(chosen), 2**20 // size)]
        by_entry = list(self._slopes()) if self._readout else []
        squares = np.zeros(count)
        gradients = np.zeros((len(by_entry), 2, count, size))
        for row, matrix in enumerate(weights):
            squares[row] = sum(self._squared_residuals(matrix, *run) for run in outcomes)
            for gradient, (side, _, _, *entries) in zip(gradients, by_entry, strict=True):
                gradient[:, row] = (matrix * entries).sum(axis=2 - side)
        variances = squares * len(useful) / len(chosen)
        if self._readout is None:
            return variances
        slopes = [
            Slopes(np.arange(count)[:, None], self._pairs.qubits, number, *gradient)
            for gradient, (_, _, number, _, _) in zip(gradients, by_entry, strict=True)
        ]
        return variances + self._readout.variances(count, slopes)

    def _residuals(self) -> list[dict[tuple[int, int], Array]]:
        """Those of a_i b_j, a_i and b_j, as coefficients of the powers of a and b."""
        pair = _scale(self._num_eligible)
        first, second = (_scale(sums[_ONE]) for sums in self._totals)
        first, second = first[:, None], second[None]
        return [
            {(1, 1): pair, (0, 0): -pair * self._products},
            {(1, 0): first, (0, 0): -first * self._single_means[0][:, None]},
            {(0, 1): second, (0, 0): -second * self._single_means[1]},
        ]

    def _dot(
        self, left: dict[tuple[int, int], Array], right: dict[tuple[int, int], Array]
    ) -> Array:
        """Sum a product of residuals over the shots that read both qubits."""
        terms = itertools.product(left.items(), right.items())
        return np.sum([u * v * self._joint[p + r, q + s] for ((p, q), u), ((r, s), v) in terms], 0)

    def _single_variances(self, side: int) -> Array:
        sums = self._totals[side]
        return (sums[_SQUARE] - sums[_VALUE] ** 2 / sums[_ONE]) * _scale(sums[_ONE]) ** 2

    def _of_calibration(self) -> Array | float:
        """The calibration's noise in each entry."""
        if self._readout is None:
            return 0.0
        size = len(self._pairs.qubits)
        owners = np.arange(size**2).reshape(size, size)
        slopes = [Slopes(owners, *rest) for _, *rest in self._slopes()]
        return self._readout.variances(size**2, slopes).reshape(size, size)

    def _slopes(self) -> Iterator[tuple[int, Array, Array, Array, Array]]:
        """For each side and calibration, Σ y ∂C/∂y and Σ sign · ∂C/∂y of that side's qubit."""
        qubits = self._pairs.qubits
        per_pair = (1 - np.eye(len(qubits))) / self._num_eligible
        for number, (joint, totals) in zip(self._numbers, self._by_calibration, strict=True):
            for side in (0, 1):
                by_function = joint[:, _VALUE] if side == 0 else joint[_VALUE].swapaxes(1, 2)
                singles = totals[side] / self._totals[side][_ONE]
                turn = np.transpose if side else np.asarray
                slopes = by_function * turn(per_pair)
                slopes -= singles[:, :, None] * self._pairs.means[1 - side]
                yield side, turn(qubits[:, None]), number, turn(slopes[_VALUE]), turn(slopes[_SIGN])

    def _squared_residuals(self, weights: Array, reads: Array, values: Array) -> float:
        """Take marks and outcomes (sides, shots, qubits), both 0 where a qubit was not read."""
        on_pairs = weights * _scale(self._num_eligible) * (1 - np.eye(len(weights)))
        residuals = _forms(values, on_pairs)
        if reads.all():
            residuals -= (on_pairs * self._products).sum()
        else:
            residuals -= _forms(reads, on_pairs * self._products)
        for side, slopes in enumerate(self._pairs.slopes_by_means(weights)):
            slopes = slopes * _scale(self._totals[side][_ONE])
            residuals += values[side] @ slopes.astype(np.float32)
            residuals -= reads[side] @ (slopes * self._single_means[side]).astype(np.float32)
        return float(residuals @ residuals)

    def _written_out(self, shots: Array) -> tuple[Array, Array]:
        both = np.zeros((2, 2, len(shots), len(self._pairs.qubits)), dtype=np.float32)
        for side, number in itertools.product((0, 1), self._numbers):
            for marks, adds in self._pieces(side, number):
                bits = unpack(take_shots(marks, shots), 0, len(shots)).T
                both[:, side] += bits * adds[[_ONE, _VALUE], None].astype(np.float32)
        return both[0] > 0, both[1]

    def _any_read(self) -> Array:
        marks = np.vstack([self._read(0), self._read(1)])
        return unpack(np.bitwise_or.reduce(marks), 0, len(self._shots))

    @cached_property
    def _num_eligible(self) -> Array:
        """The shots of each pair. The diagonal, which is no pair, gets those of its qubit."""
        counts = self._joint[_ONE, _ONE].copy()
        np.fill_diagonal(counts, self._totals[0][_ONE])
        return counts

    @cached_property
    def _products(self) -> Array:
        return self._joint[_VALUE, _VALUE] / self._num_eligible

    @cached_property
    def _single_means(self) -> Array:
        return self._totals[:, _VALUE] / self._totals[:, _ONE]

    @cached_property
    def _joint(self) -> Array:
        return np.sum([joint for joint, _ in self._by_calibration], axis=0)

    @cached_property
    def _totals(self) -> Array:
        return np.sum([totals for _, totals in self._by_calibration], axis=0)

    @cached_property
    def _by_calibration(self) -> list[tuple[Array, Array]]:
        return [self._sums(number) for number in self._numbers]

    def _sums(self, number: int) -> tuple[Array, Array]:
        """Sum products of functions (4, 4, qubits, qubits), and each alone (sides, 4, qubits)."""
        size = len(self._pairs.qubits)
        is_symmetric = self._pairs.letters[0] == self._pairs.letters[1]
        first = self._pieces(0, number)
        second = first if is_symmetric else self._pieces(1, number)
        joint = np.zeros((4, 4, size, size))
        for (i, ours), (j, theirs) in itertools.product(enumerate(first), enumerate(second)):
            if is_symmetric and i > j:
                continue
            counts = _coincidences(ours.marks, theirs.marks)
            part = ours.adds[:, None, :, None] * (theirs.adds[:, None] * counts)
            joint += part + part.transpose(1, 0, 3, 2) if is_symmetric and i < j else part
        totals = np.zeros((2, 4, size))
        for total, pieces in zip(totals, (first, second), strict=True):
            total += sum(adds * np.bitwise_count(marks).sum(axis=1) for marks, adds in pieces)
        return joint, totals

    def _pieces(self, side: int, number: int) -> list[_Piece]:
        """A function of a bit is its value at 0 on all read shots, plus a step on the ones."""
        shots, qubits, readout = self._shots, self._pairs.qubits, self._readout
        read = self._read(side)
        contrast, offset = np.ones(len(qubits)), np.zeros(len(qubits))
        by_sign = {1.0: read}
        if readout is not None:
            contrast, offset = readout.contrast[qubits, number], readout.offset[qubits, number]
            read &= pack_row(readout.of_batch[shots.batch_of] == number)
            if shots.flips is not None:
                flips = shots.flips[shots.flip_row[qubits]]
                by_sign = {1.0: read & ~flips, -1.0: read & flips}
        pieces = []
        for sign, marks in by_sign.items():
            at_zero, at_one = (_functions((x - sign * offset) / contrast, sign) for x in (1, -1))
            pieces += [
                _Piece(marks, at_zero),
                _Piece(marks & shots.words[qubits], at_one - at_zero),
            ]
        return [piece for piece in pieces if piece.marks.any()]

    def _read(self, side: int) -> Array:
        shots, qubits = self._shots, self._pairs.qubits
        settings = shots.design.settings.along_axes("")
        is_letter = settings.letters.of_axis == self._pairs.letters[side]
        zones, rows = np.unique(settings.zone_of[qubits], return_inverse=True)
        by_zone = [pack_row(is_letter[settings.index[zone]][shots.setting_of]) for zone in zones]
        marks = np.array(by_zone)[rows]
        return marks if shots.missing is None else marks & ~shots.missing[qubits]


def _functions(values: Array, sign: float) -> Array:
    return np.array([values**0, values, values**2, sign * values**0])


def _scale(shots: Array) -> Array:
    """Turn a deviation from a mean of so many shots into a residual."""
    return 1 / np.sqrt(shots * (shots - 1))


def _forms(sides: Array, matrix: Array) -> Array:
    """Σ a_i M_ij b_j in each shot."""
    return np.einsum("si,si->s", sides[0] @ matrix.astype(np.float32), sides[1]).astype(float)


def _coincidences(first: Array, second: Array) -> Array:
    """Count the shots that row i of ``first`` and row j of ``second`` both mark."""
    shape = (len(first), len(second))
    first, second = (rows[:1] if (rows == rows[0]).all() else rows for rows in (first, second))
    counts = [np.bitwise_count(row & second).sum(axis=1, dtype=np.uint32) for row in first]
    return np.broadcast_to(np.array(counts, dtype=float), shape)
