"""Spin moments from shots in which some spins were not read.

Whole shots grow rare as spins are added, while each pair is still read in nearly all. So the sums
e₁ = Σ y_i and e₂ = Σ y_i y_j take each term's mean over the shots that read its own spins. A shot
then gets a *pseudo-value*: that mean, plus the number of shots times the shot's influence on it.
Pseudo-values are summed as if nothing were missing. Spins that are lost in the same shots are
taken together, so that a few losses cost next to nothing.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, add_all, row_dots, sparse
from ..._bits import unpack, unpack_rows
from ..._hashing import hashed
from ...kernels.weights import Weights
from ...model.features import HammingPolynomials
from ..readout import Slopes
from ..shots import SortedShots
from .cells import ranges
from .outcomes import ReadOutcomes
from .plain import Sums

MAX_EXPANDED_SPINS = 400
_MAX_GROUPS = 4096
# Where some setting never reads a pair, few pairs and settings are fitted one by one. Many
# settings are pooled, which takes the loss not to depend on the axis.
_MAX_EXPANDED_ENTRIES = 2_000_000
_MIN_POOLED_SETTINGS = 100
_CHUNK_ENTRIES = 2**21


class _Cell(NamedTuple):
    shots: slice
    reads: Array  # (groups, groups): the shots that read both
    is_one_setting: bool


class Losses:
    """Which spins are lost together, and the cells of shots over which means are taken."""

    def __init__(self, shots: SortedShots, qubits: Array) -> None:
        assert shots.missing is not None
        self.qubits = qubits
        self._shots = shots
        missing = shots.missing[qubits]
        patterns = hashed(missing, np.arange(missing.shape[1])).sum(axis=1)
        _, first, self.group_of = np.unique(patterns, return_index=True, return_inverse=True)
        self._missing = missing[first]
        self.belongs = sparse(self.group_of, np.arange(len(qubits)), 1.0, (len(first), len(qubits)))

    @classmethod
    def of(cls, shots: SortedShots, qubits: Array) -> Losses | None:
        """``None`` where the pairs cannot be taken in this way."""
        key = ("losses", qubits.tobytes())
        if key not in shots.cache:
            shots.cache[key] = cls(shots, qubits)
        return shots.cache[key] if shots.cache[key].cells is not None else None

    @cached_property
    def cells(self) -> list[_Cell] | None:
        """The settings with losses if each reads every pair, or else all shots as one."""
        if len(self._missing) > _MAX_GROUPS:
            return None
        shots = self._shots
        cells = []
        is_lossy = unpack(np.bitwise_or.reduce(self._missing), 0, len(shots)) > 0
        for setting in np.unique(shots.setting_of[is_lossy])[::-1]:
            cells.append(self._cell(slice(*shots.bounds[setting : setting + 2].tolist()), True))
            if not cells[-1].reads.all():
                break
        else:
            return cells
        size = len(self.qubits)
        count = len(shots.design)
        is_small = size <= MAX_EXPANDED_SPINS and count * size**2 / 2 <= _MAX_EXPANDED_ENTRIES
        if is_small or count < _MIN_POOLED_SETTINGS or np.ptp(shots.design.counts):
            return None
        pooled = self._cell(slice(0, len(shots)), False)
        return [pooled] if pooled.reads.all() else None

    def runs(self, shots: slice) -> Iterator[slice]:
        return ranges(shots, max(_CHUNK_ENTRIES // len(self.qubits), 64))

    def are_read(self, shots: slice) -> Array:
        return 1.0 - unpack_rows(self._missing, np.arange(len(self._missing)), shots)

    def _cell(self, shots: slice, is_one_setting: bool) -> _Cell:
        reads = add_all(read @ read.T for read in map(self.are_read, self.runs(shots)))
        return _Cell(shots, reads.astype(np.float32), is_one_setting)


class SpinPairs:
    def __init__(self, outcomes: ReadOutcomes, losses: Losses) -> None:
        self.outcomes = outcomes
        self._losses = losses

    @cached_property
    def pseudo_values(self) -> Array:
        """Those of e₀, e₁ and e₂, shape (3, shots)."""
        found = np.ones((3, len(self.outcomes.shots)))
        for run, cell in self._runs(slice(0, len(self.outcomes.shots))):
            sums, squares = self._group_sums(run)
            gains = self._gains(cell)
            found[1, run] = gains.diagonal() @ sums
            found[2, run] = (row_dots((gains @ sums).T, sums.T) - gains.diagonal() @ squares) / 2
        for cell in self._losses.cells or ():
            if cell.is_one_setting:
                self._centre(found, cell)
        return found

    def derivatives(self, by_order: Array, shots: slice) -> Array:
        """Those of Σ c₁ e₁ + c₂ e₂ by each y, shape (qubits, shots), for c (3, shots)."""
        parts = []
        group_of = self._losses.group_of
        for run, cell in self._runs(shots):
            gains = self._gains(cell)
            values = self._values(run)
            own = gains.diagonal()[group_of, None]
            others = (gains @ (self._losses.belongs @ values))[group_of] - own * values
            _, first, second = by_order[:, run.start - shots.start : run.stop - shots.start]
            parts.append((first * own + second * others) * (values != 0))
        return np.hstack(parts)

    def _centre(self, found: Array, cell: _Cell) -> None:
        """A term that a shot lacks counts with its mean, and no longer as 0."""
        runs = list(self._losses.runs(cell.shots))
        firsts = np.zeros(len(cell.reads))
        products = np.zeros(cell.reads.shape)
        for sums, squares in map(self._group_sums, runs):
            firsts += sums.sum(axis=1)
            products += (sums @ sums.T - np.diag(squares.sum(axis=1))) / 2
        firsts = firsts / cell.reads.diagonal()
        products = products / cell.reads
        gains = self._gains(cell)
        for run in runs:
            read = self._losses.are_read(run)
            found[1, run] += firsts.sum() - (gains.diagonal() * firsts) @ read
            found[2, run] += products.sum() - row_dots(((gains * products) @ read).T, read.T)

    def _runs(self, shots: slice) -> Iterator[tuple[slice, _Cell | None]]:
        """Cut some shots where cells begin and end. Between cells, nothing is missing."""
        at = shots.start
        for cell in reversed(self._losses.cells or ()):
            start = max(cell.shots.start, at)
            stop = min(cell.shots.stop, shots.stop)
            if start < stop:
                yield from ((run, None) for run in self._losses.runs(slice(at, start)))
                yield from ((run, cell) for run in self._losses.runs(slice(start, stop)))
                at = stop
        yield from ((run, None) for run in self._losses.runs(slice(at, shots.stop)))

    def _gains(self, cell: _Cell | None) -> Array:
        """All shots, over those that read both groups."""
        if cell is None:
            return np.ones((self._losses.belongs.shape[0],) * 2)
        return (cell.shots.stop - cell.shots.start) / cell.reads.astype(float)

    def _values(self, run: slice) -> Array:
        shots = self.outcomes.shots
        qubits = self._losses.qubits
        assert shots.missing is not None
        return self.outcomes.values(qubits, run) * (1 - unpack_rows(shots.missing, qubits, run))

    def _group_sums(self, run: slice) -> tuple[Array, Array]:
        """Σ y and Σ y² over the spins of each group, which are 0 where it is lost."""
        losses = self._losses
        if self.outcomes.readout is not None:
            values = self._values(run)
            return losses.belongs @ values, losses.belongs @ values**2
        sizes = np.bincount(losses.group_of)
        bits = self.outcomes.shots.bits(losses.qubits[np.argsort(losses.group_of)], run)
        ones = [part.sum(axis=0, dtype=np.int16) for part in np.split(bits, sizes.cumsum()[:-1])]
        read = losses.are_read(run)
        return (sizes[:, None] - 2 * np.array(ones)) * read, sizes[:, None] * read


class PairSums(Sums):
    def __init__(self, pairs: SpinPairs, owners: Array, features: HammingPolynomials) -> None:
        assert features.from_parities is not None
        self._pairs = pairs
        self._qubits = features.qubits
        self._table = np.pad(features.from_parities, [(0, 0), (0, 2)])[:, :3]
        cost = len(features.qubits) // 8 if pairs.outcomes.readout else 0
        super().__init__(pairs.outcomes, owners, features.supports, cost + 1)
        self.is_complete = True

    def eligible(self, shots: slice) -> float:
        return 1.0

    def values(self, shots: slice) -> Array:
        return self._table @ self._pairs.pseudo_values[:, shots]

    def _slopes(self, weights: Array, shots: slice) -> Slopes:
        derivatives = self._pairs.derivatives(self._table.T @ weights, shots)
        owners = np.full(len(self._qubits), self.owners[0])
        return self.outcomes.slopes(owners, self._qubits, shots, derivatives)


def block_by_pairs(block: Weights, outcomes: ReadOutcomes) -> SpinPairs | None:
    """The pseudo-values that serve a block of weights, if it needs any and can have them."""
    features = block.features
    shots = outcomes.shots
    if shots.missing is None or not isinstance(features, HammingPolynomials):
        return None
    if features.from_parities is None or features.degrees[-1] > 2:
        return None
    if (losses := Losses.of(shots, features.qubits)) is None:
        return None
    if losses not in outcomes.cache:
        outcomes.cache[losses] = SpinPairs(outcomes, losses)
    return outcomes.cache[losses]
