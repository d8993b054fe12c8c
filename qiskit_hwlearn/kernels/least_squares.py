"""The fitted kernel: unbiased given the settings that were measured, and the least noisy such."""

from __future__ import annotations

from dataclasses import replace
from functools import partial, singledispatch
from typing import NamedTuple

import numpy as np

from .._arrays import Array, members
from ..model.invisible import Invisible, Missed
from ..model.terms import (
    MAX_ENTRIES,
    MOMENT_TOLERANCE,
    CombinedTerms,
    Expansion,
    InexactTerms,
    JointTerms,
    MatchedTerms,
    SharedTerms,
    SymmetricTerms,
    Terms,
)
from ..observables.table import Observables
from ..observables.unexpanded import ProjectorSum
from .design import Design
from .regression import Regression
from .weights import (
    FULL_LEVERAGE,
    Combined,
    Fit,
    Matched,
    Modelled,
    Regressed,
    Span,
    Weights,
    inflation,
    with_rounding,
)

_ENOUGH_MATCHES = 0.1  # as a fraction of all shots


def fit_whole(design: Design, table: Observables, max_entries: float = MAX_ENTRIES) -> Fit:
    """Solve Σ_v n(v) w(v) · (operator measured in v) = O for the least Σ n w²."""
    products = [i for i, item in table.unexpanded.items() if isinstance(item, ProjectorSum)]
    poorly_counted = [i for i in products if _gains_by_expanding(design, table.select([i]))]
    return _fit(design, table.expanded(poorly_counted), max_entries)


def _gains_by_expanding(design: Design, table: Observables) -> bool:
    """A product of projectors is counted in its own basis, unless few shots have that basis.

    Its Pauli terms can use the other shots, but only if the longest of them is visible.
    """
    product = table.unexpanded[0]
    assert isinstance(product, ProjectorSum)
    longest = [strings.in_qubit_order() for strings, _ in product._products(0)]
    direct = _fit(design, replace(table, strings=()), MAX_ENTRIES)
    shots = [block.shots.min() for block in direct.blocks if isinstance(block, Matched)]
    if not direct.invisible and min(shots, default=np.inf) >= _ENOUGH_MATCHES * design.counts.sum():
        return False
    return not _fit(
        design, Observables.from_strings(table.num_qubits, (), longest), MAX_ENTRIES
    ).invisible


def _fit(design: Design, table: Observables, max_entries: float) -> Fit:
    terms, constants, invisible = design.settings.features(table, max_entries)
    solved = [_solve(item, design) for item in terms]
    blocks = [with_rounding(b) for item in solved for b in item.blocks if len(b.owners)]
    constants = constants.copy()
    for item in solved:
        if item.constant:
            constants[item.blocks[0].owners[0]] += item.constant
    return Fit(blocks, constants, Invisible.joined([invisible, *(s.invisible for s in solved)]))


class _Solved(NamedTuple):
    blocks: list[Weights]
    invisible: Invisible
    constant: float = 0.0


@singledispatch
def _solve(terms: Terms, design: Design) -> _Solved:
    raise NotImplementedError


@_solve.register
def _matched(terms: MatchedTerms, design: Design) -> _Solved:
    """The weight is the coefficient over the number of matching shots."""
    strings = terms.strings
    shots = terms.matches.count(design.counts)
    coefs = (strings.coeffs / np.where(shots > 0, shots, 1))[:, None]
    biases = np.zeros(len(shots))
    block = Matched(design, strings.owners, terms.features, coefs, biases, terms.matches, shots)
    return _Solved([block.take(shots > 0)], Invisible.of(strings.take(shots == 0)))


@_solve.register
def _inexact(terms: InexactTerms, design: Design) -> _Solved:
    """No model links the settings, so each has its own means. One term carries the whole bias."""
    found = terms.approximate(design.counts)
    left = found.biases.copy()
    blocks: list[Weights] = []
    for owners, features, weights in found.parts:
        biases = left[owners] * (np.diff(owners, prepend=-1) > 0)
        left[owners] = 0
        blocks.append(Weights(design, owners, features, weights, biases))
    return _Solved(blocks, found.invisible)


@_solve.register
def _shared(terms: SharedTerms, design: Design) -> _Solved:
    regression = design.regression(terms.operators)
    if regression.is_ill_conditioned and terms.operators.if_ill_conditioned:
        return _Solved([], Invisible.past_limit(terms.owners, terms.operators.if_ill_conditioned))
    coefs, remainders, too_much = regression.solve(terms.targets)
    bounds = np.abs(remainders) @ terms.norms
    block = Regressed(design, terms.owners, terms.features, coefs, bounds * ~too_much, regression)
    supports = terms.features.supports
    invisible = Invisible.on_supports(terms.strings, terms.owners, supports, bounds * too_much)
    return _Solved([block], invisible)


