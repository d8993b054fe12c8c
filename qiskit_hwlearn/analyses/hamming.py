"""The Hamming estimator (Brydges et al., Science 364, 260).

Under locally random settings, tr ρσ is the mean of W = Π (1 + 3 y y′) / 2 over the settings, and
over pairs of a shot of ρ and an independent shot of σ in the same setting. For raw outcomes W is
2ᵏ (−2)^−D, with D their Hamming distance. So the feature of a shot is its mean W with its partners.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array, add_all, divided_or_zero, first_equal, group_by, slices
from .._hashing import hashed
from ..controls.errors import InvisibleObservableError
from ..model.features import Features, Slopes, by_cell, outcome_slopes
from ..model.weights import Fit, Table, Weights
from ..postprocessing.error_bars import Evaluation
from ..postprocessing.estimates import Estimates
from ..postprocessing.evaluate import evaluate
from ..postprocessing.shots import Shots, Unit
from .randomness import MIN_DRAWS, distinct_draws

MAX_HAMMING_QUBITS = 20
MAX_WORK = 2e11
_CHUNK_ENTRIES = 2**20
_WALSH = np.array([[1.0, 1.0], [1.0, -1.0]])


def check_size(qubits: Sequence[int]) -> None:
    if len(qubits) > MAX_HAMMING_QUBITS:
        raise ValueError(
            f"A subsystem of {len(qubits)} qubits is past the limit of {MAX_HAMMING_QUBITS}. Take "
            "a smaller one. For a pure state, the other part of the system has the same purity."
        )


@dataclass(frozen=True, eq=False)
class WithPartners(Features):
    """One feature, which has been worked out for every shot beforehand."""

    supports: Array
    table: Array  # (1 + qubits, shots): the feature, and then its derivatives by the outcomes
    is_used: Array
    spread: float  # its scatter, as far as that is known with no knowledge of the state
    order: int = 2

    def __len__(self) -> int:
        return 1

    def values(self, run: Any) -> Array:
        return self.table[:1, run.shots]

    def are_read(self, run: Any) -> Array:
        return 1.0 * self.is_used[None, run.shots]

    def slopes(self, run: Any, weights: Array, sums: Array, owners: Array) -> Slopes:
        by_outcome = self.table[1:, run.shots] * outcome_slopes(run, self.supports[0])
        by_rates = self.order * by_cell(run, by_outcome) @ weights[0]
        return Slopes(owners, self.supports, by_rates[:, None], np.zeros(1))

    def half_ranges(self, weights: Array) -> Array:
        return self.spread * np.abs(weights)

    def amplification(self, of_qubits: Array) -> Array:
        return np.ones_like(of_qubits[:1])


class Draws:
    """The shots that read a whole subsystem, for some of an experiment's draws.

    Args:
        chosen: Places in :func:`drawn_settings`. The draws are numbered in this order.
    """

    def __init__(self, shots: Shots, qubits: Sequence[int], chosen: Array | None = None) -> None:
        self.shots = shots = shots.by_draw
        self.qubits = np.array(qubits)
        shots.refuse_dead(self.qubits)
        shots.refuse_crosstalk(self.qubits)
        first, of_setting = distinct_draws(shots)
        chosen = np.arange(len(first)) if chosen is None else chosen
        number = np.full(len(first), -1)
        number[chosen] = np.arange(len(chosen))
        self.settings = shots.settings.take(first[chosen])
        self.names = shots.names(Unit.DRAW)[shots.bounds()[first[chosen]]]
        self._of_setting = number[of_setting]
        self._used = np.flatnonzero(
            shots.are_whole(self.qubits) & (self._of_setting >= 0)[shots.setting_of]
        )
        self._draw_of = self._of_setting[shots.setting_of[self._used]]
        self._outcomes = shots.outcomes(self.qubits)[:, self._used]
        self._masses = (
            np.ones(len(self._used)) if shots.importance is None else shots.importance[self._used]
        )
        self.counts = np.bincount(self._draw_of, self._masses, len(chosen))

    @cached_property
    def _twirl_of(self) -> Array:
        """Shots of one randomization are not independent, and so are no pair."""
        if not self.shots.are_twirled:
            return np.arange(len(self._used))
        return group_by([self._draw_of, first_equal(self.shots.names(Unit.SHOT)[self._used])])[1]

    @cached_property
    def num_pairs(self) -> Array:
        """The ordered pairs of independent shots in each draw."""
        alike = np.bincount(self._twirl_of, self._masses)[self._twirl_of] * self._masses
        pairs = self.counts**2 - np.bincount(self._draw_of, alike, len(self.counts))
        return pairs * (pairs > 0.5)

    def purity(self) -> Estimates:
        check_pairs(self, self.num_pairs)
        sums = _over_partners(self, self._draw_of, self, self._draw_of)
        sums -= _over_partners(self, self._twirl_of, self, self._twirl_of)
        found = self._mean(sums, self.num_pairs, self.num_pairs / 2, self.names)
        return found.changed(bias_bounds=found.bias_bounds + _tilted_by(self))

    def overlap(self, other: Draws) -> Estimates:
        """Both must list the same settings, in the same order. Each side has half of the pairs."""
        pairs = self.counts * other.counts
        check_pairs(self, pairs)
        halves = []
        for ours, theirs in ((self, other), (other, self)):
            sums = _over_partners(ours, ours._draw_of, theirs, theirs._draw_of)
            halves.append(ours._mean(sums, pairs, pairs / 2, self.names))
        found = Estimates.joined(halves).mapped(np.full((1, 2), 0.5))
        return found.changed(bias_bounds=found.bias_bounds + _tilted_by(self, other))

    def overlap_with_state(self, root: Array) -> Estimates:
        """Put exact probabilities in place of partners. The state is σ = root · root†."""
        size = len(self.qubits)
        if np.count_nonzero(self.counts) < MIN_DRAWS:
            raise InvisibleObservableError(
                f"Fewer than {MIN_DRAWS} settings have a shot in which all of qubits "
                f"{self.qubits.tolist()} were read. Take a smaller subsystem, or more shots."
            )
        _check_work(6 * size * root.size * len(self.counts), size)
        # W is linear in each outcome, so a step of 1 gives its derivative.
        steps = np.eye(size + 1, size, -1)[: 1 + size * self.shots.are_corrected]
        sums = np.zeros((len(steps), len(self._used)))
        for draws in slices(len(self.counts), _CHUNK_ENTRIES // root.size):
            bras = np.stack(
                [self.settings.take(draws).bras(qubit) for qubit in self.qubits], axis=1
            )
            parities = _exact_parities(root, bras)
            rows = np.flatnonzero((self._draw_of >= draws.start) & (self._draw_of < draws.stop))
            for own, step in zip(sums, steps if len(rows) else (), strict=False):
                outcomes = self._outcomes[:, rows] + step[:, None]
                own[rows] = _with_parities(parities, self._draw_of[rows] - draws.start, outcomes)
        sums[1:] -= sums[0]
        # W has the mean square 1.5ᵏ in a pure product state, so a shot is as good as 2ᵏ pairs.
        found = self._mean(sums, self.counts, self.counts * 2**size, self.names, order=1)
        # Axes that are off by angles α move σ by at most Σ α / √2, and the kernel has the norm 3ᵏ.
        angles = self._angles(self.settings.resolutions + self.settings.pulse_tilts)
        bound = 3 ** (size / 2) * angles.sum(axis=0).max() / np.sqrt(2)
        return found.changed(bias_bounds=found.bias_bounds + bound)

    def _mean(
        self, sums: Array, totals: Array, pairs: Array, names: Array, order: int = 2
    ) -> Estimates:
        """Average over the draws, given each shot's sum of W and how many W each draw has."""
        shots = self.shots
        size = len(self.qubits)
        shares = draw_shares(pairs, size)
        table = np.zeros((len(sums), len(shots)))
        table[:, self._used] = sums * divided_or_zero(self.counts, totals)[self._draw_of]
        is_used = np.zeros(len(shots), dtype=bool)
        is_used[self._used] = True
        counts = np.add.reduceat(1.0 * is_used, shots.bounds()[:-1])
        draws = self._of_setting
        of_draws = np.bincount(draws + 1, counts)[draws + 1]
        weights = shares[draws] * divided_or_zero(counts, of_draws)
        variance = variance_of_pairs(shares, pairs, size)
        spread = np.sqrt(variance / divided_or_zero(weights**2, counts).sum())
        features = WithPartners(self.qubits[None], table, is_used, spread, order)
        only = np.zeros(1, dtype=np.intp)
        own = Weights(
            shots.design,
            only,
            features,
            Table(weights[None], counts[None]).take,
            only,
            is_joint=True,
        )
        evaluation = Evaluation(shots, [own], 1, draws=(names[draws], weights))
        return evaluate(shots, Fit.of([own], 1), evaluation)

    def _angles(self, of_axes: Array) -> Array:
        return of_axes[self.settings.index[self.settings.zone_of[self.qubits]]]


