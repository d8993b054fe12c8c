"""The Hamming estimator (Brydges et al., Science 364, 260).

Under locally random settings, tr ρσ is the mean of 2ᵏ (−2)^−D over the settings, and over pairs of
a shot of ρ and an independent shot of σ in the same setting. D is their Hamming distance.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...._arrays import Array, divided_or_zero, slices
from ....controls.errors import InvisibleObservableError
from ....records.records import Records
from ...shots import shots_of
from .draws import DrawnShots, Mean, Side
from .randomness import MIN_DRAWS, why_not_random
from .sums import (
    HISTOGRAM_COST,
    Sums,
    pair_by_pair,
    transformed,
    with_itself,
    with_parities,
    with_partners,
)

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


def check_random(records: Records, qubits: Sequence[int]) -> None:
    if reason := why_not_random(records, qubits):
        raise InvisibleObservableError(
            f"The Hamming estimator needs settings that are locally random on qubits "
            f"{list(qubits)}, and these are not: {reason}. Measure a random_plan with LocalSU2() "
            "or LocalPauli(). If they were drawn so, import them with drawn_from."
        )


def check_pairs(ours: DrawnShots, num_pairs: Array) -> None:
    """Refuse too few draws with pairs of shots, and too much work."""
    size = len(ours.qubits)
    count = np.count_nonzero(num_pairs)
    if count < MIN_DRAWS:
        raise InvisibleObservableError(
            f"The Hamming estimator needs {MIN_DRAWS} settings with repeated shots, and there are "
            f"{count}. Shots count if all of qubits {ours.qubits.tolist()} were read, and under "
            "twirling if their randomizations differ. Measure a random_plan with "
            "shots_per_setting=100 or so. With single shots, small subsystems have "
            "purity(..., method='pauli')."
        )
    _check_work(size * min(num_pairs.sum(), HISTOGRAM_COST * len(num_pairs) * 2.0**size), size)


def purity_over_draws(shots: DrawnShots, imagined: int) -> Mean:
    ours = shots.imagined(imagined)
    num_pairs = shots.num_pairs
    weights = _weights(num_pairs / 2, len(ours.qubits))
    with_slopes = ours.readout is not None
    tally = _Tally(ours, divided_or_zero(2 * weights, num_pairs))  # A shot is on both sides.
    for draws in _chunks([ours]):
        readings = ours.readings(draws)
        if ours.twirl_of is None:
            dependent = with_itself(readings)
        else:
            by_twirl = readings._replace(groups=ours.twirl_of[ours.rows(draws)])
            dependent = pair_by_pair(by_twirl, by_twirl, with_slopes)
        sums = with_partners(readings, readings, draws.stop - draws.start, with_slopes)
        tally.add(draws, sums.less(dependent))
    mixed = _variance_of_pairs(weights, num_pairs / 2, len(ours.qubits))
    return Mean(divided_or_zero(tally.totals, num_pairs), weights, mixed, [tally.side])


def overlap_over_draws(first: DrawnShots, second: DrawnShots, imagined: int) -> Mean:
    """Both must list the same settings, in the same order."""
    both = [first.imagined(imagined), second.imagined(imagined)]
    num_pairs = 1.0 * first.counts * second.counts
    weights = _weights(num_pairs, len(first.qubits))
    tallies = [_Tally(shots, divided_or_zero(weights, num_pairs)) for shots in both]
    for draws in _chunks(both):
        readings = [shots.readings(draws) for shots in both]
        for tally, ours, theirs in zip(tallies, readings, readings[::-1], strict=True):
            with_slopes = tally.side.shots.readout is not None
            tally.add(draws, with_partners(ours, theirs, draws.stop - draws.start, with_slopes))
    mixed = _variance_of_pairs(weights, num_pairs, len(first.qubits))
    sides = [tally.side for tally in tallies]
    return Mean(divided_or_zero(tallies[0].totals, num_pairs), weights, mixed, sides)


def overlap_with_state(records: Records, shots: DrawnShots, root: Array, imagined: int) -> Mean:
    """Put exact probabilities in place of partners. The state is σ = root · root†."""
    ours = shots.imagined(imagined)
    size = len(ours.qubits)
    if np.count_nonzero(ours.counts) < MIN_DRAWS:
        raise InvisibleObservableError(
            f"Fewer than {MIN_DRAWS} settings have a shot in which all of qubits "
            f"{ours.qubits.tolist()} were read. Take a smaller subsystem, or more shots."
        )
    _check_work(HISTOGRAM_COST * size * root.size * len(ours.draws), size)
    settings = shots_of(records).by_draw.design.settings.along_axes("Use estimate.")
    weights = _weights(ours.counts * 1.5**size, size)
    tally = _Tally(ours, divided_or_zero(weights, ours.counts))
    for draws in _chunks([ours], root.size):
        chosen = settings.take(draws)
        bras = np.stack([chosen.bras(qubit) for qubit in ours.qubits], axis=1)
        parities = _exact_parities(root, bras)
        tally.add(draws, with_parities(ours.readings(draws), parities, ours.readout is not None))
    return Mean(divided_or_zero(tally.totals, ours.counts), weights, 0.0, [tally.side])


class _Tally:
    """Gathers each shot's sum over its partners, given the weight of that in each draw."""

    def __init__(self, shots: DrawnShots, scales: Array) -> None:
        self._scales = scales
        self.totals = np.zeros(len(scales))
        self.side = Side(shots, np.zeros(len(shots.draw_of)), [])

    def add(self, draws: slice, sums: Sums) -> None:
        shots, by_shot, slopes = self.side
        rows = shots.rows(draws)
        draw_of = shots.draw_of[rows]
        self.totals[draws] = np.bincount(
            draw_of - draws.start, sums.values, draws.stop - draws.start
        )
        by_shot[rows] = self._scales[draw_of] * sums.values
        if shots.readout is not None:
            slopes += shots.slopes(draws, self._scales[draw_of, None] * sums.slopes)


