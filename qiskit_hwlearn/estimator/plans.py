"""One plan for each distinct set of observables, and what it says about their errors."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._archive import Tree
from .._arrays import Array
from ..controls.axes.control import LocalSU2
from ..controls.control import Control, check_control, space_of
from ..controls.errors import refuse_invisible
from ..controls.kinds import space_from_tree
from ..controls.protocol.planning import ExactSpace, as_exact
from ..kernels.tail_bounds import fitted_tails
from ..model.design import Design
from ..model.fit import least_squares
from ..observables.strings import TooLargeError
from ..observables.table import Observables
from ..planning.adapted import adapted_plan
from ..planning.budget import Budget
from ..planning.local import cheapest, simple_spaces
from ..planning.tuning.guess import PilotGuess
from ..planning.tuning.pool import Pool
from ..planning.tuning.readout import NoisyReadout
from ..planning.tuning.states import State
from ..planning.tuning.tuned_plan import tuned_if_possible, tuned_plan
from ..planning.tuning.tuner import QUICK, THOROUGH, PoorPilotError
from ..plans.origin import Goal, Purpose
from ..plans.plan import Plan
from ..records.records import Records

# Large enough that rounding to whole shots does not shape the plan.
_BUDGET = 10**7
CACHED_PLANS = 64
_MAX_TUNED = 100
_WORTH_A_SEARCH = 500_000  # shots
# A search finds the settings that were quiet by luck, and so can seem to gain up to this much with
# a plan that is worse. It is then made again, with each variance raised by more standard errors.
_CLEAR_GAIN = 0.5
_WIDE_MARGIN = 2.5
# Free axes can still be tilted to suit the state, so X, Y and Z must be clearly better without.
_LETTERS_HANDICAP = 1.25


class Forecast:
    """The plan for no guess, with figures for each observable that hold when it is rescaled.

    Args:
        importance: The inverse squares of the precisions, up to a common factor.
    """

    def __init__(self, plan: Plan, space: ExactSpace, importance: Array) -> None:
        goal = plan._purpose.goal
        assert goal is not None
        self.plan = plan
        self.space = space
        self._importance = importance
        self.observables = goal.observables
        self._table = goal.substitutes
        self.key = (plan.num_qubits, *goal.observables.fingerprints, importance.tobytes())
        self.variances = plan._variances
        self._design = Design(plan._settings, plan.shots)
        self._guessed: dict[Hashable, Plan | None] = {}

    @classmethod
    def of(
        cls,
        table: Observables,
        control: Control,
        space: ExactSpace,
        importance: Array,
        budget: int | None,
    ) -> Forecast:
        scales = np.sqrt(importance)
        scaled = replace(table, strings=tuple(b.scaled(scales[b.owners]) for b in table.strings))
        plan = adapted_plan(scaled, control, space, Budget(budget or _BUDGET, None, 0.05), False)
        if (importance != 1).any():
            goal = Goal(table, table, np.zeros(len(table)))
            plan = Plan(plan._settings, plan.shots, Purpose(goal=goal))
        return cls(plan, space, importance)

    def to_tree(self) -> Tree:
        return {
            "plan": self.plan._to_tree(),
            "space": self.space.to_tree(),
            "importance": self._importance,
        }

    @classmethod
    def from_tree(cls, tree: Tree) -> Forecast:
        return cls(
            Plan._from_tree(tree["plan"]), space_from_tree(tree["space"]), tree["importance"]
        )

    @cached_property
    def is_tunable(self) -> bool:
        """Whether learning the state is quick enough to be done for every state."""
        if len(self._table) > _MAX_TUNED:
            return False
        try:
            return Pool([self.plan._settings], self._table, None).is_solvable()
        except TooLargeError:
            return False

    def for_guess(self, state: State, shots: int, errors: Array | None) -> Plan | None:
        """Plan for the user's guess, unless that cannot be used."""
        key = (shots, None if errors is None else errors.tobytes())
        if key not in self._guessed:
            plain = self._plain(shots)
            tuned = tuned_if_possible(plain, self.space, state, errors, importance=self._importance)
            self._guessed[key] = None if tuned is plain else tuned
        return self._guessed[key]

    def tuned_to(
        self, records: Records, shots: int, reported: Array, around: float = 0.0
    ) -> Plan | None:
        """Plan for the state that some records show, unless they show too little.

        Args:
            reported: The backend's readout errors. They steady those of a small calibration.
            around: As in ``tuned_plan``.
        """
        plain = self._plain(shots)
        measured = [rates for rates in records.readout_errors if rates is not None]
        readout = None
        if measured:
            errors = np.mean([*measured, np.transpose([reported, reported])], axis=0)
            readout = NoisyReadout.of(errors, records, plain, self.space)
        tuned = partial(self._tuned, plain, readout, around)
        bold = tuned(PilotGuess(records, self.space))
        if bold is None or self._gain(bold) > _CLEAR_GAIN:
            return bold
        return tuned(PilotGuess(records, self.space, margin=_WIDE_MARGIN))

    def _plain(self, shots: int) -> Plan:
        return self.plan._resized(max(shots, 2 * len(self.plan.shots)))

    def _tuned(
        self, plain: Plan, readout: NoisyReadout | None, around: float, guess: PilotGuess
    ) -> Plan | None:
        budget = Budget(plain.num_shots, None, 0.05)
        effort = THOROUGH if plain.num_shots >= _WORTH_A_SEARCH else QUICK
        options: Any = {"importance": self._importance, "effort": effort, "readout": readout}
        try:
            return tuned_plan(plain, self.space, guess, budget, around=around, **options)
        except (TooLargeError, PoorPilotError):
            return None

    def _gain(self, tuned: Plan) -> float:
        """The part of the largest weighted variance that tuning seems to remove."""
        goal = tuned._purpose.goal
        assert goal is not None
        assert goal.tuning is not None
        after = (self._importance * goal.tuning.variances).max()
        before = (self._importance * goal.tuning.untuned_variances).max()
        return float(1 - after / before) if before else 0.0

    @cached_property
    def widest_ranges(self) -> Array:
        """The most that one shot can move an estimate, times the number of shots."""
        ranges = least_squares(self._design, self._table).half_ranges(self._design)
        return 2 * ranges.max(axis=1) * self.plan.num_shots

    @cached_property
    def worst_variances(self) -> Array:
        """A bound on the variance per shot in any state."""
        tails = fitted_tails(self._design, self._table)[0]
        return tails.variances * self.plan.num_shots


