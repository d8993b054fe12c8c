"""How many shots a readout calibration deserves beside a plan."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._arrays import Array, divided_or_zero
from ..observables.symmetric import SpinMoment
from ..observables.table import Observables
from .allocation import calibration_shots
from .origin import Purpose, ReadoutBudget
from .plan import Plan

TYPICAL_READOUT_ERROR = 0.02
# For a plan with no observables: two qubits in a string of variance 6, as on random axes.
_ANY_TERM = (2.0, 6.0)


def calibration_shares(plan: Plan, errors: Array, variance_factor: float = 1.0) -> Array:
    """Return the calibration shots of all 0 and of all 1 for each shot of data.

    A plan that was made for readout errors has its own. For others, these give the least error.

    With N shots of data and n of calibration, the variance is b / N + a / n. For a fixed N + n it
    is least at n / N = √(a / b). Here a = 8 Σ p G² over the qubits, with p a qubit's readout error
    and G the part of the value that rests on it, taken as half of the sum of its terms' sizes.
    The calibration never gets more shots than the data.

    Args:
        variance_factor: By which extrapolating raises b.
    """
    goal = plan._purpose.goal
    if goal is not None and goal.readout is not None:
        return goal.readout.shares / np.sqrt(variance_factor)
    if goal is None or not np.any(plan.variances):
        of_readout = 2 * errors.mean() * _ANY_TERM[0]
        of_data = _ANY_TERM[1]
    else:
        of_readout = _readout_variances(goal.substitutes, errors).max()
        of_data = float(plan._variances.max())
    return np.full(2, min(np.sqrt(of_readout / (of_data * variance_factor)), 1) / 2)


def with_readout_budget(plan: Plan, errors: Array) -> Plan:
    """Foresee what readout errors add where nothing is known of the means, and keep the weights."""
    goal = plan._purpose.goal
    assert goal is not None
    table = goal.substitutes
    untuned = goal.tuning.prior_variances if goal.tuning else plan._variances
    of_data = untuned * (_amplification(table, errors) - 1)
    of_readout = _readout_variances(table, errors.mean(axis=1))
    total = plan._variances + of_data
    share = min(np.sqrt(of_readout.max() / total.max()), 1) if total.any() else 0.0
    shares = calibration_shots(share / 2 * plan.num_shots) / plan.num_shots
    budget = ReadoutBudget(shares, of_data + of_readout / shares.sum())
    return Plan(plan._settings, plan.shots, Purpose(goal=replace(goal, readout=budget)))


def correction_noise(errors: Array) -> Array:
    """The variance of a corrected outcome, if the qubit is in 0 and if it is in 1."""
    return 4 * errors * (1 - errors) / (1 - errors.sum(axis=1, keepdims=True)) ** 2


def _amplification(table: Observables, errors: Array) -> Array:
    """By which correcting raises the mean square of each observable's terms."""
    gains = 1 + correction_noise(errors).mean(axis=1)
    squares = np.zeros((2, len(table)))
    for batch in table.strings:
        for row, factors in enumerate([1.0, gains[batch.qubits].prod(axis=1)]):
            np.add.at(squares[row], batch.owners, factors * batch.coeffs**2)
    found = np.maximum(divided_or_zero(squares[1], squares[0]), 1)
    for owner, item in table.unexpanded.items():
        own = gains[list(item._qubits)]
        # The parities of a projector hold half of its qubits, on average.
        order = len(item._letters) if isinstance(item, SpinMoment) else len(own) / 2
        found[owner] = max(found[owner], own.mean() ** order)
    return found


def _readout_variances(table: Observables, errors: Array) -> Array:
    from scipy.sparse import csr_array

    sizes = csr_array((len(table), table.num_qubits))
    for batch in table.strings:
        places = (batch.owners.repeat(batch.weight), batch.qubits.ravel())
        sizes += csr_array((np.abs(batch.coeffs).repeat(batch.weight), places), shape=sizes.shape)
    variances = 2 * sizes.power(2) @ errors
    for owner, item in table.unexpanded.items():
        qubits = list(item._qubits)
        # A flip costs a projector all of its value, and a moment of order k the part 2 k / n.
        part = len(item._letters) / len(qubits) if isinstance(item, SpinMoment) else 0.5
        variances[owner] += 2 * (part * item._norm_bound) ** 2 * errors[qubits].sum()
    return variances
