"""A noisy readout as part of the model: its rates are unknowns, and the calibration measures them.

A corrected outcome y changes with P(1|0) by (y + σ) / a and with P(0|1) by (y − σ) / a, where σ is
the sign with which its axis is played and a the contrast. So an estimate changes by (E ± u) / a.
E is the value of the terms on that qubit. u adds up their weights, each times σ and the mean of the
term's other qubits, and so depends on the design. Those means are taken as products of mean spins.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2

from ..._arrays import Array, divided_or_zero, occurrences, sum_by_owner
from ...circuits.device import Device
from ...circuits.preparation import final_positions
from ...controls.axes.settings import AxisSettings
from ...controls.protocol.planning import Space
from ...model.features import NO_QUBIT
from ...model.joint import Model, Piece
from ...model.solver import Solver, TunedCost, in_best_form, seconds_to_solve
from ...observables.strings import TooLargeError
from ...observables.table import Observables
from ...plans.allocation import calibration_shots
from ...plans.calibration_size import TYPICAL_READOUT_ERROR, correction_noise
from ...plans.plan import Plan
from ...records.calibration import MIN_CONTRAST
from ...records.importers.readout import checked_rates
from ...records.records import Records
from .states import State, expectations, mean_spins

_LEAST_RATE = 1e-4  # A rate of 0 would need no calibration, and make the equations singular.
_MAX_SLOPES = 2 * 10**7  # entries times qubits
_SETTLING_ROUNDS = 8


def read_readout_errors(given: Any, num_qubits: int, state: State | None) -> Array:
    """Return the rates (qubits, 2). A backend gives its median, unless the layout is known."""
    if not isinstance(given, BackendV2):
        try:
            return np.array(checked_rates(given, None, num_qubits).errors)
        except ValueError as error:
            raise ValueError(f"In readout_errors: {error}") from None
    if isinstance(state, QuantumCircuit) and state.layout is not None:
        return working_rates(Device.of(given), final_positions(state))
    errors = working_rates(Device.of(given), range(given.num_qubits))
    return np.tile(np.median(errors, axis=0), (num_qubits, 1))


def working_rates(device: Device, qubits: Sequence[int]) -> Array:
    """A dead qubit counts as a typical one, so that it does not shape the plan."""
    errors = device.directed_errors(qubits, TYPICAL_READOUT_ERROR)
    return np.where(_works(errors), errors, TYPICAL_READOUT_ERROR)


def _works(errors: Array) -> Array:
    return errors.sum(axis=1, keepdims=True) < 1 - MIN_CONTRAST


@dataclass(frozen=True, eq=False)
class NoisyReadout:
    errors: Array  # (qubits, 2)
    zone_of: Array  # of the control, whose zones choose their signs
    spins: Array  # (qubits, 3), at the guess
    loads: Array  # (observables, qubits): E
    is_in_guess: bool  # A calibrated pilot's covariances hold the noise of the correction.
    shots: int

    @classmethod
    def of(cls, errors: Array, state: State, plain: Plan, space: Space) -> NoisyReadout | None:
        """``None`` unless the observables are Pauli strings, and the settings axes."""
        assert plain._purpose.goal is not None
        table = plain._purpose.goal.substitutes
        width = table.num_qubits
        if table.unexpanded or space.as_axes() is None:
            return None
        on_qubit = [
            replace(batch, owners=batch.owners * width + column)
            for batch in table.strings
            for column in batch.qubits.T
        ]
        parts = Observables.from_strings(width, (len(table) * width,), on_qubit)
        loads = expectations(state, parts, plain).reshape(-1, width)
        is_in_guess = isinstance(state, Records) and state.readout_errors[0] is not None
        floored = np.where(_works(errors), np.maximum(errors, _LEAST_RATE), TYPICAL_READOUT_ERROR)
        spins = mean_spins(state, width)
        return cls(floored, space.zone_of, spins, loads, is_in_guess, plain.num_shots)

    def means(self, settings: AxisSettings) -> Array:
        """Of each qubit's outcome, shape (settings, qubits)."""
        axes = settings.table[settings.index[settings.zone_of]]
        return np.einsum("qsa,qa->sq", axes, self.spins).clip(-1, 1)

    def signs(self, settings: AxisSettings) -> Array:
        """Play n or −n, so that each zone mostly reads the outcome that is misread less."""
        gains = self.means(settings) * (self.errors[:, 1] - self.errors[:, 0])
        by_zone = sum_by_owner((self.zone_of.max() + 1, len(gains)), [(self.zone_of, gains.T)])
        return np.where(by_zone[self.zone_of].T < -1e-12, -1.0, 1.0)

    def played(self, settings: AxisSettings) -> AxisSettings:
        axes = settings.axes() * self.signs(settings)[..., None]
        return AxisSettings.from_zone_axes(axes, np.arange(len(self.zone_of))).simplified()

    def noise_of(self, model: Model, owner: int) -> Noise:
        width = len(self.errors)
        if len(model.sum_of) * width > _MAX_SLOPES:
            raise TooLargeError(
                f"it has {len(model.sum_of):,} terms and settings on {width} qubits"
            )
        settings = model.design.settings
        means = self.means(settings)
        signs = self.signs(settings)
        of_zero, of_one = correction_noise(self.errors).T
        spreads = (of_zero + of_one + signs * means * (of_zero - of_one)) / 2
        parts = [_slopes(piece, means, spreads) for piece in model.pieces]
        slopes, own_noise = (model.joined(column) for column in zip(*parts, strict=True))
        covariances = np.zeros(model.layout.num_pairs)
        if not self.is_in_guess:
            roots = slopes * np.sqrt(spreads[model.setting_of])
            for same in model.layout.by_size():
                rows = roots[model.layout.entries_of(same)]
                covariances[model.layout.pairs_of(same)] = rows @ rows.swapaxes(1, 2)
            covariances[model.layout.diagonal] += own_noise
        of_rates = correction_noise(self.errors).T / 4
        return Noise(covariances, slopes * signs[model.setting_of], self.loads[owner], of_rates)

    def shares(self, of_data: Array, of_calibration: Array) -> Array:
        """With N shots and n of calibration, V / N + A / n is least at n / N = √(A / V)."""
        best = np.sqrt(divided_or_zero(of_calibration.max(axis=0), of_data.max(keepdims=True)))
        return calibration_shots(np.minimum(best, 1) * self.shots) / self.shots