def check_pairs(draws: Draws, num_pairs: Array) -> None:
    count = np.count_nonzero(num_pairs)
    if count < MIN_DRAWS:
        raise InvisibleObservableError(
            f"The Hamming estimator needs {MIN_DRAWS} settings with repeated shots, and there are "
            f"{count}. Shots count if all of qubits {draws.qubits.tolist()} were read, and under "
            "twirling if their randomizations differ. Measure a random_plan with "
            "shots_per_setting=100 or so. With single shots, small subsystems have "
            "purity(..., method='pauli')."
        )


def draw_shares(num_pairs: Array, size: int) -> Array:
    """Weigh draws by 1 / (1 + 2.5ᵏ / pairs), where 2.5ᵏ is the mean of W² over random outcomes."""
    weights = num_pairs / (num_pairs + 2.5**size)
    return weights / weights.sum()


def variance_of_pairs(shares: Array, num_pairs: Array, size: int) -> float:
    """The noise that pairs of shots can have: W has the mean square 3ᵏ in a pure product state."""
    return (3.0**size - 4.0**-size) * divided_or_zero(shares**2, num_pairs).sum()


def _tilted_by(*sides: Draws) -> float:
    """Bound the bias from pulses that are off. Rounded axes do no harm, as W does not use them.

    Each qubit's 3 E[n n′ᵀ] moves from the identity by at most 3 × the mean angles, in norm.
    """
    angles = add_all(side._angles(side.settings.pulse_tilts).mean(axis=1) for side in sides)
    return float(np.prod(1 + 3 * angles) - 1)


