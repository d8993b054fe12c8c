"""What the outcomes along given axes measure.

The parity on k qubits of a zone with axis n has the mean of (n·σ)^⊗k, whose coordinates are the
monomials m(n). A polynomial of degree j in the number of ones has spherical harmonics instead.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..._arrays import Array, slices
from ..._hashing import digest
from ...model.block import Block, Rows, check_fit_size, is_affordable
from ...model.design import Design
from ...model.fit import fit, least_squares
from ...model.invisible import MOMENT_TOLERANCE, Invisible, Missed
from ...model.polynomials import MAX_MOMENT_DEGREE
from ...model.products import Products
from ...observables.strings import Strings, TooLargeError
from ...observables.symmetric import is_wide_ghz
from ...observables.table import Observables
from ...observables.unexpanded import ProjectorSum, Unexpanded
from . import ghz, monomials
from .classes import Classes, Parts, Shape
from .harmonics import harmonics
from .multipoles import Expansion, expansions
from .table import AxisTable

MAX_WEAK_WEIGHT = 40
_ROW_CHUNK = 2**20
_ENOUGH_MATCHES = 0.1  # as a part of all shots
# Rows times unknowns, over all terms. A fit to every setting of merged records then takes a second.
_CHEAP_ENTRIES = 1e7
_WORTH_A_SLOW_FIT = 3  # the least factor by which it must lower a variance


def expanded_for_axes(design: Design, table: Observables) -> Observables:
    def gains(owner: int, observable: Unexpanded) -> bool:
        if isinstance(observable, ProjectorSum):
            return _gains_by_expanding(design, observable)
        return len(_shared_settings(design.settings, observable)) < len(design)

    return table.expanded([i for i, item in table.unexpanded.items() if gains(i, item)])


def _gains_by_expanding(design: Design, product: ProjectorSum) -> bool:
    """A product of projectors is counted in its own basis, unless few shots have that basis.

    Its Pauli terms can use the other shots, but only if the longest of them is visible.
    """
    longest = [strings.in_qubit_order() for strings, _ in product._products(0)]
    matched = min(_matching_shots(design, strings)[0] for strings in longest)
    if matched >= _ENOUGH_MATCHES * design.counts.sum():
        return False
    table = Observables.from_strings(design.settings.num_qubits, (), longest)
    try:
        return not least_squares(design, table).invisible
    except TooLargeError:
        return False


def axis_blocks(design: Design, table: Observables) -> Iterator[Block | Invisible]:
    axes = design.settings
    shared: dict[Hashable, Rows] = {}
    for owner, observable in table.unexpanded.items():
        if isinstance(observable, ProjectorSum):
            yield from _products(design, observable, owner)
        else:
            yield from _symmetric(design, observable, owner, shared)
    for strings in table.strings:
        if axes.are_paulis:
            yield matched_block(axes, strings)
        elif _are_cheap_or_alike(axes, strings):
            yield from parity_blocks(axes, strings)
        else:
            yield from _of_merged_records(design, strings)


def matched_block(axes: AxisTable, strings: Strings) -> Block:
    """Along X, Y and Z, a setting measures a Pauli string exactly or not at all."""
    features = Products(strings.qubits, where=axes.letters.matches(strings))

    def lack(_: list[Array], is_unseen: list[Array]) -> tuple[Array, Invisible]:
        return np.zeros(1), Invisible.of(strings.take(is_unseen[0]))

    return Block(strings.owners, features, targets=(strings.coeffs[:, None],), lack=lack)


def parity_blocks(
    axes: AxisTable, strings: Strings, settings: Array | slice = slice(None)
) -> Iterator[Block | Invisible]:
    """Supports that meet the zones alike have the same rows. ``axes`` lists these ``settings``."""
    classes = Classes(strings, axes.zone_of)
    yield classes.invisible()
    for shape, numbers, positions in classes.by_shape():
        classes.check_size(shape, numbers)
        check_fit_size(len(axes), shape.num_unknowns, f"a term of weight {strings.weight}")
        rows = _parity_rows(axes, shape, settings)
        for parts in classes.parts_of(shape, numbers, positions):
            lack = partial(_lack_of_parities, strings, parts)
            yield Block(parts.owners, Products(parts.supports), (rows,), (parts.targets,), lack)


def _parity_rows(axes: AxisTable, shape: Shape, settings: Array | slice) -> Rows:
    index = axes.index[list(shape.zones)]

    def matrix() -> Array:
        table = np.empty((len(axes), shape.num_unknowns))
        for chunk in slices(len(table), _ROW_CHUNK // shape.num_unknowns):
            table[chunk] = shape.rows(axes.table.take(index[:, chunk], axis=0))
        return table

    weight = sum(shape.degrees)
    refusal = (
        f"Round-off would spoil a term of weight {weight} on these axes: the limit is weight "
        f"{MAX_WEAK_WEIGHT} unless the axes are few and far apart. Use the records of a "
        "plan for a single string, or SymmetricProjector for a fidelity."
    )
    errors = shape.degrees @ axes.resolutions[index] if np.any(axes.resolution) else 0.0
    return Rows(matrix, settings, errors, False, refusal if weight > MAX_WEAK_WEIGHT else None)


def _lack_of_parities(
    strings: Strings, parts: Parts, remainders: list[Array], too_much: list[Array]
) -> tuple[Array, Invisible]:
    bounds = np.abs(remainders[0]) @ parts.shape.scales()
    unseen = Invisible.on_supports(strings, parts.owners, parts.supports, bounds * too_much[0])
    return bounds * ~too_much[0], unseen


def _are_cheap_or_alike(axes: AxisTable, strings: Strings) -> bool:
    """One stray tilted shot turns the mean of a string of weight k into a fit of 3^k unknowns."""
    if axes.num_zones == 1:
        return strings.weight <= MAX_WEAK_WEIGHT
    shapes = min(len(strings), axes.num_zones**strings.weight)
    return len(axes) * shapes * 3 ** min(strings.weight, 20) <= _CHEAP_ENTRIES


def _of_merged_records(design: Design, strings: Strings) -> Iterator[Block | Invisible]:
    """Take each support from the settings that match its strings, or else from the global ones.

    Whichever promises the smaller variance is used. All settings are fitted together only for
    what neither sees, or sees in only a few of the shots.
    """
    axes = design.settings
    first, part_of = strings.parts()
    matched = _matching_shots(design, strings)
    with np.errstate(divide="ignore"):
        of_matches = np.bincount(part_of, strings.coeffs**2 / matched)
    of_global = np.full(len(first), np.inf)
    settings = np.flatnonzero((axes.index == axes.index[0]).all(axis=0))
    global_axes = axes.take(settings).simplified() if len(settings) else axes
    if len(settings):
        with suppress(TooLargeError):
            apart = parity_blocks(global_axes, replace(strings, owners=part_of), settings)
            found = fit(apart, design, np.zeros(len(first)))
            of_global = found.variances()
            of_global[found.invisible.owners] = np.inf
    # A fit to all settings of random axes has 3^k times the variance of one mean.
    unknowns = 3 ** min(strings.weight, 20)
    of_all = np.bincount(part_of, strings.coeffs**2) * unknowns / design.counts.sum()
    if not is_affordable(len(axes), unknowns):
        of_all[:] = np.finfo(float).max / _WORTH_A_SLOW_FIT / 2
    choice = np.argmin([of_matches, of_global, _WORTH_A_SLOW_FIT * of_all], axis=0)[part_of]
    if (choice == 0).any():
        yield matched_block(axes, strings.take(choice == 0))
    if (choice == 1).any():
        yield from parity_blocks(global_axes, strings.take(choice == 1), settings)
    if (choice == 2).any():
        yield from parity_blocks(axes, strings.take(choice == 2))


def _matching_shots(design: Design, strings: Strings) -> Array:
    matches = design.settings.letters.matches(strings)
    return matches.count(design.counts, np.zeros(1, dtype=np.intp))[:, 0]


def _products(design: Design, observable: ProjectorSum, owner: int) -> Iterator[Block | Invisible]:
    missed = 0.0
    for bases, signs in observable._products(owner):
        if _matching_shots(design, bases)[0]:
            features = Products(bases.qubits, signs, design.settings.letters.matches(bases))
            yield Block(bases.owners, features, targets=(bases.coeffs[:, None],))
        else:
            missed += abs(bases.coeffs[0])
    if missed:
        yield Invisible(missed=(Missed(owner, missed, observable._lack()),))


def _shared_settings(axes: AxisTable, observable: Unexpanded) -> Array:
    """Find the settings in which the observable's qubits all have one axis."""
    first, *others = observable._zones(axes.zone_of)
    shared = np.ones(len(axes), dtype=bool)
    for zone in others:
        shared &= axes.index[zone] == axes.index[first]
    return np.flatnonzero(shared)


