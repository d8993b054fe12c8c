"""Whether settings are locally random: independent between qubits, with E[n nᵀ] = 1/3 on each."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arrays import Array, first_equal, group_by, occurrences
from ..controls.axes.settings import AxisSettings
from ..controls.errors import InvisibleObservableError
from ..controls.protocol.planning import Space
from ..observables.strings import Strings
from ..observables.table import Observables
from ..postprocessing.checks import find_disagreement
from ..postprocessing.error_bars import Evaluation
from ..postprocessing.shots import Shots, Unit
from ..postprocessing.weighing import weigh

MIN_DRAWS = 10
_MIN_UNDECLARED = 50  # Without drawn_from, fewer could not show that they are uneven.
_MAX_TESTED_DRAWS = 4096
# Random Pauli axes, whose tail is the longest, exceed this on a qubit with the chance e^-14.
_MAX_UNEVENNESS = 14.0
_SAME_AXIS = 1e-6  # allows for unitaries that were stored in single precision


def check_random(shots: Shots, qubits: Sequence[int]) -> None:
    if reason := why_not_random(shots, qubits):
        raise InvisibleObservableError(
            f"The Hamming estimator needs settings that are locally random on qubits "
            f"{list(qubits)}, and these are not: {reason}. Measure a random_plan with LocalSU2() "
            "or LocalPauli(). If they were drawn so, import them with drawn_from."
        )


def why_not_random(shots: Shots, qubits: Sequence[int]) -> str | None:
    """Say why the settings are not locally random on these qubits, or ``None`` if they are."""
    if shots.settings.as_axes() is None:
        return "they are circuits or pulses, and not an axis for each qubit"
    if any(own.goal is not None and own.drawn_from is None for own in shots.purposes):
        return "make_plan chose some of them for particular observables"
    if any(len(set(zone_of[list(qubits)])) < len(qubits) for zone_of in shots.zones_by_job):
        return "in some or all of the jobs, two of the qubits always share a rotation"
    spaces = [own.drawn_from for own in shots.purposes if own.drawn_from is not None]
    if not all(_is_local_design(space, qubits) for space in spaces):
        return "some of them were drawn from a control that is not even for each qubit"
    settings = drawn_settings(shots)
    least = MIN_DRAWS if len(spaces) == len(shots.purposes) else _MIN_UNDECLARED
    if len(settings) < least:
        return f"there are only {len(settings)}, and it takes {least}"
    return why_uneven(settings, qubits)


def refuse_pooled_states(shots: Shots, qubits: Sequence[int]) -> None:
    """Partners must be of one state. The Bloch vectors show where a label parts different ones."""
    drawn = shots.by_draw
    if not drawn.labels:
        return
    letters = np.arange(3 * len(qubits))[:, None]
    strings = Strings(
        letters[:, 0], np.array(qubits)[letters // 3], letters % 3, np.ones(len(letters))
    )
    table = Observables.from_strings(shots.num_qubits, (len(letters),), [strings])
    own = weigh(shots, table, "fitted")
    found = find_disagreement(Evaluation.of(own.shots.with_unit(Unit.SETTING), own.fit))
    if found is not None:
        name = f"qubit {qubits[found.owner // 3]}"
        raise InvisibleObservableError(
            f"{found.describe(name)} The Hamming estimator cannot pool them."
        )


def drawn_settings(shots: Shots) -> AxisSettings:
    """Each draw once."""
    return shots.by_draw.settings.take(distinct_draws(shots.by_draw)[0])


def distinct_draws(shots: Shots) -> tuple[Array, Array]:
    """The first setting of each draw, and the draw of each setting."""
    assert shots.design.draws is not None
    return group_by([first_equal(shots.design.draws)])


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


def _is_local_design(space: Space, qubits: Sequence[int]) -> bool:
    offered = space.as_axes()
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
