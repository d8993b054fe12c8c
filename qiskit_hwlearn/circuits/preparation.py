"""The user's circuit, checked and made ready for a measurement to be appended."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import ParameterExpression
from qiskit.transpiler import PassManager

from .._lowering import lower
from ..plans.plan import Plan
from ..records.layout import Layout
from .classical import final_measurements, outcome_register, with_safe_registers, without
from .device import Device


class Folding(NamedTuple):
    """How a circuit was folded, and so how the gates of its settings must be."""

    factor: float
    is_twirled: bool


@dataclass(frozen=True, eq=False)
class Preparation:
    """A circuit in a device's gates. The measured qubit i ends on its wire ``qubits[i]``.

    States that differ only in ``values``, those of the circuit's parameters, share the circuit.
    """

    circuit: QuantumCircuit
    qubits: tuple[int, ...]
    values: tuple[float, ...] = ()
    folding: Folding | None = None

    @property
    def named(self) -> dict[str, float]:
        return dict(zip((item.name for item in self.circuit.parameters), self.values, strict=True))

    def at(self, values: Mapping[str, float]) -> Preparation:
        return replace(self, values=tuple(values[item.name] for item in self.circuit.parameters))

    def bound(self) -> Preparation:
        if not self.values:
            return self
        return replace(self, circuit=self.circuit.assign_parameters(self.values), values=())


class State(NamedTuple):
    """A user's circuit, with a value for each of its parameters by name."""

    circuit: QuantumCircuit
    values: Mapping[str, float]
    is_laid_out: bool = False  # The plan is for all wires of the transpiled circuit.

    def bound(self) -> QuantumCircuit:
        numbers = [self.values[item.name] for item in self.circuit.parameters]
        return self.circuit.assign_parameters(numbers) if numbers else self.circuit


def check_circuit(circuit: Any) -> None:
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(
            f"circuit is a {type(circuit).__name__}. It must be the QuantumCircuit of the state, "
            "or a list of these, and come before the plan. For a state vector, use "
            "QuantumCircuit.prepare_state."
        )


def checked_layout(circuit: QuantumCircuit, plan: Any, laid_out: bool | None) -> Layout | None:
    """See that a plan fits a circuit in one way only, and return what estimates must know."""
    if not isinstance(plan, Plan):
        raise TypeError(f"plan is {plan!r:.80}. Get a Plan from make_plan or random_plan.")
    wires = final_positions(circuit)
    width = circuit.num_qubits if laid_out else len(wires)
    if width != plan.num_qubits:
        origin = " before it was transpiled" if circuit.layout and not laid_out else ""
        raise ValueError(
            f"The plan measures {plan.num_qubits} qubits, but the circuit has {width}{origin}. "
            f"Plan for observables on all {width}, with I where nothing acts and with no layout."
            + " For observables on the physical qubits, pass laid_out=True."
            * bool(origin)
        )
    if circuit.layout is None or laid_out:
        return None
    layout = Layout(wires, is_open=laid_out is None and width == circuit.num_qubits)
    if plan._purpose.goal is not None:
        layout.refuse_two_readings(plan._purpose.goal.observables)
    return layout


def final_positions(circuit: QuantumCircuit) -> tuple[int, ...]:
    """Find the wire on which each of the user's original qubits ends."""
    layout = circuit.layout
    return tuple(range(circuit.num_qubits) if layout is None else layout.final_index_layout())


def prepare(
    circuit: QuantumCircuit,
    device: Device,
    pass_manager: PassManager | None = None,
    initial_layout: list[int] | None = None,
) -> Preparation:
    """Lower, drop final measurements, and transpile unless the circuit has a layout already."""
    if pass_manager is not None and not isinstance(pass_manager, PassManager):
        raise TypeError(
            f"pass_manager is {pass_manager!r}. Get one from generate_preset_pass_manager."
        )
    circuit = _stripped(circuit, device)
    if circuit.layout is None and pass_manager is not None:
        circuit = lower(pass_manager.run(circuit), device.keeps)
    elif circuit.layout is None and device.places_qubits:
        circuit = _place(circuit, device, initial_layout)
    qubits = final_positions(circuit)
    if not device.places_qubits:
        circuit = device.transpile(circuit)
    device.check_instructions(circuit)
    if isinstance(circuit.global_phase, ParameterExpression):
        circuit.global_phase = 0  # Twirling takes no value for a parameter that no gate has.
    return Preparation(circuit, qubits)


def layout_with(
    circuit: QuantumCircuit, rotation: QuantumCircuit, device: Device
) -> list[int] | None:
    """Choose physical qubits that also suit a setting's gates, unless all are coupled alike."""
    whole = _stripped(circuit, device)
    whole.barrier()
    layout = _place(whole.compose(rotation), device, None).layout
    return None if layout is None else layout.initial_index_layout(filter_ancillas=True)


def _stripped(circuit: QuantumCircuit, device: Device) -> QuantumCircuit:
    """Lower a circuit that fits the device, and drop its final measurements."""
    circuit = lower(circuit, device.keeps)
    device.check_width(circuit)
    final = final_measurements(circuit)
    stripped = with_safe_registers(without(circuit, final))
    if final and circuit.layout is not None:
        raise ValueError(
            "The circuit was transpiled with final measurements. The transpiler may have "
            "dropped gates before them, so its state is unknown. Remove the measurements "
            "before transpiling, or give the circuit as it was before transpiling."
        )
    return stripped


def _place(
    circuit: QuantumCircuit, device: Device, initial_layout: list[int] | None
) -> QuantumCircuit:
    # With a measurement the layout avoids poor readout. The barrier keeps the gates before it.
    measured = circuit.copy()
    for position, item in enumerate(measured.data if "delay" in measured.count_ops() else ()):
        if item.name == "delay":
            measured.data[position] = device.on_the_grid(item)
    register = outcome_register(measured, circuit.num_qubits)
    measured.barrier()
    measured.measure(measured.qubits, register)
    placed = device.transpile(measured, initial_layout=initial_layout)
    placeholders = [i for i, item in enumerate(placed.data) if set(item.clbits) & set(register)]
    return without(placed, placeholders)
