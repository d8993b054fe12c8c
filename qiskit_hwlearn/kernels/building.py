"""Gather the weights of one observable into a :class:`Kernel`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._arrays import Array, members, sum_by_owner
from ..controls.axes.control import GLOBAL_SU2
from ..controls.control import Control, uniform_space_of
from ..controls.errors import refuse_invisible
from ..controls.protocol.estimating import Settings, concatenate
from ..controls.protocol.planning import UniformSpace
from ..model.features import NO_QUBIT, Features, Products
from ..model.invisible import Invisible
from ..observables.reading import ObservableLike, read_one
from ..observables.table import Observables
from .design import Design
from .kernel import Kernel
from .shadow import shadow_weights
from .strata import least_squares
from .tuned.model import Tuned
from .weights import Combined, Fit, Fitter, Modelled, Weights, with_rounding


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
    total = design.counts.sum()
    (supports, values) = _gathered(fitter(design, table), design)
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
            if row.any() or not isinstance(chunk, Combined | Modelled | Tuned):
                rows[support] = rows.get(support, 0) + row
    return list(rows), np.array(list(rows.values())).reshape(len(rows), len(design))


def given_weights(kernel: Kernel, design: Design) -> Fit:
    """Weight the mean of K in each setting by q(V), whatever number of shots it really got."""
    if type(kernel._settings) is not type(design.settings):
        raise ValueError("The kernel and the records were made for different kinds of control.")
    both = concatenate([design.settings, kernel._settings]).exact()
    joint = Design(both, np.full(len(both), 2), merge=True)
    measured, wanted = np.split(joint.place, [len(design)])
    shots = np.bincount(measured, design.counts, len(joint))
    values = kernel._values * kernel.probabilities
    missing = np.flatnonzero((shots[wanted] == 0) & values.any(axis=0))
    if len(missing):
        raise ValueError(
            f"The kernel needs its setting {missing[0]}, which these records did not measure. "
            "Use the records of the plan that the kernel came from, or the default kernel."
        )
    blocks = []
    for terms in members(np.array(list(map(len, kernel._supports)))):
        supports = np.array([kernel._supports[term] for term in terms])
        signs = np.broadcast_to(joint.signs(supports), (len(terms), len(both)))[:, len(design) :]
        totals = sum_by_owner((len(joint), len(terms)), [(wanted, (values[terms] * signs).T)])
        table = totals[measured].T / shots[measured]
        owners = np.zeros(len(terms), int)
        blocks.append(
            with_rounding(Weights(design, owners, Products(supports), table, 0.0 * owners))
        )
    return Fit(blocks, np.array([kernel._constant]), Invisible())
