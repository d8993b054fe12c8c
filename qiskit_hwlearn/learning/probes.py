"""The operators O whose motion tells of a Hamiltonian, and what must be measured for each.

Under H = Σ cⱼhⱼ, d⟨O⟩/dt = Σ cⱼ ⟨i[hⱼ, O]⟩. O is of use if it and those commutators are visible.
The probes are the spins' components. A shared rotation hides the commutator of a coupling with one
of its two spins, but not that with their sum, so such spins are added up.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import Array, first_equal, group_by, sparse, sum_by_owner
from ..observables.strings import Strings
from ..observables.table import Observables

ENERGY = -1  # in place of a probe's number
ITSELF = -1  # in place of a term's number


class Probes(NamedTuple):
    """Each link says that i[term, probe] is a factor times one of the observables.

    With ``ITSELF`` it is the probe instead, and with ``ENERGY`` the term.
    """

    table: Observables  # distinct, and with coefficients of length 1
    probes: Array
    terms: Array
    observables: Array
    factors: Array


def find_probes(
    terms: Observables, zone_of: Array, is_visible: Callable[[Observables], Array]
) -> Probes:
    """A probe's number, divided by 3, leaves its letter."""
    num_qubits = terms.num_qubits
    singles = np.arange(3 * num_qubits).reshape(num_qubits, 3)
    is_seen = _are_seen(_linked(terms, singles), singles.size, is_visible)[singles]
    sums = np.column_stack(
        [3 * _clusters(terms, zone_of, ~is_seen[:, letter]) + letter for letter in range(3)]
    )
    found = _linked(terms, np.where(is_seen, singles.size + singles, sums), with_energy=True)
    is_kept = _are_seen(found, 2 * singles.size + 1, is_visible)[found.probes]
    probes, linked, observables, factors = (column[is_kept] for column in found[1:])
    used, observables = np.unique(observables, return_inverse=True)
    table = replace(found.table.select(used), is_users=False)
    return Probes(table, probes, linked, observables, factors)


def _are_seen(found: Probes, count: int, is_visible: Callable[[Observables], Array]) -> Array:
    is_seen = np.ones(count, dtype=bool)
    is_seen[found.probes[~is_visible(found.table)[found.observables]]] = False
    return is_seen


def _clusters(terms: Observables, zone_of: Array, is_listed: Array) -> Array:
    """Number the sets of listed qubits that share a zone, and that couplings connect."""
    from scipy.sparse.csgraph import connected_components

    pairs = [np.zeros((0, 2), dtype=np.intp)]
    for batch in terms.strings:
        places = np.transpose(np.triu_indices(batch.weight, 1))
        pairs.append(batch.qubits[:, places].reshape(-1, 2))
    first, second = np.vstack(pairs).T
    is_link = is_listed[first] & is_listed[second] & (zone_of[first] == zone_of[second])
    links = sparse(first[is_link], second[is_link], 1.0, (len(zone_of), len(zone_of)))
    return connected_components(links, directed=False)[1]


def _linked(terms: Observables, probe_of: Array, with_energy: bool = False) -> Probes:
    """``probe_of`` has the probe to which each letter on each qubit belongs."""
    qubits, letters = np.indices(probe_of.shape).reshape(2, -1, 1)
    spins = Strings(np.full(probe_of.size, ITSELF), qubits, letters, np.ones(probe_of.size))
    parts = [(probe_of.ravel(), spins), *_commutators(terms, probe_of)]
    parts += [(np.full(len(batch), ENERGY), batch) for batch in terms.strings if with_energy]
    probes = np.concatenate([own for own, _ in parts])
    linked = np.concatenate([batch.owners for _, batch in parts])
    first, link_of = group_by([probes + 1, linked + 1])
    owners = np.split(link_of, np.cumsum([len(own) for own, _ in parts])[:-1])
    batches = [replace(batch, owners=own) for own, (_, batch) in zip(owners, parts, strict=True)]
    table, factors = _normalised(Observables.from_strings(terms.num_qubits, (len(first),), batches))
    same = first_equal(np.array(table.fingerprints, dtype=object))
    links = np.flatnonzero(factors)
    distinct, observables = np.unique(same[links], return_inverse=True)
    rows = first[links]
    table = replace(table.select(distinct), is_users=False)
    return Probes(table, probes[rows], linked[rows], observables, factors[links])


def _commutators(terms: Observables, probe_of: Array) -> Iterator[tuple[Array, Strings]]:
    """i[X, Y] = −2Z, and so on in cyclic order."""
    for batch in terms.strings:
        for place in range(batch.weight):
            own = batch.letters[:, place].astype(np.intp)
            for step, factor in ((1, -2), (2, 2)):
                letters = batch.letters.copy()
                letters[:, place] = (own - step) % 3
                probes = probe_of[batch.qubits[:, place], (own + step) % 3]
                yield probes, replace(batch, letters=letters).scaled(factor)


def _normalised(table: Observables) -> tuple[Observables, Array]:
    """Scale each to the length 1, with the sign that makes its first string positive."""
    size = len(table)
    lengths = np.sqrt(sum_by_owner(size, ((b.owners, b.coeffs**2) for b in table.strings)))
    for batch in reversed(table.strings):
        owners, first = np.unique(batch.owners, return_index=True)
        lengths[owners] = np.copysign(lengths[owners], batch.coeffs[first])
    strings = tuple(batch.scaled(1 / lengths[batch.owners]) for batch in table.strings)
    return replace(table, strings=strings), lengths
