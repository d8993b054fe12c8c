"""Gather the groups of one observable into a :class:`Kernel`."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .._arrays import Array, compact
from ..controls.builtin import GLOBAL_SU2
from ..controls.control import Control, space_of
from ..controls.errors import refuse_hidden
from ..controls.harmonics import quadrature
from ..controls.settings import AxisSettings, Settings
from ..controls.space import AxisSpace, Space
from ..controls.visibility import Hidden
from ..observables.reading import ObservableLike, read_one
from ..observables.strings import support_of
from ..observables.table import Observables
from .design import Design
from .fitted import fitted_groups
from .groups import Group, SymmetricWeights
from .kernel import Kernel
from .shadow import shadow_groups

MAX_ENSEMBLE_SETTINGS = 200_000


def fitted_kernel(settings: Settings, shots: Array, table: Observables, hidden: Hidden) -> Kernel:
    """Return the fitted kernel of one observable's visible part, at the settings as listed."""
    design = Design(settings, shots)
    supports, values = _gather(fitted_groups(design, table, hidden), len(design))
    values = values[:, design.place] * (design.place >= 0) * shots.sum()
    for support, row in zip(supports, values, strict=True):
        row *= design.signs(np.array([support]))[0]
    return Kernel(settings, shots / shots.sum(), supports, values, table, None, hidden.bounds[0])


def drawn_kernel(
    space: Space, settings: Settings, probabilities: Array, table: Observables, hidden: Hidden
) -> Kernel:
    """Return the shadow kernel of ``space`` at some of its settings."""
    groups = shadow_groups(space, settings, np.ones(len(settings)), table, hidden)
    return Kernel(settings, probabilities, *_gather(groups, len(settings)), table)


def shadow_kernel(observable: ObservableLike, control: Control = GLOBAL_SU2) -> Kernel:
    """Return the paper's ``K_CS(V, b) = ⟨b|V M⁻¹(O) V†|b⟩`` for uniformly random settings.

    Where any axis is allowed, the sphere is replaced by a quadrature rule with the same moments.
    Variances, Õ and the shadow norm are then exact, and maxima over V refer to the rule's axes.

    >>> round(shadow_kernel("ZZ").mixed_variance, 9)
    6.0
    """
    table = read_one(observable)
    space, hidden = space_of(control, table.num_qubits), Hidden(1)
    if isinstance(space, AxisSpace):
        settings, probabilities = _ensemble(space, table)
    else:
        settings = space.everything()
        probabilities = np.full(len(settings), 1 / len(settings))
    kernel = drawn_kernel(space, settings, probabilities, table, hidden)
    refuse_hidden(
        hidden,
        table,
        repr(control),
        "Use a stronger control, or its visible part, from control.split.",
    )
    return kernel


def _ensemble(space: AxisSpace, table: Observables) -> tuple[Settings, Array]:
    """All combinations of axes on the zones that the observable meets."""
    sizes = np.bincount(space.zone_of[support_of(table.strings)], minlength=len(space.choices))
    weight = max((batch.weight for batch in table.strings), default=0)
    rules = []
    for axes, size in zip(space.choices, sizes.tolist(), strict=True):
        # K² times a parity has degree 4k at most, and no more than twice the qubits in the zone.
        degree = min(4 * weight, 2 * size) if axes is None else 0
        rule = quadrature(degree) if axes is None else (axes, np.full(len(axes), 1 / len(axes)))
        rules.append(rule if size else (rule[0][:1], np.ones(1)))
    counts = [len(weights) for _, weights in rules]
    if np.prod(counts, dtype=float) > MAX_ENSEMBLE_SETTINGS:
        raise ValueError(
            f"The observable's ensemble has {np.prod(counts, dtype=float):.3g} settings, past the "
            f"limit of {MAX_ENSEMBLE_SETTINGS:,}. Use random_plan(...).kernel(op, 'shadow')."
        )
    rest, probabilities, index = np.arange(np.prod(counts)), np.ones(1), []
    for (_, weights), start in zip(rules, np.cumsum([0, *counts]), strict=False):
        rest, pick = np.divmod(rest, len(weights))
        probabilities = probabilities * weights[pick]
        index.append(compact(start + pick))
    axes = np.concatenate([axes for axes, _ in rules])
    return AxisSettings(axes, np.array(index), space.zone_of), probabilities


def _gather(groups: Iterable[Group], num_settings: int) -> tuple[list[tuple[int, ...]], Array]:
    rows: dict[tuple[int, ...], Array] = {}
    for group in groups:
        assert not isinstance(group, SymmetricWeights)
        for support, row in zip(map(tuple, group.supports.tolist()), group.weights(), strict=True):
            rows[support] = rows.get(support, 0) + row
    return list(rows), np.array(list(rows.values())).reshape(len(rows), num_settings)
