"""Write observables in terms of the pseudospins of a covering's wells.

A well is a pair of sites (a, b) for one spin. Its pseudospin is the hopping X = a†b + b†a, the
current Y = −i a†b + i b†a and the imbalance Z = n_a − n_b. All wells are read along one axis, so
these are qubits under global control. The number in a well, and on a site outside the wells, is the
same along every axis, and stands for a qubit in a second zone that is always read along Z.

Of m modes, the pseudospin of the well with first mode a is qubit a. Qubit m + a is (Z_a + Z_b) / 2,
and qubit 2 m + p is the Z of mode p.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ...._arrays import Array, group_by, largest_by_owner
from ....model.features import NO_QUBIT
from ....model.invisible import SPAN_TOLERANCE, Invisible, Missed
from ....observables.strings import Strings, collect
from ....observables.table import Observables
from ...axes.classes import Classes
from ..majoranas import ON_QUBITS, Monomials, Z, changed_numbers, read_monomials, sizes_by_owner

# Each factor of a term doubles the parities that measure it.
MAX_FACTORS = 6
# −i γ_a γ_b for cc, cd, dc and dd is Y + Y′, −X + X′, X + X′ and Y − Y′. The primed operators
# create and destroy pairs. They get the letters 3 and 4, and must cancel.
_LETTERS = np.array([[1, 4], [0, 3], [0, 3], [1, 4]])
_SIGNS = np.array([[1, 1], [-1, 1], [1, 1], [1, -1]])


@dataclass(frozen=True, eq=False)
class Covering:
    pairs: Array  # (pairs, 2)
    num_sites: int

    @cached_property
    def wells(self) -> Array:
        """The two modes of each well."""
        return np.vstack([self.pairs, self.pairs + self.num_sites])

    @cached_property
    def partners(self) -> Array:
        """The other mode of each mode's well, or the mode itself."""
        partners = np.arange(2 * self.num_sites)
        partners[self.wells] = self.wells[:, ::-1]
        return partners

    @cached_property
    def firsts(self) -> Array:
        """The first mode of each mode's well, or the mode itself."""
        firsts = np.arange(2 * self.num_sites)
        firsts[self.wells[:, 1]] = self.wells[:, 0]
        return firsts

    @property
    def zone_of(self) -> Array:
        return np.repeat([0, 1, 1], 2 * self.num_sites)

    def is_like(self, other: Covering) -> Array:
        """Mark the modes that have the same place in the same well, or in none, in both."""
        return (self.partners == other.partners) & (self.firsts == other.firsts)

    def parities(self, supports: Array) -> tuple[Array, Array]:
        """Multiply out products of these qubits, all with the same kinds in the same places.

        After the rotation a pseudospin is (Z_b − Z_a) / 2. Returns the modes of each parity, shape
        (products, parities, factors), and the coefficient of each parity.
        """
        kinds, modes = np.divmod(supports, 2 * self.num_sites)
        options = [[(0, -0.5), (1, 0.5)], [(0, 0.5), (1, 0.5)], [(0, 1.0)]]
        choices = np.array(list(product(*(options[kind] for kind in kinds[0]))))
        chosen = np.where(choices[:, :, 0], self.partners[modes][:, None], modes[:, None])
        return np.sort(chosen, axis=2), choices[:, :, 1].prod(axis=1)


class Shares(NamedTuple):
    """Observables, dealt out to the settings that measure them."""

    diagonal: list[Strings]  # for no rotation
    of_coverings: dict[int, tuple[Strings, ...]]  # on the pseudospins of each
    invisible: Invisible


def share_out(table: Observables, coverings: dict[int, Covering]) -> Shares:
    """Give each term that moves atoms to the first covering that sees it."""
    table = table.expanded()
    are_diagonal = [(strings.letters == Z).all(axis=1) for strings in table.strings]
    pairs = list(zip(table.strings, are_diagonal, strict=True))
    diagonal = [strings.take(rows) for strings, rows in pairs if rows.any()]
    moving = [strings.take(~rows) for strings, rows in pairs if not rows.all()]
    left, too_long = read_monomials(moving, MAX_FACTORS)
    of_coverings = {}
    for number, covering in coverings.items():
        seen = [_seen_part(monomials, covering) for monomials in left]
        left = [own.take(~is_seen) for own, (_, is_seen) in zip(left, seen, strict=True)]
        if batches := collect(strings for own, _ in seen for strings in own):
            of_coverings[number] = batches
    invisible = _invisible(table, left, too_long, list(coverings.values()))
    return Shares(diagonal, of_coverings, invisible)


def _seen_part(monomials: Monomials, covering: Covering) -> tuple[list[Strings], Array]:
    """Return the pseudospin strings of the terms that are seen, and mark those terms.

    The terms of one observable on the same wells are seen together or not at all.
    """
    is_seen = np.zeros(len(monomials), dtype=bool)
    rows = np.flatnonzero(_stay_in_wells(monomials, covering))
    if not len(rows):
        return [], is_seen
    inside = _by_well(monomials.take(rows), covering)
    first, group_of = group_by([inside.owners, *covering.firsts[inside.modes[:, ::2]].T])
    (strings,) = collect(_expanded(replace(inside, owners=group_of), covering))
    sizes = largest_by_owner(len(first), group_of, np.abs(inside.coeffs))
    strings = strings.take(np.abs(strings.coeffs) > SPAN_TOLERANCE * sizes[strings.owners])
    is_hidden = np.zeros(len(first), dtype=bool)
    is_hidden[strings.owners[(strings.letters > Z).any(axis=1)]] = True
    strings = strings.take(~is_hidden[strings.owners])
    if len(strings):
        is_hidden[Classes(strings, covering.zone_of).invisible().owners] = True
    strings = strings.take(~is_hidden[strings.owners])
    is_seen[rows] = ~is_hidden[group_of]
    return [replace(strings, owners=inside.owners[first][strings.owners])], is_seen


