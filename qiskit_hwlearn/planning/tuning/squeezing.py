"""The squeezing parameter as something to plan for: its linear part at the guess."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit.quantum_info import DensityMatrix

from ..._arrays import Array
from ..._warn import held_warnings
from ...analyses.squeezing import spin_moments, squeezing_slopes
from ...model.covariances import Prediction
from ...model.design import Design
from ...model.joint import Model
from ...model.polynomials import Polynomials
from ...observables.reading import read_observables
from ...observables.symmetric import SPIN_MOMENTS, SpinMoment, spin_observables
from ...observables.symmetric_sum import SymmetricSum
from ...observables.table import Observables
from ...plans.plan import Plan
from ...postprocessing.options import Options
from ...records.records import Records
from .guess import Guess
from .states import State, free_budget, simulated

_SHIFTS = 3


def spin_qubits(table: Observables) -> tuple[int, ...] | None:
    """The qubits of the spin, if the observables are the list from ``spin_observables``."""
    first = table.unexpanded.get(0)
    if not isinstance(first, SpinMoment) or len(table) != len(SPIN_MOMENTS):
        return None
    expected = read_observables(spin_observables(table.num_qubits, first._qubits))
    return first._qubits if table.fingerprints == expected.fingerprints else None


@dataclass(frozen=True, eq=False)
class SpinGuess(Guess):
    """The nine moments of a collective spin, taken to have a Gaussian distribution on each axis.

    The noise of a second moment depends on fourth moments, which only a pilot on 15 or more axes
    would show. For a Gaussian they follow from the first two, which six axes show.
    """

    qubits: tuple[int, ...]
    moments: Array
    noise: Array  # their covariance: a pilot's, or roughly the coming run's

    @classmethod
    def of(cls, state: State, plain: Plan, qubits: tuple[int, ...]) -> SpinGuess:
        observables = spin_observables(plain.num_qubits, qubits)
        if isinstance(state, Records):
            options = Options.read(state, extrapolate=False)
            with held_warnings():
                found = spin_moments(options.shots(state), observables, options, "tuned")
            return cls(qubits, found.values, found.covariance())
        noise = np.diag(np.asarray(plain.variances)) / plain.num_shots
        if isinstance(state, DensityMatrix):
            table = read_observables(observables).expanded()
            operators = (table.select([owner]).operator() for owner in range(len(table)))
            return cls(qubits, np.real(list(map(state.expectation_value, operators))), noise)
        records = simulated(state, plain._resized(free_budget(state)))
        with held_warnings():
            options = Options.read(records)
            found = spin_moments(options.shots(records), observables, options, None)
        return cls(qubits, found.values, noise)

    def linear_squeezing(self, num_qubits: int) -> Observables | None:
        """Return Σ ∂ξ²/∂m · m over the moments m, or ``None`` if there is no mean spin.

        The direction of the squeezing is never known exactly. So the derivatives at the guess are
        followed by those at some moments within its errors, and the plan must serve them all.
        """
        rng = np.random.default_rng(0)
        centre = np.zeros(len(self.moments))
        shifts = rng.multivariate_normal(centre, self.noise, _SHIFTS, check_valid="ignore")
        points = self.moments + np.vstack([centre, shifts, -shifts])
        slopes = [squeezing_slopes(point, self.noise, len(self.qubits)) for point in points]
        if slopes[0] is None:
            return None
        sums = [
            SymmetricSum.of_spin_moments(item, self.qubits, num_qubits)
            for item in slopes
            if item is not None
        ]
        return Observables(num_qubits, (len(sums),), np.zeros(len(sums)), (), dict(enumerate(sums)))

    def predict(self, design: Design, models: Sequence[Model]) -> list[Prediction]:
        """For φ = a + b δ + c δ² and Gaussian δ of variance v, Cov(φ, φ') = b b' v + 2 c c' v²."""
        settings = design.settings.along_axes("A collective spin needs axes.")
        means, variances = self._along(settings.zone_axes(settings.zone_of[self.qubits[0]]))
        found = []
        for model in models:
            rows, columns = model.layout.pairs
            curvatures, slopes = _polynomials(model, len(self.qubits))[:2, model.sum_of]
            slopes = slopes + 2 * curvatures * means[model.setting_of]
            spread = variances[model.setting_of[rows]]
            covariances = slopes[rows] * slopes[columns] * spread
            covariances += 2 * curvatures[rows] * curvatures[columns] * spread**2
            found.append(Prediction(covariances, np.ones(len(slopes), dtype=bool)))
        return found

    def _along(self, axes: Array) -> tuple[Array, Array]:
        """The mean and the variance of n·J for each axis n. The variance errs on the high side."""
        means = axes @ self.moments[:3]
        first, second = np.triu_indices(3)
        products = axes[:, first] * axes[:, second] * np.where(first == second, 1, 2)
        variances = products @ self.moments[3:] - means**2
        slopes = np.hstack([-2 * means[:, None] * axes, products])
        errors = np.sqrt(np.abs(((slopes @ self.noise) * slopes).sum(axis=1)))
        return means, np.maximum(variances, 0) + errors


def _polynomials(model: Model, size: int) -> Array:
    """The coefficients of s², s and 1 in each sum, where s is the spin along the axis."""
    (piece,) = model.pieces
    assert isinstance(piece.features, Polynomials)
    spins = size / 2 - np.arange(size + 1)
    return np.linalg.lstsq(np.vander(spins, 3), piece.features.table.T * piece.scales)[0]