@_solve.register
def _joint(terms: JointTerms, design: Design) -> _Solved:
    regression = Regression(terms.rows, design.counts[terms.setting_of], np.zeros(len(terms.rows)))
    coefs, remainders, _ = regression.solve(terms.targets)
    span = Span(regression, terms.parity_of, terms.setting_of)
    blocks: list[Weights] = []
    for row, entries in enumerate(regression.at_settings(coefs)):
        alone = replace(terms, owners=terms.owners[row : row + 1])
        owners, features, table = alone.spread(entries[None], len(design))
        arguments = (design, owners, features, table, np.zeros(len(owners)))
        model = partial(_joint_residuals, span, entries)
        blocks.append(Modelled(*arguments, model, (span,)))
    return _Solved(blocks, terms.as_invisible(remainders))


@_solve.register
def _combined(terms: CombinedTerms, design: Design) -> _Solved:
    _, num_features, num_unknowns = terms.rows.shape
    setting_of, feature_of = np.divmod(np.arange(len(design) * num_features), num_features)
    rows = terms.rows.reshape(-1, num_unknowns)
    regression = Regression(rows, design.counts[setting_of], np.zeros(len(rows)), is_generic=True)
    coefs, remainders, _ = regression.solve(terms.targets)
    span = Span(regression, feature_of, setting_of)
    combination = terms.combination
    blocks: list[Weights] = []
    for row, entries in enumerate(regression.at_settings(coefs)):
        table = combination.matrix.T @ entries.reshape(len(design), -1).T
        owners = np.full(len(table), terms.owners[row])
        biases = np.full(len(table), terms.biases[row] / len(table))
        arguments = (design, owners, combination.parities, table, biases)
        model = partial(_joint_residuals, span, entries)
        blocks.append(Combined(*arguments, combination, span, model))
    return _Solved(blocks, terms.as_invisible(remainders))


def _joint_residuals(span: Span, weights: Array, sums: Array, power: float) -> tuple[Array, Array]:
    """The parities of one shot are left out together, so its leverage is a matrix."""
    regression = span.regression
    observed = sums[span.terms, span.settings]
    misfit = observed - regression.predict(observed)
    residuals = np.zeros_like(sums)
    leverage = np.zeros((1, sums.shape[1]))
    singles = np.flatnonzero(regression.counts == 1)
    for entries in (singles[rows] for rows in members(span.settings[singles])):
        basis = regression.basis(entries)
        setting = span.settings[entries[0]]
        values, vectors = np.linalg.eigh(basis @ basis.T)
        loads = (weights[entries] @ vectors) ** 2
        if loads[values > FULL_LEVERAGE].sum() > 1e-18 * (weights @ weights):
            leverage[0, setting] = 1
        elif loads.any():
            leverage[0, setting] = min(loads @ values / loads.sum(), FULL_LEVERAGE)
            inflated = vectors @ (misfit[entries] @ vectors * inflation(values, power))
            residuals[span.terms[entries], setting] = inflated
    return residuals, leverage


@_solve.register
def _symmetric(terms: SymmetricTerms, design: Design) -> _Solved:
    """Fit every expansion, and keep the one with the least worst-case variance."""
    regressions = [design.regression(item, terms.usable) for item in terms.operators]
    fits = [_one_expansion(terms, design, regressions, item) for item in terms.expansions]

    def cost(fit: _Solved) -> tuple[bool, float]:
        ranges = fit.blocks[0].features.half_ranges(fit.blocks[0].table())[0]
        return bool(fit.invisible), design.counts @ ranges**2

    return min(fits, key=cost) if fits[1:] else fits[0]


def _one_expansion(
    terms: SymmetricTerms, design: Design, regressions: list[Regression], expansion: Expansion
) -> _Solved:
    largest = expansion.features.largest
    table = np.zeros((len(largest), len(design)))
    biases = np.zeros(len(largest))
    unexplained = 0.0
    for term, (target, regression) in enumerate(zip(expansion.targets, regressions, strict=True)):
        coefs, remainders, too_much = regression.solve(target[None])
        table[term, terms.usable] = regression.at_settings(coefs)[0]
        biases[term] = largest[term] * np.linalg.norm(remainders)
        unexplained += biases[term] * too_much[0]
    round_off = MOMENT_TOLERANCE * max(largest.max(), 1)
    invisible = Invisible()
    if unexplained > round_off:
        invisible = Invisible(missed=(Missed(terms.owner, biases.sum(), terms.lack),))
    if invisible or biases.sum() <= round_off:
        biases[:] = 0

    def model(sums: Array, power: float) -> tuple[Array, Array]:
        means, leverage = np.zeros((2, *sums.shape))
        for term, regression in enumerate(regressions):
            means[term, terms.usable] = regression.predict(sums[term, terms.usable])
            leverage[term, terms.usable] = regression.leverage
        return (sums - means) * inflation(leverage, power), leverage

    owners = np.full(len(table), terms.owner)
    spans = tuple(
        Span(regression, np.full(len(terms.usable), term), terms.usable)
        for term, regression in enumerate(regressions)
    )
    block = Modelled(design, owners, expansion.features, table, biases, model, spans)
    return _Solved([block], invisible, expansion.constant)
