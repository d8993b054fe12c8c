"""A plan as a few lines of text."""

from __future__ import annotations

from .._arrays import Array
from .._checks import counted
from ..measurements.protocol.estimating import Settings
from ..measurements.protocol.exporting import exports_of
from ..observables.symmetric import SpinMoment
from .origin import Goal, Purpose

_MAX_ROWS = 8
_CRUDE_GAP = 0.2


def describe_settings(settings: Settings, shots: Array, purpose: Purpose) -> list[str]:
    count = counted(len(shots), "random setting" if purpose.drawn_from else "setting")
    size = f"{counted(shots.sum(), 'shot')} of {counted(settings.num_qubits, 'qubit')}"
    lines = [f"Plan: {size} in {count}"]
    for number in range(len(shots) if len(shots) <= _MAX_ROWS else 3):
        lines.append(
            f"  {exports_of(settings).describe(number)}  {counted(shots[number], 'shot'):>15}"
        )
    if len(shots) > _MAX_ROWS:
        lines.append(f"  ... and {len(shots) - 3:,} more")
    return lines


def describe_goal(goal: Goal, variances: Array, gap: float | None, shots: int) -> list[str]:
    listed = _listed(variances)
    tuning = goal.tuning
    if tuning is not None:
        listed += (
            f" at the guess, where the plan for no guess has {_listed(tuning.untuned_variances)}"
        )
    elif any(not isinstance(item, SpinMoment) for item in goal.observables.unexpanded.values()):
        listed += " (for a projector, the worst case)"
    lines = [f"  predicted variance per shot: {listed}"]
    if tuning is not None and tuning.squeezing:
        lines.append(
            "  planned for the squeezing ξ²: {:.4g} in place of {:.4g}".format(*tuning.squeezing)
        )
    if tuning is not None and tuning.untuned_shots and tuning.untuned_shots < shots:
        lines.append(
            f"  a guarantee must hold for every state, and with no guess it takes only "
            f"{counted(tuning.untuned_shots, 'shot')}"
        )
    if gap is not None and gap > _CRUDE_GAP:
        lines.append(f"  within {1 + gap:.1f} times a crude lower bound on the optimum")
    elif gap is not None:
        lines.append(f"  at most {gap:.2%} above the optimum")
    if goal.bias_bounds.any():
        lines.append(f"  bias up to {goal.bias_bounds.max():.3g}")
    return lines


def _listed(variances: Array) -> str:
    if len(variances) > 6:
        return f"{variances.min():.4g} to {variances.max():.4g}"
    return ", ".join(f"{value:.4g}" for value in variances)
