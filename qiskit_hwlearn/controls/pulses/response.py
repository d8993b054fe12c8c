"""What the parities after some pulses measure on a window: M = V† χ V."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from qiskit.quantum_info import Pauli

from ..._arrays import Array
from ...observables.strings import LETTERS
from .evolution import INTEGRATION_ERROR, phase_factors, unitaries
from .interactions import excitations
from .shapes import Pulse, Shape, by_shape
from .windows import Window

# A Pauli string on the first atoms of a window: 0, 1 and 2 are X, Y and Z.
Word: TypeAlias = tuple[int, ...]

# The atoms outside move during a pulse, and so may do more than they do when held still.
_FOR_MOTION = 1.0


class Deviation(NamedTuple):
    """How a device departs from a window, alike on all its atoms."""

    amplitude: float = 0.0  # relative
    detuning: float = 0.0  # in rad/µs
    spacing: float = 0.0  # relative, for couplings that fall as r⁻⁶
    smoothing: float | None = None  # in place of the planned one


class Response:
    """An entry is one parity after one pulse. Inner products are tr(A B) / dimension.

    They are averaged over the window's variants, so that fits avoid what depends on those.
    """

    def __init__(self, window: Window, pulses: tuple[Pulse, ...]) -> None:
        self.window = window
        self._shapes, self._shape_of = by_shape(pulses)
        self._phases = np.array([pulse.phase for pulse in pulses])
        smoothing = window.drive.smoothing
        self._unitaries = np.array(
            [unitaries(own, self._shapes, smoothing, gain) for own, gain in window.variants()]
        )
        self._signs = window.signs()
        self._excitations = excitations(window.size)

    @cached_property
    def gram(self) -> Array:
        """The inner products of all entries.

        The part of M that changes N by m depends on the phase only as exp(i m φ). So the products
        are taken once for each pair of shapes, and only for m ≥ 0, as M is Hermitian.
        """
        num_parities = len(self._signs)
        entries = (self._shape_of[:, None] * num_parities + np.arange(num_parities)).ravel()
        total = np.zeros((len(entries), len(entries)))
        for change, products in enumerate(sum(map(self._products, self._unitaries))):  # type: ignore[arg-type]
            factors = phase_factors(self._phases, np.array(change)).repeat(num_parities)
            turned = products[np.ix_(entries, entries)] * np.outer(factors, factors.conj())
            total += (2 if change else 1) * turned.real
        return total / (len(self._unitaries) * 2**self.window.size)

    def overlaps(self, word: Word) -> Array:
        """The inner product of each entry with a Pauli string, which has one number in a column."""
        target = pauli_matrix(word, self.window.size)
        rows = np.abs(target).argmax(axis=0)
        numbers = target[rows, np.arange(len(rows))]
        turned = numbers * phase_factors(self._phases, self._excitations - self._excitations[rows])
        by_shape = self._signs @ (self._unitaries[..., rows] * self._unitaries.conj()).mean(axis=0)
        return np.einsum("vpa,va->vp", by_shape[self._shape_of], turned).real.ravel() / len(rows)

    def bias_bound(self, word: Word, weights: Array, amplitude_error: float = 0.0) -> float:
        """Bound the bias of weights (pulses, parities), by max(‖R₀‖, ‖R₁‖, ‖R±‖) + ‖R₁ − R₀‖.

        R = Σ w M − O, with the atoms outside held in |0⟩ or in |1⟩. R± is R₀ with Ω off by the
        error. ‖R₀‖ is rigorous for the window on its own. R₁ gives an empirical margin for the
        atoms outside.
        """
        target = pauli_matrix(word, self.window.size)
        cases = list(self._unitaries[: len(self.window.surroundings())])
        residuals = [self._measured(own, weights) - target for own in cases]
        margin = _FOR_MOTION * _norm(residuals[-1] - residuals[0]) if residuals[1:] else 0.0
        for error in (amplitude_error, -amplitude_error) if amplitude_error else ():
            played = _deviating(self.window, self._shapes, Deviation(amplitude=error))
            residuals.append(self._measured(played, weights) - target)
        return max(map(_norm, residuals)) + margin

    def shift(self, weights: Array, deviation: Deviation) -> float:
        """The most by which a deviation moves what the weights measure, in any state."""
        played = _deviating(self.window, self._shapes, deviation)
        return _norm(self._measured(played, weights) - self._measured(self._unitaries[0], weights))

    def integration_error(self, weights: Array) -> float:
        """Allow for the finite time step, which free atoms on resonance do not feel."""
        window = self.window
        return (
            INTEGRATION_ERROR
            * float(np.abs(weights).sum())
            * any((*window.fields, *window.ising, *window.exchange, window.drive.smoothing))
        )

    def _measured(self, unitaries: Array, weights: Array) -> Array:
        total = np.zeros(unitaries.shape[1:], dtype=complex)
        factors = phase_factors(self._phases, self._excitations)
        for shape, own, values in zip(self._shape_of, factors, weights @ self._signs, strict=True):
            unitary = unitaries[shape] * own.conj()
            total += (unitary.conj().T * values) @ unitary
        return total

    def _products(self, unitaries: Array) -> Array:
        """tr(M_m M′_m†) for each change m of N and each pair of shapes and parities."""
        changes = np.subtract.outer(self._excitations, self._excitations).ravel()
        order = np.argsort(changes, kind="stable")[np.count_nonzero(changes < 0) :]
        operators = np.empty((len(unitaries), len(self._signs), len(order)), dtype=complex)
        for own, unitary in zip(operators, unitaries, strict=True):
            for operator, signs in zip(own, self._signs, strict=True):
                even = unitary[signs > 0]  # χ = 2 Π − 1, and the projector Π has half the rows.
                operator[:] = (2 * even.conj().T @ even - np.eye(len(unitary))).ravel()[order]
        cuts = np.flatnonzero(np.diff(changes[order])) + 1
        parts = np.split(operators.reshape(-1, len(order)), cuts, axis=1)
        return np.array([part @ part.conj().T for part in parts])


@lru_cache(maxsize=16)
def response(window: Window, pulses: tuple[Pulse, ...]) -> Response:
    return Response(window, pulses)


@lru_cache(maxsize=3)
def _deviating(window: Window, shapes: tuple[Shape, ...], deviation: Deviation) -> Array:
    planned = window.surroundings()[0]
    factor = (1 + deviation.spacing) ** -6
    interactions = replace(
        planned,
        fields=planned.fields - deviation.detuning,
        ising=factor * planned.ising,
        exchange=factor * planned.exchange,
    )
    smoothing = window.drive.smoothing if deviation.smoothing is None else deviation.smoothing
    return unitaries(interactions, shapes, smoothing, 1 + deviation.amplitude)


def pauli_matrix(word: Word, num_atoms: int) -> Array:
    label = "".join(LETTERS[letter] for letter in reversed(word))
    return np.asarray(Pauli(label.rjust(num_atoms, "I")).to_matrix())


def _norm(hermitian: Array) -> float:
    return float(np.abs(np.linalg.eigvalsh(hermitian)).max())
