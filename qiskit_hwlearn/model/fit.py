"""From blocks to weights: unbiased for the settings at hand, and the least noisy such."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import Array, add_all, divided_or_zero, sum_by_owner
from ..observables.strings import TooLargeError
from ..observables.table import Observables
from .block import Block, Rows
from .design import Design
from .invisible import Invisible
from .regression import Regression, Span, regression_on
from .weights import Fit, Table, Weights

_TOLERANCE = 1e-7


class _Solved(NamedTuple):
    regression: Regression
    span: Span


def least_squares(design: Design, observables: Observables) -> Fit:
    """The fitted kernel."""
    observables = design.settings.expanded(observables, design)
    blocks = design.settings.blocks(observables, design)  # Step 1: features
    return fit(blocks, design, observables.constants)  # Step 2: weights


def fit(blocks: Iterable[Block | Invisible], design: Design, constants: Array) -> Fit:
    """Solve Σ n(v) w(v) r(v) = target for the least Σ n w², term by term."""
    weights = []
    constants = constants.copy()
    biases = np.zeros(len(constants))
    invisible = []
    solved: dict[Rows, _Solved] = {}
    for block in blocks:
        if isinstance(block, Invisible):
            invisible.append(block)
            continue
        remainders: list[Array] = []
        too_much: list[Array] = []
        if block.kernel is not None:
            found = _of_kernel(block, design)
        elif block.rows:
            found, remainders, too_much = _of_rows(block, design, solved)
        else:
            found, remainders, too_much = _of_matches(block, design)
        left, unseen = block.lack(remainders, too_much) if block.lack else (0.0, Invisible())
        np.add.at(biases, block.owners, block.biases + left)
        constants[block.owners[0]] += block.constant
        weights += [found] if len(found) else []
        invisible.append(unseen)
    return Fit(weights, constants, biases, Invisible.joined(invisible))


def _of_rows(
    block: Block, design: Design, solved: dict[Rows, _Solved]
) -> tuple[Weights, list[Array], list[Array]]:
    """Return the weights, what they leave of each target, and whether that is too much."""
    width = len(block.features) // len(block.owners)
    for rows in block.rows:
        if rows not in solved:
            solved[rows] = _solved(rows, np.tile(design.counts, width))
    pairs = zip(block.rows, block.targets, strict=True)
    solutions = [solved[rows].regression.solve(targets) for rows, targets in pairs]
    coefs, remainders, too_much = map(list, zip(*solutions, strict=True))
    model = tuple(solved[rows].span for rows in block.rows)
    is_joint = width > 1 or block.features.is_one_term

    def tabulate(features: Array) -> Table:
        """W(v) = n(v) r(v)ᵀ G⁺ o. All terms together would not fit in memory."""
        terms = np.zeros(1, dtype=np.intp) if is_joint else features
        size = width * len(design)
        parts = zip(model, coefs, strict=True)
        table = add_all(span.weights(own[terms], size) for span, own in parts)
        return Table(table.reshape(-1, len(design)), design.counts[None])

    owners = block.owners.repeat(width)
    weights = Weights(
        design,
        owners,
        block.features,
        tabulate,
        numbers=np.arange(len(owners)),
        model=model,
        is_joint=is_joint,
        is_fitted=True,
    )
    return weights, remainders, too_much


def _solved(rows: Rows, counts: Array) -> _Solved:
    counts = counts[rows.entries]
    found = regression_on(rows, counts)
    if found.is_ill_conditioned and rows.if_ill_conditioned:
        raise TooLargeError(rows.if_ill_conditioned)
    return _Solved(found, Span(found.basis, counts, rows.entries))


def _of_matches(block: Block, design: Design) -> tuple[Weights, list[Array], list[Array]]:
    """With one unknown, and rows of 0 or 1, least squares is the mean over the matching shots."""
    (targets,) = block.targets
    counts = _pooled_counts(block, design)
    totals = counts.sum(axis=1, keepdims=True)
    table = Table(targets * divided_or_zero(counts, totals), counts)
    model = (Span.of_one_mean(design.pool_counts),)
    arguments = (design, block.owners, block.features, table.take, np.arange(len(targets)), model)
    found = Weights(*arguments, is_pooled=True, is_fitted=True)
    is_unseen = (totals == 0)[:, 0] | np.zeros(len(targets), dtype=bool)
    kept = found.take(~is_unseen) if is_unseen.any() else found
    return kept, [targets * is_unseen[:, None]], [is_unseen]


def _of_kernel(block: Block, design: Design) -> Weights:
    """A kernel that is the same in all matching settings comes as a single column."""
    kernel = block.kernel
    assert kernel is not None
    features = block.features
    owners = block.owners.repeat(len(features) // len(block.owners))
    numbers = np.arange(len(owners))
    if features.where is None:

        def tabulate(rows: Array) -> Table:
            return Table(kernel(rows) * design.shares, design.counts[None])

        is_joint = features.is_one_term
        return Weights(design, owners, features, tabulate, numbers, is_joint=is_joint)
    counts = _pooled_counts(block, design)
    table = Table(kernel(numbers) * counts / design.counts.sum(), counts)
    pooled = Weights(design, owners, features, table.take, numbers, is_pooled=True)
    unevenness = design.shares / design.counts * design.counts.sum()
    if np.allclose(unevenness, 1, rtol=1e-12):
        return pooled

    def uneven(chunk: Weights) -> Table:
        weights, counts = chunk.table()
        return Table(weights * unevenness, counts)

    return pooled.by_setting().changed(uneven)


def _pooled_counts(block: Block, design: Design) -> Array:
    where = block.features.where
    return where.count(design.counts, design.pool_starts) if where else design.pool_counts[None]


def refit(
    weights: Weights,
    counts_of: Callable[[Weights], Array] | None,
    variances_of: Callable[[Weights], Array] | None = None,
) -> tuple[Weights, Array]:
    """Allow for shots that some features lack, or that are noisier than others.

    Least squares is fitted anew, with n / variance in place of n. Other weights stay on the means
    that are left, and least squares makes up for those that are gone.

    Returns:
        The new weights, and the features for which the shots that are left do not suffice.
    """

    def table_of(chunk: Weights) -> Table:
        whole, counts = chunk.table()
        counts = counts_of(chunk) if counts_of else counts
        kept = whole * (counts > 0) * (not chunk.is_fitted)
        if not chunk.is_fitted and np.array_equal(kept, whole):
            return Table(whole, counts)
        precisions = counts / variances_of(chunk) if variances_of else counts
        return Table(kept + precisions * chunk.fitted(whole - kept, precisions)[0], counts)

    found = weights.changed(table_of, counts_of=counts_of)
    pairs = zip(weights.chunks(), found.chunks(), strict=True)
    return found, np.concatenate([_measures_less(*pair) for pair in pairs])


def _measures_less(before: Weights, after: Weights) -> Array:
    whole, counts = before.table()
    change = after.table().weights - whole
    missed = np.abs(before.fitted(change, counts)[0] * counts).sum(axis=1)
    sizes = np.abs(whole).sum(axis=1)
    return missed > _TOLERANCE * (sizes.max() if before.is_joint else sizes)


def nearest_unbiased(fitted: Weights, proposed: Array) -> Weights:
    """Move a table of weights as little as it takes to measure what the fitted ones do."""
    whole, counts = fitted.table()
    table = proposed * (counts > 0)
    table += counts * fitted.fitted(whole - table, counts)[0]
    tabulate = Table(table, counts).take
    return replace(fitted, tabulate=tabulate, numbers=np.arange(len(table)), is_fitted=False)


def with_biases(found: Fit, shifts_of: Callable[[Weights], Array]) -> Fit:
    """Add a bound for each row of the supports, unless it is only round-off."""
    parts = []
    for chunk in (chunk for weights in found.weights for chunk in weights.chunks()):
        shifts = shifts_of(chunk)
        sizes = chunk.features.half_ranges(chunk.table().weights).sum(axis=1)
        parts.append((chunk.support_owners, shifts * (shifts > 1e-13 * sizes)))
    return replace(found, biases=found.biases + sum_by_owner(len(found), parts))