class Forecasts:
    """The most recent forecasts, so that an optimiser's loop plans only once.

    Args:
        control: ``None`` for any turns of single qubits, of which the simplest that serve are used.
    """

    def __init__(self, control: Control | None) -> None:
        if control is not None:
            check_control(control)
            if control._width and not isinstance(space_of(control, control._width), ExactSpace):
                raise ValueError(
                    f"The Estimator runs gates, not {control!r}. Use make_plan and estimate."
                )
        self._control = control
        self.has_modes = control is not None and control._has_modes
        self._known: OrderedDict[tuple[object, ...], Forecast] = OrderedDict()
        self.lock = threading.Lock()

    def __reduce__(self) -> tuple[type[Forecasts], tuple[Control | None]]:
        # A copy plans anew. Locks cannot be copied.
        return Forecasts, (self._control,)

    def check_visible(self, table: Observables) -> None:
        """Check a whole PUB, so that the error names an observable by the user's own index."""
        if self._control is not None:
            invisible = as_exact(space_of(self._control, table.num_qubits)).invisible(table)
            advice = "Leave out control, and the Estimator turns each qubit on its own."
            refuse_invisible(invisible, table, repr(self._control), advice)

    def of(
        self, observables: Observables, precisions: Array | None, budget: int | None
    ) -> Forecast:
        importance = np.ones(len(observables))
        if precisions is not None:
            importance = np.maximum((precisions.min() / precisions) ** 2, 1e-12)
        key = (observables.num_qubits, *observables.fingerprints, importance.tobytes(), budget)
        if key not in self._known:
            self._known[key] = self._planned(observables, importance, budget)
            if len(self._known) > CACHED_PLANS:
                self._known.popitem(last=False)
        self._known.move_to_end(key)
        return self._known[key]

    def _planned(self, table: Observables, importance: Array, budget: int | None) -> Forecast:
        control = self._control or LocalSU2()
        space = as_exact(space_of(control, table.num_qubits))
        spaces = [space] if self._control else simple_spaces(table)

        def cost(forecast: Forecast) -> float:
            handicap = 1 if forecast.space is spaces[0] else _LETTERS_HANDICAP
            return handicap * (importance * forecast.variances).max()

        return cheapest(
            (partial(Forecast.of, table, control, own, importance, budget) for own in spaces), cost
        )
