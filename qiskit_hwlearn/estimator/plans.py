"""One plan for each distinct set of observables, and what it says about their errors."""

from __future__ import annotations

import threading
from collections import OrderedDict
from functools import cached_property

import numpy as np

from .._arrays import Array
from ..controls.control import Control, check_control, space_of
from ..controls.errors import refuse_invisible
from ..kernels.design import Design
from ..kernels.tail_bounds import fitted_tails
from ..kernels.variances import shot_ranges
from ..observables.table import Observables
from ..planning.adapted import make_plan

# Large enough that rounding to whole shots does not shape the plan.
_BUDGET = 10**7
_CACHED_PLANS = 64


class Forecast:
    """A plan, with figures for each observable that hold when it is rescaled."""

    def __init__(self, observables: Observables, control: Control) -> None:
        self.plan = make_plan(observables, control, shots=_BUDGET)
        self.variances = np.asarray(self.plan.variances).ravel()
        self._design = Design(self.plan._settings, self.plan.shots)
        self._table = observables

    @cached_property
    def jumps(self) -> Array:
        """The most that one shot can move an estimate, times the number of shots."""
        ranges = shot_ranges(self._design, self._table)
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
        self._control = control
        self._known: OrderedDict[tuple[object, ...], Forecast] = OrderedDict()
        self.lock = threading.Lock()

    def __reduce__(self) -> tuple[type[Forecasts], tuple[Control]]:
        # A copy plans anew. Locks cannot be copied.
        return Forecasts, (self._control,)

    def check_visible(self, table: Observables) -> None:
        """Check a whole PUB, so that the error names an observable by the user's own index."""
        invisible = space_of(self._control, table.num_qubits).invisible(table)
        refuse_invisible(
            invisible,
            table,
            repr(self._control),
            "Give Estimator a stronger control: control=LocalPauli() serves every program.",
        )

    def of(self, observables: Observables) -> Forecast:
        key = (observables.num_qubits, *observables.fingerprints)
        if key not in self._known:
            self._known[key] = Forecast(observables, self._control)
            if len(self._known) > _CACHED_PLANS:
                self._known.popitem(last=False)
        self._known.move_to_end(key)
        return self._known[key]
