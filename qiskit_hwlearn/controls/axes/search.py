"""Pick the searches that suit the zones, and pool what they find."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array, compact
from ...observables.strings import Strings
from ...observables.table import Observables
from ...optimal_design.candidate import Candidate, Search, best_of
from ..paulis.search import PauliSearch, for_few_shots
from .channel import invisible_to_zones, match_odds
from .classes import Classes
from .optimiser import optimal_axes
from .problem import Problem
from .settings import AxisSettings
from .symmetric_search import with_spin_stand_ins
from .table import PAULI_AXES
from .zones import Zones

# With more shapes of support, or more features, axes are not optimised zone by zone.
_MAX_SHAPES = 40
_MAX_UNKNOWNS = 100


def search_zones(space: Zones, table: Observables) -> Search:
    table = with_spin_stand_ins(table) if table.unexpanded else table
    if table.strings:
        return _search_axes(table, space)
    axes = np.array([[PAULI_AXES[2] if item is None else item[0] for item in space.choices]])
    return Search.idle(AxisSettings.from_zone_axes(axes, space.zone_of).simplified())


def _search_axes(table: Observables, space: Zones) -> Search:
    if space.letter_odds is not None:
        return _pauli_search(table, space).run()
    simpler = _simpler_designs(table, space) if space.is_free else []
    affordable = is_optimised_by_zone(table, space)
    if simpler and not affordable:
        return Search(simpler, _lower_bound(table))
    starts = []
    for item in simpler if len(space.choices) > 1 else ():
        leaders = np.unique(space.zone_of, return_index=True)[1]
        starts.append(np.array(item.settings.axes()[:, leaders]))
    return optimal_axes(Problem.of(table, space.zone_of), space, starts, affordable)


def few_shot_settings(space: Zones, table: Observables, shots: int) -> Iterator[tuple[Any, Array]]:
    """Offer Pauli settings for a tight budget, if such settings see the observables."""
    if space.is_free:
        space = Zones(space.zone_of, (PAULI_AXES,) * len(space.choices))
    if space.letter_odds is None or not all(_are_matched(space, s) for s in table.strings):
        return iter(())
    return for_few_shots(_pauli_search(table, space), shots)


def _are_matched(space: Zones, strings: Strings) -> bool:
    odds = match_odds(space, strings)
    return odds is not None and bool(odds.all())


def _pauli_search(table: Observables, space: Zones) -> PauliSearch:
    assert space.letter_odds is not None
    return PauliSearch(table, space.zone_of, space.letter_odds > 0, partial(_of_letters, space))


def is_optimised_by_zone(table: Observables, space: Zones) -> bool:
    shapes = [s for batch in table.strings for s, _, _ in Classes(batch, space.zone_of).by_shape()]
    return len(shapes) <= _MAX_SHAPES and all(s.num_unknowns <= _MAX_UNKNOWNS for s in shapes)


def _of_letters(space: Zones, letters: Array) -> AxisSettings:
    index = np.ascontiguousarray(compact(letters.T))
    return AxisSettings(PAULI_AXES, index, space.zone_of).simplified()


def _simpler_designs(table: Observables, space: Zones) -> list[Candidate]:
    """The designs of the weaker controls that see everything: global axes, and X, Y and Z."""
    found = []
    one_zone = Zones(np.zeros_like(space.zone_of), (None,))
    if len(space.choices) > 1 and not invisible_to_zones(one_zone, table):
        found.append(best_of(_search_axes(table, one_zone).candidates))
    paulis = Zones(space.zone_of, (PAULI_AXES,) * len(space.choices))
    if all(np.all(match_odds(paulis, strings)) for strings in table.strings):
        found += _search_axes(table, paulis).candidates
    return found


def _lower_bound(table: Observables) -> float:
    """A parity is never less noisy than the Pauli strings that it stands for."""
    bounds = np.zeros(len(table))
    for batch in table.strings:
        np.add.at(bounds, batch.owners, batch.coeffs**2)
    return float(bounds.max())
