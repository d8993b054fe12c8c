"""Choose settings, shots and weights together, for a state that is roughly known.

Starting from the plan with no guess, the space proposes settings. Weights and shot fractions are
optimised in turn on all of them, and the next proposals come from those that were taken up.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..._arrays import Array
from ..._warn import warn
from ...controls.protocol.estimating import Settings
from ...controls.protocol.planning import ExactSpace
from ...model.design import Design
from ...model.fit import least_squares
from ...model.solver import LEAST_SHRINKAGE, MAX_UNKNOWNS, TunedCost
from ...observables.strings import TooLargeError
from ...observables.table import Observables
from ...optimal_design.balance import balance
from ...optimal_design.costs import FixedCost
from ...optimal_design.repeatable import ranked
from ...optimal_design.search import Effort, Found, Offer, search, thinned
from ...plans.allocation import MIN_SHOTS
from ...plans.stored_weights import StoredWeights, Tuning
from .guess import Guess
from .pool import Pool
from .readout import NoisyReadout

# In the prior, a tuned plan may have at most this many times the variance of the plain one.
MAX_REGRET = 3.2
_WORTHWHILE = 0.01  # the least gain for which to take a step
_RARE = 2e-4  # a smaller fraction, relative to the largest, gets no proposals of its own
_FOR_NEIGHBOURS = 0.15  # the part of the shots with which new proposals start
_MAX_KNOWN = 400
# Past these, nothing more is proposed. A covariance takes about 250 bytes while it is learnt.
_MAX_SECONDS_PER_ROUND = 0.6
_MAX_COVARIANCES = 5 * 10**6
# Below this many shots for each setting of the plain plan, there are none to spare for others.
_ROOM = 4
_LEAST_KNOWN = 0.5  # the part of a plan's weights that must rest on covariances that were learnt
_REGRET_STEPS = 4


class PoorPilotError(ValueError):
    """A pilot has too few shots in the settings that matter to tell the covariances."""


THOROUGH = Effort(seconds=0.7, rounds=100, steps=4, cuts=20, tolerance=0.006)
QUICK = Effort(seconds=0.5, rounds=25, steps=1, cuts=4, tolerance=0.005)


@dataclass(frozen=True, eq=False)
class _Among:
    """Some settings of a pool, and how far the guess is mixed with the prior."""

    pool: Pool
    rows: Array
    shrinkage: float
    costs: list[TunedCost]  # on the whole pool

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, kept: Array) -> _Among:
        return replace(self, rows=self.rows[kept])

    def choice(self, fractions: Array) -> Choice:
        spread = np.bincount(self.rows, fractions, len(self.pool.design))
        return Choice(self.pool, spread, self.costs, self.shrinkage)


@dataclass(frozen=True, eq=False)
class Choice:
    """Fractions for the settings of a pool, most of which are zero."""

    pool: Pool
    fractions: Array
    costs: list[TunedCost]  # none if only the shots could be tuned
    shrinkage: float

    @property
    def kept(self) -> Array:
        """The settings in use, the most frequent first."""
        used = np.flatnonzero(self.fractions)
        return used[ranked(-self.fractions[used])]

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
        offered = self._proposals(self.plain, self.plain_fractions, 0)
        pool = (offered and self._pool(self.plain, offered)) or self._pool(self.plain, None)
        if pool is None:
            return self._shots_only()
        plain = pool.spread(0, self.plain_fractions)
        untuned = pool.weigh(pool.costs(None), plain)
        self._tolerated = MAX_REGRET * (untuned.at_prior * self.importance).max()
        if self.shots < MIN_SHOTS * len(self.plain):
            # The plain settings need all shots, so only the weights are left to tune.
            among = self._among(pool, np.unique(pool.places[0]), self.guess.shrinkage)
            found = self._trusted(among, plain[among.rows], self.effort._replace(rounds=1))
            return found.settings.choice(found.balance.fractions)
        among = self._among(pool, self._candidates(pool), self.guess.shrinkage)
        halved = self.effort._replace(
            seconds=self.effort.seconds / 2, rounds=self.effort.rounds // 2
        )
        found = self._trusted(among, plain[among.rows] + 1 / len(among), halved)
        # A pilot knows little of settings that are proposed at random.
        patience = self.space.patience if self.guess.known is None else 1
        walk = self.effort._replace(
            steps=self.effort.steps * patience, cuts=0, tolerance=_WORTHWHILE / patience**2
        )
        return self._thinned(self._search(found.settings, found.balance.fractions, walk))

    @property
    def _has_room(self) -> bool:
        return self.shots >= _ROOM * len(self.plain)

    def _among(self, pool: Pool, rows: Array, shrinkage: float) -> _Among:
        return _Among(pool, rows, shrinkage, pool.costs(shrinkage))

    def _costs(self, among: _Among) -> list[TunedCost]:
        scales = np.sqrt(self.importance)
        return [
            replace(cost.on(among.rows), target=cost.target * scales[cost.owner])
            for cost in among.costs
        ]

    def _search(self, among: _Among, start: Array, effort: Effort) -> Found:
        counts = np.ones(len(self.table))
        found = search(self._costs, counts, Offer(among, start), effort, self._near)
        assert found is not None
        return found

    def _near(self, found: Found, step: int) -> Iterator[Offer]:
        """The settings in use, with what the space proposes around them."""
        among = found.settings
        fractions = found.balance.fractions
        used = np.flatnonzero(fractions > _RARE * fractions.max())
        used = np.sort(used[ranked(-fractions[used])[: self.space.most_carried]])
        current = among.pool.design.settings.take(among.rows[used]).simplified()
        offered = self._proposals(current, fractions[used], step + 1)
        if pool := offered and self._pool(current, offered):
            rows = self._candidates(pool)
            start = pool.spread(1, fractions[used])[rows] + _FOR_NEIGHBOURS / len(rows)
            yield Offer(self._among(pool, rows, among.shrinkage), start)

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
        is_quick = pool.seconds_per_round <= patience * _MAX_SECONDS_PER_ROUND
        is_small = sum(model.layout.num_pairs for model in pool.models.values()) <= _MAX_COVARIANCES
        is_affordable = offered is None or (is_quick and is_small)
        return pool if pool.is_solvable(patience) and is_affordable else None

    def _trusted(self, among: _Among, start: Array, effort: Effort) -> Found:
        """Trust the guess as far as the regret allows, and find the best fractions for that."""
        for attempt in range(1, _REGRET_STEPS + 1):
            found = self._search(among, start, effort._replace(steps=0, cuts=0))
            choice = among.choice(found.balance.fractions)
            prior = among.pool.weigh(among.costs, choice.fractions).at_prior
            excess = (prior * self.importance).max() / self._tolerated
            # The variance in the prior falls about as the cube root of the shrinkage.
            shrinkage = float(np.clip(among.shrinkage * excess**3, self.guess.shrinkage, 1))
            if abs(excess - 1) <= 0.05 or shrinkage == among.shrinkage or attempt == _REGRET_STEPS:
                break
            among = self._among(among.pool, among.rows, shrinkage)
            if effort.rounds > 1:
                start = found.balance.fractions + 0.1 / len(among)
        return found

    def _candidates(self, pool: Pool) -> Array:
        """All settings, but only some of a pilot's if it has very many."""
        places = list(pool.places)
        if self.guess.known is not None:
            places[-1] = places[-1][: _MAX_KNOWN if self._has_room else 0]
        return np.unique(np.concatenate(places))

    def _thinned(self, found: Found) -> Choice:
        """Keep the settings that repay their least number of shots."""
        pool = found.settings.pool
        fractions = found.settings.choice(found.balance.fractions).fractions
        plain = np.unique(pool.places[0])
        others = np.setdiff1d(np.flatnonzero(fractions * self.shots > MIN_SHOTS), plain)
        spare = max(self.shots // _ROOM - len(plain), 0)
        rows = np.union1d(plain, others[ranked(-fractions[others])[:spare]])
        found = self._trusted(
            replace(found.settings, rows=rows), fractions[rows] + 1e-6, self.effort
        )
        is_slow = pool.seconds_per_round > _MAX_SECONDS_PER_ROUND
        found = thinned(found, QUICK if is_slow else self.effort)
        choice = found.settings.choice(found.balance.fractions)
        if not least_squares(Design(choice.settings, np.full(len(found), 2)), self.table).invisible:
            return choice
        # The plain settings make up for what the others only nearly see.
        return replace(
            choice, fractions=choice.fractions + 1e-9 * pool.spread(0, self.plain_fractions)
        )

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
