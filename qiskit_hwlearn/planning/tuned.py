"""Choose settings, shots and weights together, for a state that is roughly known.

Starting from the plan with no guess, the space proposes settings. Weights and shot fractions are
optimised in turn on all of them, and the next proposals come from those that were taken up.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..kernels.design import Design
from ..kernels.least_squares import fit_whole
from ..kernels.tuned.guess import Guess
from ..kernels.tuned.solver import LEAST_SHRINKAGE, TunedCost, shrunk
from ..kernels.tuned.stored import StoredWeights, Tuning
from ..measurements.protocol import Settings, Space
from ..observables.strings import TooLargeError
from ..observables.table import Observables
from ..optimal_design.balance import Balance, balance
from ..optimal_design.costs import FixedCost
from .allocation import MIN_SHOTS
from .pool import Pool

# In the blank state, a tuned plan may have at most this many times the variance of the plain one.
MAX_REGRET = 3.2
_SAME_COST = (0.005, 0.025)  # for one observable, and for a list, whose optimum is less sharp
_WORTHWHILE = 0.012  # the least gain of a step after which there is another
_RARE = 2e-4  # a smaller fraction, relative to the largest, gets no proposals of its own
_MAX_KNOWN = 400
_MAX_SECONDS_PER_ROUND = 0.6
# Below this many shots for each setting of the plain plan, there are none to spare for others.
_ROOM = 4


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

    def tuning(self, counts: Array, plain: Array) -> Tuning:
        """Fix the weights for whole shots. ``plain`` are the fractions for no guess."""
        pool, fractions = self.pool, np.zeros(len(self.fractions))
        fractions[self.kept] = counts / counts.sum()
        if self.costs:
            untuned = pool.weigh(pool.costs(None), pool.spread(0, plain))
            tuned = pool.weigh(self.costs, fractions)
        else:
            untuned = pool.judge(_fitted_weights(pool), pool.spread(0, plain))
            tuned = pool.judge(untuned.weights, fractions)
        stored = {
            cost.owner: StoredWeights.of(
                pool.models[cost.owner], tuned.weights[cost.owner], self.kept
            )
            for cost in self.costs
        }
        return Tuning(self.settings, stored, tuned.at_guess, untuned.at_guess, untuned.when_blank)


@dataclass(eq=False)
class Tuner:
    """Minimises the largest of the variances, each times its ``importance``.

    Args:
        plain: The settings of the plan with no guess, with its ``plain_fractions``.
        shots: The budget, which limits the number of settings.
    """

    space: Space
    table: Observables
    guess: Guess
    plain: Settings
    plain_fractions: Array
    shots: int
    importance: Array
    effort: Effort = THOROUGH
    _shrinkage: float = 0.0
    _tolerated: float | None = None

    def choose(self) -> Choice:
        current, fractions, choice = self.plain, self.plain_fractions, None
        for step in range(self.effort.steps):
            offered = None
            if self.shots >= _ROOM * len(self.plain):
                offered = self.space.proposals(self.table, current, fractions, step)
            pool = self._pool(current, offered)
            if pool is None and choice is None:
                offered, pool = None, self._pool(current, None)
            if pool is None or (offered is None and choice is not None):
                break
            before, choice = choice, self._balanced(pool, fractions, is_first=not step)
            if before and choice.objective > (1 - _WORTHWHILE) * before.objective:
                break
            used = np.flatnonzero(choice.fractions > _RARE * choice.fractions.max())
            current = pool.design.settings.take(used).simplified()
            fractions = choice.fractions[used]
        return self._shots_only() if choice is None else self._thinned(choice)

    def _pool(self, current: Settings, offered: Settings | None) -> Pool | None:
        """Return ``None`` if weights on these settings would take too long to find."""
        try:
            pool = Pool([self.plain, current, *filter(None, [offered])], self.table, self.guess)
        except TooLargeError:
            return None
        is_quick = offered is None or pool.seconds_per_round <= _MAX_SECONDS_PER_ROUND
        return pool if pool.is_solvable and is_quick else None

    def _balanced(self, pool: Pool, fractions: Array, is_first: bool) -> Choice:
        """Trust the guess as far as the regret allows, and find the best fractions for that."""
        if self._tolerated is None:
            plain = pool.weigh(pool.costs(None), pool.spread(0, self.plain_fractions))
            self._tolerated = MAX_REGRET * (plain.when_blank * self.importance).max()
        rows = self._candidates(pool)
        start = pool.spread(1, fractions)[rows] + (1.0 if is_first else 0.15) / len(rows)
        self._shrinkage = max(self._shrinkage, self.guess.shrinkage)
        for _ in range(4):
            costs = pool.costs(self._shrinkage)
            found = self._balance(costs, rows, start, self._rounds(pool))
            fractions = np.bincount(rows, found.fractions, len(pool.design))
            choice = Choice(pool, fractions, costs, self._shrinkage, found.objective)
            blank = pool.weigh(costs, choice.fractions).when_blank
            excess = (blank * self.importance).max() / self._tolerated
            if excess <= 1.05 or self._shrinkage == 1:
                break
            # The variance in the blank state falls no faster than the root of the shrinkage.
            self._shrinkage = min(self._shrinkage * excess**3, 1.0)
            start = found.fractions + 0.1 / len(rows)
        return choice

    def _candidates(self, pool: Pool) -> Array:
        """All settings, but only some of a pilot's if it has very many."""
        places = list(pool.places)
        if self.guess.known is not None:
            has_room = self.shots >= _ROOM * len(self.plain)
            places[-1] = places[-1][: _MAX_KNOWN * has_room]
        return np.unique(np.concatenate(places))

    def _rounds(self, pool: Pool) -> int:
        return int(np.clip(self.effort.seconds / pool.seconds_per_round, 8, self.effort.rounds))

    def _on(self, costs: list[TunedCost], rows: Array) -> list[TunedCost]:
        scales = np.sqrt(self.importance)
        return [replace(c.on(rows), target=c.target * scales[c.owner]) for c in costs]

    def _balance(self, costs: list[TunedCost], rows: Array, start: Array, rounds: int) -> Balance:
        return balance(self._on(costs, rows), np.ones(len(self.table)), start, rounds)

    def _thinned(self, choice: Choice) -> Choice:
        """Keep the settings that repay their least number of shots."""
        pool, costs, rounds = choice.pool, choice.costs, self._rounds(choice.pool)
        plain, fractions = np.unique(pool.places[0]), choice.fractions
        others = np.setdiff1d(np.flatnonzero(fractions * self.shots > MIN_SHOTS), plain)
        spare = max(self.shots // _ROOM - len(plain), 0)
        rows = np.union1d(plain, others[np.argsort(-fractions[others])[:spare]])
        found = self._balance(costs, rows, fractions[rows] + 1e-6, rounds)
        # The rarest go first, in ever smaller steps once a step has cost too much. The plain
        # settings go last, as they make up for what the others only nearly see.
        allowed = found.objective * (1 + _SAME_COST[len(self.table) > 1])
        for spared in (plain, plain[:0]):
            step = len(rows)
            for _ in range(self.effort.cuts):
                order = np.argsort(found.fractions)
                rarest = order[~np.isin(rows[order], spared)]
                step = min(step, len(rarest) // 2)
                if not step:
                    break
                kept = np.setdiff1d(order, rarest[:step])
                trial = self._balance(costs, rows[kept], found.fractions[kept], max(rounds // 5, 4))
                if trial.objective <= allowed:
                    rows, found = rows[kept], trial
                else:
                    step //= 2
        fractions = np.bincount(rows, found.fractions, len(pool.design))
        thinned = replace(choice, fractions=fractions)
        design = Design(thinned.settings, np.full(len(rows), 2))
        if not fit_whole(design, self.table).invisible:
            return thinned
        fractions[plain] += 1e-9
        return replace(choice, fractions=fractions)

    def _shots_only(self) -> Choice:
        """Keep the plain settings and their fitted weights, and deal the shots out by variance."""
        pool = Pool([self.plain], self.table, self.guess, self.plain_fractions)
        squares = np.zeros((len(self.table), len(pool.design)))
        for owner, weights in _fitted_weights(pool).items():
            model = pool.models[owner]
            covariances = shrunk(model, pool.covariances[owner], LEAST_SHRINKAGE)
            squares[owner] = self.importance[owner] * model.layout.forms(covariances, weights)
        rows, plain = np.unique(pool.places[0]), pool.spread(0, self.plain_fractions)
        found = balance([FixedCost(squares[:, rows])], np.ones(len(squares)), plain[rows], 100)
        fractions = plain / MAX_REGRET
        fractions[rows] += (1 - 1 / MAX_REGRET) * found.fractions
        return Choice(pool, fractions, [], 1.0)


def _fitted_weights(pool: Pool) -> dict[int, Array]:
    counts = pool.design.counts
    return {owner: model.fitted * counts[model.setting_of] for owner, model in pool.models.items()}
