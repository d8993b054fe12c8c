"""The fitted kernel: unbiased given the settings that were measured, and the least noisy such."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from .._arrays import Array, slices
from ..controls.classes import Classes, Shape
from ..controls.settings import AxisSettings, CircuitSettings
from ..controls.visibility import Hidden
from ..observables.strings import Strings
from ..observables.table import Observables
from .circuits import circuit_groups
from .design import Design
from .groups import CHUNK_ENTRIES, FittedWeights, Group, MatchedWeights
from .regression import Regression, check_size
from .symmetric import fitted_symmetric

MAX_WEAK_WEIGHT = 40


def fitted_groups(design: Design, table: Observables, hidden: Hidden) -> Iterator[Group]:
    """Yield the kernels of the visible parts, and tally the rest in ``hidden``."""
    settings = design.settings
    for owner, observable in table.symmetric.items():
        yield fitted_symmetric(design, owner, observable, hidden)
    if isinstance(settings, CircuitSettings):
        unitaries = [settings.unitaries[number] for number in settings.index]
        yield from circuit_groups(unitaries, design.counts, np.arange(len(design)), table, hidden)
        return
    for strings in table.strings:
        if design.letters is not None:
            yield from _matched(design.letters, settings.zone_of, design.counts, strings, hidden)
        else:
            yield from _regressed(design, settings, strings, hidden)


def matches(letters: Array, zone_of: Array, strings: Strings) -> Array:
    """Say which Pauli settings (zones, settings) measure each string, shape (strings, settings)."""
    found = np.ones((len(strings), letters.shape[1]), dtype=bool)
    for qubits, wanted in zip(strings.qubits.T, strings.letters.T, strict=True):
        found &= letters[zone_of[qubits]] == wanted[:, None]
    return found


def _matched(
    letters: Array, zone_of: Array, counts: Array, strings: Strings, hidden: Hidden
) -> Iterator[Group]:
    for rows in slices(len(strings), CHUNK_ENTRIES // len(counts)):
        batch = strings.take(rows)
        found = matches(letters, zone_of, batch)
        shots = found @ counts
        hidden.add(batch.take(shots == 0))
        shares = found / np.where(shots > 0, shots, 1)[:, None]
        yield MatchedWeights(batch.owners, batch.qubits, batch.coeffs, shares)


def _regressed(
    design: Design, settings: AxisSettings, strings: Strings, hidden: Hidden
) -> Iterator[Group]:
    classes = Classes(strings, settings.zone_of)
    hidden.add_classes(classes)
    for parts in classes.parts():
        key = (parts.shape.zones, parts.shape.degrees)
        regression = design.regression(key, partial(_fit, settings, design.counts, parts.shape))
        coefs, residuals, too_much = regression.solve(parts.targets)
        hidden.add_residuals(strings, parts, residuals * too_much[:, None])
        group = FittedWeights(parts.owners, parts.supports, coefs, regression)
        rounding = np.abs(residuals * ~too_much[:, None]) @ parts.shape.scales()
        if settings.resolution:
            # Turning an axis by a small angle moves a parity's mean by at most weight × angle.
            rounding += strings.weight * settings.resolution * _total_weights(group)
        np.add.at(hidden.bounds, parts.owners, rounding)
        yield group


def _total_weights(group: FittedWeights) -> Array:
    """Sum each term's absolute weights over the shots, or bound that where it would be slow."""
    counts = group.regression.counts
    if len(group.owners) * len(counts) > 10 * CHUNK_ENTRIES:
        return np.linalg.norm(group.coefs, axis=1) * np.sqrt(counts.sum())
    return np.concatenate([np.abs(chunk.weights()) @ counts for chunk in group.chunks()])


def _fit(settings: AxisSettings, counts: Array, shape: Shape) -> Regression:
    weight = sum(shape.degrees)
    check_size(len(counts), shape.num_features, f"a term of weight {weight}")
    rows, index = np.empty((len(counts), shape.num_features)), settings.index[list(shape.zones)]
    for part in slices(len(rows), CHUNK_ENTRIES // shape.num_features):
        rows[part] = shape.features(settings.table.take(index[:, part], axis=0))
    regression = Regression(rows, counts, settings.resolution * weight)
    if regression.weak and weight > MAX_WEAK_WEIGHT:
        raise ValueError(
            f"Round-off would spoil a term of weight {weight} on these axes: the limit is weight "
            f"{MAX_WEAK_WEIGHT} unless the axes are few and far apart. Use the records of a "
            "plan for a single string, unmerged, or SymmetricProjector for a fidelity."
        )
    return regression
