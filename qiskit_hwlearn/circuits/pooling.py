"""Equal settings of a plan, measured together and told apart afterwards."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._archive import Tree
from .._arrays import Array, compact
from ..plans.plan import Plan
from ..records.batch import Batch


class Role(NamedTuple):
    """What the shots of an experiment are of."""

    state: int = 0  # the number of their records. Only a round of the Estimator has several.
    noise_factor: float | None = None
    point: str | None = None  # see ``Batch.point``
    labels: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def from_tree(cls, tree: Tree) -> Role:
        labels = tuple(map(tuple, tree["labels"]))
        return cls(tree["state"], tree["noise_factor"], tree["point"], labels)

    def applied_to(self, batch: Batch) -> Batch:
        labels = {name: np.broadcast_to(value, len(batch)) for name, value in self.labels}
        return replace(
            batch, noise_factor=self.noise_factor, point=self.point, labels=labels | batch.labels
        )


class Pools:
    """A pool is a distinct setting, with the shots of all the plan's settings that equal it."""

    def __init__(self, plan: Plan, role: Role) -> None:
        self.role = role
        first, self.pool_of = plan._settings.groups()
        self.plan = plan
        self.settings = plan._settings.take(first)
        self.shots = np.bincount(self.pool_of, plan.shots).astype(np.int64)
        self._starts = self.shots.cumsum() - self.shots
        self._members = np.argsort(self.pool_of, kind="stable")
        self._ends = plan.shots[self._members].cumsum()

    def deal(self, pools: Array, positions: Array) -> Array:
        """Give the plan's setting for the shot numbered ``positions`` within its pool.

        Shots beyond those planned start again at the pool's first setting.
        """
        overall = self._starts[pools] + positions % self.shots[pools]
        return compact(self._members[np.searchsorted(self._ends, overall, side="right")])