def _slopes(piece: Piece, means: Array, spreads: Array) -> tuple[Array, Array]:
    """The mean derivative of each entry by each outcome, and the noise that those leave out."""
    order = np.argsort(piece.sum_of, kind="stable")
    sizes = np.bincount(piece.sum_of)
    entries = np.arange(len(piece.sums)).repeat(sizes[piece.sums])
    features = order[(sizes.cumsum() - sizes)[piece.sums[entries]] + occurrences(entries)]
    qubits = piece.features.supports[features]
    settings = piece.settings[entries, None]
    is_qubit = qubits != NO_QUBIT
    factors = np.where(is_qubit, means[settings, qubits], 1.0)
    noises = spreads[settings, qubits] * is_qubit
    scales = piece.scales[features]
    slopes = np.zeros((len(piece.sums), means.shape[1]))
    left_out = np.prod(1 + noises, axis=1) - 1
    for place in range(qubits.shape[1]):
        others = np.delete(factors, place, axis=1).prod(axis=1) * is_qubit[:, place]
        np.add.at(slopes, (entries, qubits[:, place]), scales * others)
        left_out -= noises[:, place] * others**2
    return slopes, np.bincount(entries, scales**2 * left_out, len(slopes))


class Noise(NamedTuple):
    """What the readout does to one observable's model."""

    covariances: Array  # added to those of each pair of entries
    slopes: Array  # (entries, qubits): what a weight of 1 adds to u
    loads: Array  # (qubits,): E
    of_rates: Array  # (2, qubits): the variance of each rate over a², in one shot of calibration

    def of_calibration(self, weights: Array) -> Array:
        """The estimate's variance from one shot of all 0, and from one of all 1."""
        moved = weights @ self.slopes
        return (self.of_rates * np.array([self.loads + moved, self.loads - moved]) ** 2).sum(axis=1)

    def cost(self, model: Model, covariances: Array, target: Array, owner: int) -> NoisyCost:
        """Add the rates to the unknowns, and the calibration's two states to the settings."""
        from scipy.sparse import block_array, block_diag, csr_array, diags_array, eye_array

        width = len(self.loads)
        rows = block_array(
            [
                [csr_array(model.rows), csr_array(np.hstack([-self.slopes, self.slopes]))],
                [None, eye_array(2 * width)],
            ],
            format="csr",
        )
        inverses = model.layout.each(np.linalg.inv, covariances)
        precision = block_diag(
            [model.layout.matrix(inverses), diags_array(1 / self.of_rates.ravel())]
        )
        setting_of = np.r_[model.setting_of, len(model.design) + np.arange(2).repeat(width)]
        solver = Solver(in_best_form(rows), in_best_form(precision.tocsr() @ rows), setting_of)
        target = np.r_[target, self.loads, self.loads]
        return NoisyCost(solver, target, owner, seconds_to_solve(model), np.full(2, 0.2))


@dataclass(frozen=True, eq=False)
class NoisyCost(TunedCost):
    """The variance per execution. Each evaluation also improves the calibration's ``shares``."""

    shares: Array

    def on(self, settings: Array) -> NoisyCost:
        last = self.solver.setting_of[-1]
        return replace(self, solver=self.solver.on(np.r_[settings, last - 1, last]))

    def evaluate(self, fractions: Array, mixture: Array) -> tuple[Array, Array]:
        counts = np.r_[fractions, self.shares]
        variances, gains = super().evaluate(counts, np.ones(len(mixture)))
        of_data = fractions @ gains[:-2]
        self.shares[:] = np.clip(self.shares * np.sqrt(gains[-2:] / of_data), _LEAST_RATE, 1)
        variances *= counts.sum()
        return variances, mixture[self.owner] * gains[:-2] * variances[self.owner] / of_data

    def weights(self, fractions: Array) -> Array:
        for _ in range(_SETTLING_ROUNDS):
            self.evaluate(fractions, np.ones(self.owner + 1))
        weights = super().weights(np.r_[fractions, self.shares])
        return weights[self.solver.setting_of < len(fractions)]
