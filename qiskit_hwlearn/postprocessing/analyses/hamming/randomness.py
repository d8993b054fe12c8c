"""Whether settings are locally random: independent between qubits, with E[n nᵀ] = 1/3 on each."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...._arrays import Array, group_by, occurrences
from ...._warn import warn
from ....controls.axes.settings import AxisSettings
from ....controls.errors import InvisibleObservableError
from ....controls.protocol.planning import Space
from ....records.records import Records
from ...shots import shots_of

MIN_DRAWS = 10
MIN_UNDECLARED_DRAWS = 50  # With fewer, the test has no power.
_MAX_TESTED_DRAWS = 4096
# Random Pauli axes, whose tail is the longest, exceed this on a qubit with the chance e^-14.
_MAX_UNEVENNESS = 14.0
_SAME_AXIS = 1e-6  # allows for unitaries that were stored in single precision


def why_not_random(records: Records, qubits: Sequence[int]) -> str | None:
    """Say why the settings are not locally random on these qubits, or ``None`` if they are."""
    settings = shots_of(records).by_draw.design.settings.as_axes()
    purposes = [batch.purpose for batch in records._batches]
    if settings is None:
        return "they are circuits or pulses, and not an axis for each qubit"
    if any(purpose.goal is not None and purpose.drawn_from is None for purpose in purposes):
        return "make_plan chose some of them for particular observables"
    # Job by job, since one setting along Z among hundreds of random ones would pass the test.
    zones = (batch.settings.zone_of[list(qubits)] for batch in records._batches)
    if any(len(set(own)) < len(qubits) for own in zones):
        return "in some or all of the jobs, two of the qubits always share a rotation"
    is_declared = all(_is_local_design(purpose.drawn_from, qubits) for purpose in purposes)
    least = MIN_DRAWS if is_declared else MIN_UNDECLARED_DRAWS
    if len(settings) < least:
        return f"there are only {len(settings)}, and it takes {least} to tell"
    return why_uneven(settings, qubits)


def why_uneven(settings: AxisSettings, qubits: Sequence[int]) -> str | None:
    """Test that products of the quadrupoles Q(n) of one, two and three qubits average to zero.

    Each product has length 1, so over M random settings M |mean|² is 1 on average.
    """
    sample = settings.take(slice(None, None, 1 + len(settings) // _MAX_TESTED_DRAWS))
    moments = np.stack([_quadrupoles(sample.zone_axes(sample.zone_of[q])) for q in qubits], axis=1)
    count, size, _ = moments.shape
    alone = count * (moments.mean(axis=0) ** 2).sum(axis=1)
    if alone.max() > _MAX_UNEVENNESS:
        return f"the axes of qubit {qubits[alone.argmax()]} favour some directions"
    if count * size * (moments.mean(axis=(0, 1)) ** 2).sum() > _MAX_UNEVENNESS:
        return "the axes favour some directions (on a sphere, cos θ must be uniform, and not θ)"
    for last in range(1, size):
        earlier = moments[:, :last].reshape(count, -1)
        pairs = ((moments[:, last].T @ earlier) ** 2).reshape(5, last, 5).sum(axis=(0, 2))
        products = np.array([(earlier.T * factor) @ earlier for factor in moments[:, last].T])
        triples = (products**2).reshape(5, last, 5, last, 5).sum(axis=(0, 2, 4))
        if max(pairs.max(), np.triu(triples, 1).max()) > _MAX_UNEVENNESS * count:
            return f"the axes of qubit {qubits[last]} depend on those of other qubits"
    return None


def _is_local_design(space: Space | None, qubits: Sequence[int]) -> bool:
    offered = None if space is None else space.as_axes()
    if offered is None:
        return False
    zones = set(offered.zone_of[list(qubits)].tolist())
    finite = [axes for zone in zones if (axes := offered.choices[zone]) is not None]
    is_even = all(np.allclose(_quadrupoles(axes).mean(axis=0), 0) for axes in finite)
    return is_even and len(zones) == len(qubits)


def _quadrupoles(axes: Array) -> Array:
    """The five harmonics of degree 2, scaled so that Q(n)·Q(n′) = (3 (n·n′)² − 1) / 2."""
    x, y, z = axes.T
    tilted = np.sqrt(3) * np.column_stack([x * y, y * z, z * x, (x**2 - y**2) / 2])
    return np.column_stack([tilted, (3 * z**2 - 1) / 2])


def shared_draws(first: AxisSettings, second: AxisSettings) -> tuple[Array, Array]:
    """List the draws that both have, in any order. At least half of the shorter list must be."""
    columns = zip(*_axis_numbers(first, second), strict=True)
    kinds = group_by(np.concatenate(pair) for pair in columns)[1]
    # Equal draws, which a finite control repeats, are paired in their order.
    keys = [
        own * len(kinds) + occurrences(own) for own in (kinds[: len(first)], kinds[len(first) :])
    ]
    _, ours, theirs = np.intersect1d(*keys, return_indices=True)
    if 2 * len(ours) < min(len(first), len(second)):
        raise InvisibleObservableError(
            f"An overlap needs the same settings in both experiments, but of {len(first):,} and "
            f"{len(second):,} they share {len(ours):,}. Run one random_plan in both. For a few "
            "qubits, reduced_state gives each state from its own settings."
        )
    order = np.argsort(ours)
    return ours[order], theirs[order]


def _axis_numbers(first: AxisSettings, second: AxisSettings) -> tuple[Array, Array]:
    """Number the axes (qubits, settings) so that those which agree within rounding are equal."""
    from scipy.spatial import KDTree

    tree = KDTree(first.table)
    own = tree.query(first.table)[1]
    distances, nearest = tree.query(second.table)
    is_same = distances <= first.resolutions[nearest] + second.resolutions + _SAME_AXIS
    other = np.where(is_same, own[nearest], len(own))
    return own[first.index[first.zone_of]], other[second.index[second.zone_of]]


def warn_of_amplitude_error(*records: Records) -> None:
    settings = (batch.settings.as_axes() for own in records for batch in own._batches)
    if any(axes.pulse_errors for axes in settings):
        warn(
            "The Hamming estimator has no bound for the amplitude error of these pulses, so "
            "bias_bounds leave it out. For a purity, method='pauli' includes it."
        )
