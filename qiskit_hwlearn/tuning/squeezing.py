"""The squeezing parameter as something to plan for: its linear part at the guess."""

from __future__ import annotations

import numpy as np
from qiskit.quantum_info import DensityMatrix

from ..observables.reading import read_observables
from ..observables.symmetric import SPIN_MOMENTS, SpinMoment, spin_observables
from ..observables.symmetric_sum import SymmetricSum
from ..observables.table import Observables
from ..planning.plan import Plan
from ..postprocessing.derived.spin import spin_moments, squeezing_slopes
from ..records.records import Records
from .states import StateLike, simulated

_SHOTS = 200_000


def spin_qubits(table: Observables) -> tuple[int, ...] | None:
    """The qubits of the spin, if the observables are the list from ``spin_observables``."""
    first = table.unexpanded.get(0)
    if not isinstance(first, SpinMoment) or len(table) != len(SPIN_MOMENTS):
        return None
    expected = read_observables(spin_observables(table.num_qubits, first._qubits))
    return first._qubits if table.fingerprints == expected.fingerprints else None


def linear_squeezing(state: StateLike, plain: Plan, qubits: tuple[int, ...]) -> Observables | None:
    """Return Σ ∂ξ²/∂m · m over the moments m, or ``None`` if the guess has no mean spin."""
    moments = spin_observables(plain.num_qubits, qubits)
    if isinstance(state, DensityMatrix):
        table = read_observables(moments).expanded()
        operators = (table.select([owner]).operator() for owner in range(len(table)))
        values = np.array([state.expectation_value(item).real for item in operators])
        noise = np.eye(len(values)) * 1e-12
    else:
        records = state if isinstance(state, Records) else simulated(state, plain._resized(_SHOTS))
        result = spin_moments(records, moments, "tuned", None)
        values, noise = result.evs, result.covariance()
    slopes = squeezing_slopes(values, noise, len(qubits))
    if slopes is None:
        return None
    combination = SymmetricSum.of_spin_moments(slopes, qubits, plain.num_qubits)
    return Observables(plain.num_qubits, (), np.zeros(1), (), {0: combination})
