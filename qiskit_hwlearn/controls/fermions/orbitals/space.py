"""All real rotations of some orbitals, as the space of a control."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._archive import Tree
from ...._arrays import Array
from ....model.invisible import Invisible
from ....observables.table import Observables
from ....optimal_design.candidate import Search
from ...protocol.estimating import Settings
from ...protocol.planning import ExactSpace
from .determinants import Determinant, as_determinant
from .integrals import read_integrals
from .search import nearby_rotations, search_rotations
from .settings import OrbitalSettings

# With more, the two-body integrals are more than the 4,096 unknowns that a tuned kernel may have.
MAX_ORBITALS = 12
_PROPOSALS = {7: 100, 9: 40}  # in each step, up to so many orbitals. More would take too long.
_PROPOSAL_ANGLES = (0.05, 0.1, 0.2, 0.4)


@dataclass(frozen=True)
class OrbitalSpace(ExactSpace):
    num_orbitals: int
    electrons: tuple[int, int]

    patience = 3
    most_carried = 80

    @classmethod
    def from_tree(cls, tree: Tree) -> OrbitalSpace:
        up, down = tree["electrons"]
        return cls(int(tree["num_orbitals"]), (int(up), int(down)))

    def to_tree(self) -> Tree:
        electrons = list(self.electrons)
        return {"kind": "orbitals", "num_orbitals": self.num_orbitals, "electrons": electrons}

    @property
    def zone_of(self) -> Array:  # type: ignore[override]
        return np.zeros(2 * self.num_orbitals, dtype=np.intp)

    def expanded(self, table: Observables) -> tuple[Observables, Invisible]:
        return table.expanded(), Invisible()

    def invisible(self, table: Observables) -> Invisible:
        return read_integrals(table.expanded())[1]

    def holds(self, settings: Settings) -> Array:
        is_own = isinstance(settings, OrbitalSettings) and settings.electrons == self.electrons
        return np.full(len(settings), is_own)

    def search(self, table: Observables) -> Search:
        integrals = read_integrals(table)[0]
        if not integrals:
            return Search.idle(OrbitalSettings(np.eye(self.num_orbitals)[None], self.electrons))
        return search_rotations(integrals, len(table), self.electrons)

    def proposals(
        self, table: Observables, current: Any, fractions: Array, step: int
    ) -> Settings | None:
        count = next((n for most, n in _PROPOSALS.items() if self.num_orbitals <= most), 0)
        if not count:
            return None
        nearby = nearby_rotations(current.matrices, fractions, count, _PROPOSAL_ANGLES, step + 1)
        return OrbitalSettings(np.vstack([[np.eye(self.num_orbitals)], nearby]), self.electrons)

    def closed_form(self, state: Any) -> Determinant | None:
        found = as_determinant(state)
        if found is not None and found.electrons != self.electrons:
            raise ValueError(
                f"state has {found.electrons} electrons of spin up and down, but the control has "
                f"{self.electrons}. The qubits of spin up come first, and then those of spin down."
            )
        return found