def _symmetric(
    design: Design, observable: Unexpanded, owner: int, shared: dict[Hashable, Rows]
) -> Iterator[Block | Invisible]:
    """Of several expansions, take the one with the least worst-case variance."""
    axes = design.settings
    usable = _shared_settings(axes, observable)
    entries = axes.index[axes.zone_of[observable._qubits[0]], usable]
    if is_wide_ghz(observable):
        yield from _products(design, ghz.populations(observable), owner)
        own = (axes.table[entries], axes.resolutions[entries], usable)
        yield ghz.coherence_block(observable, owner, *own)
        return
    if not len(usable):
        yield Invisible(missed=(Missed(owner, observable._norm_bound, observable._lack()),))
        return
    options = expansions(observable)
    degrees = options[0].features.degrees
    check_fit_size(len(usable), monomials.count(degrees[-1]), repr(observable))

    axes_name = digest([axes.table[entries]])

    @cache
    def widest(parity: int) -> Array:
        return harmonics(axes.table[entries], degrees[-1] - (degrees[-1] - parity) % 2)

    def rows_of(feature: int, degree: int) -> Rows:
        rows = Rows(
            lambda: widest(degree % 2)[:, : monomials.count(degree)],
            feature * len(axes) + usable,
            degree * axes.resolutions[entries],
            name=f"harmonics {degree} of {axes_name}" if degrees[-1] > MAX_MOMENT_DEGREE else None,
        )
        return shared.setdefault((observable._qubits, feature, degree), rows)

    rows = tuple(itertools.starmap(rows_of, enumerate(degrees)))
    blocks = [_of_expansion(item, rows, owner, observable._lack()) for item in options]

    def cost(block: Block) -> tuple[bool, float]:
        found = fit([block], design, np.zeros(owner + 1))
        return bool(found.invisible), found.variances()[owner]

    yield min(blocks, key=cost) if blocks[1:] else blocks[0]


def _of_expansion(expansion: Expansion, rows: tuple[Rows, ...], owner: int, reason: str) -> Block:
    def lack(remainders: list[Array], too_much: list[Array]) -> tuple[Array, Invisible]:
        largest = np.abs(expansion.features.table).max(axis=1)
        biases = largest * [np.linalg.norm(own) for own in remainders]
        round_off = MOMENT_TOLERANCE * max(largest.max(), 1)
        if biases @ np.ravel(too_much) > round_off:
            return np.zeros(1), Invisible(missed=(Missed(owner, biases.sum(), reason),))
        return np.array([biases.sum() * (biases.sum() > round_off)]), Invisible()

    targets = tuple(target[None] for target in expansion.targets)
    owners = np.array([owner])
    return Block(owners, expansion.features, rows, targets, lack, constant=expansion.constant)