def _over_partners(ours: Draws, our_groups: Array, theirs: Draws, their_groups: Array) -> Array:
    """Each shot's sum of W over those in the same group. Equal shots are taken together."""
    from .pair_loop import sum_over_partners

    first, kind_of = _kinds(ours._outcomes, our_groups)
    partners, partner_of = (
        _kinds(theirs._outcomes, their_groups) if theirs is not ours else (first, kind_of)
    )
    starts = their_groups[partners].searchsorted(our_groups[first])
    stops = their_groups[partners].searchsorted(our_groups[first], side="right")
    _check_work(len(ours.qubits) * float((stops - starts).sum()), len(ours.qubits))
    columns = (ours._outcomes[:, first], theirs._outcomes[:, partners])
    outcomes = (own.astype(float, order="C") for own in columns)
    masses = np.bincount(partner_of, theirs._masses)
    return sum_over_partners(*outcomes, masses, starts, stops, ours.shots.are_corrected)[:, kind_of]


def _kinds(outcomes: Array, groups: Array) -> tuple[Array, Array]:
    names = hashed(np.arange(len(outcomes))) @ outcomes.view(np.uint32).astype(np.uint64)
    return group_by([groups, np.unique(names, return_inverse=True)[1]])


def _with_parities(parities: Array, draw_of: Array, outcomes: Array) -> Array:
    """2⁻ᵏ Σ 3^|A| y_A ⟨χ_A⟩ over the sets A, by qubit. Shots that begin alike share the work."""
    group_of = draw_of
    for row in outcomes:
        first, finer = group_by([group_of, np.unique(row, return_inverse=True)[1]])
        halves = parities[group_of[first]].reshape(len(first), 2, -1)
        parities = 0.5 * halves[:, 0] + 1.5 * row[first, None] * halves[:, 1]
        group_of = finer
    return parities[group_of, 0]


def _exact_parities(root: Array, bras: Array) -> Array:
    count, size = bras.shape[:2]
    amplitudes = _transformed(np.broadcast_to(root.ravel(), (count, root.size)), bras)
    odds = (np.abs(amplitudes) ** 2).reshape(count, -1, 2**size).sum(axis=1)
    return _transformed(odds, np.broadcast_to(_WALSH, bras.shape))


def _transformed(rows: Array, matrices: Array) -> Array:
    """Apply a 2 × 2 matrix for each row and qubit to the leading bits of the columns.

    Qubit 0 is the leading bit. The bits that were acted on end up last, in their old order.
    """
    for qubit in range(matrices.shape[1]):
        halves = rows.reshape(len(rows), 2, -1).swapaxes(1, 2)
        rows = halves @ matrices[:, qubit].swapaxes(1, 2)
    return rows.reshape(len(rows), -1)


def _check_work(operations: float, size: int) -> None:
    if operations > MAX_WORK:
        raise ValueError(
            f"A subsystem of {size} qubits takes {operations:.1e} operations on these shots, past "
            f"the limit of {MAX_WORK:.0e}. Take a smaller one, or select fewer settings."
        )
