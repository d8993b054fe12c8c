"""Schrödinger's equation for H(t) = Ω(t)/2 Σ (X cos φ + Y sin φ) − Δ(t) N + interactions.

The interactions commute with N = Σ n. So a pulse of phase φ is P V P†, with P = exp(i (φ − π/2) N)
and V the same pulse along Y, whose drive is a real rotation. V is split into such rotations and
free evolutions by the fourth-order method S6 of Blanes and Moan, J. Comput. Appl. Math. 142, 313.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from .interactions import Interactions, excitations
from .shapes import Pulse, Shape, lead_time

# The most by which the fastest phase may turn in one step.
STEP_ANGLE = 2.5
# What that may cost the mean of a parity.
INTEGRATION_ERROR = 1e-4
MAX_SIMULATED_ATOMS = 16
_MAX_DENSE_ATOMS = 8
_BLOCK_ATOMS = 5
_TAIL = 4  # standard deviations of the smoothing, which leave 3e-5 of a step

_FREE = np.array([0.0792036964311957, 0.353172906049774, -0.0420650803577195])
_FREE = np.array([*_FREE, 1 - 2 * _FREE.sum(), *_FREE[::-1]])
_DRIVEN = np.array([0.209515106613362, -0.143851773179818])
_DRIVEN = np.array([*_DRIVEN, *[0.5 - _DRIVEN.sum()] * 2, *_DRIVEN[::-1]])


class Stages(NamedTuple):
    """Each stage is a rotation and then a free evolution. Both are linear in a shape's rows."""

    durations: Array  # of each free evolution
    to_areas: Array  # (stages, rows): Ω of the rows to the angle of each rotation
    to_turns: Array  # (stages, rows): Δ of the rows to ∫ Δ dt over each free evolution

    @classmethod
    def of(
        cls, times: Array, frequency: float, smoothing: float, step_angle: float = STEP_ANGLE
    ) -> Stages:
        """Cut each segment into steps that resolve ``frequency``, in rad/µs."""
        if smoothing:
            return cls._smoothed(times, min(step_angle / frequency, smoothing), smoothing)
        lengths = np.diff(times)
        steps = np.maximum(np.ceil(lengths * frequency / step_angle), 1).astype(int)
        durations = np.zeros(1 + len(_DRIVEN) * steps.sum())
        to_areas, to_turns = np.zeros((2, len(durations), len(times)))
        first = 0
        for row, (length, count) in enumerate(zip(lengths, steps, strict=True)):
            for step in range(count):
                own = slice(first, first + len(_FREE))
                ends = (step + _FREE.cumsum()) / count  # as parts of the segment
                free = _FREE * length / count
                durations[own] += free
                to_turns[own, row : row + 2] += free[:, None] * _hats(ends - _FREE / count / 2)
                driven = _DRIVEN[:, None] * length / count
                to_areas[own][1:, row : row + 2] = driven * _hats(ends[:-1])
                first += len(_DRIVEN)
        return cls(durations, to_areas, to_turns)

    @classmethod
    def _smoothed(cls, times: Array, longest: float, smoothing: float) -> Stages:
        """Take even steps from the state to the end of the tail, and ∫ Δ by Simpson's rule."""
        lead = lead_time(smoothing)
        length = lead + times[-1] + _TAIL * smoothing
        even = cls.of(np.array([0, length]), 1 / longest, 0, step_angle=1)
        ends = even.durations.cumsum() - lead
        starts = ends - even.durations
        first, middle, last = (
            _smoothed_hats(at, times, smoothing) for at in (starts, (starts + ends) / 2, ends)
        )
        to_areas = even.to_areas.sum(axis=1, keepdims=True) * first
        to_turns = even.durations[:, None] * (first + 4 * middle + last) / 6
        return cls(even.durations, to_areas, to_turns)


class FreeEvolution:
    """exp(−i t H + i δ N), for the interactions H of some atoms."""

    def __init__(self, interactions: Interactions) -> None:
        self.num_atoms = interactions.num_atoms
        self.flip_energy = interactions.flip_energy
        self.excitations = excitations(self.num_atoms)
        self._energies = interactions.energies()
        self._hopping = interactions.hopping() if interactions.exchange.any() else None
        self._cache: dict[float, Array] = {}

    def apply(self, states: Array, duration: float, turns: Array) -> Array:
        """Evolve ``states`` (pulses, dimension, columns), each pulse with its own δ."""
        phases = np.exp(1j * turns[:, None] * np.arange(self.num_atoms + 1))[:, self.excitations]
        if self._hopping is None:
            return states * (phases * self._exponential(duration))[..., None]
        states = states * phases[..., None]
        if self.num_atoms <= _MAX_DENSE_ATOMS or states.shape[2] > 2**_MAX_DENSE_ATOMS:
            return self._exponential(duration) @ states
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import expm_multiply

        generator = -1j * duration * (self._hopping + diags_array(self._energies))
        return np.array([expm_multiply(generator, state) for state in states])

    def _exponential(self, duration: float) -> Array:
        if duration not in self._cache:
            if self._hopping is None:
                self._cache[duration] = np.exp(-1j * duration * self._energies)
            else:
                values, vectors = np.linalg.eigh(self._hopping.toarray() + np.diag(self._energies))
                self._cache[duration] = (vectors * np.exp(-1j * duration * values)) @ vectors.T
        return self._cache[duration]


