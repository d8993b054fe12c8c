"""Lists of rotations of all orbitals, as settings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...._archive import Tree, require
from ...._arrays import Array
from ...._hashing import text_hash
from ....model.block import Block, Rows, is_affordable
from ....model.design import Design
from ....model.invisible import SPAN_TOLERANCE, Invisible, Missed
from ....observables.strings import TooLargeError
from ....observables.table import Observables
from ..rotations import RotationSettings
from .integrals import read_integrals
from .occupations import Occupations, by_features


@dataclass(frozen=True, eq=False)
class OrbitalSettings(RotationSettings):
    matrices: Array  # (settings, orbitals, orbitals), real
    electrons: tuple[int, int]

    what = "rotations of orbitals"

    @classmethod
    def from_tree(cls, tree: Tree) -> OrbitalSettings:
        matrices = tree["matrices"]
        size = matrices.shape[-1]
        up, down = map(int, tree["electrons"])
        require(matrices.shape[1:] == (size, size), "a rotation is not square")
        defects = np.abs(matrices @ matrices.swapaxes(1, 2) - np.eye(size))
        require(defects.max() < SPAN_TOLERANCE, "a rotation is not orthogonal")
        require(0 <= min(up, down) <= max(up, down) <= size, "the electrons do not fit")
        return cls(matrices, (up, down))

    def to_tree(self) -> Tree:
        return {"kind": "orbitals", "matrices": self.matrices, "electrons": list(self.electrons)}

    @property
    def num_orbitals(self) -> int:
        return self.matrices.shape[-1]

    def __len__(self) -> int:
        return len(self.matrices)

    def take(self, rows: Array | slice) -> OrbitalSettings:
        return replace(self, matrices=self.matrices[rows])

    def joined(self, others: Sequence[OrbitalSettings]) -> OrbitalSettings:
        return replace(self, matrices=np.vstack([item.matrices for item in (self, *others)]))

    def check_joins(self, other: object) -> None:
        if isinstance(other, OrbitalSettings) and other.electrons != self.electrons:
            raise ValueError(
                f"Shots of {self.electrons} and of {other.electrons} electrons are of different "
                "states, and cannot be put together. Run and estimate them apart."
            )

    def hashes(self) -> Array:
        return np.array([text_hash(repr((matrix + 0.0).tolist())) for matrix in self.matrices])

    def orbital_rotations(self) -> Array:
        return self.matrices

    def describe(self, number: int) -> str:
        is_still = np.array_equal(self.matrices[number], np.eye(self.num_orbitals))
        return "no rotation  " if is_still else f"rotation {number:<4}"

    def promised_numbers(self) -> list[tuple[range, int]]:
        size = self.num_orbitals
        return [(range(size), self.electrons[0]), (range(size, 2 * size), self.electrons[1])]

    def spoilt_by(self, missing: Array, setting_of: Array) -> Array:
        """The terms of a shot largely cancel each other, which they do only if all are there."""
        return np.broadcast_to(np.bitwise_or.reduce(missing), missing.shape).copy()

    def blocks(self, table: Observables, design: Design) -> Iterator[Block | Invisible]:
        integrals, unseen = read_integrals(table)
        yield unseen
        for kind, (owners, targets) in by_features(integrals, self.electrons).items():
            if not is_affordable(len(self) * kind.num_features, kind.num_unknowns):
                raise TooLargeError(
                    f"Fitting {len(self):,} rotations of {self.num_orbitals} orbitals at once is "
                    "past the limit of memory and time. Estimate from each plan's records, and "
                    "average the results with derive."
                )
            entries = np.arange(len(self))[:, None] + len(self) * np.arange(kind.num_features)
            rows = Rows(partial(self._rows, kind), entries.ravel(), is_generic=True)
            for owner, target in zip(owners.tolist(), targets, strict=True):
                lack = partial(_unmeasured, kind, owner)
                model = (kind.features, (rows,), (target[None],), lack)
                yield Block(np.array([owner]), *model, biases=integrals[owner].bias)

    def _rows(self, kind: Occupations) -> Array:
        return kind.rows(self.matrices).reshape(-1, kind.num_unknowns)


def _unmeasured(
    kind: Occupations, owner: int, remainders: list[Array], _: list[Array]
) -> tuple[Array, Invisible]:
    (remainder,) = remainders[0]
    if not remainder.any():
        return np.zeros(1), Invisible()
    reason = "the integrals that none of these rotations measures"
    way_out = "OrbitalRotations sees it, with other rotations."
    return np.zeros(1), Invisible(
        missed=(Missed(owner, kind.norm_bound(remainder), reason, way_out),)
    )
