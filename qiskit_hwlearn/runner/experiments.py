"""The experiments that measure one state: one, or one for each noise factor."""

from __future__ import annotations

from collections.abc import Sequence

from ..circuits.device import Device
from ..circuits.folding import check_foldable, folded
from ..circuits.load import Experiment
from ..circuits.pooling import Role
from ..circuits.preparation import Preparation
from ..measurements.protocol.running import as_gates
from ..plans.calibration_size import TYPICAL_READOUT_ERROR, calibration_ratio
from ..plans.noise_factors import divided, variance_factor
from ..plans.plan import Plan
from .backends.executor import Executor
from .backends.simulation.executor import Simulation


def experiments_for(
    executor: Executor | None,
    preparation: Preparation,
    plan: Plan,
    factors: Sequence[float],
    calibrate: bool,
    state: int = 0,
) -> list[Experiment]:
    """Fold the circuit and divide the plan. With no executor, any gate is allowed."""
    if factors or not isinstance(executor, Simulation):
        as_gates(plan._settings)  # refuses analog pulses
    device = Device.of(None) if executor is None else executor.device
    ratio = 0.0
    if calibrate:
        errors = device.readout_errors(preparation.qubits, TYPICAL_READOUT_ERROR)
        ratio = calibration_ratio(plan, errors, variance_factor(factors))
    if not factors:
        return [Experiment(preparation, plan, device, Role(state), ratio)]
    circuits, reached = foldings(executor, preparation, factors)
    return [
        Experiment(circuit, part, device, Role(state, factor), ratio)
        for circuit, part, factor in zip(circuits, divided(plan, reached), reached, strict=True)
    ]


def foldings(
    executor: Executor | None, preparation: Preparation, factors: Sequence[float]
) -> tuple[Sequence[Preparation], Sequence[float]]:
    """The circuit at each factor, and the factors that whole gates could reach."""
    if isinstance(executor, Simulation):  # It has no noise to raise.
        check_foldable(preparation.circuit, may_initialize=True)
        return [preparation] * len(factors), factors
    device = Device.of(None) if executor is None else executor.device
    circuits, reached = zip(*(folded(preparation, f, device) for f in factors), strict=True)
    if len(set(reached)) < len(reached):
        raise ValueError(
            f"noise_factors={tuple(factors)} are too close for a circuit with so few two-qubit "
            f"gates: folding whole gates gives {tuple(round(f, 3) for f in reached)}. "
            "Use odd numbers, such as (1, 3, 5)."
        )
    return circuits, reached
