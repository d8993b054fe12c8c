"""What is known of a state beforehand, as the covariances that it gives to features."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit.quantum_info import DensityMatrix, Statevector

from ..._arrays import Array, slices
from ...controls.protocol.estimating import Settings
from ...controls.protocol.planning import ClosedForm, ExactSpace
from ...model.covariances import MARGIN, Prediction, learnt_covariances
from ...model.design import Design
from ...model.features import NO_QUBIT
from ...model.joint import Model
from ...model.solver import LEAST_SHRINKAGE
from ...postprocessing.shots import Shots
from ...postprocessing.tuned import moments_of
from ...records.noise_factors import least_noisy
from ...records.records import Records

# The gain for a fidelity comes from outcomes that the target never gives. A real device does.
_PROJECTOR_FLIPS = 0.01
_CHUNK_ENTRIES = 2**22
_MAX_SETTINGS = 20_000


class Guess(ABC):
    # Settings of which the guess knows more than of others. Designs must list them last.
    known: Settings | None = None
    # The least part of the prior's covariance that plans mix in. The cap on the regret raises it.
    shrinkage: float = LEAST_SHRINKAGE

    @abstractmethod
    def predict(self, design: Design, models: Sequence[Model]) -> list[Prediction]:
        """Give the covariances for each model on the design."""


@dataclass(frozen=True, eq=False)
class ExactGuess(Guess):
    """A state that is small enough to sum over all its outcomes."""

    state: Statevector | DensityMatrix
    shrinkage: float = LEAST_SHRINKAGE

    def predict(self, design: Design, models: Sequence[Model]) -> list[Prediction]:
        supports = (p.features.supports.ravel() for model in models for p in model.pieces)
        qubits = np.setdiff1d(np.concatenate(list(supports)), [NO_QUBIT])
        bits = np.zeros((design.settings.num_qubits + 1, 2 ** len(qubits)), dtype=np.uint8)
        bits[qubits] = np.arange(bits.shape[1]) >> np.arange(len(qubits))[:, None] & 1
        tables = [_at_outcomes(model, bits) for model in models]
        found = [np.zeros(model.layout.num_pairs) for model in models]
        for chunk in slices(len(design), _CHUNK_ENTRIES // bits.shape[1]):
            odds = design.settings.take(chunk).outcome_odds(self.state, qubits.tolist())
            for model, table, values in zip(models, tables, found, strict=True):
                own = _flipped(odds) if _is_fidelity(model) else odds
                _fill(values, model, table, chunk, own.astype(np.float32))
        return [
            Prediction(values, np.ones(len(model.sum_of), dtype=bool))
            for model, values in zip(models, found, strict=True)
        ]


def _at_outcomes(model: Model, bits: Array) -> Array:
    """The value of each sum at each outcome. Single precision is ample for a guess."""
    tables = []
    for piece in model.pieces:
        values = piece.features.at(bits).astype(np.float32)
        tables.append(piece.add_up(slice(None), values, np.arange(len(piece.leaders))))
    return np.vstack(tables)


def _fill(covariances: Array, model: Model, table: Array, chunk: slice, odds: Array) -> None:
    """Write the covariances of a chunk of settings, from the odds of their outcomes."""
    roots = np.sqrt(np.maximum(odds, 0))
    for same in model.layout.by_size(np.arange(chunk.start, chunk.stop)):
        size = model.layout.sizes[same[0]] * table.shape[1]
        for settings in (same[rows] for rows in slices(len(same), 2**18 // size)):
            values = table[model.sum_of[model.layout.entries_of(settings)]]
            values -= values @ odds[settings - chunk.start, :, None]
            values *= roots[settings - chunk.start, None]
            covariances[model.layout.pairs_of(settings)] = values @ values.swapaxes(1, 2)


def _is_fidelity(model: Model) -> bool:
    return any(piece.features.are_of_a_projector for piece in model.pieces)


def _flipped(odds: Array) -> Array:
    """The odds after each bit has had a small chance to flip."""
    for place in range(odds.shape[1].bit_length() - 1):
        pairs = odds.reshape(len(odds), -1, 2, 2**place)
        mixed = (1 - _PROJECTOR_FLIPS) * pairs + _PROJECTOR_FLIPS * pairs[:, :, ::-1]
        odds = mixed.reshape(odds.shape)
    return odds


class FormulaGuess(Guess):
    """A state whose covariances the space knows in closed form."""

    def __init__(self, state: ClosedForm, shrinkage: float) -> None:
        self._state = state
        self.shrinkage = shrinkage

    def predict(self, design: Design, models: Sequence[Model]) -> list[Prediction]:
        return [self._of_model(design, model) for model in models]

    def _of_model(self, design: Design, model: Model) -> Prediction:
        (piece,) = model.pieces
        of_features = piece.add_up(
            slice(None), np.eye(len(piece.sum_of)), np.arange(model.num_sums)
        )
        parities, by_sum = piece.features.as_products(of_features.T)
        sums = by_sum.T
        of_terms = self._state.covariances(design.settings, parities.supports)
        values = np.ravel([sums @ covariance @ sums.T for covariance in of_terms])
        return Prediction(values, np.ones(len(model.sum_of), dtype=bool))


class PilotGuess(Guess):
    """Learns from the shots whose settings the control can take."""

    known: Settings

    def __init__(
        self,
        records: Records,
        space: ExactSpace,
        shrinkage: float = LEAST_SHRINKAGE,
        margin: float = MARGIN,
    ) -> None:
        self.shrinkage = shrinkage
        self._margin = margin
        # The covariances are those of corrected outcomes, as in the estimate to come.
        self._shots = Shots.of(least_noisy(records), mitigate=True)
        design = self._shots.design
        held = np.flatnonzero(space.holds(design.settings))
        if not len(held):
            raise ValueError(
                "None of the pilot's settings is one that this control can take, so it cannot "
                "tell the covariances. Run a random_plan of the same control as the pilot."
            )
        self._cells = held[np.argsort(-design.counts[held], kind="stable")[:_MAX_SETTINGS]]
        self.known = design.settings.take(self._cells).simplified()

    def predict(self, design: Design, models: Sequence[Model]) -> list[Prediction]:
        place = np.full(len(self._shots.design), -1)
        place[self._cells] = design.place[-len(self._cells) :]
        return [
            learnt_covariances(model, moments_of(model, self._shots, place), self._margin)
            for model in models
        ]
