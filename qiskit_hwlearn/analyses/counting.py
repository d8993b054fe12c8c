"""Full counting statistics, with their error bars."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, add_all
from .._checks import distinct_qubits
from ..controls.axes.table import PAULI_AXES, unit_axes
from ..controls.errors import InvisibleObservableError
from ..model.block import Block
from ..model.fit import fit
from ..model.polynomials import parity_sums
from ..observables.strings import LETTERS
from ..postprocessing.base_result import BaseResult
from ..postprocessing.checks import refuse_lone_settings
from ..postprocessing.coordinates import Coordinates, Dimension
from ..postprocessing.estimate import with_checked_units
from ..postprocessing.estimates import Estimates
from ..postprocessing.evaluate import evaluate
from ..postprocessing.extrapolation.extrapolated import Decaying, Extrapolated, errors_of_qubits
from ..postprocessing.extrapolation.sectors import odds_of_ones
from ..postprocessing.options import By, ByFactor, Options
from ..postprocessing.shots import Shots
from ..postprocessing.weighing import Weighed, swap_chances
from ..records.records import Records
from .histogram import Histogram

MAX_EXPONENTIAL_QUBITS = 12
MAX_CORRECTED_QUBITS = 1024
_SAME_AXIS = 1e-6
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
    by: By = None,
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
    options = Options.read(records, mitigate_readout, extrapolate, errors, by).without_paths()
    width = records.num_qubits
    chosen = np.array(distinct_qubits(range(width) if qubits is None else qubits, "qubits", width))
    direction = read_axis(axis)

    def at_point(shots: ByFactor, _: object) -> Estimates:
        for own in shots.values():
            _check_totals(own, len(chosen), mitigate_readout)
        weighed = [_weighed(own, direction, chosen) for own in shots.values()]
        weighed, _ = with_checked_units(weighed, "P({})".format, options)
        found = [evaluate(own.shots, own.fit) for own in weighed]
        if len(shots) == 1:
            return found[0]
        return _extrapolated(
            shots, found, options.model, chosen, _mixed_odds(weighed[0].shots, direction, chosen)
        )

    points, scan = options.at_each_point(records, at_point)
    coordinates = Coordinates("Probability", (Dimension.counted(len(chosen) + 1, "ones"),))
    return CountingResult._of(Estimates.joined(points), coordinates, scan)


def read_axis(axis: str | ArrayLike) -> Array:
    if isinstance(axis, str) and axis in tuple(LETTERS):
        return PAULI_AXES[LETTERS.index(axis)]
    if isinstance(axis, str) or np.shape(axis) != (3,):
        raise ValueError(f"axis must be 'X', 'Y', 'Z' or a vector (x, y, z), got {axis!r:.80}.")
    return unit_axes(np.asarray(axis)[None])[0]


def _weighed(shots: Shots, axis: Array, qubits: Array) -> Weighed:
    """Each probability is a plain mean over the shots that read all qubits along the axis."""
    shots.refuse_dead(qubits)
    is_along, tilts = _along(shots, axis, qubits)
    is_used = is_along[shots.setting_of] & shots.are_whole(qubits)
    if np.count_nonzero(is_used) < 2:
        raise InvisibleObservableError(
            f"Fewer than 2 shots read all of these qubits along {axis.round(6).tolist()} or its "
            "opposite. Measure that axis, as with Plan.from_axes, give it with all its digits, or "
            "if outcomes are missing name fewer qubits."
        )
    # Turning the qubits by angles α changes no probability by more than Σ α / 2.
    bias = tilts[shots.setting_of[is_used]].mean() / 2
    shots = shots.take(is_used)
    if shots.are_corrected:
        _check_correctable(shots, qubits)
    owners = np.arange(len(qubits) + 1)
    is_reversed = _is_reversed(shots, axis, qubits[0])
    features = Histogram(qubits, owners[::-1] if is_reversed else owners, shots.are_corrected)
    bias = min(bias + swap_chances(shots, features).max(), 1)
    block = Block(owners, features, targets=(np.ones((len(owners), 1)),), biases=bias)
    found = fit([block], shots.design, np.zeros(len(owners)))
    refuse_lone_settings(shots, found, lambda _: "this axis")
    return Weighed(shots, found)


def _is_reversed(shots: Shots, axis: Array, qubit: int) -> bool:
    settings = shots.settings.as_axes()
    read = PAULI_AXES[2] if settings is None else settings.zone_axes(settings.zone_of[qubit])[0]
    return bool(read @ axis < 0)


def _along(shots: Shots, axis: Array, qubits: Array) -> tuple[Array, Array]:
    """Mark the settings along ±axis, and bound the sum of the angles by which they miss it."""
    if shots.settings.as_axes() is None and abs(axis[2]) == 1:
        return shots.settings.conserve_number(qubits.tolist()), np.zeros(len(shots.settings))
    settings = shots.settings.along_axes("Only the number of ones along Z can be counted.")
    misses = np.linalg.norm(np.cross(settings.table, axis), axis=1)
    zones, sizes = np.unique(settings.zone_of[qubits], return_counts=True)
    index = settings.index[zones]
    tilts = settings.resolutions + settings.pulse_tilts + misses * (misses > 1e-14)
    is_along = (misses <= settings.resolutions + _SAME_AXIS)[index].all(axis=0)
    return is_along, add_all(size * tilts[row] for size, row in zip(sizes, index, strict=True))


def _mixed_odds(shots: Shots, axis: Array, qubits: Array) -> Array:
    """The distribution that noise leads to. Only shots along ±Z can have been post-selected."""
    sectors = max((readout.sectors for readout in shots.readouts), key=len)
    odds = odds_of_ones(qubits, sectors if np.isclose(abs(axis[2]), 1) else ())
    return odds if axis[2] >= 0 else odds[::-1]


def _extrapolated(
    shots: ByFactor, found: list[Estimates], model: str, qubits: Array, mixed: Array
) -> Estimates:
    """What decays exponentially is not a probability, but the mean parity of each weight."""
    size = len(found[0]) - 1
    errors = errors_of_qubits(shots)[qubits].mean()
    if model != "exponential":
        ones = np.ones(size + 1)
        layout = Decaying.each_alone(0 * ones, size * errors, ones, "P({})".format)
        return Extrapolated(shots, found, layout, model).estimates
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
        weights * errors,
        1 + np.abs(to_parities[1:] @ mixed),
        lambda k: f"the parities of weight {k + 1}",
    )
    back = np.linalg.inv(to_parities)[:, 1:]
    return Extrapolated(shots, parities, layout, model).combined(back, mixed)


def _check_totals(shots: Shots, size: int, mitigate: bool | None) -> None:
    if shots.are_totals and size < shots.num_qubits:
        raise InvisibleObservableError(
            f"These records hold only totals of all {shots.num_qubits:,} qubits, and so cannot "
            f"give the number of ones on {size:,} of them. Leave out qubits."
        )
    noise = shots.detection_noise
    if noise and mitigate is not False:
        raise ValueError(
            f"These totals have a detection noise of {noise:g}, which cannot be taken out of a "
            "distribution. Pass mitigate_readout=False for that of the detected numbers, or use "
            "collective_spin, whose moments are corrected."
        )


def _check_correctable(shots: Shots, qubits: Array) -> None:
    if not shots.are_totals and len(qubits) > MAX_CORRECTED_QUBITS:
        raise ValueError(
            f"Correcting the readout of {len(qubits):,} qubits is past the limit of "
            f"{MAX_CORRECTED_QUBITS:,}. Name fewer, or pass mitigate_readout=False."
        )
    shots.refuse_crosstalk(qubits)
    digits = np.log10(shots.reach[qubits].max(axis=1)).sum()
    if digits > np.log10(_MAX_ERROR * np.sqrt(len(shots))):
        raise ValueError(
            f"Correcting the readout of {len(qubits):,} qubits can raise the noise by 10^"
            f"{digits:.1f}, which is past the limit for {len(shots):,} shots. Name fewer qubits, "
            "or pass mitigate_readout=False for the distribution as it was read."
        )
