"""Some coverings, each with any rotation, as the space of a control."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...._archive import Tree
from ...._arrays import Array
from ....model.block import Block
from ....model.invisible import Invisible
from ....observables.strings import Strings, support_of
from ....observables.table import Observables
from ....optimal_design.candidate import Search, best_of
from ....optimal_design.costs import RegressionCost
from ....optimal_design.search import Effort, Offer, search
from ...axes.space import AxisSpace
from ...protocol.estimating import Settings
from ...protocol.planning import ExactSpace
from .pseudospins import Covering, share_out
from .settings import ALONG_Z, NO_COVERING, WellSettings, coverings_from_tree, coverings_to_tree

_EFFORT = Effort(seconds=5.0, rounds=200, cuts=0)  # Each covering's axes are thinned already.


@dataclass(frozen=True, eq=False)
class WellSpace(ExactSpace):
    coverings: tuple[Covering, ...]

    @classmethod
    def from_tree(cls, tree: Tree) -> WellSpace:
        return cls(coverings_from_tree(tree))

    def to_tree(self) -> Tree:
        return coverings_to_tree(self.coverings)

    @property
    def zone_of(self) -> Array:  # type: ignore[override]
        return np.zeros(2 * self.coverings[0].num_sites, dtype=np.intp)

    def expanded(self, table: Observables) -> tuple[Observables, Invisible]:
        return table.expanded(), Invisible()

    def invisible(self, table: Observables) -> Invisible:
        return share_out(table, dict(enumerate(self.coverings))).invisible

    def holds(self, settings: Settings) -> Array:
        if not isinstance(settings, WellSettings):
            return np.zeros(len(settings), dtype=bool)
        own = [covering.pairs.tolist() for covering in self.coverings]
        is_held = [covering.pairs.tolist() in own for covering in settings.coverings]
        return np.array([*is_held, True])[settings.covering_of]

    def search(self, table: Observables) -> Search:
        """Find the axes of each covering as for global control, and then share out the shots."""
        shares = share_out(table, dict(enumerate(self.coverings)))
        axes = {NO_COVERING: ALONG_Z} if shares.diagonal or not shares.of_coverings else {}
        for number, batches in shares.of_coverings.items():
            axes[number] = _best_axes(batches, self.coverings[number], table)
        covering_of = np.repeat(list(axes), list(map(len, axes.values())))
        settings = WellSettings(self.coverings, covering_of, np.vstack(list(axes.values())))
        if not table.strings:
            return Search.idle(settings)
        costs = []
        for block in (item for item in settings.blocks(table) if isinstance(item, Block)):
            rows = block.rows[0].matrix()
            cost = RegressionCost.build(rows, np.arange(len(rows)), block.owners, block.targets[0])
            costs += [cost] if cost else []
        numbers = Offer(np.arange(len(settings)))
        found = search(lambda _: costs, np.ones(len(table)), numbers, _EFFORT)
        assert found is not None
        return Search([found.candidate(settings.take)], None)


def _best_axes(batches: tuple[Strings, ...], covering: Covering, table: Observables) -> Array:
    """Numbers bear on no axis. They are left out, and each support gets qubits of its own."""
    parts = []
    start = 0
    for strings in batches:
        degrees = (covering.zone_of[strings.qubits] == 0).sum(axis=1)
        part_of = strings.parts()[1]
        for degree in np.unique(degrees).tolist():
            own = strings.take(degrees == degree)
            qubits = start + degree * part_of[degrees == degree, None] + np.arange(degree)
            parts.append(replace(own, qubits=qubits, letters=own.letters[:, :degree]))
            start = int(support_of(parts[-1:]).max()) + 1
    spins = Observables.from_strings(start, table.shape, parts)
    found = AxisSpace(np.zeros(start, dtype=np.intp), (None,)).search(spins)
    settings = best_of(found.candidates).settings
    return _with_short_pulses(settings.table[settings.index[0]])


def _with_short_pulses(axes: Array) -> Array:
    """Of n and −n take the one with less tunnelling, or else with less tilt."""
    x, y, z = axes.round(12).T
    is_reversed = np.where(z, z < 0, np.where(x, x > 0, y > 0))
    return np.where(is_reversed[:, None], -axes, axes) + 0.0
