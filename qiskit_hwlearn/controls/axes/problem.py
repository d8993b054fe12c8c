"""The design problem for axes, reduced to the distinct coefficient vectors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, group_rows, members
from ...observables.table import Observables
from ...optimal_design.costs import RegressionCost, all_or_none, seconds_to_regress
from . import monomials
from .classes import Classes, Shape


@dataclass(frozen=True, eq=False)
class Block:
    shape: Shape
    owners: Array
    targets: Array

    def rows(self, axes: Array) -> Array:
        """m for settings of shape (settings, zones, 3)."""
        return self.shape.rows(axes[:, self.shape.zones].swapaxes(0, 1))

    def gradients(self, axes: Array) -> Array:
        """The derivatives of m, shape (zones of the block, 3, settings, unknowns)."""
        pairs = list(zip(self.shape.zones, self.shape.degrees, strict=True))
        factors = [monomials.rows(axes[:, zone], k) for zone, k in pairs] if pairs[1:] else []
        return np.array(
            [
                monomials.row_products(
                    [*factors[:place], monomials.gradients(axes[:, zone], k), *factors[place + 1 :]]
                )
                for place, (zone, k) in enumerate(pairs)
            ]
        )


@dataclass(frozen=True, eq=False)
class Problem:
    """Observables with the same variance under every plan appear once, with their count."""

    blocks: list[Block]
    counts: Array
    unit: float  # the variance that 1 stands for

    @classmethod
    def of(cls, table: Observables, zone_of: Array) -> Problem:
        parts = [part for strings in table.strings for part in Classes(strings, zone_of).parts()]
        scale = max(np.abs(part.targets).max() for part in parts) or 1.0
        # Squared projections on fixed random directions tell the observables' kinds apart.
        signatures = np.zeros((len(table), 3))
        for part in parts:
            rng = np.random.default_rng([*part.shape.zones, *part.shape.degrees])
            probes = rng.normal(size=(part.shape.num_unknowns, 3))
            np.add.at(signatures, part.owners, (part.targets / scale @ probes) ** 2)
        first, kind = group_rows(np.round(np.log(signatures + 1e-300), 11))
        blocks = []
        for part in parts:
            rows = np.flatnonzero(
                (first[kind[part.owners]] == part.owners) & part.targets.any(axis=1)
            )
            if len(rows):
                owners = kind[part.owners[rows]]
                targets = part.targets[rows] / scale
                blocks.append(Block(part.shape, *_compressed(owners, targets)))
        return cls(blocks, np.bincount(kind), float(scale**2))

    @property
    def width(self) -> int:
        return max(block.shape.num_unknowns for block in self.blocks)

    def costs(self, axes: Array) -> list[RegressionCost] | None:
        """The costs on settings of shape (settings, zones, 3), if they see everything."""
        numbers = np.arange(len(axes))
        return all_or_none(
            RegressionCost.build(block.rows(axes), numbers, block.owners, block.targets)
            for block in self.blocks
        )

    def seconds_per_round(self, num_settings: int) -> float:
        sizes = ((block.shape.num_unknowns, len(block.owners)) for block in self.blocks)
        return sum(seconds_to_regress(num_settings, *own) for own in sizes)

    def rounds(self, num_settings: int, seconds: float, most: int) -> int:
        return int(np.clip(seconds / self.seconds_per_round(num_settings), 8, most))

    def lower_bound(self) -> float:
        """No plan beats one that gives every support all the shots along its own direction."""
        bounds = np.zeros(len(self.counts))
        for block in self.blocks:
            np.add.at(bounds, block.owners, (block.targets**2).sum(axis=1))
        return float(bounds.max())


def _compressed(owners: Array, targets: Array) -> tuple[Array, Array]:
    """Replace an observable's many targets by few with the same sum of outer products."""
    if len(np.unique(owners)) == len(owners):
        return owners, targets
    new_owners = []
    new_targets = []
    for rows in members(owners):
        own = targets[rows]
        if len(own) > 1:
            # The span comes from unit vectors, so that a tiny term keeps its direction.
            units = own / np.linalg.norm(own, axis=1, keepdims=True)
            _, values, span = np.linalg.svd(units, full_matrices=False)
            span = span[values > 1e-12 * values[0]]
            own = np.linalg.qr(own @ span.T, mode="r") @ span
            own = np.vstack([own[own.any(axis=1)], 1e-9 * np.abs(own).max() * span[1:]])
        new_owners.append(np.full(len(own), owners[rows[0]]))
        new_targets.append(own)
    return np.concatenate(new_owners), np.concatenate(new_targets)