def rotated(states: Array, angles: Array) -> Array:
    """Apply exp(−i θ Y / 2) to every atom, a few atoms at a time, with a θ for each pulse."""
    num_atoms = states.shape[1].bit_length() - 1
    parts = np.ascontiguousarray(states).view(float)
    num_blocks = -(-num_atoms // _BLOCK_ATOMS)
    done = 0
    for block in range(num_blocks):
        size = (num_atoms + block) // num_blocks
        matrices = _rotations(angles, size)[:, None]
        parts = matrices @ parts.reshape(len(states), 2**done, 2**size, -1)
        done += size
    return parts.reshape(*states.shape[:2], -1).view(complex)


def unitaries(
    interactions: Interactions, shapes: Sequence[Shape], smoothing: float, gain: float = 1.0
) -> Array:
    """V of each shape, driven along Y with ``gain`` times its Ω."""
    free = FreeEvolution(interactions)
    identity = np.eye(2**interactions.num_atoms, dtype=complex)
    scaled = (np.multiply(shape, [1, gain, 1]) for shape in shapes)
    return np.array([_evolved(free, rows, smoothing, identity) for rows in scaled])


def after_pulses(
    interactions: Interactions, pulses: Sequence[Pulse], smoothing: float, states: Array
) -> Iterator[Array]:
    """Evolve the columns of ``states`` by each pulse, up to a last rotation about Z."""
    free = FreeEvolution(interactions)
    for shape, phase in pulses:
        turned = phase_factors(phase, free.excitations).conj()[:, None] * states
        yield _evolved(free, np.array(shape), smoothing, turned)


def phase_factors(phases: Array | float, counts: Array) -> Array:
    """P for each phase, at these values of N."""
    return np.exp(1j * np.multiply.outer(np.subtract(phases, np.pi / 2), counts))


def _evolved(free: FreeEvolution, rows: Array, smoothing: float, states: Array) -> Array:
    times, rabis, detunings = rows.T
    frequency = free.flip_energy + np.abs(detunings).max() + 2 * rabis.max()
    stages = Stages.of(times, frequency, smoothing if rabis.any() else 0)
    areas = stages.to_areas @ rabis[:, None]
    turns = stages.to_turns @ detunings[:, None]
    states = states[None]
    for duration, area, turn in zip(stages.durations, areas, turns, strict=True):
        states = free.apply(rotated(states, area), duration, turn)
    return states[0]


def _hats(parts: Array) -> Array:
    """The shares of a segment's first and last row in the value at these parts of it."""
    return np.column_stack([1 - parts, parts])


def _smoothed_hats(at: Array, times: Array, smoothing: float) -> Array:
    """The share of each row in the waveform at some times, after a Gaussian of width σ.

    With u = (t − a)/σ and v = (t − b)/σ, a segment from a to b gives Φ(u) − Φ(v) in all, of which
    σ [u (Φ(u) − Φ(v)) + φ(u) − φ(v)] / (b − a) comes from its last row.
    """
    from scipy.special import ndtr

    scaled = (at[:, None] - times) / smoothing
    whole = -np.diff(ndtr(scaled))
    bells = -np.diff(np.exp(-(scaled**2) / 2)) / np.sqrt(2 * np.pi)
    of_last = smoothing * (scaled[:, :-1] * whole + bells) / np.diff(times)
    return np.pad(whole - of_last, [(0, 0), (0, 1)]) + np.pad(of_last, [(0, 0), (1, 0)])


def _rotations(angles: Array, num_atoms: int) -> Array:
    """An entry of the tensor power is ± cos^(k − f) sin^f of θ/2, where f of k atoms flip."""
    flips, signs = _flips_and_signs(num_atoms)
    counts = np.arange(num_atoms + 1)
    halves = angles[:, None] / 2
    return (np.cos(halves) ** counts[::-1] * np.sin(halves) ** counts).take(flips, axis=1) * signs


@cache
def _flips_and_signs(num_atoms: int) -> tuple[Array, Array]:
    before = np.arange(2**num_atoms)
    after = before[:, None]
    flips = np.bitwise_count(after ^ before).astype(np.intp)
    return flips, (-1.0) ** np.bitwise_count(before & ~after)
