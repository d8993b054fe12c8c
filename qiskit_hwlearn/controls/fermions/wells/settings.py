"""Lists of a covering and an axis each, as settings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...._archive import Tree, require
from ...._arrays import Array, group_by, members
from ...._bits import pack_row
from ...._files import PathLike
from ...._hashing import digest, text_hash
from ....model.block import Block, Rows
from ....model.design import Design
from ....model.invisible import SPAN_TOLERANCE, Invisible, Missed, beyond_round_off
from ....model.products import Products
from ....observables.strings import Strings
from ....observables.table import Observables
from ...axes.classes import Classes, Parts
from ...axes.pulse_table import write_table
from ...axes.settings import AxisSettings
from ...axes.table import polar_angles
from ..rotations import RotationSettings
from .pseudospins import Covering, share_out

NO_COVERING = -1
ALONG_Z = np.array([[0.0, 0.0, 1.0]])
_COLUMNS = (
    "setting",
    "covering",
    "hopping",
    "current",
    "imbalance",
    "tilt_rad",
    "tunnelling_rad",
    "shots",
)


@dataclass(frozen=True, eq=False)
class WellSettings(RotationSettings):
    """In a setting, n_a − n_b of every pair of one covering comes to measure axis · (X, Y, Z)."""

    coverings: tuple[Covering, ...]
    covering_of: Array  # NO_COVERING where nothing is rotated
    axes: Array  # (settings, 3)

    what = "rotations of double wells"

    @classmethod
    def from_tree(cls, tree: Tree) -> WellSettings:
        coverings = coverings_from_tree(tree)
        numbers = tree["covering_of"]
        axes = tree["axes"]
        require(np.isin(numbers, range(NO_COVERING, len(coverings))).all(), "a covering is missing")
        require(axes.shape == (len(numbers), 3), "coverings and axes differ")
        is_unit = np.abs(np.linalg.norm(axes, axis=1) - 1) < SPAN_TOLERANCE
        require(is_unit.all(), "an axis is not of unit length")
        return cls(coverings, numbers, axes)

    def to_tree(self) -> Tree:
        own = {"covering_of": self.covering_of, "axes": self.axes}
        return coverings_to_tree(self.coverings) | own

    @property
    def num_orbitals(self) -> int:
        return self.coverings[0].num_sites

    def __len__(self) -> int:
        return len(self.axes)

    def take(self, rows: Array | slice) -> WellSettings:
        return replace(self, covering_of=self.covering_of[rows], axes=self.axes[rows])

    def joined(self, others: Sequence[WellSettings]) -> WellSettings:
        by_name: dict[str, Covering] = {}
        numbers = []
        for item in (self, *others):
            by_name |= dict(zip(item._names, item.coverings, strict=True))
            places = [list(by_name).index(name) for name in item._names]
            numbers.append(np.array([*places, NO_COVERING])[item.covering_of])
        axes = np.vstack([item.axes for item in (self, *others)])
        return WellSettings(tuple(by_name.values()), np.concatenate(numbers), axes)

    @property
    def _names(self) -> list[str]:
        return [digest(covering.pairs.tolist()) for covering in self.coverings]

    def hashes(self) -> Array:
        names = np.array([*self._names, ""])[self.covering_of].tolist()
        pairs = zip(names, (self.axes + 0.0).tolist(), strict=True)
        return np.array([text_hash(repr(pair)) for pair in pairs])

    def pulse_angles(self) -> tuple[Array, Array]:
        """The tilt α and then the tunnelling θ, which give exp(+i θ X / 2) exp(−i α Z / 2)."""
        tunnelling, azimuth = polar_angles(self.axes)
        return (1.5 * np.pi - azimuth) % (2 * np.pi) * (tunnelling > 0), tunnelling

    def orbital_rotations(self) -> Array:
        matrices = np.tile(np.eye(self.num_orbitals, dtype=complex), (len(self), 1, 1))
        for matrix, number, tilt, tunnelling in zip(
            matrices, self.covering_of, *self.pulse_angles(), strict=True
        ):
            if number != NO_COVERING:
                stay = np.cos(tunnelling / 2)
                hop = 1j * np.sin(tunnelling / 2)
                phases = np.exp([-0.5j * tilt, 0.5j * tilt])
                pairs = self.coverings[number].pairs
                matrix[pairs[:, :, None], pairs[:, None, :]] = [[stay, hop], [hop, stay]] * phases
        return matrices

    def describe(self, number: int) -> str:
        if self.covering_of[number] == NO_COVERING:
            return f"{'no rotation':<42}"
        axis = ", ".join(f"{value + 0.0:+.3f}" for value in self.axes[number].round(3))
        return f"covering {self.covering_of[number]:<2} along ({axis})"

    def pulse_columns(self) -> dict[str, Array]:
        coverings = np.where(self.covering_of == NO_COVERING, np.nan, self.covering_of)
        columns = [coverings, *self.axes.T, *self.pulse_angles()]
        return dict(zip(_COLUMNS[1:-1], columns, strict=True))

    def write_table(self, path: PathLike, shots: Array) -> None:
        coverings = ["" if number == NO_COVERING else number for number in self.covering_of]
        pulses = np.column_stack([self.axes + 0.0, *self.pulse_angles()]).tolist()
        rows = enumerate(zip(coverings, pulses, shots, strict=True))
        write_table(path, _COLUMNS, ([n, own, *pulse, count] for n, (own, pulse, count) in rows))

    def spoilt_by(self, missing: Array, setting_of: Array) -> Array:
        """A rotated well says nothing unless both of its sites were read."""
        spoilt = missing.copy()
        for number, covering in self._used.items():
            spoilt |= missing[covering.partners] & pack_row(self.covering_of[setting_of] == number)
        return spoilt

    @property
    def _used(self) -> dict[int, Covering]:
        numbers = np.setdiff1d(self.covering_of, [NO_COVERING]).tolist()
        return {number: self.coverings[number] for number in numbers}

    def blocks(
        self, table: Observables, design: Design | None = None
    ) -> Iterator[Block | Invisible]:
        shares = share_out(table, self._used)
        yield shares.invisible
        found = [(self._diagonal_block(strings), np.ones(1)) for strings in shares.diagonal]
        for number, batches in shares.of_coverings.items():
            for strings in batches:
                found += self._well_blocks(number, strings)
        bounds = np.zeros(len(table))
        for block, norms in found:
            seen, remainders = _within_reach(block)
            np.add.at(bounds, block.owners, np.abs(remainders) @ norms)
            if len(seen.owners):
                yield seen
        reason = "bonds or densities for which no setting has the right pulse"
        way_out = "DoubleWells sees it, in other settings."
        owners = np.flatnonzero(bounds).tolist()
        yield Invisible(missed=tuple(Missed(i, bounds[i], reason, way_out) for i in owners))

    def _diagonal_block(self, strings: Strings) -> Block:
        rows = Rows(lambda: 1.0 * (self.covering_of == NO_COVERING)[:, None])
        return Block(strings.owners, Products(strings.qubits), (rows,), (strings.coeffs[:, None],))

    def _well_blocks(self, number: int, strings: Strings) -> Iterator[tuple[Block, Array]]:
        """Take the terms of global control, and write their pseudospins in occupations.

        Each block comes with bounds on the norm of the operators behind its unknowns.
        """
        covering = self.coverings[number]
        index = np.array([np.arange(len(self)), np.full(len(self), len(self))])
        axes = AxisSettings(np.vstack([self.axes, ALONG_Z]), index, covering.zone_of)
        kinds, modes = np.divmod(strings.qubits, self.num_qubits)
        # Every covering that has a term's wells measures it.
        are_alike = np.array(
            [other.is_like(covering)[modes].all(axis=1) for other in self.coverings]
        )
        for rows in members(group_by([*kinds.T, *are_alike])[1]):
            is_used = np.isin(self.covering_of, np.flatnonzero(are_alike[:, rows[0]]))
            for parts in Classes(strings.take(rows), covering.zone_of).parts():
                yield _in_occupations(parts, axes, covering, is_used), parts.shape.scales()


def _in_occupations(parts: Parts, axes: AxisSettings, covering: Covering, is_used: Array) -> Block:
    supports, scales = covering.parities(parts.supports)
    supports = supports.reshape(-1, supports.shape[2])
    targets = (parts.targets[:, None] * scales[:, None]).reshape(len(supports), -1)
    matrix = parts.shape.rows(axes.table[axes.index[list(parts.shape.zones)]])
    rows = Rows(lambda: matrix * is_used[:, None])
    return Block(parts.owners.repeat(len(scales)), Products(supports), (rows,), (targets,))


def _within_reach(block: Block) -> tuple[Block, Array]:
    """Project on what the settings measure. Also give what that leaves of each target.

    The fit would do the same, but could name the rest only by the bits after the rotation.
    """
    (targets,) = block.targets
    rows = block.rows[0].matrix()
    projected = targets @ np.linalg.pinv(rows, 1e-11) @ rows
    remainders = beyond_round_off(targets - projected, targets)
    kept = np.flatnonzero(beyond_round_off(projected, targets).any(axis=1))
    seen = ((targets - remainders)[kept],)
    return Block(block.owners[kept], block.features.take(kept), block.rows, seen), remainders


def coverings_to_tree(coverings: Sequence[Covering]) -> Tree:
    pairs = [covering.pairs.tolist() for covering in coverings]
    return {"kind": "wells", "num_sites": coverings[0].num_sites, "coverings": pairs}


def coverings_from_tree(tree: Tree) -> tuple[Covering, ...]:
    size = int(tree["num_sites"])
    coverings = tuple(Covering(np.array(pairs, dtype=np.intp), size) for pairs in tree["coverings"])
    for pairs in (covering.pairs for covering in coverings):
        is_disjoint = pairs.shape[1:] == (2,) and len(np.unique(pairs)) == pairs.size
        require(is_disjoint and 0 <= pairs.min() <= pairs.max() < size, "a covering is not one")
    return coverings
