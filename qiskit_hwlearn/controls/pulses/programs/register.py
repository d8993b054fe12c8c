"""Whether a program has the atoms that a plan was made for."""

from __future__ import annotations

import numpy as np

from ...._arrays import Array
from ..interactions import Interactions

_COUPLING_TOLERANCE = 2e-3  # as a part of the energy to flip an atom


def check_register(positions: Array, c6: float, planned: Interactions) -> None:
    """Catch another spacing, another Rydberg level, and atoms in another order."""
    if len(positions) != planned.num_atoms:
        raise ValueError(
            f"The register has {len(positions)} atoms, but the plan has {planned.num_atoms}. "
            "Make the plan from this register's positions."
        )
    found = Interactions.of_atoms(positions, c6, 1e-6)
    gaps = abs(found.ising_matrix - planned.ising_matrix) + abs(planned.exchange_matrix)
    gap = max(gaps.max(), np.abs(planned.fields).max())
    if gap > _COUPLING_TOLERANCE * max(planned.flip_energy, 1):
        raise ValueError(
            f"The register's interactions differ from the plan's by up to {gap:.3g} rad/µs. Make "
            f"the plan with GlobalPulses.rydberg, these positions in this order, and c6={c6:.7g}."
        )
