"""Full counting statistics, with their error bars."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...._arrays import Array, read_only
from ...._checks import distinct_qubits
from ....controls.errors import InvisibleObservableError
from ....records.noise_factors import check_one_factor
from ....records.records import Records
from ...crosstalk import warn_of_crosstalk
from ...error_bars.draws import student_factor
from ...forms import readout_for
from ...pooled_scans import warn_of_pooled_scan
from ...readout import Readout, Slopes
from ...shots import shots_of
from ..printing import first_values
from .correction import corrected
from .selection import Along, check_enough, read_axis, shots_along

MAX_CORRECTED_QUBITS = 1024
_MAX_ERROR = 10  # of a corrected probability, in the worst case
_CHUNK_ENTRIES = 2**21


@dataclass(frozen=True, eq=False, repr=False)
class CountingResult:
    """The distribution of the number of ones on k qubits. Entry h is for h ones, from 0 to k.

    Attributes:
        evs: Unbiased estimates of the probabilities, which add up to 1. Readout correction can
            carry some below 0.
        stds: Their standard errors. None is less than that of a single count.
        bias_bounds: The most by which rounded axes can shift them.
    """

    evs: Array
    stds: Array
    bias_bounds: Array

    def __repr__(self) -> str:
        return f"<CountingResult: {first_values(self.evs, self.stds, self.bias_bounds)}>"


def counting_statistics(
    records: Records,
    axis: str | ArrayLike = "Z",
    qubits: Sequence[int] | None = None,
    *,
    mitigate_readout: bool | None = None,
) -> CountingResult:
    """Estimate how often h of the qubits have the eigenvalue −1 along an axis.

    Args:
        records: Bits or totals. The shots that read all these qubits along the axis, or along its
            opposite, are used.
        axis: ``"X"``, ``"Y"``, ``"Z"`` or a vector (x, y, z).
        qubits: The qubits to count on. All of them by default, and always for totals.
        mitigate_readout: As in :func:`estimate`. The noise of the correction grows exponentially
            with the expected number of wrong bits in a shot. Totals with detection noise need
            ``False``, and are then rounded to the nearest possible number.

    Returns:
        The probability of each number of ones, with its standard error.

    Raises:
        InvisibleObservableError: The axis was not measured.

    >>> counting_statistics(Records.from_counts("Z", {"00": 50, "01": 20, "10": 30}), "Z").evs
    array([0.5, 0.5, 0. ])
    """
    shots_of(records)
    check_one_factor(records, "counting statistics")
    width = records.num_qubits
    chosen = np.array(distinct_qubits(range(width) if qubits is None else qubits, "qubits", width))
    readout = readout_for(records, mitigate_readout)
    _check_totals(records, len(chosen), mitigate_readout)
    direction = read_axis(axis)
    parts = [shots_along(batch, direction, chosen) for batch in records._batches]
    check_enough(parts, direction)
    warn_of_pooled_scan(records, chosen)
    if readout is not None:
        _check_correctable(parts, readout)
    warn_of_crosstalk(readout, chosen)

    tally = _Tally(len(chosen) + 1)
    for place, part in enumerate(parts):
        for run, starts in _runs(part):
            if readout is None or part.batch.calibration is None:
                tally.add(_counted(part, run), starts, [])
            else:
                by_shot, slopes = corrected(part, run, readout, readout.of_batch[place])
                tally.add(by_shot, starts, slopes)
    values, variances = tally.estimates(readout)
    # Turning the qubits by angles α changes no probability by more than Σ α / 2.
    shift = min(np.concatenate([part.angles for part in parts]).mean() / 2, 1)
    columns = (values, np.sqrt(variances), np.full(len(values), shift))
    return CountingResult(*map(read_only, columns))


class _Tally:
    """Sums over independent units, shots or randomizations, of n shots with the sum S each."""

    def __init__(self, size: int) -> None:
        self._sums, self._squares, self._weighted = np.zeros((3, size))  # of S, S² and n S
        self._sizes: list[Array] = []
        self._slopes: list[Slopes] = []

    def add(self, by_shot: Any, starts: Array, slopes: list[Slopes]) -> None:
        """Take a dense or sparse matrix (shots, size), and the first shot of each unit."""
        from scipy.sparse import csr_array

        count = by_shot.shape[0]
        bounds = np.append(starts, count)
        by_unit = csr_array((np.ones(count), np.arange(count), bounds)) @ by_shot
        self._sizes.append(np.diff(bounds))
        self._sums += by_unit.sum(axis=0)
        self._squares += (by_unit * by_unit).sum(axis=0)
        self._weighted += by_unit.T @ self._sizes[-1]
        if slopes and self._slopes and self._slopes[-1].numbers == slopes[0].numbers:
            last, new = self._slopes.pop(), slopes[0]
            slopes = [new._replace(scaled=last.scaled + new.scaled, plain=last.plain + new.plain)]
        self._slopes += slopes

    def estimates(self, readout: Readout | None) -> tuple[Array, Array]:
        """p = Σ S / N, with the variance Σ (S − n p)² / (N² − Σ n²), plus that of one count."""
        sizes = np.concatenate(self._sizes).astype(float)
        shots = sizes.sum()
        values = self._sums / shots
        if len(sizes) == 1:  # One randomization shows no scatter.
            return values, np.full(len(values), 0.25)
        scatter = self._squares - 2 * values * self._weighted + values**2 * (sizes @ sizes)
        variances = np.maximum(scatter, 0) / (shots**2 - sizes @ sizes)
        variances *= student_factor(np.array(len(sizes) - 1)) ** 2
        if readout is not None:
            variances += readout.variances(len(values), self._slopes) / shots**2
        return values, variances + 1 / shots**2


def _runs(part: Along) -> Iterator[tuple[slice, Array]]:
    """Yield runs of whole units that fit in memory, and where in a run each unit starts."""
    count, twirl_of = len(part.shots), part.batch.twirl_of
    starts = np.arange(count)
    if twirl_of is not None:
        starts = np.unique(twirl_of[part.shots], return_index=True)[1]
    length = max(_CHUNK_ENTRIES // len(part.qubits), 1)
    firsts = np.unique(starts // length, return_index=True)[1]
    bounds = np.append(starts, count)
    for first, stop in zip(firsts, [*firsts[1:], len(starts)], strict=False):
        yield slice(bounds[first], bounds[stop]), starts[first:stop] - bounds[first]


def _counted(part: Along, run: slice) -> Any:
    from scipy.sparse import csr_array

    ones, is_reversed = part.written_out(run)
    totals = np.where(is_reversed, part.row_size - ones, ones).sum(axis=0, dtype=np.intp)
    rows = np.arange(len(totals) + 1)
    return csr_array((np.ones(len(totals)), totals, rows), (len(totals), len(part.qubits) + 1))


def _check_totals(records: Records, size: int, mitigate: bool | None) -> None:
    if records._batches[0].totals is not None and size < records.num_qubits:
        raise InvisibleObservableError(
            f"These records hold only totals of all {records.num_qubits:,} qubits, and so cannot "
            f"give the number of ones on {size:,} of them. Leave out qubits."
        )
    noise = max(batch.detection_noise for batch in records._batches)
    if noise and mitigate is not False:
        raise ValueError(
            f"These totals have a detection noise of {noise:g}, which cannot be taken out of a "
            "distribution. Pass mitigate_readout=False for that of the detected numbers, or use "
            "collective_spin, whose moments are corrected."
        )


def _check_correctable(parts: list[Along], readout: Readout) -> None:
    qubits = parts[0].qubits
    if parts[0].row_size == 1 and len(qubits) > MAX_CORRECTED_QUBITS:
        raise ValueError(
            f"Correcting the readout of {len(qubits):,} qubits is past the limit of "
            f"{MAX_CORRECTED_QUBITS:,}. Name fewer, or pass mitigate_readout=False."
        )
    counts = np.array([len(part.shots) for part in parts])
    reach = readout.reach(qubits, np.unique(readout.of_batch[counts > 0]))
    digits = np.log10(reach).sum()
    if digits > np.log10(_MAX_ERROR * np.sqrt(counts.sum())):
        raise ValueError(
            f"Correcting the readout of {len(qubits):,} qubits can raise the noise by 10^"
            f"{digits:.1f}, which is past the limit for {counts.sum():,} shots. Name fewer qubits, "
            "or pass mitigate_readout=False for the distribution as it was read."
        )
