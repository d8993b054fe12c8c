"""Whether zones can determine an observable that is not written out."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array
from ...model.invisible import MOMENT_TOLERANCE, Invisible, Missed
from ...observables.strings import Strings
from ...observables.symmetric import SpinMoment, is_wide_ghz
from ...observables.table import Observables
from ...observables.unexpanded import ProjectorSum, Unexpanded
from . import ghz
from .harmonics import harmonics
from .multipoles import expansions
from .table import PAULI_AXES, letters_of
from .zones import Zones


def shared_axes(space: Zones, observable: Unexpanded) -> tuple[bool, Array | None]:
    """Say whether the observable's qubits can share an axis, and which (``None`` for any)."""
    choices = [space.choices[zone] for zone in observable._zones(space.zone_of)]
    finite = [axes for axes in choices if axes is not None]
    if not finite:
        return True, None
    common = finite[0]
    for axes in finite[1:]:
        gaps = np.linalg.norm(np.cross(common[:, None], axes), axis=2)
        common = common[gaps.min(axis=1) < 1e-14]
    return bool(len(common)), common


def axes_in_basis(space: Zones, bases: Strings) -> Array | None:
    """Give each zone an axis so that one Pauli string is measured, if the zones allow that."""
    axes = np.array([PAULI_AXES[2] if item is None else item[0] for item in space.choices])
    zones, letters = np.divmod(np.unique(bases.zone_letters(space.zone_of)), 3)
    for zone, letter in zip(zones, letters, strict=True):
        allowed = space.choices[zone]
        if allowed is not None and letter not in letters_of(np.abs(allowed)):
            return None
        axes[zone] = PAULI_AXES[letter]
    return axes if len(set(zones)) == len(zones) else None


def expanded_for_zones(space: Zones, table: Observables) -> tuple[Observables, Invisible]:
    bounds = {owner: _missed(space, item) for owner, item in table.unexpanded.items()}
    unseen = [i for i, item in table.unexpanded.items() if bounds[i] or _is_split(space, item)]
    table = table.expanded(unseen)
    missed = [
        Missed(i, bounds[i], item._lack()) for i, item in table.unexpanded.items() if bounds[i]
    ]
    return table, Invisible(missed=tuple(missed))


def _is_split(space: Zones, observable: Unexpanded) -> bool:
    """Say whether the observable meets several zones, and is better planned string by string."""
    if isinstance(observable, ProjectorSum) or len(observable._zones(space.zone_of)) == 1:
        return False
    return isinstance(observable, SpinMoment) or not space.is_free


def _missed(space: Zones, observable: Unexpanded) -> float:
    """Bound the norm of what the zones cannot see of it whole."""
    if isinstance(observable, ProjectorSum):
        is_seen = all(axes_in_basis(space, item) is not None for item, _ in observable._products(0))
        return 0.0 if is_seen else observable._norm_bound
    possible, axes = shared_axes(space, observable)
    if not possible:
        return 1.0
    if axes is None:
        return 0.0
    if is_wide_ghz(observable):
        return ghz.missed_by(observable, axes)
    expansion = expansions(observable)[0]
    largest = np.abs(expansion.features.table).max(axis=1)
    bound = 0.0
    for degree, target, size in zip(
        expansion.features.degrees, expansion.targets, largest, strict=True
    ):
        rows = harmonics(axes, degree).T
        bound += size * np.linalg.norm(target - rows @ np.linalg.lstsq(rows, target, 1e-11)[0])
    return float(bound) if bound > MOMENT_TOLERANCE * largest.max() else 0.0
