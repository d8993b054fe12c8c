"""The squeezing parameter as something to plan for: its linear part at the guess."""

from __future__ import annotations

import numpy as np
from qiskit.quantum_info import DensityMatrix

from .._arrays import Array
from ..observables.reading import read_observables
from ..observables.symmetric import SPIN_MOMENTS, SpinMoment, spin_observables
from ..observables.symmetric_sum import SymmetricSum
from ..observables.table import Observables
from ..planning.plan import Plan
from ..postprocessing.derived.spin import spin_moments, squeezing_slopes
from ..postprocessing.estimate import EstimateOptions
from ..records.records import Records
from .states import StateLike, free_budget, simulated

_SHIFTS = 3


def spin_qubits(table: Observables) -> tuple[int, ...] | None:
    """The qubits of the spin, if the observables are the list from ``spin_observables``."""
    first = table.unexpanded.get(0)
    if not isinstance(first, SpinMoment) or len(table) != len(SPIN_MOMENTS):
        return None
    expected = read_observables(spin_observables(table.num_qubits, first._qubits))
    return first._qubits if table.fingerprints == expected.fingerprints else None


def linear_squeezing(state: StateLike, plain: Plan, qubits: tuple[int, ...]) -> Observables | None:
    """Return Σ ∂ξ²/∂m · m over the moments m, or ``None`` if the guess has no mean spin.

    The direction of the squeezing is never known exactly. So the derivatives at the guess are
    followed by those at some moments within its errors, and the plan must serve them all.
    """
    values, noise = _moments(state, plain, qubits)
    rng = np.random.default_rng(0)
    shifts = rng.multivariate_normal(0 * values, noise, _SHIFTS, check_valid="ignore")
    points = [values, *(values + shifts), *(values - shifts)]
    slopes = [squeezing_slopes(point, noise, len(qubits)) for point in points]
    if slopes[0] is None:
        return None
    sums = [
        SymmetricSum.of_spin_moments(s, qubits, plain.num_qubits) for s in slopes if s is not None
    ]
    return Observables(
        plain.num_qubits, (len(sums),), np.zeros(len(sums)), (), dict(enumerate(sums))
    )


def _moments(state: StateLike, plain: Plan, qubits: tuple[int, ...]) -> tuple[Array, Array]:
    """The moments at the guess, and their covariance: a pilot's, or roughly the coming run's."""
    moments = spin_observables(plain.num_qubits, qubits)
    if isinstance(state, Records):
        result = spin_moments(state, moments, EstimateOptions("tuned", extrapolate=False))
        return result.evs, result.covariance()
    noise = np.diag(np.asarray(plain.variances)) / plain.num_shots
    if isinstance(state, DensityMatrix):
        table = read_observables(moments).expanded()
        operators = (table.select([owner]).operator() for owner in range(len(table)))
        return np.array([state.expectation_value(item).real for item in operators]), noise
    records = simulated(state, plain._resized(free_budget(state)))
    return spin_moments(records, moments, EstimateOptions()).evs, noise
