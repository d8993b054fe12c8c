"""The rotations with the least variance when only the numbers of electrons are known.

The bases of a double factorisation see the observables. Starting from these, all rotations and
their shares of the shots descend together. By the envelope theorem the gradient of the variance
oᵀλ = oᵀ (Σ q Mᵀ M)⁻¹ o is that of −Σ q ‖M λ‖² at fixed λ.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from ...._arrays import Array, group_rows
from ...._progress import part_done
from ....observables.fermions import import_ffsim
from ....optimal_design.candidate import Search
from ....optimal_design.costs import RegressionCost, all_or_none, normal_matrix, ridged_solution
from ....optimal_design.repeatable import ranked
from ....optimal_design.search import Effort, Offer, search
from .integrals import Integrals
from .occupations import Occupations, by_features
from .settings import OrbitalSettings

Groups: TypeAlias = dict[Occupations, tuple[Array, Array]]

_STEPS = 150
_BITS = 20  # of the integrals that a descent sees
_MOST_OPERATIONS = 5e12  # for all steps of a descent, which is about two minutes
_START_ROUNDS = 5
_SHARPNESS = 16  # The norm of this order stands in for the largest variance.
_EFFORT = Effort(seconds=1.0, rounds=30, cuts=4, tolerance=0.002)
_SHAKE = 0.4  # radians


def search_rotations(
    integrals: dict[int, Integrals], num_observables: int, electrons: tuple[int, int]
) -> Search:
    groups = by_features(integrals, electrons)
    costs_of = partial(_costs, groups)
    counts = np.ones(num_observables)
    coarse = {owner: _rounded(own) for owner, own in integrals.items()}
    start = _filled_up(factorisation_bases(list(coarse.values())), groups)
    rotations, shares = _descended(start, by_features(coarse, electrons), num_observables)
    effort = _EFFORT._replace(cuts=_EFFORT.cuts * (_affordable_steps(start, groups) == _STEPS))
    found = search(costs_of, counts, Offer(rotations, shares + 1e-9), effort)
    # The start is random, and so sees everything.
    found = found or search(costs_of, counts, Offer(np.vstack([rotations, start[1:]])), effort)
    assert found is not None
    factorised = factorisation_bases(list(integrals.values()))
    if len(factorised) <= _most_bases(start.shape[-1]):
        # Where a few bases are best, as for a Hubbard model, a descent only comes near them.
        least = found.balance.objective
        plain = search(costs_of, counts, Offer(factorised), effort, rival=least)
        if plain and plain.balance.objective <= (1 + effort.tolerance) * least:
            found = plain
    order = ranked(-found.balance.fractions)
    candidate = found.candidate(lambda own: OrbitalSettings(own[order], electrons))
    return Search([replace(candidate, fractions=candidate.fractions[order])], None)


def _rounded(integrals: Integrals) -> Integrals:
    """A descent blows up the last digits, in which two runs of a chemistry package differ."""
    one_body, two_body, _ = integrals
    largest = max(np.abs(own).max() for own in (one_body, two_body) if own is not None)
    step = 2.0 ** (np.frexp(largest)[1] - _BITS)
    return integrals._replace(
        one_body=np.round(one_body / step) * step + 0.0,
        two_body=None if two_body is None else np.round(two_body / step) * step + 0.0,
    )


def factorisation_bases(observables: list[Integrals]) -> Array:
    """No rotation, and those that make a one-body matrix or a factor of a tensor diagonal."""
    size = observables[0].one_body.shape[-1]
    bases = [np.eye(size)]
    for one_body, two_body, _ in observables:
        bases += list(np.linalg.eigh(one_body)[1])
        if two_body is not None and two_body.any():
            scaled = two_body / np.abs(two_body).max()
            factors = import_ffsim().linalg.double_factorized(scaled, tol=1e-13, cholesky=False)
            bases += list(factors[1].real)
    rotations = np.array([_nearest_to_identity(basis.T) for basis in bases])
    return rotations[np.sort(group_rows(np.round(rotations, 12).reshape(len(bases), -1) + 0.0)[0])]


def nearby_rotations(
    rotations: Array, fractions: Array, count: int, angles: tuple[float, ...], seed: int
) -> Array:
    """Shake much used rotations, each by one of ``angles``."""
    rng = np.random.default_rng(seed)
    odds = np.sqrt(fractions) / np.sqrt(fractions).sum()
    return _shaken(rotations[rng.choice(len(odds), count, p=odds)], rng.choice(angles, count), rng)


def _shaken(rotations: Array, angles: Array, rng: np.random.Generator) -> Array:
    """Turn each orbital by about the angle, in a random direction."""
    steps = rng.normal(size=rotations.shape) * angles[:, None, None]
    return _cayley(steps / math.sqrt(2 * rotations.shape[-1]))[0] @ rotations


def _nearest_to_identity(rotation: Array) -> Array:
    """The order and the signs of the rows change nothing that is measured."""
    from scipy.optimize import linear_sum_assignment

    ordered = rotation[linear_sum_assignment(np.abs(rotation.T), maximize=True)[1]]
    return ordered * np.where(ordered.diagonal() < 0, -1, 1)[:, None]


def _filled_up(factorised: Array, groups: Groups) -> Array:
    """Add enough random rotations to see everything, and shake all but the first.

    A descent would keep the molecule's symmetry. Its rotations would then see the observable only
    just, and leave orbitals unmixed whose fluctuations a mean-field guess does not know.
    """
    size = factorised.shape[-1]
    # Of the features of a setting, n are fixed by the others, or follow from the one-body part.
    enough = max(kind.num_unknowns / max(kind.num_features - size, size - 1) for kind in groups)
    kept = factorised[: _most_bases(size)]
    picks = np.concatenate([np.arange(1, len(kept)), np.arange(math.ceil(enough) + 1) % len(kept)])
    rng = np.random.default_rng(0)
    return np.vstack([kept[:1], _shaken(kept[picks], np.full(len(picks), _SHAKE), rng)])


def _most_bases(size: int) -> int:
    """Those of one observable: no rotation, one for each spin, and one for each factor."""
    return 3 + math.comb(size + 1, 2)


def _costs(groups: Groups, rotations: Array) -> list[RegressionCost] | None:
    return all_or_none(
        RegressionCost.build(
            kind.rows(rotations).reshape(-1, kind.num_unknowns),
            np.arange(len(rotations)).repeat(kind.num_features),
            *group,
            is_generic=True,
        )
        for kind, group in groups.items()
    )


def _affordable_steps(rotations: Array, groups: Groups) -> int:
    operations = len(rotations) * sum(
        kind.num_features * kind.num_unknowns * (kind.num_unknowns + 8 * len(owners))
        for kind, (owners, _) in groups.items()
    )
    return int(np.clip(_MOST_OPERATIONS / operations, 1, _STEPS))


def _descended(start: Array, groups: Groups, size: int) -> tuple[Array, Array]:
    from scipy.optimize import minimize

    count = len(start)
    steps = _affordable_steps(start, groups)
    shares = np.full(count, 1 / count)
    for _ in range(min(_START_ROUNDS, steps // 8)):
        shares *= np.sqrt(_log_variance(start, shares, groups, size)[1])
        shares /= shares.sum()
    shares = 0.9 * shares + 0.1 / count
    # A rare rotation must turn further to matter. The first stays as it is, since it has no gates.
    reach = (np.arange(count) > 0)[:, None, None] / np.sqrt(16 * shares)[:, None, None]

    def unpacked(point: Array) -> tuple[Array, Array, Array]:
        turns, inverses = _cayley(2 * reach * point[count:].reshape(start.shape))
        return point[:count] ** 2 / (point[:count] ** 2).sum(), turns @ start, inverses

    def objective(point: Array) -> tuple[float, Array]:
        fractions, rotations, inverses = unpacked(point)
        value, gains, slopes = _log_variance(rotations, fractions, groups, size)
        by_root = 2 * point[:count] * (1 - gains) / (point[:count] ** 2).sum()
        backwards = inverses.swapaxes(1, 2)
        by_turn = backwards @ slopes @ start.swapaxes(1, 2) @ backwards
        by_generator = 2 * reach * (by_turn - by_turn.swapaxes(1, 2))
        part_done(1 / steps)
        return value, np.concatenate([by_root, by_generator.ravel()])

    first = np.concatenate([np.sqrt(shares), np.zeros(start.size)])
    limits = {"maxfun": steps, "maxiter": steps, "ftol": 1e-7, "gtol": 0}
    last = minimize(objective, first, jac=True, method="L-BFGS-B", options=limits).x
    fractions, rotations, _ = unpacked(last)
    return rotations, fractions


def _log_variance(
    rotations: Array, fractions: Array, groups: Groups, size: int
) -> tuple[float, Array, Array]:
    """Return it, minus its derivative by each fraction, and its derivative by the rotations."""
    variances = np.zeros(size)
    solved = []
    for kind, (owners, targets) in groups.items():
        rows = kind.rows(rotations)
        duals = ridged_solution(normal_matrix(rows, fractions), targets.T).T
        variances[owners] = (duals * targets).sum(axis=1)
        solved.append((kind, owners, rows, duals))
    relative = variances / variances.max()
    total = (relative**_SHARPNESS).sum()
    importance = relative ** (_SHARPNESS - 1) / total / variances.max()
    gains = np.zeros(len(rotations))
    slopes = np.zeros(rotations.shape)
    for kind, owners, rows, duals in solved:
        scaled = duals * np.sqrt(importance[owners])[:, None]
        weights = np.tensordot(scaled, rows, (1, 2))  # (observables, settings, features)
        gains += (weights**2).sum(axis=(0, 2))
        slopes -= 2 * fractions[:, None, None] * kind.slopes(rotations, scaled, weights)
    return math.log(variances.max()) + math.log(total) / _SHARPNESS, gains, slopes


def _cayley(generators: Array) -> tuple[Array, Array]:
    """Return the rotation (1 − A)⁻¹ (1 + A), for the antisymmetric part A, and (1 − A)⁻¹."""
    unit = np.eye(generators.shape[-1])
    antisymmetric = (generators - generators.swapaxes(1, 2)) / 2
    inverses = np.linalg.inv(unit - antisymmetric)
    return inverses @ (unit + antisymmetric), inverses
