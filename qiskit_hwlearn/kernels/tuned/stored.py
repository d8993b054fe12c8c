"""The weights that a plan was tuned to, in a form that needs no fit to be understood."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..._archive import Tree, require
from ..._arrays import Array
from ...measurements.features import NO_QUBIT, HammingPolynomials, Products
from ...measurements.kinds import settings_from_tree
from ...measurements.protocol import Settings
from .model import Model, Piece


@dataclass(frozen=True, eq=False)
class StoredWeights:
    """The weight of each feature's *mean* in each setting, which holds for any number of shots."""

    supports: Array  # (entries, weight), filled up with NO_QUBIT
    signs: Array  # as in ``Products``
    settings: Array  # (entries,)
    values: Array  # (entries,)
    by_ones: Array | None  # (settings, qubits + 1): the part that depends on the Hamming weight

    @classmethod
    def of(cls, model: Model, weights: Array, kept: Array) -> StoredWeights:
        """Store the weight of each entry's mean, for the settings ``kept`` in their order."""
        keys: list[_Key] = []
        values, by_ones = [np.zeros(0)], None
        for block in model.blocks(weights):
            if isinstance(block.features, HammingPolynomials):
                by_ones = block.table()[:, kept].T @ block.features.values
                continue
            for chunk in block.chunks():
                table = chunk.table()[:, kept]
                terms, settings = np.nonzero(table)
                keys += _keys(chunk.features, terms, settings)
                values.append(table[terms, settings])
        factors = np.full((len(keys), max((len(own) for _, own in keys), default=0), 2), [-1, 0])
        for row, (_, own) in zip(factors, keys, strict=True):
            row[: len(own)] = own
        listed = np.array([setting for setting, _ in keys], dtype=np.int32)
        supports, signs = factors[..., 0].astype(np.int32), factors[..., 1].astype(np.int8)
        return cls(supports, signs, listed, np.concatenate(values), by_ones)

    def at(self, model: Model, planned: Array) -> Array:
        """The weight of a shot of each entry, given the plan's number for each of its settings.

        Where a setting has lost all its shots, the others make up for it.
        """
        lookup: dict[_Key, list[float]] = defaultdict(list)
        keys = _keys(
            Products(self.supports, self.signs), np.arange(len(self.values)), self.settings
        )
        for key, value in zip(keys, self.values.tolist(), strict=True):
            lookup[key].append(value)
        found = [self._of_piece(piece, planned, lookup) for piece in model.pieces]
        return model.unbiased(model.joined(found) / model.design.counts[model.setting_of])

    def _of_piece(self, piece: Piece, planned: Array, lookup: dict[_Key, list[float]]) -> Array:
        features, terms = piece.block.features, piece.leaders[piece.sums]
        settings = planned[piece.settings]
        if isinstance(features, Products):
            # Two light cones can share a parity, which is then listed once for each.
            keys = _keys(features, terms, settings)
            values = np.array([lookup[key].pop(0) if lookup[key] else 0.0 for key in keys])
        elif self.by_ones is None:
            values = np.zeros(len(terms))
        else:
            basis = np.vstack([features.values, np.ones(features.values.shape[1])])
            sizes = np.linalg.norm(basis, axis=1)
            table = np.linalg.lstsq(basis.T / sizes, self.by_ones.T)[0] / sizes[:, None]
            values = table[terms, settings]
        return values / piece.scales[terms]

    def to_tree(self) -> Tree:
        return dict(vars(self))

    @classmethod
    def from_tree(cls, tree: Tree, num_settings: int) -> StoredWeights:
        stored = cls(**tree)
        require(
            stored.supports.shape == stored.signs.shape
            and len(stored.supports) == len(stored.settings) == len(stored.values)
            and np.isfinite(stored.values).all()
            and (stored.by_ones is None or len(stored.by_ones) == num_settings),
            "tuned weights and their terms differ",
        )
        return stored


@dataclass(frozen=True, eq=False)
class Tuning:
    """What a guess of the state has given to a plan."""

    settings: Settings  # the plan's own
    weights: Mapping[int, StoredWeights]  # of the observables that do not keep the fitted kernel
    variances: Array  # per shot, at the guess
    untuned_variances: Array  # there, of the plan that is made with no guess
    blank_variances: Array  # of that plan, at the maximally mixed state
    squeezing: tuple[float, float] | None = None  # the first two for ξ², if it was planned for

    @property
    def equivalent_variances(self) -> Array:
        """The variances to compare with those of other plans at the maximally mixed state."""
        gains = (self.untuned_variances + 1e-300) / (self.variances + 1e-300)
        return self.blank_variances / np.clip(gains, 1e-3, 1e3)

    def to_tree(self) -> Tree:
        weights = {str(owner): item.to_tree() for owner, item in self.weights.items()}
        return vars(self) | {"settings": self.settings.to_tree(), "weights": weights}

    @classmethod
    def from_tree(cls, tree: Tree) -> Tuning:
        settings = settings_from_tree(tree["settings"])
        weights = {
            int(owner): StoredWeights.from_tree(item, len(settings))
            for owner, item in tree["weights"].items()
        }
        squeezing = tree["squeezing"] and tuple(tree["squeezing"])
        variances = (tree[f"{kind}variances"] for kind in ("", "untuned_", "blank_"))
        return cls(settings, weights, *variances, squeezing=squeezing)


_Key: TypeAlias = tuple[int, tuple[tuple[int, int], ...]]  # a setting, and each qubit with its sign


def _keys(features: Products, terms: Array, settings: Array) -> list[_Key]:
    used, places = np.unique(terms, return_inverse=True)
    supports = features.supports[used]
    signs = 0 * supports if features.signs is None else features.signs[used]
    factors = [
        tuple(pair for pair in zip(*row, strict=True) if pair[0] != NO_QUBIT)
        for row in zip(supports.tolist(), signs.tolist(), strict=True)
    ]
    return [(v, factors[t]) for v, t in zip(settings.tolist(), places.tolist(), strict=True)]
