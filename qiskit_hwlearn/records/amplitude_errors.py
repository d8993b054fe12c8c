"""State how far the pulses behind some shots may be off."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ..controls.axes.pairs import are_all_paired, with_pulse_errors
from ..controls.axes.settings import AxisSettings
from ..controls.protocol.estimating import concatenate
from .batch import Batch


def with_amplitude_error(batches: Sequence[Batch], amplitude: float) -> list[Batch]:
    if batches[0].settings.as_axes() is None:
        restated = cache(lambda settings: settings.with_amplitude_error(amplitude))
        return [replace(batch, settings=restated(batch.settings)) for batch in batches]
    lists = {id(batch.settings): batch.settings.as_axes() for batch in batches}
    is_as_written = all(batch.flips is None for batch in batches)
    is_paired = is_as_written and are_all_paired(concatenate(list(lists.values())).as_axes())
    stated = {
        key: with_pulse_errors(axes, amplitude, is_paired or axes.has_pairs)
        for key, axes in lists.items()
    }
    return [_stating(batch, stated[id(batch.settings)]) for batch in batches]


def _stating(batch: Batch, settings: AxisSettings) -> Batch:
    """An import that flipped bits has shots along −n too, so the longer pulse counts."""
    errors = settings.pulse_errors
    assert errors is not None
    if batch.flips is not None:
        areas = np.maximum(errors.areas, np.pi - errors.areas)
        settings = replace(settings, pulse_errors=errors._replace(areas=areas))
    return replace(batch, settings=settings)
