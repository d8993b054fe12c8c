"""Reshape pulses by gradient descent on the cost that chose them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..._arrays import Array
from .allocation import Mixture, Target
from .evolution import FreeEvolution, Stages, phase_factors, rotated
from .interactions import excitations
from .response import pauli_matrix
from .ridge import ridge_weights
from .shapes import READ_AT_ONCE, Limits, Pulse, by_shape, rounded_phase, without_idle_end
from .windows import Window

# The search needs only the trend. What it finds is then worked out with the usual step.
_STEP_ANGLE = 6.0


class Landscape:
    """The logarithm of the cost, with the weights at their best, and its gradient.

    The variables are Ω and Δ at the free rows of each shape, in units of ``max_rabi``, and then
    the phase of each pulse and the logarithm of its part of the shots. By the envelope theorem
    the weights count as fixed in the gradient.
    """

    def __init__(
        self,
        targets: Sequence[Target],
        diagonal_cost: float,
        start: Mixture,
        limits: Limits,
        coupling: float,
    ) -> None:
        self._targets = targets
        self._diagonal_cost = diagonal_cost
        self._limits = limits
        self._start = start
        self._shapes, self._shape_of = by_shape(start.pulses[1:])
        reach = 3 * abs(coupling) + 2 * limits.max_rabi  # A larger Δ would only turn the drive off.
        self._detunings = np.clip(limits.detuning_range(coupling), -reach, reach)
        windows = dict.fromkeys(target.window for target in targets)
        self._variants = {
            window: [(FreeEvolution(own), gain) for own, gain in window.variants()]
            for window in windows
        }
        energy = max(own[0][0].flip_energy for own in self._variants.values())
        frequency = max(energy, np.abs(self._detunings).max()) + limits.max_rabi
        smoothing = targets[0].window.drive.smoothing
        self._stages = Stages.of(limits.times(), frequency, smoothing, _STEP_ANGLE)

    def descend(self, evaluations: int, tick: Callable[[], None]) -> Mixture:
        from scipy.optimize import minimize

        of_shape = [(0, 1)] * 3 + [tuple(self._detunings / self._limits.max_rabi)] * 4
        bounds = of_shape * len(self._shapes) + [(None, None)] * len(self._shape_of)
        found = minimize(
            self.value_and_slope,
            self.start(),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds + [(-12, 3)] * len(self._start.pulses),
            callback=lambda _: tick(),
            options={"maxfun": evaluations, "maxcor": 30, "ftol": 1e-4},
        )
        return self._mixture(found.x)

    def start(self) -> Array:
        # A shape that ends early goes on with its last row, which has Ω = 0.
        rows = np.array([(*shape, *[shape[-1]] * (5 - len(shape))) for shape in self._shapes])
        controls = np.hstack([rows[:, 1:4, 1], rows[:, 1:, 2]]) / self._limits.max_rabi
        phases = [pulse.phase for pulse in self._start.pulses[1:]]
        logs = np.log(self._start.fractions)
        return np.concatenate([controls.ravel(), phases, logs])

    def value_and_slope(self, variables: Array) -> tuple[float, Array]:
        controls, phases, q = self._split(variables)
        areas = self._stages.to_areas[:, 1:4] @ controls[:, :3].T
        turns = self._stages.to_turns[:, 1:] @ controls[:, 3:].T
        cost = self._diagonal_cost / q[0]
        loads = np.zeros(len(q))
        loads[0] = self._diagonal_cost
        by_controls = np.zeros(controls.shape)
        by_phases = np.zeros(len(phases))
        for window, variants in self._variants.items():
            paths = [self._path(free, gain * areas, turns) for free, gain in variants]
            fit = _WindowFit(window, np.array([path[-1] for path in paths]), self._shape_of, phases)
            for target in self._targets:
                if target.window == window:
                    own_cost, own_loads = fit.add(target, q)
                    cost += own_cost
                    loads += own_loads
            by_phases += fit.by_phases()
            for (free, gain), path, pull in zip(variants, paths, fit.by_unitaries(), strict=True):
                slopes = self._back(free, path, pull, gain * areas, turns)
                by_controls += slopes * np.repeat([gain, 1], [3, 4])
        by_logs = q * (loads / q).sum() - loads / q
        slope = np.concatenate([by_controls.ravel() * self._limits.max_rabi, by_phases, by_logs])
        return float(np.log(cost)), slope / cost

    def _split(self, variables: Array) -> tuple[Array, Array, Array]:
        cuts = np.cumsum([7 * len(self._shapes), len(self._shape_of)])
        controls, phases, logs = np.split(variables, cuts)
        shares = np.exp(logs)
        return controls.reshape(-1, 7) * self._limits.max_rabi, phases, shares / shares.sum()

    def _mixture(self, variables: Array) -> Mixture:
        controls, phases, fractions = self._split(variables)
        shapes = [without_idle_end(self._limits.shape(own[:3], own[3:])) for own in controls]
        pairs = zip(self._shape_of, map(rounded_phase, phases), strict=True)
        pulses = [Pulse(shapes[number], phase) for number, phase in pairs]
        return Mixture((READ_AT_ONCE, *pulses), fractions)

    def _path(self, free: FreeEvolution, areas: Array, turns: Array) -> list[Array]:
        """V of each shape after each stage."""
        states = np.tile(np.eye(2**free.num_atoms, dtype=complex), (len(self._shapes), 1, 1))
        path = []
        for duration, area, turn in zip(self._stages.durations, areas, turns, strict=True):
            path.append(rotated(states, area))
            states = free.apply(path[-1], duration, turn)
        return [*path, states]

    def _back(
        self, free: FreeEvolution, path: list[Array], pull: Array, areas: Array, turns: Array
    ) -> Array:
        """Carry ``pull``, with d cost = Re tr(pull† dV), back to the rows of the shapes."""
        generator = _drive_generator(free.num_atoms)
        by_areas, by_turns = np.zeros((2, *areas.shape))
        for stage in reversed(range(len(areas))):
            pull = free.apply(pull, -self._stages.durations[stage], -turns[stage])
            states = path[stage]
            driven = generator @ states.view(float)
            by_areas[stage] = np.einsum("sab,sab->s", pull.view(float), driven)
            by_turns[stage] = -np.vecdot(pull, states).imag @ free.excitations
            pull = rotated(pull, -areas[stage])
        by_rabis = by_areas.T @ self._stages.to_areas[:, 1:4]
        return np.hstack([by_rabis, by_turns.T @ self._stages.to_turns[:, 1:]])


class _WindowFit:
    """The fits on one window, with the derivatives of their summed cost."""

    def __init__(self, window: Window, unitaries: Array, shape_of: Array, phases: Array) -> None:
        self._size = window.size
        self._unitaries = unitaries  # (variants, shapes, dimension, dimension)
        self._shape_of = shape_of
        self._signs = window.signs()
        self._counts = excitations(window.size)
        factors = phase_factors(phases, self._counts)
        self._turns = factors[:, :, None] * factors[:, None].conj()  # P M P† is M times this
        by_parity = unitaries.swapaxes(0, 1)[:, None]
        shaped = (by_parity.conj().swapaxes(-1, -2) * self._signs[:, None, None]) @ by_parity
        # M, of shape (pulses, parities, variants, dimension, dimension)
        self._operators = np.empty((len(phases) + 1, *shaped.shape[1:]), dtype=complex)
        self._operators[0] = self._signs[:, None, None] * np.eye(2**window.size)
        self._operators[1:] = shaped[shape_of] * self._turns[:, None, None]
        self._rows = self._operators.view(float).reshape(-1, 2 * shaped[0, 0].size)
        self._scale = 1 / (len(unitaries) * 2**window.size)
        self._gram = self._rows @ self._rows.T * self._scale
        self._by_operators = np.zeros(self._operators[1:].shape, dtype=complex)

    def add(self, target: Target, q: Array) -> tuple[float, Array]:
        """Fit one target. Return its cost, and λ Σ w² for each pulse."""
        wanted = np.tile(pauli_matrix(target.word, self._size), (len(self._unitaries), 1, 1))
        overlaps = self._rows @ wanted.view(float).ravel() * self._scale
        weights = ridge_weights(self._gram, overlaps, q, target.ridge)
        residual = (weights.ravel() @ self._rows).view(complex).reshape(wanted.shape) - wanted
        factors = 2 * target.weight * self._scale * weights[1:]
        self._by_operators += np.multiply.outer(factors, residual)
        loads = target.weight * target.ridge * (weights**2).sum(axis=1)
        return target.weight * (1 - overlaps @ weights.ravel()), loads

    def by_phases(self) -> Array:
        """dM/dφ = i [N, M]."""
        products = np.einsum("vpeab,vpeab->vab", self._by_operators.conj(), self._operators[1:])
        return -(products.imag * np.subtract.outer(self._counts, self._counts)).sum(axis=(1, 2))

    def by_unitaries(self) -> Array:
        """With d cost = Σ tr(A dM) and M = V† χ V, the pull on V is 2 Σ χ V A."""
        unturned = self._by_operators * self._turns[:, None, None].conj()
        pulls = np.zeros_like(self._unitaries)
        for shape in range(pulls.shape[1]):
            products = self._unitaries[:, shape] @ unturned[self._shape_of == shape].sum(axis=0)
            pulls[:, shape] = 2 * np.einsum("pa,peab->eab", self._signs, products)
        return pulls


def _drive_generator(num_atoms: int) -> Array:
    """−i Σ Y / 2, which is real."""
    states = np.arange(2**num_atoms)
    counts = excitations(num_atoms)
    is_one_flip = np.bitwise_count(states[:, None] ^ states) == 1
    return is_one_flip * np.subtract.outer(counts, counts) / 2
