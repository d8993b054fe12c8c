"""The weights that a plan was tuned to, in a form that needs no fit to be understood."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._archive import Tree, require
from .._arrays import Array, divided_or_zero, group_by, group_rows
from ..controls.kinds import settings_from_tree
from ..controls.protocol.estimating import Settings
from ..model.features import NO_QUBIT
from ..model.fit import nearest_unbiased
from ..model.polynomials import Polynomials
from ..model.products import Combinations, Products
from ..model.weights import Weights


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
    def of(cls, weights: Sequence[Weights], kept: Array) -> StoredWeights:
        """Store the weights of the settings ``kept``, in their order."""
        from scipy.sparse import coo_array, vstack

        products = []
        tables = [coo_array((0, len(kept)))]
        by_ones = None
        for chunk in (chunk for whole in weights for chunk in whole.chunks()):
            own = chunk.table().weights[:, kept]
            if isinstance(chunk.features, Polynomials):
                by_ones = own.T @ chunk.features.table
            else:
                features, own = chunk.features.as_products(own)
                assert isinstance(features, Products)
                products.append(features)
                tables.append(coo_array(own))
        table = vstack(tables, format="coo")
        rows, settings = np.array(table.coords, dtype=np.int32)
        return cls(*_stacked(products), rows, settings, table.data, by_ones)

    def at(self, fitted: Sequence[Weights], planned: Array) -> list[Weights]:
        """Put these in place of fitted weights, given the plan's number for each setting, or −1.

        Where a setting has lost all its shots, the others make up for it.
        """
        fitted = [weights.by_setting() for weights in fitted]
        counts = fitted[0].design.counts * (planned >= 0)
        # Both halves of a pair, and all jobs of one setting, share its weight.
        shares = divided_or_zero(counts, np.bincount(planned + 1, counts)[planned + 1])
        are_products = [not isinstance(weights.features, Polynomials) for weights in fitted]
        of_products = self._of_products(list(itertools.compress(fitted, are_products)), planned)
        found = []
        for weights, is_product in zip(fitted, are_products, strict=True):
            table = next(of_products) if is_product else self._of_polynomials(weights, planned)
            found.append(nearest_unbiased(weights, table * shares))
        return found

    def _of_products(self, fitted: Sequence[Weights], planned: Array) -> Iterator[Array]:
        """Look up each product in the settings that measure it. It is 0 if it is not listed."""
        lists, entries = zip(*map(_measured_products, fitted), strict=True)
        own = Products(self.supports, self.signs)
        kinds = group_rows(np.hstack(_stacked([own, *lists])))[1]
        starts = np.cumsum([len(own), *map(len, lists)])
        rows = np.concatenate(
            [start + row for start, (row, _) in zip(starts, entries, strict=False)]
        )
        wanted = _numbered(kinds[rows], np.concatenate([setting for _, setting in entries]))
        wanted[1] = planned[wanted[1]] + 1
        # Two light cones can share a parity, which is then listed once for each.
        stored = _numbered(kinds[self.features], self.settings + 1)
        key_of = group_by(np.hstack([stored, wanted]))[1]
        by_key = np.bincount(key_of[: len(self.values)], self.values, len(key_of))
        cuts = np.cumsum([len(row) for row, _ in entries])[:-1]
        values = np.split(by_key[key_of[len(self.values) :]], cuts)
        for weights, products, places, found in zip(fitted, lists, entries, values, strict=True):
            table = np.zeros((len(products), weights.num_cells))
            table[places] = found
            if isinstance(weights.features, Combinations):
                yield np.linalg.lstsq(weights.features.matrix.T, table)[0]
            else:
                yield table

    def _of_polynomials(self, fitted: Weights, planned: Array) -> Array:
        """Expand the function of the number of ones in the polynomials and a constant."""
        if self.by_ones is None:
            return np.zeros((len(fitted), len(planned)))
        assert isinstance(fitted.features, Polynomials)
        values = fitted.features.table
        basis = np.vstack([values, np.ones(values.shape[1])])
        sizes = np.where(basis.any(axis=1), np.linalg.norm(basis, axis=1), 1)
        table = np.linalg.lstsq(basis.T / sizes, self.by_ones.T)[0] / sizes[:, None]
        return table[:-1, planned]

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


def _measured_products(fitted: Weights) -> tuple[Any, tuple[Array, ...]]:
    """The products behind some weights, and each pair of one and a setting that measures it."""
    weights, counts = fitted.table()
    is_measured = fitted.fitted(0 * weights, counts)[1] * counts > 0
    products, shaped = fitted.features.as_products(weights)
    is_measured = is_measured if products is fitted.features else np.ones(1, dtype=bool)
    return products, np.nonzero(np.broadcast_to(is_measured, shaped.shape))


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
