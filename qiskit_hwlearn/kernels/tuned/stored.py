"""The weights that a plan was tuned to, in a form that needs no fit to be understood."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..._archive import Tree, require
from ..._arrays import Array, group_by, group_rows
from ...controls.kinds import settings_from_tree
from ...controls.protocol.estimating import Settings
from ...model.features import NO_QUBIT, HammingPolynomials, Products
from .model import Model, Piece


@dataclass(frozen=True, eq=False)
class StoredWeights:
    """The weight of each feature's *mean* in each setting, which holds for any number of shots."""

    supports: Array  # (features, weight), filled up with NO_QUBIT
    signs: Array  # as in ``Products``
    features: Array  # of each value
    settings: Array  # of each value
    values: Array
    by_ones: Array | None  # (settings, qubits + 1): the part that depends on the Hamming weight

    @classmethod
    def of(cls, model: Model, weights: Array, kept: Array) -> StoredWeights:
        """Store the weight of each entry's mean, for the settings ``kept`` in their order."""
        from scipy.sparse import coo_array, vstack

        products: list[Products] = []
        tables = [coo_array((0, len(kept)))]
        by_ones = None
        for chunk in (chunk for block in model.blocks(weights) for chunk in block.chunks()):
            if isinstance(chunk.features, HammingPolynomials):
                by_ones = chunk.table()[:, kept].T @ chunk.features.values
            else:
                products.append(chunk.features)
                tables.append(coo_array(chunk.table()[:, kept]))
        table = vstack(tables, format="coo")
        features, settings = np.array(table.coords, dtype=np.int32)
        return cls(*_stacked(products), features, settings, table.data, by_ones)

    def at(self, model: Model, planned: Array) -> Array:
        """The weight of a shot of each entry, given the plan's number for each of its settings.

        Where a setting has lost all its shots, the others make up for it.
        """
        of_products = iter(self._of_products(model.pieces, planned))
        found = [
            next(of_products) if _are_products(piece) else self._of_polynomials(piece, planned)
            for piece in model.pieces
        ]
        weights = [p.from_leaders(own) for p, own in zip(model.pieces, found, strict=True)]
        shots = np.bincount(planned, model.design.counts)[planned]  # of both halves of a pair
        return model.unbiased(model.joined(weights) / shots[model.setting_of])

    def _of_products(self, pieces: Sequence[Piece], planned: Array) -> list[Array]:
        """Look up the weight of each sum's largest term, which is 0 if it is not listed."""
        pieces = list(filter(_are_products, pieces))
        if not pieces:
            return []
        lists = [Products(self.supports, self.signs)]
        lists += [piece.block.features.take(piece.leaders) for piece in pieces]  # type: ignore[misc]
        labels = group_rows(np.hstack(_stacked(lists)))[1]
        own, *others = np.split(labels, np.cumsum([len(item.supports) for item in lists])[:-1])
        features = np.concatenate([x[piece.sums] for x, piece in zip(others, pieces, strict=True)])
        wanted = _numbered(features, np.concatenate([piece.settings for piece in pieces]))
        wanted[1] = planned[wanted[1]]  # Both halves of a pair look up the same weight.
        # Two light cones can share a parity, which is then listed once for each.
        stored = _numbered(own[self.features], self.settings)
        key_of = group_by(np.hstack([stored, wanted]))[1]
        by_key = np.bincount(key_of[: len(self.values)], self.values, len(key_of))
        values = by_key[key_of[len(self.values) :]]
        return np.split(values, np.cumsum([len(piece.sums) for piece in pieces])[:-1])

    def _of_polynomials(self, piece: Piece, planned: Array) -> Array:
        """Expand the function of the Hamming weight in the piece's polynomials and a constant."""
        if self.by_ones is None:
            return np.zeros(len(piece.sums))
        assert isinstance(piece.block.features, HammingPolynomials)
        values = piece.block.features.values
        basis = np.vstack([values, np.ones(values.shape[1])])
        sizes = np.where(basis.any(axis=1), np.linalg.norm(basis, axis=1), 1)
        table = np.linalg.lstsq(basis.T / sizes, self.by_ones.T)[0] / sizes[:, None]
        return table[piece.sums, planned[piece.settings]]

    def to_tree(self) -> Tree:
        return dict(vars(self))

    @classmethod
    def from_tree(cls, tree: Tree, num_settings: int) -> StoredWeights:
        stored = cls(**tree)
        require(
            stored.supports.shape == stored.signs.shape
            and stored.features.shape == stored.settings.shape == stored.values.shape
            and np.isin(stored.features, np.arange(len(stored.supports))).all()
            and np.isin(stored.settings, np.arange(num_settings)).all()
            and (stored.by_ones is None or len(stored.by_ones) == num_settings),
            "tuned weights and their terms differ",
        )
        numbers = [stored.values, *([] if stored.by_ones is None else [stored.by_ones])]
        require(all(np.isfinite(item).all() for item in numbers), "a tuned weight is not finite")
        return stored


