"""Optimal fractions for a finite set of circuits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._arrays import Array
from ...observables.table import Observables
from ...optimal_design.balance import CostsOn, balance, pruned
from ...optimal_design.candidate import Candidate, Search
from ...optimal_design.costs import Cost, MatchCost, RegressionCost
from .blocks import circuit_blocks
from .lightcone import all_clifford, clifford_parities
from .settings import CircuitSettings


def search_circuits(table: Observables, everything: CircuitSettings) -> Search:
    if not table.strings:
        return Search.idle(everything.take(slice(1)))
    build = _clifford_costs if all_clifford(everything.unitaries) else _cone_costs
    costs_on, work = build(table, everything)
    counts = np.ones(len(table))
    costs = costs_on(everything.index)
    if costs is None:
        raise ValueError(
            "These circuits barely span the observables, so round-off would spoil a plan. "
            "Add circuits, or pass allow_bias=True."
        )
    rounds, start = int(np.clip(5e9 / work, 10, 600)), np.ones(len(everything))
    least = balance(costs, counts, start, rounds, mean_weight=0).lower_bound
    kept, found = pruned(costs_on, counts, balance(costs, counts, start, rounds), rounds // 4, 4)
    settings, variances = everything.take(kept), found.variances
    return Search([Candidate(settings, found.fractions, variances.max(), variances.mean())], least)


def _clifford_costs(table: Observables, everything: CircuitSettings) -> tuple[CostsOn, float]:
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
    return MatchCost.build(rows, squares).on, 50.0 * sum(map(len, rows))


def _cone_costs(table: Observables, everything: CircuitSettings) -> tuple[CostsOn, float]:
    blocks = circuit_blocks(everything.unitaries, table)

    def costs_on(circuits: Array) -> Sequence[Cost] | None:
        costs = []
        for block in blocks:
            rows = np.isin(block.circuits, circuits)
            settings = np.searchsorted(circuits, block.circuits[rows])
            costs.append(
                RegressionCost.build(block.features[rows], settings, block.owners, block.targets)
            )
        return None if None in costs else [cost for cost in costs if cost is not None]

    sizes = (block.features.shape for block in blocks)
    return costs_on, sum(5e5 + rows * min(rows, columns) ** 2 for rows, columns in sizes)
