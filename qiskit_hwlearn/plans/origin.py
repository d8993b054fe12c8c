"""What a plan knows besides its settings, which its records inherit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._archive import Tree, present, require
from .._arrays import Array
from ..controls.kinds import space_from_tree
from ..controls.protocol.planning import UniformSpace, as_uniform
from ..model.weights import Fitter
from ..observables.table import Observables
from .planned_weights import PlannedWeights
from .stored_weights import Tuning


class ReadoutBudget(NamedTuple):
    """What a plan has foreseen of a noisy readout."""

    shares: Array  # the calibration's shots of all 0 and of all 1, for each shot of the plan
    variances: Array  # what readout and calibration add per shot, unless the tuning has it


@dataclass(frozen=True, eq=False)
class Goal:
    """The observables that a plan was made for.

    The planned kernel of observable i is the fitted kernel of ``substitutes[i]``, which lies
    within ``bias_bounds[i]`` of it. Storing the operator and not the kernel's values keeps it
    valid when shots are added, lost or merged.
    """

    observables: Observables
    substitutes: Observables
    bias_bounds: Array
    tuning: Tuning | None = None  # where there was a guess of the state
    readout: ReadoutBudget | None = None

    @cached_property
    def weights(self) -> PlannedWeights | None:
        if self.tuning is None or not self.tuning.weights:
            return None
        return PlannedWeights(self.tuning, self.substitutes)

    @property
    def fitter(self) -> Fitter | None:
        """Gives the tuned kernels on the plan's own settings."""
        return self.weights.fit if self.weights else None

    def to_tree(self) -> Tree:
        return {
            "observables": self.observables.to_tree(),
            "substitutes": self.substitutes.to_tree() if self.bias_bounds.any() else None,
            "bias_bounds": self.bias_bounds,
        } | present(
            tuning=self.tuning and self.tuning.to_tree(),
            readout=self.readout and self.readout._asdict(),
        )

    @classmethod
    def from_tree(cls, tree: Tree) -> Goal:
        observables = Observables.from_tree(tree["observables"])
        stored = tree["substitutes"]
        substitutes = Observables.from_tree(stored) if stored else observables
        bias_bounds = tree["bias_bounds"]
        require(len(observables) == len(substitutes) == len(bias_bounds), "a bias is missing")
        tuning = Tuning.from_tree(tree["tuning"]) if "tuning" in tree else None
        require(
            tuning is None or len(tuning.variances) == len(observables), "a variance is missing"
        )
        readout = ReadoutBudget(**tree["readout"]) if "readout" in tree else None
        shapes = readout and (readout.shares.shape, readout.variances.shape)
        require(shapes in (None, ((2,), (len(observables),))), "a bad readout budget")
        return cls(observables, substitutes, bias_bounds, tuning, readout)


@dataclass(frozen=True, eq=False)
class Purpose:
    """How settings were chosen: drawn uniformly from a space, made for a goal, or neither."""

    drawn_from: UniformSpace | None = None
    goal: Goal | None = None

    def to_tree(self) -> Tree:
        return {
            "drawn_from": None if self.drawn_from is None else self.drawn_from.to_tree(),
            "goal": None if self.goal is None else self.goal.to_tree(),
        }

    @classmethod
    def from_tree(cls, tree: Tree) -> Purpose:
        space = tree["drawn_from"]
        goal = tree["goal"]
        return cls(
            as_uniform(space_from_tree(space)) if space else None,
            Goal.from_tree(goal) if goal else None,
        )


def planned_weights(purposes: Sequence[Purpose], table: Observables) -> list[PlannedWeights | None]:
    """Find the tuned weights for these observables behind each purpose. Copies become one."""
    by_content: dict[str, PlannedWeights] = {}
    found: dict[Goal | None, PlannedWeights | None] = {}
    for goal in dict.fromkeys(item.goal for item in purposes):
        weights = goal.weights if goal else None
        is_useful = weights is not None and weights.numbers(table).max() >= 0
        found[goal] = (
            by_content.setdefault(weights.content, weights) if weights and is_useful else None
        )
    return [found[item.goal] for item in purposes]


def planned_substitutes(
    purposes: Iterable[Purpose], table: Observables, insist: bool
) -> tuple[Observables, Array]:
    """Replace the observables that a plan chose to bias. Also return each one's bias.

    Of several plans for one observable, the least biased counts.

    Args:
        insist: Refuse observables that no plan was made for.
    """
    goals = list(dict.fromkeys(item.goal for item in purposes if item.goal is not None))
    biases = np.zeros(len(table))
    if not insist and not any(goal.bias_bounds.any() for goal in goals):
        return table, biases
    choices: dict[bytes, tuple[float, int, int]] = {}
    for number, goal in enumerate(goals):
        for place, key in enumerate(goal.observables.fingerprints):
            choice = (float(goal.bias_bounds[place]), number, place)
            choices[key] = min(choice, choices.get(key, choice))
    moves: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for owner, key in enumerate(table.fingerprints):
        if key in choices:
            biases[owner], number, place = choices[key]
            if biases[owner]:
                moves[number].append((owner, place))
        elif insist:
            raise ValueError(
                f"There is no planned kernel for {table.name(owner)}: no plan behind these shots "
                "was made for it. Use the default kernel."
            )
    for number, pairs in moves.items():
        owners, places = np.transpose(pairs)
        table = table.replaced(owners, goals[number].substitutes.select(places))
    return table, biases
