"""A plan as a few lines of text."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._checks import counted
from ..controls.settings import AxisSettings, Settings
from ..observables.strings import LETTERS
from ..observables.symmetric import SymmetricProjector

if TYPE_CHECKING:
    from .plan import Plan

_MAX_ROWS = 8
_CRUDE_GAP = 0.2


def summarise(plan: Plan) -> str:
    count = len(plan.shots)
    settings = counted(count, "random setting" if plan._purpose.drawn_from else "setting")
    size = f"{counted(plan.num_shots, 'shot')} of {counted(plan.num_qubits, 'qubit')}"
    lines = [f"Plan: {size} in {settings}"]
    for setting in range(count if count <= _MAX_ROWS else 3):
        lines.append(
            f"  {_setting(plan._settings, setting)}  {counted(plan.shots[setting], 'shot'):>15}"
        )
    if count > _MAX_ROWS:
        lines.append(f"  ... and {count - 3:,} more")
    if plan.variances is not None:
        variances = np.ravel(plan.variances)
        listed = ", ".join(f"{value:.4g}" for value in variances[:6])
        if len(variances) > 6:
            listed = f"{variances.min():.4g} to {variances.max():.4g}"
        lines.append(f"  predicted variance per shot: {listed}")
        goal = plan._purpose.goal
        if goal and any(
            isinstance(o, SymmetricProjector) for o in goal.observables.symmetric.values()
        ):
            lines[-1] += " (for a projector, the worst case)"
    if plan.optimality_gap is not None and plan.optimality_gap > _CRUDE_GAP:
        lines.append(
            f"  within {1 + plan.optimality_gap:.1f} times a crude floor under the optimum"
        )
    elif plan.optimality_gap is not None:
        lines.append(f"  at most {plan.optimality_gap:.2%} above the optimum")
    if plan.bias_bounds is not None and np.any(plan.bias_bounds):
        lines.append(f"  bias up to {np.max(plan.bias_bounds):.3g}")
    return "\n".join(lines)


def _setting(settings: Settings, number: int) -> str:
    if not isinstance(settings, AxisSettings):
        return f"circuit {settings.index[number]:<4}"
    entries = settings.index[:, number]
    if settings.num_zones > 1 and settings.letters is not None:
        label = "".join(
            LETTERS[letter] for letter in settings.letters[entries][settings.zone_of[::-1]]
        )
        return label if len(label) <= 40 else "..." + label[-37:]
    axes = np.round(settings.table[entries[:3]], 3) + 0.0
    text = " ".join("({:6.3f}, {:6.3f}, {:6.3f})".format(*axis) for axis in axes)
    return text + (" ..." if settings.num_zones > 3 else "")
