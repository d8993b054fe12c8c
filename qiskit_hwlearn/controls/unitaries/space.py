"""A finite set of circuits, as the space of a control."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._archive import Tree
from ..._arrays import Array, compact
from ...model.design import Design, places_among
from ...model.fit import least_squares
from ...model.invisible import Invisible
from ...model.weights import Fit, Weights
from ...observables.strings import Strings, by_odds
from ...observables.table import Observables
from ...optimal_design.candidate import Search
from ...optimal_design.costs import Cost, MatchCost, RegressionCost, all_or_none
from ...optimal_design.search import Effort, Offer, lower_bound, search
from ..protocol.estimating import Settings
from ..protocol.planning import UniformSpace
from .cones import DENSE_QUBITS, circuit_cones, whole_cone
from .lightcone import all_clifford, clifford_parities
from .settings import CircuitSettings
from .unitary import Unitary

_EFFORT = Effort(seconds=0.5, rounds=600, cuts=20)


@dataclass(frozen=True, eq=False)
class CircuitSpace(UniformSpace):
    """Any one of ``unitaries`` is applied."""

    unitaries: tuple[Unitary, ...]

    is_finite = True
    bytes_per_draw = 0

    @classmethod
    def from_tree(cls, tree: Tree) -> CircuitSpace:
        return cls(tuple(map(Unitary.from_tree, tree["unitaries"])))

    def to_tree(self) -> Tree:
        return {"kind": "circuits", "unitaries": [item.to_tree() for item in self.unitaries]}

    @property
    def zone_of(self) -> Array:  # type: ignore[override]
        return self._everything.zone_of

    def draw(self, count: int, rng: np.random.Generator) -> CircuitSettings:
        return CircuitSettings(
            self.unitaries, compact(rng.integers(len(self.unitaries), size=count))
        )

    def listed(self, most: int) -> CircuitSettings | None:
        return self._everything if len(self.unitaries) <= most else None

    def quadrature(self, table: Observables) -> tuple[CircuitSettings, Array]:
        return self._everything, np.full(len(self.unitaries), 1 / len(self.unitaries))

    def invisible(self, table: Observables) -> Invisible:
        if all_clifford(self.unitaries):
            return Invisible.joined(Invisible.of(s.take(self._odds(s) == 0)) for s in table.strings)
        blocks = circuit_cones(self.unitaries, table)
        return Invisible.joined(block.invisible(block.unseen()) for block in blocks)

    def visible_dimension(self) -> int:
        return 1 + len(whole_cone(self.unitaries).spectrum[0])

    def channel_strings(self, table: Observables, power: int) -> Iterator[Strings]:
        if all_clifford(self.unitaries):
            yield from (by_odds(strings, self._odds(strings), power) for strings in table.strings)
            return
        if power < 0 and self.num_qubits > DENSE_QUBITS:
            raise ValueError(
                f"The inverse channel of non-Clifford circuits on {self.num_qubits} qubits is past "
                f"the limit of {DENSE_QUBITS}. estimate and make_plan do not need it."
            )
        for block in circuit_cones(self.unitaries, table):
            values, vectors = block.spectrum
            factors = (values**2 / len(self.unitaries)) ** power
            yield from block.strings((block.targets @ vectors * factors) @ vectors.T)

    def shadow(self, design: Design, table: Observables) -> Fit:
        """The kernel is that of least squares on the ensemble, read off at the draws."""
        ensemble = Design(self._everything, np.ones(len(self.unitaries)), merge=False)
        found = least_squares(ensemble, table)
        drawn = places_among(self._everything, design)

        def at_draws(weights: Weights) -> Weights:
            kernel = weights.table().weights[:, drawn] * len(ensemble)
            fields = (weights.owners, weights.features, kernel * design.shares)
            return Weights.written_out(design, *fields, is_joint=weights.is_joint)

        return replace(found, weights=list(map(at_draws, found.weights)))

    def holds(self, settings: Settings) -> Array:
        if not isinstance(settings, CircuitSettings):
            return np.zeros(len(settings), dtype=bool)
        return np.array([item in self.unitaries for item in settings.unitaries])[settings.index]

    def search(self, table: Observables) -> Search:
        return _search_circuits(table, self._everything)

    @property
    def _everything(self) -> CircuitSettings:
        return CircuitSettings(self.unitaries, np.arange(len(self.unitaries)))

    def _odds(self, strings: Strings) -> Array:
        """The chance that a Clifford circuit of the set measures each string."""
        seen = np.concatenate([clifford_parities(item, strings)[0] for item in self.unitaries])
        return np.bincount(seen, minlength=len(strings)) / len(self.unitaries)


def _search_circuits(table: Observables, everything: CircuitSettings) -> Search:
    if not table.strings:
        return Search.idle(everything.take(slice(1)))
    build = _clifford_costs if all_clifford(everything.unitaries) else _cone_costs
    costs = build(table, everything)
    counts = np.ones(len(table))
    found = search(lambda _: costs, counts, Offer(everything.index), _EFFORT)
    if costs is None or found is None:
        raise ValueError(
            "These circuits barely span the observables, so round-off would spoil a plan. "
            "Add circuits, or pass allow_bias=True."
        )
    least = lower_bound(costs, counts, len(everything), _EFFORT)
    return Search([found.candidate(everything.take)], least)


def _clifford_costs(table: Observables, everything: CircuitSettings) -> list[Cost]:
    from scipy.sparse import coo_array

    offsets = np.cumsum([0, *map(len, table.strings)])
    rows = [
        np.concatenate(
            [
                clifford_parities(unitary, b)[0] + start
                for b, start in zip(table.strings, offsets, strict=False)
            ]
        )
        for unitary in everything.unitaries
    ]
    places = (np.concatenate([batch.owners for batch in table.strings]), np.arange(offsets[-1]))
    entries = np.concatenate([batch.coeffs**2 for batch in table.strings])
    squares = coo_array((entries, places), shape=(len(table), offsets[-1])).tocsr()
    return [MatchCost.build(rows, squares)]


def _cone_costs(table: Observables, everything: CircuitSettings) -> Sequence[Cost] | None:
    return all_or_none(
        RegressionCost.build(block.features, block.circuits, block.owners, block.targets)
        for block in circuit_cones(everything.unitaries, table)
    )
