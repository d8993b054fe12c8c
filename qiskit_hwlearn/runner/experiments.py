"""From the user's states to experiments: transpiled, and one for each noise factor."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.transpiler import PassManager

from .._arrays import Array
from ..circuits.device import Device
from ..circuits.experiment import Experiment, Role
from ..circuits.packing import MAX_ROW_SHOTS
from ..circuits.preparation import Preparation, State, layout_with
from ..controls.protocol.running import as_gates, most_entangling
from ..plans.calibration_size import calibration_shares
from ..plans.noise_factors import divided, variance_factor
from ..plans.plan import Plan
from ..records.batch import GateNoise
from .backends.backend import Backend
from .gate_noise import gate_noise_of
from .preflight import usable_readout_errors


class Order(NamedTuple):
    """The shots that are wanted of one state."""

    preparation: Preparation
    plan: Plan
    role: Role


def prepare_states(
    backend: Backend,
    states: Sequence[State],
    plans: Sequence[Plan],
    pass_manager: PassManager | None,
) -> list[Preparation]:
    """Transpile each circuit once, with its parameters left open where that is possible.

    All start on the physical qubits that suit the largest, so that they see the same noise.
    """
    layout = None
    templates: dict[int, Preparation | None] = {}
    prepared = {}
    circuits = {id(state.circuit): state.circuit for state in states}
    sizes = {key: (own.num_nonlocal_gates(), len(own)) for key, own in circuits.items()}
    for number in sorted(
        range(len(states)), key=lambda n: sizes[id(states[n].circuit)], reverse=True
    ):
        state = states[number]
        key = id(state.circuit)
        if not templates and pass_manager is None:
            layout = _layout_for_settings(backend.device, state, plans)
        if key not in templates:
            templates[key] = _template(backend, state, pass_manager, layout)
        found = templates[key] or backend.prepare(state.bound(), pass_manager, layout)
        prepared[number] = found.at(state.values)
        if state.is_laid_out and state.circuit.layout is not None:
            wires = tuple(range(state.circuit.num_qubits))
            prepared[number] = replace(prepared[number], qubits=wires)
        if layout is None and found.circuit.layout is not None:
            layout = found.circuit.layout.initial_index_layout(filter_ancillas=True)
    return [prepared[number] for number in range(len(states))]


def _layout_for_settings(device: Device, state: State, plans: Sequence[Plan]) -> list[int] | None:
    """Placed by itself, a circuit may lie on qubits that the settings must first bring together."""
    if state.circuit.layout is not None or not device.places_qubits:
        return None
    rotation = most_entangling(plan._settings for plan in plans)
    if rotation is None:
        return None
    at_any_angles = rotation.assign_parameters(np.ones(rotation.num_parameters))
    return layout_with(state.bound(), at_any_angles, device)


def _template(
    backend: Backend, state: State, pass_manager: PassManager | None, layout: list[int] | None
) -> Preparation | None:
    has_parameters = bool(state.circuit.num_parameters)
    if has_parameters and (backend.needs_angles or _has_open_delay(state.circuit, backend)):
        return None
    try:
        return backend.prepare(state.circuit, pass_manager, layout)
    except (TypeError, ValueError, QiskitError):
        if has_parameters:  # A gate made from a matrix needs numbers. Any other fault recurs.
            return None
        raise


def experiments_for(
    backend: Backend, orders: Sequence[Order], factors: Sequence[float], calibrate: bool
) -> list[Experiment]:
    """Raise the noise and divide the plans, each once however many states share it."""
    if factors or not backend.takes_settings:
        as_gates(orders[0].plan._settings)  # refuses analog pulses
    device = backend.device
    amplification = variance_factor(factors)

    @cache
    def shares_for(plan: Plan, qubits: tuple[int, ...]) -> Array | float:
        if not calibrate:
            return 0.0
        errors = usable_readout_errors(device, qubits)
        shares = calibration_shares(plan, errors, amplification)
        twirling = backend.twirling(MAX_ROW_SHOTS)
        # Random flips make the two prepared states alike.
        return shares.mean() if twirling and twirling.of_measurements else shares

    parts_of = cache(divided)
    built: dict[Hashable, Any] = {}
    if not factors and backend.layer_noise is not None:
        factors = (1.0,)  # The layers are still twirled as the learner played them.
    elif not factors:
        return [
            Experiment(state, plan, device, role, shares_for(plan, state.qubits), built)
            for state, plan, role in orders
        ]
    experiments = []
    known: dict[Hashable, GateNoise] = {}
    versions = backend.raise_noise(backend, [order.preparation for order in orders], factors)
    for (state, plan, role), noisier in zip(orders, versions, strict=True):
        shares = shares_for(plan, state.qubits)
        parts = parts_of(plan, tuple(factor for _, factor in noisier))
        key = (id(state.circuit), state.qubits)
        if key not in known:
            known[key] = gate_noise_of(backend, state, noisier)
        for (preparation, factor), part in zip(noisier, parts, strict=True):
            own = role._replace(noise_factor=factor, gate_noise=known[key])
            experiments.append(Experiment(preparation, part, device, own, shares, built))
    return experiments


def _has_open_delay(circuit: QuantumCircuit, backend: Backend) -> bool:
    """A device takes delays on its grid of times, to which only numbers can be rounded."""
    if not backend.device.places_qubits or "delay" not in circuit.count_ops():
        return False
    return any(item.is_parameterized() for item in circuit.get_instructions("delay"))
