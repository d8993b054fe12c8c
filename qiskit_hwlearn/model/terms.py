"""Features together with the operators that they measure, which is all that a fit needs.

The classes are the shapes that this linear algebra can have, whatever the kind of setting.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from .._arrays import Array
from ..controls.paulis.matches import Matches
from ..observables.strings import Strings
from .features import Combination, Features, HammingPolynomials, Products
from .invisible import Invisible

MAX_ENTRIES = 100_000_000
MAX_WORK = 2e11
# The bias of a symmetric observable, relative to its size, that is put down to round-off.
MOMENT_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Operators:
    """Row v holds the coordinates of what a feature measures in setting v."""

    key: Hashable  # equal keys have equal rows
    rows: Callable[[], Array]
    errors: Callable[[], Array]  # by which rounding may have moved each row, relative to its norm
    if_ill_conditioned: str | None = None  # a refusal, where round-off would then spoil the fit


@dataclass(frozen=True, eq=False)
class SharedTerms:
    """Parities on supports of one shape, which measure the same operators on each."""

    owners: Array
    features: Products
    targets: Array  # (terms, coordinates)
    operators: Operators
    norms: Array  # bounds the operator norm that a unit of each coordinate stands for
    strings: Strings  # the observables' own terms, to name what is invisible


@dataclass(frozen=True, eq=False)
class MatchedTerms:
    """Terms that a setting measures exactly or not at all."""

    strings: Strings
    features: Products
    matches: Matches


@dataclass(frozen=True, eq=False)
class JointTerms:
    """Several parities that are fitted together. An entry is one of them in one setting."""

    owners: Array
    targets: Array  # (owners, coordinates)
    rows: Array  # (entries, coordinates)
    supports: Array  # (parities, weight)
    parity_of: Array
    setting_of: Array
    as_invisible: Callable[[Array], Invisible]  # names a remainder of the targets

    def spread(self, entries: Array, num_settings: int) -> tuple[Array, Products, Array]:
        """Turn weights (owners, entries) into a term for each owner and parity."""
        weights = np.zeros((len(self.owners), len(self.supports), num_settings))
        is_real = np.abs(entries) > 1e-14 * np.abs(entries).max(axis=1, keepdims=True)
        weights[:, self.parity_of, self.setting_of] = entries * is_real
        features = Products(np.tile(self.supports, (len(self.owners), 1)))
        return self.owners.repeat(len(self.supports)), features, weights.reshape(-1, num_settings)


@dataclass(frozen=True, eq=False)
class CombinedTerms:
    """Combinations of parities that are fitted together, and that every setting has.

    They are mixed so that their covariance is 1 in a state of which nothing more is known.
    """

    owners: Array
    targets: Array  # (owners, coordinates)
    rows: Array  # (settings, features, coordinates)
    combination: Combination
    biases: Array  # of each owner
    as_invisible: Callable[[Array], Invisible]  # names a remainder of the targets


@dataclass(frozen=True, eq=False)
class Expansion:
    """An observable as ``constant`` + Σ_j Σ_v w_j(v) φ_j(h), if Σ_v w_j row_j = ``targets[j]``."""

    constant: float
    features: HammingPolynomials
    targets: tuple[Array, ...]


@dataclass(frozen=True, eq=False)
class SymmetricTerms:
    """One observable, which any of several expansions gives without bias."""

    owner: int
    expansions: list[Expansion]
    operators: list[Operators]  # for each polynomial, over the ``usable`` settings
    usable: Array
    lack: str


@dataclass(frozen=True, eq=False)
class WeightedTerms:
    """Terms whose weights need no fit. ``weights`` gives those of some terms in every setting."""

    owners: Array
    features: Features
    weights: Callable[[Array], Array]


class WeighedParities(NamedTuple):
    owners: Array  # ascending
    features: Products
    weights: Array  # (terms, settings), of one shot


class Approximation(NamedTuple):
    """Weights that measure each observable to within its bias, apart from what is invisible."""

    parts: list[WeighedParities]
    biases: Array  # of each observable
    invisible: Invisible


@dataclass(frozen=True, eq=False)
class InexactTerms:
    """Terms that no weights measure exactly. How near to go depends on each setting's shots."""

    approximate: Callable[[Array], Approximation]


Terms: TypeAlias = (
    SharedTerms
    | MatchedTerms
    | JointTerms
    | CombinedTerms
    | SymmetricTerms
    | WeightedTerms
    | InexactTerms
)


class FeatureSet(NamedTuple):
    terms: list[Terms]
    constants: Array  # of each observable
    invisible: Invisible  # as far as it shows before any fit


def size_refusal(
    num_settings: int, num_features: float, what: str, max_entries: float = MAX_ENTRIES
) -> str | None:
    entries = num_settings * num_features
    if entries <= max_entries and entries * min(num_settings, num_features) <= MAX_WORK * (
        max_entries / MAX_ENTRIES
    ):
        return None
    return (
        f"Fitting {what} takes {num_features:,.0f} features at {num_settings:,} settings, past "
        f"the limit of {MAX_ENTRIES:,} entries or {MAX_WORK:.0e} operations. Use an adapted "
        "plan, fewer settings with more shots each, or kernel='shadow'."
    )
