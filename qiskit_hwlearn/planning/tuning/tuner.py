"""Choose settings, shots and weights together, for a state that is roughly known.

Starting from the plan with no guess, the space proposes settings. Weights and shot fractions are
optimised in turn on all of them, and the next proposals come from those that were taken up.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._progress import part_done
from ..._warn import warn
from ...controls.protocol.estimating import Settings
from ...controls.protocol.planning import ExactSpace
from ...model.design import Design
from ...model.fit import least_squares
from ...model.solver import LEAST_SHRINKAGE, MAX_UNKNOWNS, TunedCost
from ...observables.strings import TooLargeError
from ...observables.table import Observables
from ...optimal_design.balance import Balance, balance
from ...optimal_design.costs import FixedCost
from ...plans.allocation import MIN_SHOTS
from ...plans.stored_weights import StoredWeights, Tuning
from .guess import Guess
from .pool import Pool
from .readout import NoisyReadout

# In the prior, a tuned plan may have at most this many times the variance of the plain one.
MAX_REGRET = 3.2
_SAME_COST = 0.005  # the part by which dropping settings may raise the variance
_WORTHWHILE = 0.012  # the least gain of a step after which there is another
_RARE = 2e-4  # a smaller fraction, relative to the largest, gets no proposals of its own
_MAX_KNOWN = 400
_MAX_SECONDS_PER_ROUND = 0.6
# Below this many shots for each setting of the plain plan, there are none to spare for others.
_ROOM = 4
_LEAST_KNOWN = 0.5  # the part of a plan's weights that must rest on covariances that were learnt
_REGRET_STEPS = 4


class PoorPilotError(ValueError):
    """A pilot has too few shots in the settings that matter to tell the covariances."""


class Effort(NamedTuple):
    steps: int
    seconds: float  # for each step, by the model in ``seconds_to_solve``
    rounds: int  # the most updates of the fractions in each step
    cuts: int  # attempts to do with fewer settings


THOROUGH = Effort(steps=5, seconds=0.7, rounds=100, cuts=8)
QUICK = Effort(steps=2, seconds=0.5, rounds=25, cuts=2)


@dataclass(frozen=True, eq=False)
class Choice:
    """Fractions for the settings of a pool, most of which are zero."""

    pool: Pool
    fractions: Array
    costs: list[TunedCost]  # none if only the shots could be tuned
    shrinkage: float
    objective: float = np.inf

    @property
    def kept(self) -> Array:
        """The settings in use, the most frequent first."""
        return np.argsort(-self.fractions, kind="stable")[: np.count_nonzero(self.fractions)]

    @cached_property
    def settings(self) -> Settings:
        return self.pool.design.settings.take(self.kept).simplified()

    def tuning(self, counts: Array, plain: Array) -> tuple[Tuning, Array | None]:
        """Fix the weights for whole shots, and return them with the shares of a calibration.

        ``plain`` are the fractions for no guess.

        Raises:
            PoorPilotError: The variances at the guess would be little more than defaults.
        """
        pool = self.pool
        fractions = np.zeros(len(self.fractions))
        fractions[self.kept] = counts / counts.sum()
        if self.costs:
            untuned = pool.weigh(pool.costs(None), pool.spread(0, plain))
            tuned = pool.weigh(self.costs, fractions)
        else:
            untuned = pool.judge(pool.fitted_weights(), pool.spread(0, plain))
            tuned = pool.judge(untuned.weights, fractions)
        if tuned.known_part < _LEAST_KNOWN:
            raise PoorPilotError
        stored = {
            cost.owner: StoredWeights.of(
                pool.models[cost.owner].weights(tuned.weights[cost.owner]), self.kept
            )
            for cost in self.costs
        }
        tuning = Tuning(self.settings, stored, tuned.at_guess, untuned.at_guess, untuned.at_prior)
        return tuning, tuned.shares


@dataclass(eq=False)
class Tuner:
    """Minimises the largest of the variances, each times its ``importance``.

    Args:
        plain: The settings of the plan with no guess, with its ``plain_fractions``.
        shots: The budget, which limits the number of settings.
    """

    space: ExactSpace
    table: Observables
    guess: Guess
    plain: Settings
    plain_fractions: Array
    shots: int
    importance: Array
    effort: Effort = THOROUGH
    readout: NoisyReadout | None = None
    _tolerated: float = field(init=False)  # the largest variance to accept in the prior

    def choose(self) -> Choice:
        choice = self._first_choice()
        if choice is None:
            return self._shots_only()
        if self._is_tight:
            return choice
        # A pilot knows little of settings that are proposed at random.
        patience = self.space.patience if self.guess.known is None else 1
        steps = (self.effort.steps - 1) * patience
        for step in range(1, steps + 1):
            part_done(0.5 / steps)
            before = choice
            choice = self._next_choice(before, step) or before
            if choice.objective > (1 - _WORTHWHILE / patience**2) * before.objective:
                break
        return self._thinned(choice)

    @property
    def _has_room(self) -> bool:
        return self.shots >= _ROOM * len(self.plain)

    @property
    def _is_tight(self) -> bool:
        """Whether the plain settings need all shots, so that only the weights are left to tune."""
        return self.shots < MIN_SHOTS * len(self.plain)

    def _first_choice(self) -> Choice | None:
        offered = self._proposals(self.plain, self.plain_fractions, 0)
        pool = offered and self._pool(self.plain, offered)
        pool = pool or self._pool(self.plain, None)
        if pool is None:
            return None
        plain = pool.weigh(pool.costs(None), pool.spread(0, self.plain_fractions))
        self._tolerated = MAX_REGRET * (plain.at_prior * self.importance).max()
        return self._balanced(pool, self.plain_fractions, self.guess.shrinkage, for_others=1.0)

    def _next_choice(self, before: Choice, step: int) -> Choice | None:
        used = np.flatnonzero(before.fractions > _RARE * before.fractions.max())
        used = np.sort(used[np.argsort(-before.fractions[used])[: self.space.most_carried]])
        current = before.pool.design.settings.take(used).simplified()
        offered = self._proposals(current, before.fractions[used], step)
        pool = offered and self._pool(current, offered)
        if not pool:
            return None
        return self._balanced(pool, before.fractions[used], before.shrinkage, for_others=0.15)

    def _proposals(self, current: Settings, fractions: Array, step: int) -> Settings | None:
        if not self._has_room:
            return None
        return self.space.proposals(self.table, current, fractions, step)

    def _pool(self, current: Settings, offered: Settings | None) -> Pool | None:
        """Return ``None`` if weights on these settings would take too long to find."""
        try:
            lists = [self.plain, current, *filter(None, [offered])]
            pool = Pool(lists, self.table, self.guess, readout=self.readout)
        except TooLargeError:
            return None
        patience = self.space.patience
        is_quick = offered is None or pool.seconds_per_round <= patience * _MAX_SECONDS_PER_ROUND
        return pool if pool.is_solvable(patience) and is_quick else None

    def _balanced(self, pool: Pool, current: Array, shrinkage: float, for_others: float) -> Choice:
        """Trust the guess as far as the regret allows, and find the best fractions for that.

        Args:
            current: The fractions of the pool's second list, which add up to about 1.
            for_others: What all candidates together get on top of these at the start.
        """
        rows = self._candidates(pool)
        start = pool.spread(1, current)[rows] + for_others / len(rows)
        for _ in range(_REGRET_STEPS):
            costs = pool.costs(shrinkage)
            if self._is_tight:
                choice = Choice(pool, pool.spread(1, current), costs, shrinkage)
            else:
                found = self._balance(costs, rows, start, self._rounds(pool))
                fractions = np.bincount(rows, found.fractions, len(pool.design))
                choice = Choice(pool, fractions, costs, shrinkage, found.objective)
            prior = pool.weigh(costs, choice.fractions).at_prior
            excess = (prior * self.importance).max() / self._tolerated
            if excess <= 1.05 or shrinkage == 1:
                break
            # The variance in the prior falls no faster than the root of the shrinkage.
            shrinkage = min(shrinkage * excess**3, 1.0)
            start = choice.fractions[rows] + 0.1 / len(rows)
        return choice

    def _candidates(self, pool: Pool) -> Array:
        """All settings, but only some of a pilot's if it has very many."""
        places = list(pool.places)
        if self.guess.known is not None:
            places[-1] = places[-1][: _MAX_KNOWN if self._has_room else 0]
        return np.unique(np.concatenate(places))

    def _rounds(self, pool: Pool) -> int:
        return int(np.clip(self.effort.seconds / pool.seconds_per_round, 8, self.effort.rounds))

    def _balance(self, costs: list[TunedCost], rows: Array, start: Array, rounds: int) -> Balance:
        scales = np.sqrt(self.importance)
        scaled = [replace(cost.on(rows), target=cost.target * scales[cost.owner]) for cost in costs]
        return balance(scaled, np.ones(len(self.table)), start, rounds)

    def _thinned(self, choice: Choice) -> Choice:
        """Keep the settings that repay their least number of shots."""
        plain = np.unique(choice.pool.places[0])
        others = np.setdiff1d(np.flatnonzero(choice.fractions * self.shots > MIN_SHOTS), plain)
        spare = max(self.shots // _ROOM - len(plain), 0)
        rows = np.union1d(plain, others[np.argsort(-choice.fractions[others])[:spare]])
        start = choice.fractions[rows] + 1e-6
        found = self._balance(choice.costs, rows, start, self._rounds(choice.pool))
        allowed = found.objective * (1 + _SAME_COST)
        # The plain settings go last, as they make up for what the others only nearly see.
        for spared in (plain, plain[:0]):
            rows, found = self._without_rarest(choice, rows, found, spared, allowed)
        fractions = np.bincount(rows, found.fractions, len(choice.fractions))
        thinned = replace(choice, fractions=fractions)
        if not least_squares(Design(thinned.settings, np.full(len(rows), 2)), self.table).invisible:
            return thinned
        fractions[plain] += 1e-9
        return replace(choice, fractions=fractions)

    def _without_rarest(
        self, choice: Choice, rows: Array, found: Balance, spared: Array, allowed: float
    ) -> tuple[Array, Balance]:
        """Drop settings, in ever smaller steps once a step has cost more than is allowed."""
        rounds = max(self._rounds(choice.pool) // 5, 4)
        step = len(rows)
        is_slow = choice.pool.seconds_per_round > _MAX_SECONDS_PER_ROUND
        cuts = QUICK.cuts if is_slow else self.effort.cuts
        for _ in range(cuts):
            part_done(0.25 / cuts)
            order = np.argsort(found.fractions)
            rarest = order[~np.isin(rows[order], spared)]
            step = min(step, len(rarest) // 2)
            if not step:
                break
            kept = np.setdiff1d(order, rarest[:step])
            trial = self._balance(choice.costs, rows[kept], found.fractions[kept], rounds)
            if trial.objective <= allowed:
                rows = rows[kept]
                found = trial
            else:
                step //= 2
        return rows, found

    def _shots_only(self) -> Choice:
        """Keep the plain settings and their fitted weights, and deal the shots out by variance."""
        pool = Pool([self.plain], self.table, self.guess, self.plain_fractions, self.readout)
        squares = np.zeros((len(self.table), len(pool.design)))
        for owner, weights in pool.fitted_weights().items():
            model = pool.models[owner]
            covariances = pool.covariances(owner, LEAST_SHRINKAGE)
            squares[owner] = self.importance[owner] * model.layout.forms(covariances, weights)
        rows = np.unique(pool.places[0])
        plain = pool.spread(0, self.plain_fractions)
        found = balance([FixedCost(squares[:, rows])], np.ones(len(squares)), plain[rows], 100)
        fractions = plain / MAX_REGRET
        fractions[rows] += (1 - 1 / MAX_REGRET) * found.fractions
        warn(
            "The guess of the state moves only the shots, and not the axes or the weights: the "
            f"observables have too many different terms, past the limit of {MAX_UNKNOWNS:,} or "
            "fewer in many settings. To tune them fully, plan for fewer terms at a time."
        )
        return Choice(pool, fractions, [], 1.0)
