"""Whether axes determine a symmetric observable."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from ..observables.symmetric import MAX_EXPANDED_QUBITS, SpinMoment, SymmetricObservable
from ..observables.table import Observables
from .harmonics import harmonics
from .multipoles import expansions
from .space import AxisSpace, Space
from .visibility import Hidden

# The bias, relative to the observable's size, that is put down to round-off.
MOMENT_TOLERANCE = 1e-7


def shared_axes(space: Space, observable: SymmetricObservable) -> tuple[bool, Array | None]:
    """Say whether the observable's qubits can share an axis, and which (``None`` for any)."""
    if not isinstance(space, AxisSpace):
        return False, None
    choices = [space.choices[zone] for zone in observable._zones(space.zone_of)]
    finite = [axes for axes in choices if axes is not None]
    if not finite:
        return True, None
    common = finite[0]
    for axes in finite[1:]:
        gaps = np.linalg.norm(np.cross(common[:, None], axes), axis=2)
        common = common[gaps.min(axis=1) < 1e-14]
    return bool(len(common)), common


def expand_for(space: Space, table: Observables) -> tuple[Observables, Hidden]:
    """Expand the symmetric observables that ``space`` can only see as Pauli strings.

    Those that stay symmetric and are invisible come back in the tally.
    """
    missed = {owner: _missed(space, item) for owner, item in table.symmetric.items()}
    table = table.expanded(
        [
            owner
            for owner, item in table.symmetric.items()
            if missed[owner] or _is_split(space, item)
        ]
    )
    hidden = Hidden(len(table))
    for owner, item in table.symmetric.items():
        if missed[owner]:
            hidden.add_whole(owner, missed[owner], lacking_axes(item))
    return table, hidden


def lacking_axes(observable: SymmetricObservable) -> str:
    text = f"{observable!r}, which needs more global axes"
    if len(observable._qubits) > MAX_EXPANDED_QUBITS:
        text += f" (other settings serve it only up to the limit of {MAX_EXPANDED_QUBITS} qubits)"
    return text


def _is_split(space: Space, observable: SymmetricObservable) -> bool:
    """Say whether the observable meets several zones, and is better planned string by string."""
    if not isinstance(space, AxisSpace) or len(observable._zones(space.zone_of)) == 1:
        return False
    return isinstance(observable, SpinMoment) or not space.is_free


def _missed(space: Space, observable: SymmetricObservable) -> float:
    possible, axes = shared_axes(space, observable)
    if not possible:
        return 1.0
    if axes is None:
        return 0.0
    expansion, bound = expansions(observable)[0], 0.0
    for degree, target, reach in zip(
        expansion.degrees, expansion.targets, expansion.reach, strict=True
    ):
        rows = harmonics(axes, degree).T
        bound += reach * np.linalg.norm(target - rows @ np.linalg.lstsq(rows, target, 1e-11)[0])
    return float(bound) if bound > MOMENT_TOLERANCE * expansion.reach.max() else 0.0
