"""The features of one observable, gathered into the few sums that get a weight of their own.

A *sum* adds up terms that the fitted kernel weighs alike, such as all bonds of a lattice. An
*entry* is one sum in one setting that measures it. The *prior* stands for no knowledge: it is the
maximally mixed state, or for a symmetric projector one with all Hamming weights equally likely.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, singledispatch
from typing import Any, Self

import numpy as np

from ..._arrays import Array, group_by, group_rows, members, slices
from ...observables.strings import TooLargeError
from ..design import Design
from ..weights import Combined, Matched, Modelled, Regressed, Weights, with_rounding

MAX_PAIRS = 30_000_000
_MAX_MATCH_TABLE = 2**28
_SAME_DIRECTION = 9  # digits
_CHUNK_PAIRS = 2**20


@dataclass(frozen=True, eq=False)
class Piece:
    """The sums of one block of fitted weights. Each has variance 1 in the prior."""

    block: Weights
    sum_of: Array  # of each term
    scales: Array  # of each term within its sum
    sums: Array  # of each entry
    settings: Array  # of each entry
    num_unknowns: int
    # Sparse or not, (entries, unknowns), and orthonormal over the design's shots.
    rows: Callable[[], Any]
    # A square matrix that mixes the sums. The entries then run through all sums of each setting.
    mixing: Array | None = None

    @cached_property
    def leaders(self) -> Array:
        """The largest term of each sum."""
        order = np.lexsort([-np.abs(self.scales), self.sum_of])
        return order[np.unique(self.sum_of[order], return_index=True)[1]]

    def fitted(self) -> Array:
        """The weight that the fitted kernel gives to a shot of each entry."""
        leaders = self.block.take(self.leaders)
        if isinstance(leaders, Matched):
            return self.from_leaders(leaders.coefs[self.sums, 0])
        return self.from_leaders(leaders.table()[self.sums, self.settings])

    def from_leaders(self, weights: Array) -> Array:
        """Find the weight of each entry from that of its largest term."""
        plain = weights / self.scales[self.leaders][self.sums]
        if self.mixing is None:
            return plain
        return np.linalg.solve(self.mixing.T, plain.reshape(-1, len(self.mixing)).T).T.ravel()

    def unmixed(self, weights: Array) -> Array:
        """Turn the weights of the entries into those of the plain sums."""
        if self.mixing is None:
            return weights
        return (weights.reshape(-1, len(self.mixing)) @ self.mixing).ravel()

    def add_up(self, terms: Array | slice, values: Array, wanted: Array) -> Array:
        """Turn values (terms, shots) into those of the ``wanted`` sums, which must ascend."""
        from scipy.sparse import csr_array

        needed = wanted if self.mixing is None else np.arange(len(self.mixing))
        places = (np.searchsorted(needed, self.sum_of[terms]), np.arange(len(values)))
        scales = self.scales[terms].astype(values.dtype)
        plain = csr_array((scales, places), shape=(len(needed), len(values))) @ values
        return plain if self.mixing is None else self.mixing[wanted].astype(values.dtype) @ plain


class Model:
    """All pieces of an observable, with the entries in the order of their settings.

    Raises:
        TooLargeError: Its covariances would not fit in memory.
    """

    def __init__(self, design: Design, blocks: Sequence[Weights]) -> None:
        self.design = design
        self.pieces = [_piece(block) for block in blocks]
        self.first_sums = np.cumsum([0, *(len(piece.leaders) for piece in self.pieces)])
        self.num_unknowns = sum(piece.num_unknowns for piece in self.pieces)
        settings = np.concatenate([piece.settings for piece in self.pieces])
        sums = np.concatenate(
            [piece.sums + first for piece, first in zip(self.pieces, self.first_sums, strict=False)]
        )
        self._order = np.lexsort([sums, settings])
        self.setting_of = settings[self._order]
        self.sum_of = sums[self._order]
        self.layout = BlockLayout(np.bincount(settings, minlength=len(design)))
        if self.layout.num_pairs > MAX_PAIRS:
            raise TooLargeError(
                f"its terms have {self.layout.num_pairs:.2g} covariances, past the limit of "
                f"{MAX_PAIRS:.0e}"
            )

    @property
    def num_sums(self) -> int:
        return int(self.first_sums[-1])

    @cached_property
    def rows(self) -> Any:
        """M, of shape (entries, unknowns). It is sparse, unless all is one dense piece."""
        from scipy.sparse import block_diag

        parts = [piece.rows() for piece in self.pieces]
        if len(parts) == 1 and isinstance(parts[0], np.ndarray):
            return parts[0]
        return block_diag(parts, format="csr")[self._order]

    @cached_property
    def fitted(self) -> Array:
        return self.joined([piece.fitted() for piece in self.pieces])

    def target(self, counts: Array) -> Array:
        """The o that the fitted weights give with these shots in each setting."""
        return self.rows.T @ (counts[self.setting_of] * self.fitted)

    @cached_property
    def prior(self) -> Array:
        """The covariances of a state of which nothing is known, for each pair of entries."""
        first, second = (self.sum_of[entries] for entries in self.layout.pairs)
        values = (first == second).astype(float)
        for piece, start in zip(self.pieces, self.first_sums, strict=False):
            own = piece.block.features.prior_covariance()
            if own is not None:
                inside = np.minimum(first, second) >= start
                inside &= np.maximum(first, second) < start + len(own)
                scaled = own * np.outer(piece.scales, piece.scales)
                scaled += np.diag(own.diagonal() == 0)  # as for the pairs in a spin of one qubit
                values[inside] = scaled[first[inside] - start, second[inside] - start]
        return values

    def joined(self, by_piece: Sequence[Array]) -> Array:
        """Put numbers for the entries of each piece into the order of the model."""
        return np.concatenate(by_piece)[self._order]

    def by_piece(self, values: Array) -> list[Array]:
        """Undo :meth:`joined`."""
        listed = np.empty_like(values)
        listed[self._order] = values
        return np.split(listed, np.cumsum([len(piece.sums) for piece in self.pieces])[:-1])

    def unbiased(self, weights: Array) -> Array:
        """Return the nearest weights that measure what the fitted ones do."""
        shots = self.design.counts[self.setting_of]
        return weights + self.rows @ (self.rows.T @ (shots * (self.fitted - weights)))

    def blocks(self, weights: Array) -> list[Weights]:
        """Turn the weight of a shot of each entry into blocks like those of any other kernel."""
        from scipy.sparse import csr_array

        found: list[Weights] = []
        for piece, own in zip(self.pieces, self.by_piece(weights), strict=True):
            shape = (len(piece.leaders), len(self.design))
            of_sums = csr_array((piece.unmixed(own), (piece.sums, piece.settings)), shape=shape)
            block = piece.block
            scales = piece.scales[:, None]
            shared = (block.design, block.owners, block.features, scales, block.biases)
            found.append(with_rounding(Tuned(*shared, of_sums, piece.sum_of, block)))
        return found


@dataclass(frozen=True, eq=False)
class Tuned(Weights):
    """Terms that have the weights of their sum, times the only column of ``coefs``."""

    of_sums: Any  # sparse (sums, settings)
    sum_of: Array
    fitted: Weights  # the same terms, whose regression gives the means of single shots

    def table(self, settings: slice = slice(None)) -> Array:
        return self.coefs * self.of_sums[self.sum_of][:, settings].toarray()

    def residuals(self, sums: Array, power: float) -> tuple[Array, Array]:
        return self.fitted.residuals(sums, power)

    def take(self, rows: Array | slice) -> Self:
        return replace(super().take(rows), sum_of=self.sum_of[rows], fitted=self.fitted.take(rows))

    def means(self, sums: Array, counts: Array | None = None) -> tuple[Array, Array]:
        return self.fitted.means(sums, counts)

    @property
    def is_one_piece(self) -> bool:
        return self.fitted.is_one_piece

    def rest_on_one_shot(self) -> Array:
        return self.fitted.rest_on_one_shot()


@singledispatch
def _piece(block: Weights) -> Piece:
    raise NotImplementedError


@_piece.register
def _(block: Regressed) -> Piece:
    """Terms with proportional coefficients form one sum."""
    block = block.take(np.flatnonzero(block.coefs.any(axis=1)))
    largest = np.abs(block.coefs).argmax(axis=1, keepdims=True)
    signs = np.sign(np.take_along_axis(block.coefs, largest, axis=1))[:, 0]
    lengths = signs * np.linalg.norm(block.coefs, axis=1)
    sum_of = group_rows(np.round(block.coefs / lengths[:, None], _SAME_DIRECTION) + 0.0)[1]
    num_sums = sum_of.max(initial=-1) + 1
    num_settings = len(block.design)
    if num_sums**2 * num_settings > MAX_PAIRS:
        raise TooLargeError(f"it has {num_sums:,} kinds of term in {num_settings:,} settings")

    basis = block.regression.basis(slice(None))
    measuring = np.flatnonzero(basis.any(axis=1))

    def rows() -> Any:
        from scipy.sparse import csr_array, eye_array, kron

        return kron(eye_array(num_sums), csr_array(basis[measuring]), "csr")

    sums = np.arange(num_sums).repeat(len(measuring))
    settings = np.tile(measuring, num_sums)
    unknowns = num_sums * block.coefs.shape[1]
    return Piece(block, sum_of, _normalised(lengths, sum_of), sums, settings, unknowns, rows)


@_piece.register
def _(block: Matched) -> Piece:
    """Strings that are always measured together form one sum."""
    first, sum_of = group_by(np.sort(block.matches.mask_rows, axis=1).T)
    if len(first) * len(block.design) > _MAX_MATCH_TABLE:
        raise TooLargeError(f"it has {len(first):,} strings in {len(block.design):,} settings")
    matches = block.matches.take(first)
    sums, settings = np.nonzero(matches.table(matches.letters.masks, 0, len(block.design)))

    def rows() -> Any:
        from scipy.sparse import csr_array

        values = block.shots[first][sums] ** -0.5
        return csr_array((values, (np.arange(len(sums)), sums)), shape=(len(sums), len(first)))

    scales = _normalised(block.coefs[:, 0], sum_of)
    return Piece(block, sum_of, scales, sums, settings, len(first), rows)


@_piece.register
def _(block: Modelled) -> Piece:
    """Every term is a sum of its own."""

    def rows() -> Any:
        from scipy.sparse import block_diag, csr_array

        return block_diag([csr_array(span.regression.basis(slice(None))) for span in block.spans])

    prior = block.features.prior_covariance()
    variances = np.ones(len(block.owners)) if prior is None else prior.diagonal()
    variances = np.where(variances > 0, variances, 1)
    sums = np.concatenate([span.terms for span in block.spans])
    settings = np.concatenate([span.settings for span in block.spans])
    unknowns = sum(span.regression.rank for span in block.spans)
    return Piece(block, np.arange(len(variances)), variances**-0.5, sums, settings, unknowns, rows)


@_piece.register
def _(block: Combined) -> Piece:
    regression, sums, settings = block.span
    own = block.combination
    rows = partial(regression.basis, slice(None))
    return Piece(block, own.sum_of, own.scales, sums, settings, regression.rank, rows, own.mixing)


def _normalised(coefs: Array, sum_of: Array) -> Array:
    relative = coefs / np.abs(coefs).max(initial=0)
    return relative / np.sqrt(np.bincount(sum_of, relative**2))[sum_of]


class BlockLayout:
    """Block v has ``sizes[v]`` rows. The flat array lists each block in turn, row by row."""

    def __init__(self, sizes: Array) -> None:
        self.sizes = sizes
        self.first_entry = np.concatenate([[0], np.cumsum(sizes)])
        self.first_pair = np.concatenate([[0], np.cumsum(sizes**2)])
        self.num_pairs = int(self.first_pair[-1])

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The row and the column of each number."""
        lengths = self.sizes.repeat(self.sizes)
        rows = np.arange(len(lengths)).repeat(lengths)
        shifts = self.first_entry[:-1].repeat(self.sizes) - (lengths.cumsum() - lengths)
        return rows, np.arange(self.num_pairs) + shifts[rows]

    @cached_property
    def diagonal(self) -> Array:
        return np.flatnonzero(np.equal(*self.pairs))

    def entries_of(self, blocks: Array) -> Array:
        """The rows (blocks, size) of some blocks of one size."""
        return self.first_entry[blocks, None] + np.arange(self.sizes[blocks[0]])

    def pairs_of(self, blocks: Array) -> Array:
        """Their places (blocks, size, size) in the flat array."""
        size = self.sizes[blocks[0]]
        return self.first_pair[blocks, None, None] + np.arange(size**2).reshape(size, size)

    def place_of(self, blocks: Array, rows: Array, columns: Array) -> Array:
        """The places in the flat array of some pairs of rows, each within one block."""
        first = self.first_entry[blocks]
        return self.first_pair[blocks] + (rows - first) * self.sizes[blocks] + columns - first

    def by_size(self, blocks: Array | None = None) -> Iterator[Array]:
        """Group blocks of equal size, leaving out the empty ones."""
        blocks = np.flatnonzero(self.sizes) if blocks is None else blocks[self.sizes[blocks] > 0]
        for same in (blocks[rows] for rows in members(self.sizes[blocks])):
            size = self.sizes[same[0]]
            yield from (same[rows] for rows in slices(len(same), _CHUNK_PAIRS // size**2))

    def each(self, function: Callable[[Array], Array], values: Array) -> Array:
        """Apply a function of stacked matrices to every block."""
        result = np.empty_like(values)
        for places in map(self.pairs_of, self.by_size()):
            result[places] = function(values[places])
        return result

    def matrix(self, values: Array) -> Any:
        from scipy.sparse import csr_array

        starts = np.concatenate([[0], np.cumsum(self.sizes.repeat(self.sizes))])
        return csr_array((values, self.pairs[1], starts), shape=(len(starts) - 1,) * 2)

    def forms(self, values: Array, vector: Array) -> Array:
        """Return wᵀ C w for each block."""
        rows, columns = self.pairs
        block_of = np.arange(len(self.sizes)).repeat(self.sizes**2)
        return np.bincount(block_of, vector[rows] * values * vector[columns], len(self.sizes))
