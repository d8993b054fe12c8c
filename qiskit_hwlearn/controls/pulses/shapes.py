"""Pulses, and the limits within which a device can play them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._arrays import Array

# Rows (time, Ω, Δ), between which Ω and Δ run linearly.
Shape: TypeAlias = tuple[tuple[float, float, float], ...]

AT_ONCE: Shape = ((0.0, 0.0, 0.0),)
# Pasqal's clock, and QuEra's steps in Ω and Δ. Pulses on these grids are played as planned.
CLOCK = 0.004
_VALUE_STEP = 0.002
_PHASE_DIGITS = 6
# The area of an inner segment at full amplitude. A pulse has two, which make about π/2.
_SEGMENT_AREA = 0.8
# Ω at the three inner rows of each fixed candidate, as a part of the most that is of use.
_AMPLITUDES = ((0.5, 0, 0), (1, 0, 0), (0.75, 0.75, 0), (1, 1, 0), (1, 1, 1))
# How much of the range of Δ lies on the side away from the interactions.
_FAR_SIDE = 0.2


class Pulse(NamedTuple):
    shape: Shape
    phase: float

    def rows(self) -> Array:
        """Rows (time, Ω, Δ, φ)."""
        return np.column_stack([self.shape, np.full(len(self.shape), self.phase)])


READ_AT_ONCE = Pulse(AT_ONCE, 0.0)


class Limits(NamedTuple):
    """What the drive can do, in rad/µs and µs."""

    max_rabi: float
    max_detuning: float
    min_segment: float

    def times(self) -> Array:
        """The times of a pulse's rows: a ramp up, two inner segments and a ramp down."""
        ramp = _on_the_clock(self.min_segment)
        inner = max(ramp, _on_the_clock(_SEGMENT_AREA / self.max_rabi))
        return np.round(np.cumsum([0, ramp, inner, inner, ramp]), 9)

    def detuning_range(self, coupling: float) -> tuple[float, float]:
        """A range as wide as ``max_detuning``, so that no segment sweeps by more than that."""
        below = _FAR_SIDE if coupling >= 0 else 1 - _FAR_SIDE
        return -below * self.max_detuning, (1 - below) * self.max_detuning

    def shape(self, rabis: Array, detunings: Array) -> Shape:
        """Make a shape from Ω at the inner rows and Δ at all rows but the first.

        Δ starts at 0, so that the pulse can follow a waveform that must be continuous.
        """
        columns = (self.times(), _in_steps([0, *rabis, 0]), _in_steps([0, *detunings]))
        return tuple(map(tuple, np.column_stack(columns).tolist()))

    def candidates(self, coupling: float) -> list[Pulse]:
        """Five areas, at Δ = 0, V and 2V for the coupling V of neighbours, and four phases."""
        useful = min(self.max_rabi, 1.05 * _SEGMENT_AREA / np.diff(self.times())[1])
        detunings = np.clip([0, coupling, 2 * coupling], *self.detuning_range(coupling))
        shapes = dict.fromkeys(
            without_idle_end(self.shape(useful * np.array(amplitudes), np.full(4, detuning)))
            for amplitudes in _AMPLITUDES
            for detuning in detunings
        )
        phases = [rounded_phase(quarter * math.pi / 2) for quarter in range(4)]
        return [READ_AT_ONCE, *(Pulse(shape, phase) for shape in shapes for phase in phases)]


def lead_time(smoothing: float) -> float:
    """How long after the state the first row of a smoothed pulse comes out.

    Pulser's output lags by its rise time of 2.6 σ, and it takes 20 ns to change the phase before.
    """
    return 2.6 * smoothing + 0.02 if smoothing else 0.0


def without_idle_end(shape: Shape) -> Shape:
    """Read as soon as the drive is over."""
    driven = [row for row, (_, rabi, _) in enumerate(shape) if rabi]
    return shape[: driven[-1] + 2] if driven else AT_ONCE


def rounded_phase(phase: float) -> float:
    return round(float(phase) % (2 * math.pi), _PHASE_DIGITS)


def by_shape(pulses: Sequence[Pulse]) -> tuple[tuple[Shape, ...], Array]:
    """List the distinct shapes, and the number of each pulse's shape."""
    number: dict[Shape, int] = {}
    index = np.array([number.setdefault(pulse.shape, len(number)) for pulse in pulses])
    return tuple(number), index


def _on_the_clock(duration: float) -> float:
    return max(math.ceil(duration / CLOCK - 1e-9), 1) * CLOCK


def _in_steps(values: Sequence[float]) -> Array:
    """Round towards zero, which stays within any limit."""
    steps = np.trunc(np.round(np.array(values) / _VALUE_STEP, 9))
    return np.round(steps * _VALUE_STEP, 9) + 0.0
