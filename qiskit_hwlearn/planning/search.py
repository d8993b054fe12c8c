"""Pick the searches that suit a space, and pool what they find."""

from __future__ import annotations

import numpy as np

from ..controls.channel import match_odds
from ..controls.classes import Classes
from ..controls.settings import PAULI_AXES, AxisSettings, Settings, concatenate
from ..controls.space import AxisSpace, CircuitSpace, Space
from ..controls.visibility import find_hidden
from ..kernels.variances import shot_variances
from ..observables.symmetric import SymmetricProjector
from ..observables.table import Observables
from .axis_search import AxisSearch
from .candidate import Candidate, Search, best_of
from .circuit_search import search_circuits
from .pauli_search import PauliSearch
from .problem import Problem
from .reallocate import reallocated
from .symmetric_search import projector_settings, with_spin_stand_ins

# With more shapes of support, or more features, axes are not optimised zone by zone.
_MAX_SHAPES = 40
_MAX_FEATURES = 100


def search(table: Observables, space: Space) -> Search:
    """Find good designs for observables that ``space`` can see."""
    if isinstance(space, CircuitSpace):
        return search_circuits(table, space) if table.strings else _idle(space)
    plain = with_spin_stand_ins(table) if table.symmetric else table
    found = _search_axes(plain, space) if plain.strings else _idle(space)
    projectors = [item for item in table.symmetric.values() if isinstance(item, SymmetricProjector)]
    if not projectors:
        return found
    lists: list[Settings] = [projector_settings(space, item) for item in projectors]
    lists += [best_of(found.candidates).settings] if plain.strings else []
    shares = np.concatenate([np.full(len(settings), 1 / len(settings)) for settings in lists])
    rounds = 12 if len(shares) <= 150 else 3
    steps = reallocated(concatenate(lists), shares, table, shot_variances, rounds)
    # No estimate of a probability beats counting, whose worst-case variance is 1/4.
    return Search(steps[::-1], max(found.least, 0.25))


def _idle(space: Space) -> Search:
    """Constants need no shots, so any one setting will do."""
    if isinstance(space, CircuitSpace):
        return Search([Candidate(space.everything().take(slice(1)), np.ones(1), 0.0, 0.0)], 0.0)
    axes = np.array([[PAULI_AXES[2] if item is None else item[0] for item in space.choices]])
    settings = AxisSettings.from_zone_axes(axes, space.zone_of).with_fewest_zones()
    return Search([Candidate(settings, np.ones(1), 0.0, 0.0)], 0.0)


def _search_axes(table: Observables, space: AxisSpace) -> Search:
    if space.letter_odds is not None:
        return PauliSearch(table, space.zone_of, space.letter_odds > 0).run()
    simpler = _simpler_designs(table, space) if space.is_free else []
    shapes = [s for batch in table.strings for s, _, _ in Classes(batch, space.zone_of).by_shape()]
    affordable = len(shapes) <= _MAX_SHAPES and max(s.num_features for s in shapes) <= _MAX_FEATURES
    if simpler and not affordable:
        return Search(simpler, _floor(table))
    starts = []
    for item in simpler if len(space.choices) > 1 else ():
        assert isinstance(item.settings, AxisSettings)
        leaders = np.unique(space.zone_of, return_index=True)[1]
        starts.append(np.array(item.settings.axes()[:, leaders]))
    return AxisSearch(Problem.of(table, space.zone_of), space).run(starts, affordable)


def _simpler_designs(table: Observables, space: AxisSpace) -> list[Candidate]:
    """The designs of the weaker controls that see everything: global axes, and X, Y and Z."""
    found = []
    one_zone = AxisSpace(np.zeros_like(space.zone_of), (None,))
    if len(space.choices) > 1 and not find_hidden(one_zone, table).invisible.any():
        found.append(best_of(_search_axes(table, one_zone).candidates))
    paulis = AxisSpace(space.zone_of, (PAULI_AXES,) * len(space.choices))
    if all(np.all(match_odds(paulis, strings)) for strings in table.strings):
        found += _search_axes(table, paulis).candidates
    return found


def _floor(table: Observables) -> float:
    """A parity is never less noisy than the Pauli strings that it stands for."""
    floors = np.zeros(len(table))
    for batch in table.strings:
        np.add.at(floors, batch.owners, batch.coeffs**2)
    return float(floors.max())
