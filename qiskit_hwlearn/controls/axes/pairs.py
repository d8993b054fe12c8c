"""Lists of axes whose pulses come in pairs. See ``pulse_errors`` for the physics."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._checks import positive_number
from .paired_weights import areas_of, pairs_of
from .pulse_errors import cancelling_shares, ways_to_play
from .settings import AxisSettings
from .table import polar_angles


def read_amplitude_error(value: Any) -> float:
    error = positive_number(value, "amplitude_error")
    if error >= 1:
        raise ValueError(
            f"amplitude_error={value!r} is not below 1. It is the most by which a pulse's area "
            "may be off, as a fraction: for 5%, pass 0.05."
        )
    return error


def with_pulse_errors(settings: AxisSettings, amplitude: float, is_paired: bool) -> AxisSettings:
    return replace(settings, pulse_errors=settings.errors_of(amplitude, is_paired))


def in_pairs(
    settings: AxisSettings, fractions: Array, amplitude: float
) -> tuple[AxisSettings, Array]:
    """Follow each setting by its other ways, and share its fraction of the shots with them."""
    areas = polar_angles(settings.table)[0][settings.index.T]
    axes = []
    shares = []
    for number, fraction in enumerate(fractions):
        is_reversed, parts = ways_to_play(areas[number])
        own = settings.table[settings.index[:, number]]
        axes.append(np.where(is_reversed[..., None], -own, own))
        shares.append(fraction * parts)
    played = AxisSettings.from_zone_axes(np.concatenate(axes), settings.zone_of)
    return with_pulse_errors(played, amplitude, is_paired=True), np.concatenate(shares)


def are_all_paired(settings: AxisSettings) -> bool:
    """Whether every setting has a part in cancelling the errors of its axes."""
    played = with_pulse_errors(settings, 1.0, is_paired=True).canonical()[0]
    areas = areas_of(played)
    pair_of = pairs_of(played)
    is_single = np.bincount(pair_of)[pair_of] == 1
    if not areas.any() or areas[:, is_single].any():
        return False
    return bool((cancelling_shares(areas, np.ones(len(played)), pair_of) > 1e-12).all())
