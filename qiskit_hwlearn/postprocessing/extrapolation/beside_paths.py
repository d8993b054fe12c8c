"""Values at zero noise from simulated paths C(λ) and measured values y(λ).

The rest y − C is a sum of many small paths, and so is taken as a Gaussian process in λ. The paths
that were kept tell its size and how fast it decays. The value is C(0) plus the rest at 0.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from qiskit import transpile

from ..._arrays import Array, divided_or_zero, row_dots, sparse
from ..._hashing import text_hash
from ..._warn import warn
from ...controls.protocol.running import as_gates, most_entangling
from ...observables.table import Observables
from ..estimates import Estimates
from ..shots import Shots
from .extrapolated import AtZeroNoise, weighted_sums, with_model_errors, with_unseen_injections
from .pauli_paths import PauliPaths, as_strings
from .propagation import LEVELS

# These two were set on 90 kicked lines, ladders and squares, none of which is in a benchmark.
_SPREAD = 0.3  # of the dropped paths' rates, relative to their mean
_IF_ALL_IS_LOST = 0.2  # the typical sum of a string's dropped paths, if they are all that it has
_REFUTING = 5  # standard deviations of the rest
_NUDGE = 0.05  # of λ, for the derivative by it


class _Simulated(NamedTuple):
    """What the paths say of each observable."""

    values: Array  # (observables, zero and the factors)
    slopes: Array  # (observables, factors): the derivatives by λ
    signals: Array  # (observables, factors): the summed sizes of the terms
    rates: Array
    rests: Array  # the variance of what was dropped
    bounds: Array

    @classmethod
    def of(cls, paths: PauliPaths, shots: Shots, table: Observables, factors: Array) -> _Simulated:
        found = paths._simulate(shots, table, np.r_[0, factors, factors + _NUDGE])
        owners = np.hstack([np.zeros(0, int), *(batch.owners for batch in table.strings)])
        coeffs = np.hstack([[], *(batch.coeffs for batch in table.strings)])
        sums = sparse(owners, np.arange(len(owners)), coeffs, (len(table), len(owners)))
        sizes = abs(sums)
        ideal, noisy, nudged = np.split(
            np.reshape([own.values for own in found], (-1, 2 * len(factors) + 1)),
            [1, len(factors) + 1],
            axis=1,
        )
        additions = sums @ np.reshape([own.additions for own in found], (-1, len(LEVELS) - 1))
        of_lost = _IF_ALL_IS_LOST * sizes @ np.sqrt([own.lost for own in found])
        bounds = sizes.sum(axis=1)
        return cls(
            table.constants[:, None] + sums @ np.hstack([ideal, noisy]),
            sums @ (nudged - noisy) / _NUDGE,
            sizes @ np.abs(noisy),
            divided_or_zero(sizes @ np.array([own.rate for own in found]), bounds),
            row_dots(additions, additions) + of_lost**2,
            bounds,
        )


class BesidePaths(AtZeroNoise):
    model = "paths"

    def __init__(
        self,
        paths: PauliPaths,
        shots: Mapping[float, Shots],
        table: Observables,
        at_factors: list[Estimates],
    ) -> None:
        _refuse_selected(shots)
        lowest = shots[min(shots)]
        self.factors = factors = np.array(list(shots))
        known = _Simulated.of(paths, lowest, as_strings(table), factors)
        signals = at_factors[0].values - table.constants
        self.at_factors = at_factors = with_unseen_injections(
            shots, at_factors, signals, known.rates
        )
        self.simulated = known.values
        self._rates = known.rates
        self._rests = np.column_stack([own.values for own in at_factors]) - known.values[:, 1:]
        # A rest that is larger than foreseen speaks for itself.
        shown = self._rests[:, 0] * np.exp(np.minimum(known.rates * factors[0], 100))
        self._sizes = np.minimum(known.rests + shown**2, known.bounds**2)

        of_drift, *others = self._shifts(paths, lowest, known)
        noise = np.column_stack([own.variances.total for own in at_factors])
        covariances = self._prior(factors, factors) + noise[:, None] * np.eye(len(factors))
        for shift in (of_drift, *others):
            covariances += shift[:, None] * shift[..., None]
        self._inverses = np.linalg.pinv(covariances, 1e-13, hermitian=True)
        weights = (self._prior(np.zeros(1), factors) @ self._inverses)[:, 0]

        at = np.r_[0, factors]
        misses = np.column_stack([np.ones(len(table)), -weights])
        squares = np.einsum("oa,oab,ob->o", misses, self._prior(at, at), misses)
        squares += sum(row_dots(weights, shift) ** 2 for shift in others)
        values = known.values[:, 0] + row_dots(weights, self._rests)
        foreseen = known.rests * np.exp(-2 * known.rates * factors[0]) + noise[:, 0]
        foreseen += sum(shift[:, 0] ** 2 for shift in (of_drift, *others))
        of_the_rest = np.maximum(
            np.sqrt(np.maximum(squares, 0)), self._where_refuted(values, foreseen, table)
        )
        drifted = row_dots(weights, of_drift)
        self.model_errors = np.hypot(of_the_rest, drifted)

        found = weighted_sums(at_factors, weights, values)
        found = with_model_errors(found, of_the_rest, table.constants)
        self.estimates = found.with_errors(np.full(len(table), text_hash("drift")), drifted)

    def _where_refuted(self, values: Array, foreseen: Array, table: Observables) -> Array:
        """Where the shots are not those of the simulation, its whole correction is in doubt."""
        is_refuted = self._rests[:, 0] ** 2 > _REFUTING**2 * foreseen
        if is_refuted.any():
            warn(
                f"The shots of {table.name(int(is_refuted.argmax()))} are far from what PauliPaths "
                "simulates, and the error bar is widened for that. Check that the model is that of "
                "this run, that the readout is mitigated, and that drift is large enough."
            )
        corrections = np.abs(values - self.at_factors[0].values)
        return is_refuted * np.maximum(corrections, np.abs(self._rests[:, 0]))

    def _shifts(self, paths: PauliPaths, shots: Shots, known: _Simulated) -> list[Array]:
        """What one standard deviation of each unknown adds to the rests, the drift's first."""
        gate_noise = shots.gate_noise
        by_factor = known.slopes - known.rates[:, None] * self._rests
        # Injected noise does not drift with the device's, and folded noise does.
        drifting = 1 if gate_noise and gate_noise.is_injected else self.factors
        uneven = np.maximum(self.factors - 1, 1) * (gate_noise.unraised if gate_noise else 0)
        signals = known.signals + np.abs(self._rests)
        of_settings = _damping_by_settings(paths, shots) * self.factors * signals
        return [paths._drift * drifting * by_factor, uneven * by_factor, of_settings]

    def _prior(self, first: Array, second: Array) -> Array:
        """The covariance of the rest at two factors, if its paths have gamma-distributed rates."""
        exponents = self._rates[:, None, None] * np.add.outer(first, second)
        return self._sizes[:, None, None] * (1 + _SPREAD**2 * exponents) ** (-1 / _SPREAD**2)

    def curve(self, at: Array) -> Array:
        """The paths are known only at the factors, and are joined smoothly."""
        from scipy.interpolate import PchipInterpolator

        assert self.simulated is not None
        rests = self._prior(at, self.factors) @ self._inverses @ self._rests[..., None]
        return PchipInterpolator(np.r_[0, self.factors], self.simulated, axis=1)(at) + rests[..., 0]


def _refuse_selected(shots: Mapping[float, Shots]) -> None:
    if any(readout.sectors for own in shots.values() for readout in own.readouts):
        raise ValueError(
            "PauliPaths simulates all shots, and these were post-selected. Give the records as "
            "they were before post_select."
        )


def _damping_by_settings(paths: PauliPaths, shots: Shots) -> float:
    """Settings may have two-qubit gates of their own, which the simulation does not hold."""
    rotation = most_entangling([as_gates(shots.settings)])
    if rotation is None:
        return 0.0
    bound = rotation.assign_parameters(np.ones(rotation.num_parameters))
    gates = transpile(bound, basis_gates=["cz", "u"], optimization_level=0).count_ops().get("cz", 0)
    return float(gates * paths._damping_by_a_gate(shots))
