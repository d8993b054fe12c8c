"""Gather the weights of one observable into a :class:`Kernel`."""

from __future__ import annotations

import numpy as np

from .._arrays import Array, members, sum_by_owner
from ..controls.axes.control import GLOBAL_SU2
from ..controls.control import Control, uniform_space_of
from ..controls.errors import refuse_invisible
from ..controls.protocol.estimating import Settings, concatenate
from ..controls.protocol.planning import UniformSpace
from ..model.block import Block
from ..model.design import Design
from ..model.features import NO_QUBIT
from ..model.fit import fit, least_squares
from ..model.invisible import Invisible
from ..model.products import Products
from ..model.weights import Fit, Fitter
from ..observables.reading import ObservableLike, read_one
from ..observables.table import Observables
from .kernel import Kernel


def fitted_kernel(
    settings: Settings, shots: Array, table: Observables, fitter: Fitter = least_squares
) -> tuple[Kernel, Invisible]:
    """Return the fitted kernel of one observable's visible part, at the settings as listed."""
    design = Design(settings, shots)
    found = fitter(design, table)
    supports, values = _as_listed(found, design)
    arguments = (supports, values, table.expanded(), None, found.bias_bounds()[0])
    return Kernel(settings, shots / shots.sum(), *arguments), found.invisible


def design_kernel(design: Design, found: Fit, table: Observables) -> Kernel:
    """The same for given weights, at the settings of their design."""
    return Kernel(design.settings, design.shares, *_gathered(found, design), table)


def drawn_kernel(
    space: UniformSpace, settings: Settings, probabilities: Array, table: Observables
) -> tuple[Kernel, Invisible]:
    """Return the shadow kernel of ``space`` at some of its settings."""
    design = Design(settings, np.ones(len(settings)), merge=False)
    found = space.shadow(design, table)
    return Kernel(settings, probabilities, *_as_listed(found, design), table), found.invisible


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


def _as_listed(found: Fit, design: Design) -> tuple[list[tuple[int, ...]], Array]:
    supports, values = _gathered(found, design)
    values = values[:, design.place] * (design.place >= 0)
    for support, row in zip(supports, values, strict=True):
        row *= design.signs(np.array([support]))[0]
    return supports, values


def _gathered(found: Fit, design: Design) -> tuple[list[tuple[int, ...]], Array]:
    rows: dict[tuple[int, ...], Array] = {}
    for chunk in (chunk for weights in found.weights for chunk in weights.by_setting().chunks()):
        products, table = chunk.features.as_products(chunk.table().weights / design.shares)
        for qubits, row in zip(products.supports.tolist(), table, strict=True):
            support = tuple(qubit for qubit in qubits if qubit != NO_QUBIT)
            if row.any() or not chunk.is_joint:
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
    blocks: list[Block] = []
    for terms in members(np.array(list(map(len, kernel._supports)))):
        supports = np.array([kernel._supports[term] for term in terms])
        signs = np.broadcast_to(joint.signs(supports), (len(terms), len(both)))[:, len(design) :]
        totals = sum_by_owner((len(joint), len(terms)), [(wanted, (values[terms] * signs).T)])
        table = totals[measured].T / shots[measured] * design.counts.sum()
        blocks.append(Block(0 * terms, Products(supports), kernel=table.__getitem__))
    return fit(blocks, design, np.array([kernel._constant]))
