"""Full counting statistics, with their error bars."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...._arrays import Array
from ...._checks import distinct_qubits
from ....controls.errors import InvisibleObservableError
from ....model.features import parity_sums
from ....records.records import Records
from ...checks.crosstalk import warn_of_crosstalk
from ...checks.pooled_scans import warn_of_pooled_scan
from ...extrapolation.extrapolated import Decaying, Extrapolated
from ...extrapolation.sectors import odds_of_ones
from ...options import Options
from ...readout import Readout
from ...uncertainty.estimates import Estimates
from ...uncertainty.result import BaseResult
from .noise import CountNoise
from .selection import Along, check_enough, read_axis, shots_along

MAX_EXPONENTIAL_QUBITS = 12
MAX_CORRECTED_QUBITS = 1024
_MAX_ERROR = 10  # of a corrected probability, in the worst case


@dataclass(frozen=True, eq=False, repr=False)
class CountingResult(BaseResult):
    """The distribution of the number of ones on k qubits. Entry h is for h ones, from 0 to k.

    Attributes:
        evs: Unbiased estimates of the probabilities, which add up to 1. Readout correction can
            carry some below 0.
        stds: Their standard errors. None is 0, even for a number that never came up.
        bias_bounds: The most by which rounded axes can shift them.
    """


def counting_statistics(
    records: Records,
    axis: str | ArrayLike = "Z",
    qubits: Sequence[int] | None = None,
    *,
    mitigate_readout: bool | None = None,
    extrapolate: str | bool | None = None,
    errors: str = "shots",
    by: str | None = None,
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
        extrapolate: As in :func:`estimate`. The exponential model is for up to 12 qubits.
        errors: As in :func:`estimate`.
        by: As in :func:`estimate`.

    Returns:
        The probability of each number of ones, with its standard error.

    Raises:
        InvisibleObservableError: The axis was not measured.

    >>> counting_statistics(Records.from_counts("Z", {"00": 50, "01": 20, "10": 30}), "Z").evs
    array([0.5, 0.5, 0. ])
    """
    options = Options.read(records, mitigate_readout, extrapolate, errors, by)
    width = records.num_qubits
    chosen = np.array(distinct_qubits(range(width) if qubits is None else qubits, "qubits", width))
    _check_totals(records, len(chosen), mitigate_readout)
    direction = read_axis(axis)

    def at_point(step: Records, _: object) -> Estimates:
        parts = options.by_factor(step)
        found = [_probabilities(part, direction, chosen, options) for part in parts.values()]
        warn_of_pooled_scan(parts[min(parts)], chosen)
        if len(parts) == 1:
            return found[0]
        return _extrapolated(parts, found, options.model, _mixed_odds(step, direction, chosen))

    points, scan = options.at_each_point(records, at_point)
    return CountingResult._of(Estimates.joined(points), (len(chosen) + 1,), scan)


def _probabilities(records: Records, axis: Array, qubits: Array, options: Options) -> Estimates:
    readout = Readout.of(records) if options.mitigate else None
    parts = [shots_along(batch, axis, qubits) for batch in records._batches]
    check_enough(parts, axis)
    if readout is not None:
        _check_correctable(parts, readout)
    warn_of_crosstalk(readout, qubits)
    source = CountNoise(parts, readout, options.unit)
    values, slopes = source.first_pass()
    # Turning the qubits by angles α changes no probability by more than Σ α / 2.
    shift = min(np.concatenate([part.angles for part in parts]).mean() / 2, 1)
    found = Estimates.of_shots(values, shift, source)
    return readout.with_noise(found, slopes) if readout else found


def _mixed_odds(records: Records, axis: Array, qubits: Array) -> Array:
    """The distribution that noise leads to. Only shots along ±Z can have been post-selected."""
    sectors = max((batch.sectors for batch in records._batches), key=len)
    odds = odds_of_ones(qubits, sectors if np.isclose(abs(axis[2]), 1) else ())
    return odds if axis[2] >= 0 else odds[::-1]


def _extrapolated(
    parts: dict[float, Records], found: list[Estimates], model: str, mixed: Array
) -> Estimates:
    """What decays exponentially is not a probability, but the mean parity of each weight."""
    size = len(found[0]) - 1
    if model != "exponential":
        layout = Decaying.each_alone(np.zeros(size + 1), size, np.ones(size + 1), "P({})".format)
        return Extrapolated(parts, found, layout, model).estimates
    if size > MAX_EXPONENTIAL_QUBITS:
        raise ValueError(
            f"The distribution on {size:,} qubits is past the limit of {MAX_EXPONENTIAL_QUBITS} "
            "for the exponential model: it needs parities of every weight, and long ones are lost "
            "in noise. Pass extrapolate='linear', 'quadratic' or False, or name fewer qubits."
        )
    to_parities = np.array(parity_sums(size, size - 2.0 * np.arange(size + 1), size))
    to_parities /= to_parities[:, :1]
    parities = [
        item.mapped(to_parities[1:], to_parities[1:] @ (item.values - mixed)) for item in found
    ]
    weights = np.arange(1, size + 1)
    layout = Decaying.each_alone(
        np.zeros(size),
        weights,
        1 + np.abs(to_parities[1:] @ mixed),
        lambda k: f"the parities of weight {k + 1}",
    )
    back = np.linalg.inv(to_parities)[:, 1:]
    return Extrapolated(parts, parities, layout, model).combined(back, mixed)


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
