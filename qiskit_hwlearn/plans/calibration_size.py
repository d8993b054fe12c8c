"""How many shots a readout calibration deserves beside a plan."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from ..observables.symmetric import SpinMoment
from ..observables.table import Observables
from .plan import Plan

TYPICAL_READOUT_ERROR = 0.02
# For a plan with no observables: two qubits in a string of variance 6, as on random axes.
_ANY_TERM = (2.0, 6.0)


def calibration_ratio(plan: Plan, errors: Array, variance_factor: float = 1.0) -> float:
    """Return the calibration shots for each shot of data that give the least total error.

    With N shots of data and n of calibration, the variance is b / N + a / n. For a fixed N + n it
    is least at n / N = √(a / b). Here a = 8 Σ p G² over the qubits, with p a qubit's readout error
    and G the part of the value that rests on it, taken as half of the sum of its terms' sizes.
    The calibration never gets more shots than the data.

    Args:
        variance_factor: By which extrapolating raises b.
    """
    goal = plan._purpose.goal
    if goal is None or not np.any(plan.variances):
        of_readout = 2 * errors.mean() * _ANY_TERM[0]
        of_data = _ANY_TERM[1]
    else:
        of_readout = _readout_variances(goal.substitutes, errors).max()
        of_data = float(np.max(np.asarray(plan.variances)))
    return float(min(np.sqrt(of_readout / (of_data * variance_factor)), 1))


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