def _variance_of_pairs(weights: Array, num_pairs: Array, size: int) -> float:
    """The noise that pairs of shots can have: W has the mean square 3ᵏ in a pure product state."""
    return (3.0**size - 4.0**-size) * divided_or_zero(weights**2, num_pairs).sum()


def _exact_parities(root: Array, bras: Array) -> Array:
    count, size = bras.shape[:2]
    amplitudes = transformed(np.broadcast_to(root.ravel(), (count, root.size)), bras)
    odds = (np.abs(amplitudes) ** 2).reshape(count, -1, 2**size).sum(axis=1)
    return transformed(odds, np.broadcast_to(_WALSH, bras.shape))


def _weights(num_pairs: Array, size: int) -> Array:
    """Weigh draws by 1 / (1 + 2.5ᵏ / pairs), where 2.5ᵏ is the mean of W² over random outcomes."""
    weights = num_pairs / (num_pairs + 2.5**size)
    return weights / weights.sum()


def _chunks(sides: Sequence[DrawnShots], entries: int = 0) -> Iterator[slice]:
    """Yield runs of draws that fit in memory, and in which every side has a shot."""
    size = len(sides[0].qubits)
    most = max(int(side.counts.max()) for side in sides)
    histogram = 2**size if most**2 > HISTOGRAM_COST * 2**size else 0
    for draws in slices(
        len(sides[0].draws), _CHUNK_ENTRIES // max(most * size, histogram, entries)
    ):
        if all(side.counts[draws].any() for side in sides):
            yield draws


def _check_work(operations: float, size: int) -> None:
    if operations > MAX_WORK:
        raise ValueError(
            f"A subsystem of {size} qubits takes {operations:.1e} operations on these shots, past "
            f"the limit of {MAX_WORK:.0e}. Take a smaller one, or select fewer settings."
        )
