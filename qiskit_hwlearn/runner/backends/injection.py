"""Noise that is raised by injecting Paulis from a model of each layer, through IBM's Executor.

A layer with the noise exp Σ λ (P · P − 1) has it raised G times if each P is inserted with the
chance (1 − exp(−2 (G − 1) λ)) / 2 (Kim et al., Nature 618, 500). samplomatic draws those together
with the twirls, so the circuit gets no deeper.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Parameter
from qiskit.primitives import BitArray, DataBin, SamplerPubResult

from ..._arrays import Array
from ..._containers import BindingsArray, SamplerPub
from .layer_noise import LayerNoise
from .twirling import explained_twirling

# A PUB has no place for a noise factor but a parameter, and the global phase measures nothing.
NOISE_FACTOR = "hwlearn_noise_factor"


def with_noise_factor(circuit: QuantumCircuit) -> QuantumCircuit:
    """Give a circuit the parameter in which each row of its PUB says how far to raise the noise."""
    circuit = circuit.copy()
    circuit.global_phase = Parameter(NOISE_FACTOR)
    return circuit


def in_boxes(circuit: QuantumCircuit, twirling: Any, has_tags: bool) -> QuantumCircuit:
    """Box the layers as IBM's Estimator does. Tags tell a simulator where to put its noise."""
    from samplomatic.transpiler import generate_boxing_pass_manager

    manager = generate_boxing_pass_manager(
        enable_measures=bool(twirling.enable_measure),
        twirling_strategy=twirling.strategy.replace("-", "_"),
        twirling_group=twirling.group,
        inject_noise_targets="gates",
        inject_noise_strategy="uniform_modification",
        inject_noise_site="after",
        add_tags="unique_box" if has_tags else "none",
    )
    circuit = circuit.copy()
    circuit.global_phase = 0
    with explained_twirling():
        return manager.run(circuit)


def noisy_layers(boxed: Sequence[QuantumCircuit]) -> list[CircuitInstruction]:
    """Each distinct box of two-qubit gates, without its one-qubit gates."""
    from samplomatic.utils import find_unique_box_instructions

    boxes = (item for circuit in boxed for item in circuit.data if _noise_name(item))
    return list(find_unique_box_instructions(boxes, undress_boxes=True))


def in_ascending_order(layer: CircuitInstruction, circuit: QuantumCircuit) -> CircuitInstruction:
    """A noise map counts a box's qubits in the circuit's order, whatever order the box lists."""
    qubits = sorted(layer.qubits, key=lambda qubit: circuit.find_bit(qubit).index)
    body = QuantumCircuit(qubits).compose(layer.operation.body, layer.qubits)
    return layer.replace(layer.operation.replace_blocks([body]), qubits)


def _noise_name(item: CircuitInstruction) -> str | None:
    from samplomatic import InjectNoise
    from samplomatic.utils import get_annotation

    annotation = get_annotation(item.operation, InjectNoise) if item.name == "box" else None
    return annotation and annotation.ref


class Template(NamedTuple):
    """A circuit in the form that IBM's Executor takes."""

    source: QuantumCircuit
    circuit: QuantumCircuit
    samplex: Any  # draws the angles of ``circuit``
    layers: list[tuple[CircuitInstruction, Any]]  # each with its noise

    @classmethod
    def of(
        cls, source: QuantumCircuit, noise: LayerNoise, twirling: Any, has_tags: bool
    ) -> Template:
        from samplomatic import build

        boxed = in_boxes(source, twirling, has_tags)
        layers = noisy_layers([boxed])
        pairs = list(zip(layers, noise.of_boxes(layers, boxed), strict=True))
        with explained_twirling():
            circuit, samplex = build(boxed)
        return cls(source, circuit, samplex, pairs)

    def arguments(self, pub: SamplerPub) -> dict[str, Any]:
        """The samplex's inputs, with an entry for each row of the PUB."""
        table = pub.parameter_values.as_array(pub.circuit.parameters)
        is_factor = np.array([item.name == NOISE_FACTOR for item in pub.circuit.parameters])
        arguments: dict[str, Any] = {"parameter_values": table[:, ~is_factor]}
        for box, noise in self.layers:
            arguments[f"pauli_lindblad_maps.{_noise_name(box)}"] = noise
            arguments[f"noise_scales.{_noise_name(box)}"] = table[:, is_factor][:, 0] - 1
        return arguments

    def drawn(self, pub: SamplerPub, shots: int, rng: np.random.Generator) -> SamplerPub:
        """Draw the randomizations here, each as a row of so many shots that any Sampler takes."""
        inputs = self.samplex.inputs().make_broadcastable().bind(**self.arguments(pub))
        count = pub.shots // shots
        rows = [
            self.samplex.sample(inputs[row], num_randomizations=count, rng=rng)["parameter_values"]
            for row in range(pub.size)
        ]
        return SamplerPub(
            self.circuit, BindingsArray({tuple(self.circuit.parameters): rows}), shots
        )


class InjectingSampler:
    """Stands in for IBM's Sampler, whose mode and options it has."""

    def __init__(self, sampler: Any, templates: Sequence[Template], randomizations: int) -> None:
        self._sampler = sampler
        self._templates = {id(template.source): template for template in templates}
        self._randomizations = randomizations
        self.options = sampler.options

    def run(self, pubs: list[SamplerPub]) -> Any:
        from qiskit_ibm_runtime import Executor, QuantumProgram

        program = QuantumProgram(shots=pubs[0].shots // self._randomizations)
        for pub in pubs:
            template = self._templates[id(pub.circuit)]
            program.append_samplex_item(
                template.circuit,
                samplex=template.samplex,
                samplex_arguments=template.arguments(pub),
                shape=(self._randomizations, pub.size),
            )
        executor = Executor(self._sampler.mode or self._sampler.backend())
        for name in ("environment", "experimental", "max_execution_time", "simulator"):
            setattr(executor.options, name, copy.copy(getattr(self.options, name)))
        executor.options.execution = self.options.execution.model_dump(exclude={"meas_type"})
        if executor.options.simulator.layer_noise_model is None:
            layers = (pair for own in self._templates.values() for pair in own.layers)
            executor.options.simulator.layer_noise_model = list(layers)
            executor.options.simulator.warn_absent = False  # The model has no readout errors.
        return executor.run(program)


def as_sampler_result(result: Any) -> list[SamplerPubResult]:
    """Undo the flips of measurement twirling, and join each row's randomizations."""
    return [SamplerPubResult(DataBin(**_registers(item))) for item in result]


def _registers(item: Any) -> dict[str, BitArray]:
    registers = {}
    for name, bits in item.items():
        if "." not in name and name != "pauli_signs":
            by_row: Array = (bits ^ item.get(f"measurement_flips.{name}", False)).swapaxes(0, 1)
            shots = by_row.reshape(len(by_row), -1, by_row.shape[-1])
            registers[name] = BitArray.from_bool_array(shots, order="little")
    return registers
