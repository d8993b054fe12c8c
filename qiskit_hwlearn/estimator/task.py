"""The observables of one state, and the shots that bring them to a precision or fill a budget."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Array, divided_or_zero
from .._warn import held_warnings
from ..circuits.preparation import Preparation
from ..planning.tuning.states import State, pilot_plan
from ..plans.allocation import MAX_SHOTS
from ..plans.calibration_size import calibration_shares
from ..plans.noise_factors import least_shots, variance_factor
from ..plans.plan import Plan
from ..postprocessing.estimate import estimate, estimate_point, without_blocked
from ..postprocessing.estimates import Estimates
from ..postprocessing.extrapolation.pauli_paths import PauliPaths
from ..postprocessing.few_shots import IMAGINED_SHOTS
from ..postprocessing.options import Options
from ..postprocessing.result import Point, Result
from ..postprocessing.shots import Unit
from ..records.calibration import Calibration
from ..records.records import Records
from .plans import Forecast

# A standard error may end this far above the precision, which saves most further rounds.
TOLERANCE = 1.1
_MIN_PILOT = 128
_PILOT_PER_SETTING = 8
_PILOT_PER_FACTOR = 500
# The first round has this many times the root of the predicted shots, or this part of a budget.
_PILOT_FACTOR = 8
_PILOT_PART = 0.06
# Fewer shots do not repay planning anew within a call, and still fewer not from call to call.
_MIN_REPLANNED = 4000
_MIN_REMEMBERED = 500
# A first round predicts too high a variance, so the second takes only this part of what it asks.
_SECOND_PART = 0.4
_LOOKING_AROUND = 0.1  # the part of a remembered plan that watches for a change of the state
# With the tolerance, a variance may then rise by a third before a call needs a second round.
_MARGIN = 1.1


class WarmStart(NamedTuple):
    """What a call leaves to the next: its plan, and the records to make a better one from."""

    plan: Plan | None
    records: Records | None
    variances: Array  # per shot, for each of its states and observables


@dataclass(eq=False)
class Task:
    """Tracks estimates over the rounds. Exactly one of ``precisions`` and ``budget`` is set."""

    preparation: Preparation
    forecast: Forecast
    precisions: Array | None
    budget: int | None
    noise_factors: tuple[float, ...]
    extrapolate: str | PauliPaths | None
    readout_errors: Array  # as the backend reports them
    start: Plan | None = None  # tuned to a guess, or in an earlier call
    guessed: Plan | None = None
    foreseen: Array | None = None  # the variances per shot, if no pilot need learn them
    records: Records | None = None
    rounds: int = 0
    tuned: Plan | None = None
    warnings: list[str] = field(init=False)
    result: Result = field(init=False)
    _point: Point = field(init=False)  # the result with shot noise alone, by which rounds are sized
    is_blocked: Array = field(init=False)  # the observables that act on a dead qubit

    @property
    def shots(self) -> int:
        return 0 if self.records is None else self.records.num_shots

    @property
    def estimates(self) -> Estimates:
        found = self.result._estimates
        values = np.where(self.is_blocked, np.nan, found.values)
        return found.changed(values=values).undefined_at(self.is_blocked)

    @property
    def least_shots(self) -> int:
        return least_shots(self.forecast.plan, self.noise_factors)

    @property
    def warm_start(self) -> WarmStart:
        variances = self._to_come(self.tuned or self.start or self.forecast.plan, is_new=False)
        is_as_guessed = self.guessed is not None and bool(
            (variances <= TOLERANCE**2 * self._planned(self.guessed)).all()
        )
        if is_as_guessed or not self._is_worth(_MIN_REMEMBERED):
            return WarmStart(self.start, None, variances[None])
        return WarmStart(self.tuned or self.start, self.records, variances[None])

    def guess(self, state: State, readout_errors: Array | None) -> None:
        """Start from what the user knows."""
        self.start = self.guessed = self.forecast.for_guess(state, self._expected, readout_errors)
        if self.guessed is not None:
            self.foreseen = self._planned(self.guessed)

    def recall(self, warm_start: WarmStart, variances: Array) -> WarmStart:
        """Start from an earlier call. Returns it with its plan made, for other tasks."""
        if warm_start.records is not None and self._is_worth(_MIN_REMEMBERED):
            tuned = self.forecast.tuned_to(
                warm_start.records, self._enough(variances), self.readout_errors, _LOOKING_AROUND
            )
            warm_start = warm_start._replace(plan=tuned or warm_start.plan, records=None)
        self.start = warm_start.plan or self.start
        self.foreseen = np.maximum(variances, self._planned(self.start) if self.start else 0)
        return warm_start

    def expected_shots(self, one_round: bool) -> int:
        """The shots that all rounds will take, as far as is known before the first."""
        if one_round:
            return self._enough(self.forecast.worst_variances * self._amplification)
        return self._expected if self.foreseen is None else self._enough(_MARGIN * self.foreseen)

    def first_plan(self, one_round: bool, max_shots: int) -> Plan:
        plain = self.forecast.plan
        total = self.expected_shots(one_round)
        smallest = max(_MIN_PILOT, _PILOT_PER_SETTING * len(plain.shots))
        if self.noise_factors:
            # A pilot too noisy to show the decay would plan for a straight line.
            smallest = max(_PILOT_PER_FACTOR * len(self.noise_factors), 4 * self.least_shots)
        replans = self._is_worth(_MIN_REPLANNED) and not one_round
        shots = max(math.ceil(_PILOT_FACTOR * math.sqrt(total)), smallest)
        if replans:
            shots = max(shots, math.ceil(_PILOT_PART * (self.budget or 0)))
        if self.budget is not None:
            shots = shots if replans and 2 * shots <= total and self.foreseen is None else total
        elif one_round:
            return plain._resized(min(max(total, smallest), max_shots))
        elif self.foreseen is not None:
            shots = max(total, smallest)
        shots = min(shots, max_shots)
        if self.start is None and replans and shots < total:
            plain = pilot_plan(plain, self.forecast.space, self.forecast.observables, shots)
        return self._sized(self.start or plain, shots)

    def next_plan(self) -> Plan | None:
        """The plan for the next round, unless all is done."""
        if self.budget is not None:
            missing = self.budget - self.shots
        elif (self._noise / self.precisions).max() <= TOLERANCE:
            missing = 0
        else:
            missing = self._missing(self.tuned or self.start or self.forecast.plan, is_new=False)
        if missing <= 0:
            return None
        # More of the same shots end a call in one round, unless the state has changed altogether.
        least = max(_MIN_REPLANNED / 2, 0 if self.start is None else 2 * self.shots)
        if missing >= least and self.rounds <= 2 and self._is_worth(_MIN_REPLANNED):
            assert self.records is not None
            self.tuned = self.forecast.tuned_to(self.records, missing, self.readout_errors)
            if self.tuned is not None and self.budget is None:
                missing = self._missing(self.tuned, is_new=True)
                if self.rounds == 1 and missing > _MIN_REPLANNED:
                    missing = math.ceil(_SECOND_PART * missing)
        return self._sized(self.tuned or self.start or self.forecast.plan, min(missing, MAX_SHOTS))

    def add(self, records: Records) -> None:
        self.records = records if self.records is None else self.records + records
        self.rounds += 1

    def update(self) -> None:
        assert self.records is not None
        is_tuned = self.start is not None or self._is_worth(_MIN_REPLANNED)
        goals = (batch.purpose.goal for batch in self.records._batches)
        is_as_planned = self.tuned is None and all(goal and goal.tuning for goal in goals)
        kernel = "tuned" if is_tuned and not is_as_planned else None
        # The expectation value of a circuit is over all its mid-circuit outcomes.
        pooled = Records(replace(batch, labels={}) for batch in self.records._batches)
        calibrations = filter(None, {batch.calibration for batch in pooled._batches})
        dead = sorted({qubit for own in calibrations for qubit in own.dead_qubits})
        with held_warnings() as self.warnings:  # More shots may yet make them void.
            table, self.is_blocked = without_blocked(self.forecast.observables, dead)
            self.result = estimate(pooled, table, kernel=kernel, extrapolate=self.extrapolate)
            self._point = self.result._points[0]
            if self._point.weighed[0].shots.unit is not Unit.SHOT:
                # Rounds that disagree widen the error bars, but more shots would not narrow them.
                options = replace(
                    Options.read(pooled, None, self.extrapolate), covers_disagreement=False
                )
                with held_warnings():
                    self._point = estimate_point(options.shots(pooled), table, options, kernel)

    @property
    def _noise(self) -> Array:
        """The part of the error bars that falls with the number of shots.

        Noisy shots may get little weight at zero noise, so they must reach the precision too.
        """
        found = (self._point.estimates, self._point.at_lowest)
        return np.sqrt(np.max([own.variances.of_outcomes for own in found], axis=0))

    @cached_property
    def _expected(self) -> int:
        return self._enough(self.forecast.variances * self._amplification)

    def _enough(self, variances: Array) -> int:
        return self.budget or max(self._shots_for(variances, 0.0, 0), self.least_shots)

    def _is_worth(self, least: int) -> bool:
        """Whether to learn the state. A single setting leaves nothing to choose."""
        size = len(self.forecast.plan.shots)
        return size > 1 and self._expected >= max(least, 4 * size) and self.forecast.is_tunable

    @cached_property
    def _amplification(self) -> float:
        return variance_factor(self.noise_factors)

    def _affords(self, plan: Plan, shots: int) -> bool:
        return shots >= least_shots(plan, self.noise_factors)

    def _sized(self, plan: Plan, shots: int) -> Plan:
        plan = plan if self._affords(plan, shots) else self.forecast.plan
        return plan if plan.num_shots == shots else plan._resized(shots)

    def _missing(self, plan: Plan, is_new: bool) -> int:
        """The shots so far count as many as would give their error with the variances to come."""
        shown = self._noise**2
        variances = self._to_come(plan, is_new)
        worth = np.where(shown > 0, divided_or_zero(variances, shown), self.shots)
        missing = self._shots_for(variances, np.minimum(worth, self.shots), self.shots)
        return max(missing, self.least_shots)

    def _planned(self, plan: Plan) -> Array:
        return plan._variances * self._amplification

    def _to_come(self, plan: Plan, is_new: bool) -> Array:
        """The variances per shot of a further round: as planned, or else as the shots show."""
        goal = plan._purpose.goal
        if is_new and goal and goal.readout:
            return self._planned(plan)
        of_data = np.maximum(self._noise**2 - self._point.estimates.variances.of_calibration, 0)
        variances = self._planned(plan) if is_new else of_data * self.shots
        return variances + self._of_calibration(plan)

    def _of_calibration(self, plan: Plan) -> Array | float:
        """The variance per shot from the calibration that a further round brings.

        A small round has more than its share of calibration, so its errors promise too much.
        """
        assert self.records is not None
        served: Counter[Calibration] = Counter()
        for batch in self.records._batches:
            if isinstance(batch.calibration, Calibration):
                served[batch.calibration] += len(batch)
        if not served:
            return 0.0
        spread = sum((size / self.shots) ** 2 / sum(own.shots) for own, size in served.items())
        ratio = calibration_shares(plan, self.readout_errors, self._amplification).sum()
        return self._point.estimates.variances.of_calibration / spread / ratio

    def _shots_for(self, variances: Array, worth: Array | float, taken: int) -> int:
        """Solve for the further shots at which no error bar is above its precision."""
        assert self.precisions is not None
        typical, largest = self._unseen()
        with np.errstate(over="ignore"):
            half = (np.sqrt(variances) / self.precisions) ** 2 / 2
            shots = half + np.hypot(half, typical / self.precisions) - worth
            shots = np.maximum(shots, largest / self.precisions - taken)
            return math.ceil(min(shots.max(), 1e300))

    def _unseen(self) -> tuple[Array, Array]:
        """Foresee the parts of an error bar that fall as 1 / shots: see the few-shot rule."""
        scale = math.sqrt(IMAGINED_SHOTS) / 2 * self._amplification
        return scale * 2 * np.sqrt(self.forecast.variances), scale * self.forecast.widest_ranges
