"""The user's circuit, checked and made ready for a measurement to be appended."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.transpiler import PassManager

from .._lowering import lower
from ..plans.plan import Plan
from .classical import final_measurements, outcome_register, with_safe_registers, without
from .device import Device

ParameterValues: TypeAlias = "ArrayLike | Mapping[Any, Any] | None"


@dataclass(frozen=True, eq=False)
class Preparation:
    """A circuit in a device's gates. The measured qubit i ends on its wire ``qubits[i]``."""

    circuit: QuantumCircuit
    qubits: tuple[int, ...]

    def bound(self, values: Mapping[Any, float]) -> Preparation:
        return replace(self, circuit=self.circuit.assign_parameters(values, strict=False))


def check_circuit(circuit: Any) -> None:
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(
            f"circuit is a {type(circuit).__name__}. It must be the QuantumCircuit of the state, "
            "and come before the plan. For a state vector, use QuantumCircuit.prepare_state."
        )


def check_plan(plan: Any, circuit: Any) -> None:
    check_circuit(circuit)
    if not isinstance(plan, Plan):
        raise TypeError(f"plan is {plan!r:.80}. Get a Plan from make_plan or random_plan.")
    width = len(final_positions(circuit))
    if width != plan.num_qubits:
        origin = " before it was transpiled" if circuit.layout else ""
        raise ValueError(
            f"The plan measures {plan.num_qubits} qubits, but the circuit has {width}{origin}. "
            f"Plan for observables on all {width}, with I where nothing acts and with no layout."
        )


def final_positions(circuit: QuantumCircuit) -> tuple[int, ...]:
    """Find the wire on which each of the user's original qubits ends."""
    layout = circuit.layout
    return tuple(range(circuit.num_qubits) if layout is None else layout.final_index_layout())


def bind(circuit: QuantumCircuit, values: ParameterValues) -> QuantumCircuit:
    """Bind one value to every parameter, from a dict or in the order of ``parameters``."""
    names = [parameter.name for parameter in circuit.parameters]
    if isinstance(values, Mapping):
        named = _by_name(values)
        if unknown := sorted(named.keys() - set(names)):
            raise ValueError(
                f"parameter_values names {unknown}, but the circuit's parameters are {names}."
            )
        missing = [name for name in names if name not in named]
        values = [named[name] for name in names if name in named]
    else:
        missing = names if values is None else []
    if missing:
        raise ValueError(
            f"The circuit has unbound parameters {missing}. Give them in parameter_values."
        )
    try:
        numbers = np.atleast_1d(np.asarray(() if values is None else values))
        valid = numbers.dtype.kind in "iuf" and np.isfinite(numbers).all()
    except ValueError:
        valid = False
    if not valid or numbers.shape != (len(names),):
        raise ValueError(
            f"parameter_values must be {len(names)} finite real numbers, one for each of {names}, "
            f"got {values!r}. For several sets of values, use Estimator."
        )
    return circuit.assign_parameters(numbers.astype(float)) if names else circuit


def prepare(
    circuit: QuantumCircuit, device: Device, pass_manager: PassManager | None = None
) -> Preparation:
    """Lower, drop final measurements, and transpile unless the circuit has a layout already."""
    if pass_manager is not None and not isinstance(pass_manager, PassManager):
        raise TypeError(
            f"pass_manager is {pass_manager!r}. Get one from generate_preset_pass_manager."
        )
    circuit = lower(circuit, device.keeps)
    device.check_width(circuit)
    final = final_measurements(circuit)
    stripped = with_safe_registers(without(circuit, final))
    if circuit.layout is not None:
        if final:
            raise ValueError(
                "The circuit was transpiled with final measurements. The transpiler may have "
                "dropped gates before them, so its state is unknown. Remove the measurements "
                "before transpiling, or give the circuit as it was before transpiling."
            )
        circuit = stripped
    elif pass_manager is not None:
        circuit = lower(pass_manager.run(stripped), device.keeps)
    elif device.places_qubits:
        circuit = _place(stripped, device)
    else:
        circuit = stripped
    qubits = final_positions(circuit)
    if not device.places_qubits:
        circuit = device.transpile(circuit)
    device.check_instructions(circuit)
    return Preparation(circuit, qubits)


def _by_name(values: Mapping[Any, Any]) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(key, ParameterVector | tuple):
            if np.shape(value) != (len(key),):
                raise ValueError(f"{key} needs {len(key)} values, got {value!r}.")
            named |= _by_name(dict(zip(key, value, strict=True)))
        else:
            named[getattr(key, "name", str(key))] = value
    return named


def _place(circuit: QuantumCircuit, device: Device) -> QuantumCircuit:
    # With a measurement the layout avoids poor readout. The barrier keeps the gates before it.
    measured = circuit.copy()
    register = outcome_register(measured, circuit.num_qubits)
    measured.barrier()
    measured.measure(measured.qubits, register)
    placed = device.transpile(measured)
    placeholders = [i for i, item in enumerate(placed.data) if set(item.clbits) & set(register)]
    return without(placed, placeholders)
