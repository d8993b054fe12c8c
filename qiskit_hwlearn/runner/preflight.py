"""What can be seen to go wrong before any shot is taken."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from .._warn import warn
from ..circuits.device import Device
from ..circuits.folding import check_foldable
from ..circuits.preparation import Preparation
from ..controls.protocol.running import most_entangling
from ..plans.calibration_size import TYPICAL_READOUT_ERROR
from ..plans.plan import Plan
from ..records.calibration import MIN_CONTRAST
from .backends.backend import Backend


def check_mitigation(
    backend: Backend,
    preparations: Sequence[Preparation],
    plans: Sequence[Plan],
    folds: bool,
    calibrates: bool,
) -> None:
    if folds:
        circuits = {id(item.circuit): item.circuit for item in preparations}
        rotation = most_entangling(plan._settings for plan in plans)
        check_foldable(
            [*circuits.values(), *filter(None, [rotation])],
            may_initialize=backend.takes_settings,
        )
    if calibrates:
        layouts = (item.qubits for item in preparations)
        _check_readout(backend.device, list(dict.fromkeys(zip(layouts, plans, strict=True))))


def usable_readout_errors(device: Device, qubits: Sequence[int]) -> Array:
    """Those that the backend reports. A dead qubit must not draw shots to the calibration."""
    errors = device.readout_errors(qubits, TYPICAL_READOUT_ERROR)
    return np.where(_is_dead(errors), TYPICAL_READOUT_ERROR, errors)


def _is_dead(errors: Array) -> Array:
    """An error of 1 marks a qubit whose calibration failed."""
    return (np.abs(1 - 2 * errors) < MIN_CONTRAST) | (errors >= 1)


def _check_readout(device: Device, runs: list[tuple[tuple[int, ...], Plan]]) -> None:
    """Refuse if dead qubits would stop every observable, and warn if they may stop some."""
    causes = []
    is_any_left = False
    for qubits, plan in runs:
        errors = device.readout_errors(qubits, TYPICAL_READOUT_ERROR)
        dead = np.flatnonzero(_is_dead(errors))
        goal = plan._purpose.goal
        if goal is None:
            is_any_left |= len(dead) < len(qubits)
        else:
            is_any_left |= not goal.observables.act_on(dead).all()
            dead = dead[[goal.observables.act_on([qubit]).any() for qubit in dead]]
        causes += [
            f"The readout of qubit {qubit} cannot be inverted: {device.name} reports an error of "
            f"{errors[qubit]:.3f} for its physical qubit {qubits[qubit]}"
            + f", and the like for the qubits {dead[1:].tolist()}"
            * (len(dead) > 1)
            for qubit in dead[:1]
        ]
    way_out = "Place it elsewhere with a pass_manager that has an initial_layout."
    if not is_any_left:
        raise ValueError(f"{causes[0]}. {way_out}")
    if causes:
        warn(f"{causes[0]}. Only observables that leave it out can be mitigated. {way_out}")