def _ends(monomials: Monomials) -> Array:
    """Mark the Majoranas that are alone on their mode. The others form a density."""
    modes = monomials.modes
    return (modes[:, :, None] == modes[:, None, :]).sum(axis=2) == 1


def _have_partners(monomials: Monomials, covering: Covering) -> Array:
    """Mark the ends whose well holds another end."""
    modes = monomials.modes
    is_end = _ends(monomials)
    partners = covering.partners[modes]
    is_there = ((partners[:, :, None] == modes[:, None, :]) & is_end[:, None, :]).any(axis=2)
    return is_end & is_there & (partners != modes)


def _stay_in_wells(monomials: Monomials, covering: Covering) -> Array:
    return (_have_partners(monomials, covering) == _ends(monomials)).all(axis=1)


def _by_well(monomials: Monomials, covering: Covering) -> Monomials:
    """Pair the Majoranas anew, so that each bilinear lies in one well, with a before b."""
    firsts = covering.firsts[monomials.modes]
    is_second = firsts != monomials.modes
    return monomials.sorted_by(4 * firsts + 2 * is_second + (monomials.majoranas & 1))


def _expanded(monomials: Monomials, covering: Covering) -> Iterable[Strings]:
    """Each bilinear is a sum of two operators, the second of which may be zero.

    Alone in its well, Z_a is (Z_a + Z_b) / 2 − Z, and Z_b the same with + Z. The product of both
    is left as it is, since no rotation changes it.
    """
    num_modes = 2 * covering.num_sites
    modes = monomials.modes[:, ::2]
    firsts = covering.firsts[modes]
    is_bond = modes != monomials.modes[:, 1::2]
    shares_its_well = (firsts[:, :, None] == firsts[:, None, :]).sum(axis=2) > 1
    is_plain = ~is_bond & (shares_its_well | (covering.partners[modes] == modes))
    kinds = 2 * (monomials.majoranas[:, ::2] & 1) + (monomials.majoranas[:, 1::2] & 1)

    of_density = np.where(is_plain, 2 * num_modes + modes, num_modes + firsts)
    qubits = np.array([np.where(is_bond, firsts, of_density), firsts])
    letters = np.where(is_bond, np.moveaxis(_LETTERS[kinds], 2, 0), Z)
    of_imbalance = np.where(firsts == modes, -1, 1) * ~is_plain
    signs = np.where(is_bond, np.moveaxis(_SIGNS[kinds], 2, 0), [modes**0, of_imbalance])
    places = np.arange(monomials.num_bilinears)
    for choice in product((0, 1), repeat=len(places)):
        own_qubits, own_letters, own_signs = (
            a[choice, :, places].T for a in (qubits, letters, signs)
        )
        coeffs = monomials.coeffs * own_signs.prod(axis=1)
        yield Strings(monomials.owners, own_qubits, own_letters, coeffs).in_qubit_order()


def _invisible(
    table: Observables, left: list[Monomials], too_long: list[Strings], coverings: list[Covering]
) -> Invisible:
    missed = [
        Missed(owner, item._norm_bound, f"{item!r}, which is too long", way_out=ON_QUBITS)
        for owner, item in table.unexpanded.items()
    ]
    bounds = sizes_by_owner(len(table), [*left, *too_long])
    owners = np.flatnonzero(bounds)
    changed = changed_numbers(table.select(owners), SPAN_TOLERANCE)
    for owner, way_out in zip(owners.tolist(), changed, strict=True):
        terms = [part.take(part.owners == owner) for part in left if owner in part.owners]
        if way_out:
            reason = "those that do not conserve the numbers of atoms of each spin"
        elif terms:
            reason, way_out = _why_hidden(terms[0].take(np.arange(1)), coverings, table.num_qubits)
        else:
            reason = f"a product of more than {MAX_FACTORS} bonds and densities, which is the limit"
            way_out = ON_QUBITS
        missed.append(Missed(owner, bounds[owner], reason, way_out=way_out))
    return Invisible(missed=tuple(missed))


def _why_hidden(term: Monomials, coverings: list[Covering], num_modes: int) -> tuple[str, str]:
    """Return the cause and the way out."""
    ends = term.modes[_ends(term)]
    paired = [term.modes[_have_partners(term, covering)] for covering in coverings]
    lone = np.setdiff1d(ends, np.concatenate([[NO_QUBIT], *paired])) % (num_modes // 2)
    product = f"a product on the sites {np.unique(term.modes % (num_modes // 2)).tolist()}"
    if len(lone) > 1:
        bond = tuple(lone[:2].tolist())
        return f"the bond {bond}, which is in no covering", f"Add a covering with the pair {bond}."
    if not any(len(own) == len(ends) for own in paired):
        return f"{product}, whose bonds are not in one covering", "Add one that has them all."
    way_out = (
        "Of hopping, current and imbalance in two wells, only sums such as X₁Y₂ + Y₁X₂ are seen. "
        "A density counts as an imbalance, unless the covering leaves its site out."
    )
    return f"{product}, which needs different rotations in different wells", way_out
