"""Axes for the observables that are not written out."""

from __future__ import annotations

import math

import numpy as np

from ..._arrays import Array
from ...observables.symmetric import SpinMoment, SymmetricProjector
from ...observables.table import Observables
from ...observables.unexpanded import ProjectorSum, Unexpanded
from .settings import AxisSettings
from .table import PAULI_AXES, axes_at
from .unexpanded import axes_in_basis, shared_axes
from .zones import Zones


def with_spin_stand_ins(table: Observables) -> Observables:
    """Replace each spin moment by its terms on one support, scaled to the same variance."""
    batches = table.with_constants()
    projectors = {}
    for owner, item in table.unexpanded.items():
        if isinstance(item, SpinMoment):
            weight = len(item._letters)
            small = SpinMoment(item._letters, item._qubits[:weight], table.num_qubits)
            scale = math.sqrt(math.comb(len(item._qubits), weight))
            batches += [batch.scaled(scale) for batch in small._strings(owner)]
        else:
            projectors[owner] = item
    return Observables.from_strings(table.num_qubits, table.shape, batches, projectors)


def projector_settings(space: Zones, projector: Unexpanded) -> AxisSettings:
    """Settings that see a projector. Zones that it does not meet turn along with it if they can."""
    if isinstance(projector, ProjectorSum):
        in_bases = np.array([axes_in_basis(space, bases) for bases, _ in projector._products(0)])
        return AxisSettings.from_zone_axes(in_bases, space.zone_of).simplified()
    assert isinstance(projector, SymmetricProjector)
    allowed = shared_axes(space, projector)[1]
    axes = _exact_axes(projector._amplitudes) if allowed is None else allowed
    own = projector._zones(space.zone_of)
    zones = [
        axes if choices is None or zone in own else np.tile(choices[0], (len(axes), 1))
        for zone, choices in enumerate(space.choices)
    ]
    if all(zone is axes for zone in zones):
        return AxisSettings.from_zone_axes(axes[:, None], np.zeros_like(space.zone_of))
    return AxisSettings.from_zone_axes(np.stack(zones, axis=1), space.zone_of)


def _exact_axes(amplitudes: Array) -> Array:
    size = len(amplitudes) - 1
    filled = np.flatnonzero(amplitudes)
    pole = PAULI_AXES[2:]
    if set(filled) == {0, size}:
        # Populations from the pole, and the coherence from parities where they are extreme.
        phase = np.angle(amplitudes[-1] / amplitudes[0])
        return np.vstack([pole, axes_at(np.pi / 2, (phase + np.pi * np.arange(size)) / size)])
    if set(filled) <= {0, size}:
        return pole
    # Gauss rings integrate the kernel exactly. Their spacing only has to resolve the state's own
    # variation about the pole, which a Dicke state lacks.
    rings = size // 2 + 1
    spokes = size + int(np.ptp(filled)) + 1
    polar = np.arccos(np.polynomial.legendre.leggauss(2 * rings)[0][rings:])
    grid = axes_at(polar[:, None], 2 * np.pi * np.arange(spokes) / spokes)
    return np.vstack([pole, *grid])