@dataclass(frozen=True, eq=False)
class Tuning:
    """What a guess of the state has given to a plan."""

    settings: Settings  # the plan's own
    weights: Mapping[int, StoredWeights]  # of the observables that do not keep the fitted kernel
    variances: Array  # per shot, at the guess
    untuned_variances: Array  # there, of the plan that is made with no guess
    prior_variances: Array  # of that plan, at the maximally mixed state
    squeezing: tuple[float, float] | None = None  # the first two for ξ², if it was planned for
    untuned_shots: int | None = None  # what the guarantee, if any, takes with no guess

    @property
    def equivalent_variances(self) -> Array:
        """The variances to compare with those of other plans at the maximally mixed state."""
        # Spin moments are averaged over merged runs for what is made of them, and not each alone.
        tuned, untuned = self.squeezing or (self.variances, self.untuned_variances)
        gains = (untuned + 1e-300) / (tuned + 1e-300)
        return self.prior_variances / np.clip(gains, 1e-3, 1e3)

    def to_tree(self) -> Tree:
        weights = {str(owner): item.to_tree() for owner, item in self.weights.items()}
        tree = vars(self) | {"settings": self.settings.to_tree(), "weights": weights}
        tree["blank_variances"] = tree.pop("prior_variances")  # its name in files
        return tree

    @classmethod
    def from_tree(cls, tree: Tree) -> Tuning:
        settings = settings_from_tree(tree["settings"])
        weights = {
            int(owner): StoredWeights.from_tree(item, len(settings))
            for owner, item in tree["weights"].items()
        }
        squeezing = tree["squeezing"] and tuple(tree["squeezing"])
        fields: Tree = tree | {"settings": settings, "weights": weights, "squeezing": squeezing}
        fields["prior_variances"] = fields.pop("blank_variances")
        tuning = cls(**fields)
        require(
            tuning.variances.shape == tuning.untuned_variances.shape == tuning.prior_variances.shape
            and all(0 <= owner < len(tuning.variances) for owner in weights),
            "tuned weights and their observables differ",
        )
        return tuning


def _are_products(piece: Piece) -> bool:
    return isinstance(piece.block.features, Products)


def _stacked(lists: Sequence[Products]) -> tuple[Array, Array]:
    """Join the supports, and the signs, of features of any weight."""
    size = sum(len(item.supports) for item in lists)
    width = max((item.supports.shape[1] for item in lists), default=0)
    supports = np.full((size, width), NO_QUBIT, dtype=np.int32)
    signs = np.zeros((size, width), dtype=np.int8)
    start = 0
    for item in lists:
        count, weight = item.supports.shape
        supports[start : start + count, :weight] = item.supports
        signs[start : start + count, :weight] = 0 if item.signs is None else item.signs
        start += count
    return supports, signs


def _numbered(features: Array, settings: Array) -> Array:
    """Add a third row that counts how often the same feature and setting have come before."""
    order = np.lexsort([settings, features])
    places = np.arange(len(order))
    is_new = np.diff([features[order], settings[order]], prepend=-1).any(axis=0)
    repeats = np.empty_like(places)
    repeats[order] = places - np.maximum.accumulate(places * is_new)
    return np.array([features, settings, repeats])
