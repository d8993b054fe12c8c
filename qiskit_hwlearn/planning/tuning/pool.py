"""Candidate settings, with what a guess of the state says of each."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ...controls.protocol.estimating import Settings, concatenate
from ...model.covariances import Prediction
from ...model.design import Design
from ...model.fit import least_squares
from ...model.joint import Model
from ...model.solver import Solver, TunedCost, is_solvable, seconds_to_solve, shrunk
from ...observables.strings import TooLargeError
from ...observables.table import Observables
from .guess import Guess
from .readout import Noise, NoisyReadout

MAX_TUNED_OBSERVABLES = 1000


class Weighing(NamedTuple):
    """Weights for the means of all entries of a pool, and each observable's variance per shot."""

    weights: dict[int, Array]
    at_guess: Array
    at_prior: Array
    known_part: float  # of the squared weights, on entries whose variance the guess knows
    shares: Array | None  # of a calibration, whose noise is in ``at_guess``


class Pool:
    """The settings of some lists, and those that the guess knows, each once.

    Args:
        fractions: Of the first list, for a fitted kernel on that list alone.

    Raises:
        TooLargeError: There are too many observables or covariances.
    """

    def __init__(
        self,
        lists: Sequence[Settings],
        table: Observables,
        guess: Guess | None,
        fractions: Array | None = None,
        readout: NoisyReadout | None = None,
    ) -> None:
        if len(table) > MAX_TUNED_OBSERVABLES:
            raise TooLargeError(
                f"{len(table):,} observables are past the limit of {MAX_TUNED_OBSERVABLES:,}"
            )
        if guess is not None and guess.known is not None:
            lists = [*lists, guess.known]
        listed = concatenate(lists).exact().simplified()
        counts = np.full(len(listed), 2.0)
        if fractions is not None:
            counts[: len(fractions)] = 1e12 * fractions  # The other settings then get no weight.
        self.design = Design(listed, counts, merge=True)
        self.places = np.split(self.design.place, np.cumsum(list(map(len, lists)))[:-1])
        self._size = len(table)
        self._guess = guess
        self.readout = readout
        fit = least_squares(self.design, table)
        if fit.invisible:
            raise TooLargeError("its terms need more features than one fit can hold")
        owners = np.unique(np.concatenate([np.zeros(0, int), *(own.owners for own in fit.weights)]))
        self.models = {
            owner: Model(self.design, fit.weights_of(owner)) for owner in owners.tolist()
        }

    def is_solvable(self, patience: float = 1) -> bool:
        return all(is_solvable(model, patience) for model in self.models.values())

    @property
    def seconds_per_round(self) -> float:
        return sum(map(seconds_to_solve, self.models.values()))

    @cached_property
    def predictions(self) -> dict[int, Prediction]:
        assert self._guess is not None
        found = self._guess.predict(self.design, list(self.models.values()))
        return dict(zip(self.models, found, strict=True))

    @cached_property
    def _noises(self) -> dict[int, Noise]:
        if self.readout is None:
            return {}
        return {owner: self.readout.noise_of(model, owner) for owner, model in self.models.items()}

    def covariances(self, owner: int, shrinkage: float) -> Array:
        """Those of corrected outcomes."""
        found = shrunk(self.models[owner], self.predictions[owner].covariances, shrinkage)
        return found + self._noises[owner].covariances if self.readout else found

    def spread(self, number: int, fractions: Array) -> Array:
        """Turn fractions for one of the lists into fractions for the pool."""
        return np.bincount(self.places[number], fractions / fractions.sum(), len(self.design))

    def costs(self, shrinkage: float | None) -> list[TunedCost]:
        """The variances with the best weights. ``None`` gives those of the fitted kernel."""
        costs: list[TunedCost] = []
        for owner, model in self.models.items():
            covariances = np.equal(*model.layout.pairs).astype(float)
            if shrinkage is not None:
                covariances = self.covariances(owner, shrinkage)
            target = model.target(self.design.counts)
            if self.readout and shrinkage is not None:
                costs.append(self._noises[owner].cost(model, covariances, target, owner))
            else:
                solver = Solver.of(model, covariances)
                costs.append(TunedCost(solver, target, owner, seconds_to_solve(model)))
        return costs

    def weigh(self, costs: Sequence[TunedCost], fractions: Array) -> Weighing:
        """Solve for the weights, with fractions that may be zero."""
        return self.judge({cost.owner: cost.weights(fractions) for cost in costs}, fractions)

    def fitted_weights(self) -> dict[int, Array]:
        counts = self.design.counts
        return {owner: m.fitted * counts[m.setting_of] for owner, m in self.models.items()}

    def judge(self, weights: dict[int, Array], fractions: Array) -> Weighing:
        """Find the variances that given weights have with these fractions."""
        inverse = np.divide(1, fractions, out=np.zeros(len(fractions)), where=fractions > 0)
        at_guess = np.zeros(self._size)
        at_prior = np.zeros(self._size)
        by_knowledge = np.zeros(2)
        for owner, model in self.models.items():
            covariances = self.covariances(owner, 0.0)
            is_known = self.predictions[owner].is_known
            at_guess[owner] = model.layout.forms(covariances, weights[owner]) @ inverse
            at_prior[owner] = model.layout.forms(model.prior, weights[owner]) @ inverse
            squares = weights[owner] ** 2 * inverse[model.setting_of]
            by_knowledge += np.bincount(is_known, squares, 2)
        known_part = by_knowledge[1] / by_knowledge.sum()
        at_guess = np.maximum(at_guess, 0)
        if self.readout is None:
            return Weighing(weights, at_guess, at_prior, known_part, None)
        of_calibration = np.zeros((self._size, 2))
        for owner, noise in self._noises.items():
            of_calibration[owner] = noise.of_calibration(weights[owner])
        shares = self.readout.shares(at_guess, of_calibration)
        at_guess += of_calibration @ (1 / shares)
        return Weighing(weights, at_guess, at_prior, known_part, shares)
