"""Gather the weights of one observable into a :class:`Kernel`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._arrays import Array
from ..controls.builtin import GLOBAL_SU2
from ..controls.control import Control, uniform_space_of
from ..controls.errors import refuse_invisible
from ..measurements.features import NO_QUBIT, Features, Products
from ..measurements.invisible import Invisible
from ..measurements.protocol.estimating import Settings
from ..measurements.protocol.planning import UniformSpace
from ..observables.reading import ObservableLike, read_one
from ..observables.table import Observables
from .design import Design
from .kernel import Kernel
from .shadow import shadow_weights
from .strata import least_squares
from .tuned.model import Tuned
from .weights import Fit, Fitter, Modelled


def fitted_kernel(
    settings: Settings, shots: Array, table: Observables, fitter: Fitter = least_squares
) -> tuple[Kernel, Invisible]:
    """Return the fitted kernel of one observable's visible part, at the settings as listed."""
    design = Design(settings, shots)
    fit = fitter(design, table)
    supports, values = _as_listed(fit, design)
    arguments = (supports, values * shots.sum(), table.expanded(), None, fit.bias_bounds()[0])
    return Kernel(settings, shots / shots.sum(), *arguments), fit.invisible


def design_kernel(design: Design, table: Observables, fitter: Fitter = least_squares) -> Kernel:
    """The same at the settings of a design."""
    total, (supports, values) = design.counts.sum(), _gathered(fitter(design, table), design)
    return Kernel(design.settings, design.counts / total, supports, values * total, table)


def drawn_kernel(
    space: UniformSpace, settings: Settings, probabilities: Array, table: Observables
) -> tuple[Kernel, Invisible]:
    """Return the shadow kernel of ``space`` at some of its settings."""
    design = Design(settings, np.ones(len(settings)), merge=False)
    fit = shadow_weights(space, design, table)
    return Kernel(settings, probabilities, *_as_listed(fit, design), table), fit.invisible


def shadow_kernel(observable: ObservableLike, control: Control = GLOBAL_SU2) -> Kernel:
    """Return the paper's ``K_CS(V, b) = ⟨b|V M⁻¹(O) V†|b⟩`` for uniformly random settings.

    M is the measurement channel, :meth:`Control.channel` (Appendix A.3 of the paper).

    Where any axis is allowed, the sphere is replaced by a quadrature rule with the same moments.
    Variances, Õ and the shadow norm are then exact, and maxima over V refer to the rule's axes.

    Args:
        observable: One observable.
        control: The control from which settings are drawn.

    Returns:
        The kernel, on the control's settings or those of the quadrature rule.

    >>> round(shadow_kernel("ZZ").mixed_variance, 9)
    6.0
    """
    table = read_one(observable)
    space = uniform_space_of(control, table.num_qubits)
    kernel, invisible = drawn_kernel(space, *space.quadrature(table), table)
    ways_out = "Use a stronger control, or its visible part, from control.split."
    refuse_invisible(invisible, table, repr(control), ways_out)
    return kernel


def _as_listed(fit: Fit, design: Design) -> tuple[list[tuple[int, ...]], Array]:
    supports, values = _gathered(fit, design)
    values = values[:, design.place] * (design.place >= 0)
    for support, row in zip(supports, values, strict=True):
        row *= design.signs(np.array([support]))[0]
    return supports, values


def _parities(features: Features, table: Array) -> Iterator[tuple[tuple[int, ...], Array]]:
    """Where a kernel is written out, polynomial j is a multiple of the sum of its parities."""
    if isinstance(features, Products):
        for qubits, row in zip(features.supports.tolist(), table, strict=True):
            yield tuple(qubit for qubit in qubits if qubit != NO_QUBIT), row
        return
    for degree, at_zero, row in zip(features.degrees, features.values[:, 0], table, strict=True):
        each = row * at_zero / math.comb(len(features.qubits), degree)
        yield from ((s, each) for s in itertools.combinations(features.qubits.tolist(), degree))


def _gathered(fit: Fit, design: Design) -> tuple[list[tuple[int, ...]], Array]:
    rows: dict[tuple[int, ...], Array] = {}
    for chunk in (chunk for block in fit.blocks for chunk in block.chunks()):
        table = chunk.design.lifted(chunk.table())
        for support, row in _parities(chunk.features, table):
            if row.any() or not isinstance(chunk, Modelled | Tuned):
                rows[support] = rows.get(support, 0) + row
    return list(rows), np.array(list(rows.values())).reshape(len(rows), len(design))
