"""Tune a plan of inexact settings to a guess, by dealing out its shots anew.

Weights that suit a state would change the bias, so they stay as the fit gives them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Statevector

from ..._arrays import Array, slices
from ..._warn import warn
from ...kernels.design import Design
from ...kernels.least_squares import fit_whole
from ...kernels.tuned.stored import Tuning
from ...measurements.protocol.estimating import Settings
from ...measurements.protocol.planning import Space
from ...measurements.protocol.running import AnalogSettings
from ...plans.allocation import allocate
from ...plans.origin import Purpose
from ...plans.plan import Plan
from ...postprocessing.shots import shots_of
from ...records.records import Records
from ...runner.free_shots import free_shots
from .states import StateLike

_SAMPLES = 2000  # in each setting
_FEWEST_SAMPLES = 10
_ROUNDS = 3
_SHRINKAGE = 0.05  # A guess is never exact, so no setting is trusted to be silent.
_STANDARD_ERRORS = 2


def with_shots_for(plain: Plan, space: Space, state: StateLike) -> Plan:
    """Move shots to the settings that scatter most at the guess, while the error falls."""
    goal = plain._purpose.goal
    assert goal is not None
    try:
        samples = _samples(plain, space, state)
    except ValueError as error:
        warn(f"The guess of the state is not used. {error}")
        return plain
    tries = [_Try(plain, plain.shots, samples)]
    for _ in range(_ROUNDS):
        tries.append(_Try(plain, tries[-1].better_counts(), samples))
    best = min(tries, key=lambda item: item.error)
    tuning = Tuning(plain._settings, {}, best.variances, tries[0].variances, tries[0].prior)
    return Plan(plain._settings, best.counts, Purpose(goal=replace(goal, tuning=tuning)))


class _Try:
    """The errors at the guess with ``counts`` shots in each setting."""

    def __init__(self, plan: Plan, counts: Array, samples: list[Array | None]) -> None:
        assert plan._purpose.goal is not None
        self.counts = counts
        fit = fit_whole(Design(plan._settings, counts, merge=False), plan._purpose.goal.observables)
        mixed = fit.by_setting(len(counts), lambda features, w: features.planned_variances(w))
        guessed = mixed.copy()
        for setting, bits in enumerate(samples):
            if bits is not None:
                values = np.zeros((len(fit), bits.shape[1]))
                for block in fit.blocks:
                    for rows in slices(len(block.owners), 2**22 // bits.shape[1]):
                        parts = block.table()[rows, [setting]] * block.features.take(rows).at(bits)
                        np.add.at(values, block.owners[rows], parts)
                guessed[:, setting] = values.var(axis=1, ddof=1)
        self._scatter = np.sqrt((guessed + _SHRINKAGE * mixed).sum(axis=0))
        self.variances = guessed @ counts * counts.sum()
        self.prior = mixed @ counts * counts.sum()
        errors = fit.bias_bounds() + _STANDARD_ERRORS * np.sqrt(guessed @ counts)
        self.error = np.inf if fit.invisible else float(errors @ errors)

    def better_counts(self) -> Array:
        """Neyman's rule: shots in proportion to the standard deviation of a setting's part."""
        shares = self.counts * self._scatter
        return allocate(shares / shares.sum() + 1e-12, int(self.counts.sum()))


def _samples(plain: Plan, space: Space, state: StateLike) -> list[Array | None]:
    """Outcomes (qubits + 1, shots) in each setting, or ``None`` where the guess has too few."""
    settings = plain._settings
    if isinstance(settings, AnalogSettings) and not isinstance(state, Records):
        settings.check_simulation()
    if isinstance(state, Statevector | DensityMatrix):
        return list(_drawn(settings, state))
    if isinstance(state, QuantumCircuit):
        state = free_shots(state, Plan(settings, np.full(len(settings), _SAMPLES)))
    pilot = shots_of(state).by_setting()
    found: list[Array | None] = [None] * len(settings)
    if space.holds(pilot.design.settings).any():
        group = settings.joined([pilot.design.settings]).groups()[1]
        for setting, own in zip(
            *np.nonzero(group[: len(found), None] == group[len(found) :]), strict=True
        ):
            start, stop = pilot.bounds[own : own + 2]
            if stop - start >= _FEWEST_SAMPLES:
                shots = slice(start, min(stop, start + _SAMPLES))
                bits = pilot.bits(np.arange(settings.num_qubits), shots)
                found[setting] = np.pad(bits, ((0, 1), (0, 0)))
    if 2 * sum(bits is not None for bits in found) <= len(found):
        raise ValueError(
            f"The pilot has {_FEWEST_SAMPLES} shots or more in too few of the plan's settings. As "
            "a pilot, take some shots of each pulse of the plan that this call gives with no state."
        )
    return found


def _drawn(settings: Settings, state: Statevector | DensityMatrix) -> list[Array]:
    rng = np.random.default_rng(0)
    odds = settings.outcome_odds(state, range(settings.num_qubits))
    drawn = (rng.choice(len(own), _SAMPLES, p=own / own.sum()) for own in odds)
    return [outcomes >> np.arange(settings.num_qubits + 1)[:, None] & 1 for outcomes in drawn]
