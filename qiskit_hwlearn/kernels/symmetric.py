"""Kernels of symmetric observables: one regression for each degree in the Hamming weight."""

from __future__ import annotations

from functools import cache, partial

import numpy as np

from .._arrays import Array
from ..controls.harmonics import harmonics, orders
from ..controls.multipoles import Expansion, expansions
from ..controls.settings import AxisSettings, Settings
from ..controls.symmetric import MOMENT_TOLERANCE, lacking_axes
from ..controls.visibility import Hidden
from ..observables.symmetric import SymmetricObservable
from ..observables.table import Observables
from .design import Design
from .groups import SymmetricWeights, half_ranges
from .regression import Regression, check_size


def shared_settings(settings: Settings, observable: SymmetricObservable) -> Array:
    """Find the settings in which the observable's qubits all have one axis."""
    if not isinstance(settings, AxisSettings):
        return np.zeros(0, dtype=int)
    first, *others = observable._zones(settings.zone_of)
    shared = np.ones(len(settings), dtype=bool)
    for zone in others:
        shared &= settings.index[zone] == settings.index[first]
    return np.flatnonzero(shared)


def expand_unshared(settings: Settings, table: Observables) -> Observables:
    """Expand the symmetric observables whose qubits were turned separately, where possible."""
    return table.expanded(
        [
            owner
            for owner, observable in table.symmetric.items()
            if len(shared_settings(settings, observable)) < len(settings)
        ]
    )


def fitted_symmetric(
    design: Design, owner: int, observable: SymmetricObservable, hidden: Hidden
) -> SymmetricWeights:
    """Fit every expansion of the observable and keep the one with the least worst-case variance."""
    qubits, options = np.array(observable._qubits), expansions(observable)
    settings, degrees = design.settings, options[0].degrees
    usable = shared_settings(settings, observable)
    if not len(usable) or not isinstance(settings, AxisSettings):
        hidden.add_whole(owner, observable._norm_bound, lacking_axes(observable))
        values = np.zeros((len(degrees), len(design)))
        return SymmetricWeights(owner, qubits, options[0], values, usable, [])
    check_size(len(usable), len(orders(degrees[-1])[0]), repr(observable))
    counts, resolution = design.counts[usable], settings.resolution

    @cache
    def widest(parity: int) -> Array:
        axes = settings.zone_axes(settings.zone_of[qubits[0]])[usable]
        return harmonics(axes, degrees[-1] - (degrees[-1] - parity) % 2)

    def fit(degree: int) -> Regression:
        rows = widest(degree % 2)[:, : len(orders(degree)[0])]
        return Regression(rows, counts, resolution * degree)

    regressions = [
        design.regression(("harmonics", observable._qubits, degree), partial(fit, degree))
        for degree in degrees
    ]
    fits = []
    for expansion in options:
        values = np.zeros((len(degrees), len(design)))
        values[:, usable], bias, too_much = _solve(expansion, regressions)
        group = SymmetricWeights(owner, qubits, expansion, values, usable, regressions)
        worst = design.counts @ np.ptp(group.table(), axis=1) ** 2 if len(options) > 1 else 0.0
        fits.append((too_much, worst, bias, group))
    too_much, _, bias, group = min(fits, key=lambda entry: entry[:2])
    if too_much:
        hidden.add_whole(owner, bias, lacking_axes(observable))
    else:
        hidden.bounds[owner] += bias
    if resolution:
        hidden.bounds[owner] += resolution * design.counts @ _slopes(group)
    return group


def _slopes(group: SymmetricWeights) -> Array:
    """Bound how fast the mean of the kernel in each setting can change as its axis turns.

    That is the norm of its commutator with a spin component, which is largest at the top spin.
    Bernstein's inequality for polynomials gives a cheaper, looser bound.
    """
    size = len(group.qubits)
    if group.values.shape[1] * size**2 > 2**22:
        return group.expansion.degrees[-1] * half_ranges(group)[1][0]
    ones = np.arange(size)
    commutators = np.zeros((group.values.shape[1], size + 1, size + 1))
    commutators[:, ones + 1, ones] = (
        np.diff(group.table()) * np.sqrt((ones + 1) * (size - ones)) / 2
    )
    return np.linalg.eigvalsh(commutators)[:, -1]


def _solve(expansion: Expansion, regressions: list[Regression]) -> tuple[Array, float, bool]:
    values, bias, unexplained = [], 0.0, 0.0
    for target, reach, regression in zip(
        expansion.targets, expansion.reach, regressions, strict=True
    ):
        coefs, residuals, too_much = regression.solve(target[None])
        values.append(regression.at_settings(coefs)[0])
        bound = reach * float(np.linalg.norm(residuals))
        bias += bound
        unexplained += bound * too_much[0]
    floor = MOMENT_TOLERANCE * max(expansion.reach.max(), 1)
    return np.array(values), bias * (bias > floor), bool(unexplained > floor)
