"""One plan for each distinct set of observables, and what it says about their errors."""

from __future__ import annotations

import threading
from collections import OrderedDict
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._archive import Tree
from .._arrays import Array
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
from ..planning.tuning.guess import PilotGuess
from ..planning.tuning.pool import Pool
from ..planning.tuning.tuned_plan import tuned_plan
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
        self.variances = np.asarray(plan.variances).ravel()
        self._design = Design(plan._settings, plan.shots)

    @classmethod
    def of(
        cls, table: Observables, control: Control, importance: Array, budget: int | None
    ) -> Forecast:
        space = as_exact(space_of(control, table.num_qubits))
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

    def tuned_to(self, records: Records, shots: int) -> Plan | None:
        """Plan for the state that some records show, unless they show too little."""
        bold = self._tuned(PilotGuess(records, self.space), shots)
        if bold is None or self._gain(bold) > _CLEAR_GAIN:
            return bold
        return self._tuned(PilotGuess(records, self.space, margin=_WIDE_MARGIN), shots)

    def _tuned(self, guess: PilotGuess, shots: int) -> Plan | None:
        plain = self.plan._resized(max(shots, 2 * len(self.plan.shots)))
        budget = Budget(plain.num_shots, None, 0.05)
        effort = THOROUGH if shots >= _WORTH_A_SEARCH else QUICK
        try:
            return tuned_plan(
                plain, self.space, guess, budget, importance=self._importance, effort=effort
            )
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
    """The most recent forecasts, so that an optimiser's loop plans only once."""

    def __init__(self, control: Control) -> None:
        check_control(control)
        if control._width and not isinstance(space_of(control, control._width), ExactSpace):
            raise ValueError(
                f"The Estimator runs gates, not {control!r}. Use make_plan and estimate."
            )
        self._control = control
        self._known: OrderedDict[tuple[object, ...], Forecast] = OrderedDict()
        self.lock = threading.Lock()

    def __reduce__(self) -> tuple[type[Forecasts], tuple[Control]]:
        # A copy plans anew. Locks cannot be copied.
        return Forecasts, (self._control,)

    def check_visible(self, table: Observables) -> None:
        """Check a whole PUB, so that the error names an observable by the user's own index."""
        invisible = as_exact(space_of(self._control, table.num_qubits)).invisible(table)
        refuse_invisible(
            invisible,
            table,
            repr(self._control),
            "Give Estimator a stronger control: control=LocalPauli() serves every program.",
        )

    def of(
        self, observables: Observables, precisions: Array | None, budget: int | None
    ) -> Forecast:
        importance = np.ones(len(observables))
        if precisions is not None:
            importance = np.maximum((precisions.min() / precisions) ** 2, 1e-12)
        key = (observables.num_qubits, *observables.fingerprints, importance.tobytes(), budget)
        if key not in self._known:
            self._known[key] = Forecast.of(observables, self._control, importance, budget)
            if len(self._known) > CACHED_PLANS:
                self._known.popitem(last=False)
        self._known.move_to_end(key)
        return self._known[key]
