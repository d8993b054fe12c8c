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

from ..._checks import is_from
from ..._containers import BindingsArray, SamplerPub
from ...circuits.device import Device
from ...circuits.preparation import Preparation
from .backend import Backend, Noisier, Request
from .ibm import check_place, ibm, one_row_of_each
from .layer_noise import LayerNoise
from .twirling import explained_twirling, randomizations, with_room_for_angles

# A PUB has no place for a noise factor but a parameter, and the global phase measures nothing.
NOISE_FACTOR = "hwlearn_noise_factor"


def injecting(backend: Backend, noise: LayerNoise) -> Backend:
    """The same place, reached through IBM's Executor and with its twirling on."""
    sampler = _twirling_sampler(backend)
    twirling = sampler.options.twirling
    templates: dict[int, Template] = {}  # Each keeps its circuit alive, and so its key.

    def template(pub: SamplerPub) -> Template:
        found = templates.get(id(pub.circuit))
        found = found or Template.of(pub.circuit, noise, twirling, is_local)
        return templates.setdefault(id(pub.circuit), found)

    def submit(own: Any, pubs: list[SamplerPub]) -> Any:
        return _execute(own, pubs, list(map(template, pubs)))

    def check(requests: Sequence[Request], _: bool) -> None:
        """Box every circuit. That finds the layers which the model lacks."""
        check_place(through_ibm, sampler, requests[0])
        if is_local:
            _refuse_second_noise(sampler)
        templates.clear()  # An Estimator would keep those of all its calls.
        for pub in through_ibm.as_sent(list(one_row_of_each(requests).values())):
            template(pub)

    device = backend.device if backend.device.backend else Device.of(sampler.backend())
    through_ibm = ibm(sampler, device, submit)
    is_local = through_ibm.is_local
    # The layers must not depend on the values, so parameters stay open.
    return through_ibm._replace(
        check=check, raise_noise=_marked, layer_noise=noise, needs_angles=False
    )


def _twirling_sampler(backend: Backend) -> Any:
    if backend.ibm_sampler is None:
        raise ValueError(
            f"layer_noise_model works through IBM's client, which cannot run on {backend.name}. "
            "Pass an IBM backend or Sampler, or one of Qiskit's simulators as backend. Or leave "
            "out the model, and the circuit is folded."
        )
    sampler = backend.ibm_sampler()
    options = sampler.options
    if not hasattr(options, "model_dump"):
        raise ValueError(
            "layer_noise_model needs IBM's Executor, which the older, server-side Sampler does not "
            "use. Pass qiskit_ibm_runtime.Sampler, or the backend."
        )
    for is_set, option in (
        (options.twirling.enable_gates is False, "twirling.enable_gates = False"),
        (options.dynamical_decoupling.enable, "dynamical_decoupling.enable = True"),
    ):
        if is_set:
            raise ValueError(
                f"The sampler has {option}, but layer_noise_model holds only for twirled layers "
                "as the noise learner plays them. Leave that option unset."
            )
    options.twirling.enable_gates = True
    options.twirling.enable_measure = options.twirling.enable_measure is not False
    return sampler


def _refuse_second_noise(sampler: Any) -> None:
    backend = sampler.backend()
    if is_from(backend, "qiskit_aer"):
        model = backend.options.noise_model
        is_noisy = model is not None and bool(set(model.noise_instructions) - {"measure"})
    else:
        gates = (item for name in backend.target for item in backend.target[name].items())
        is_noisy = any(len(qubits or ()) == 2 and own and own.error for qubits, own in gates)
    if is_noisy and sampler.options.simulator.layer_noise_model is None:
        raise ValueError(
            f"{backend.name} has gate noise of its own, and would play layer_noise_model on top of "
            "it. If the model describes that noise, pass a Sampler with "
            "options.simulator.layer_noise_model = []. To play both, set that option to the model."
        )


def _marked(_: Backend, states: Sequence[Preparation], factors: Sequence[float]) -> Noisier:
    """All factors share one circuit."""
    circuits = {id(state.circuit): state.circuit for state in states}
    marked = {key: _with_noise_factor(circuit) for key, circuit in circuits.items()}
    found = []
    for state in states:
        template = Preparation(marked[id(state.circuit)], state.qubits)
        found.append([(template.at(state.named | {NOISE_FACTOR: f}), f) for f in factors])
    return found


def layers_to_learn(
    backend: Backend, circuits: Sequence[QuantumCircuit]
) -> list[CircuitInstruction]:
    twirling = _twirling_sampler(backend).options.twirling
    boxed = [in_boxes(circuit, twirling, has_tags=True) for circuit in circuits]
    return [in_ascending_order(layer, boxed[0]) for layer in noisy_layers(boxed)]


def with_paulis_drawn(backend: Backend, pubs: list[SamplerPub]) -> list[SamplerPub]:
    """For a Sampler of the user's own, which would not undo flips before the readout."""
    assert backend.layer_noise is not None
    twirling = _twirling_sampler(backend).options.twirling
    shots = pubs[0].shots // randomizations(twirling, pubs[0].shots)
    twirling.enable_measure = False
    rng = np.random.default_rng()
    return [
        Template.of(pub.circuit, backend.layer_noise, twirling, False).drawn(pub, shots, rng)
        for pub in map(with_room_for_angles, pubs)
    ]


def _with_noise_factor(circuit: QuantumCircuit) -> QuantumCircuit:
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
    if "rzz" in circuit.count_ops():
        raise ValueError(
            "Injected Paulis cannot pass the circuit's rzz gates, which are not Clifford. Get the "
            "backend with use_fractional_gates=False, or transpile to cz, ecr or cx. Or leave out "
            "layer_noise_model, and the circuit is folded."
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


def _execute(sampler: Any, pubs: list[SamplerPub], templates: list[Template]) -> Any:
    """Submit to IBM's Executor, in the mode and with the options of a Sampler."""
    from qiskit_ibm_runtime import Executor, QuantumProgram

    options = sampler.options
    count = randomizations(options.twirling, pubs[0].shots)
    program = QuantumProgram(shots=pubs[0].shots // count)
    for pub, template in zip(pubs, templates, strict=True):
        program.append_samplex_item(
            template.circuit,
            samplex=template.samplex,
            samplex_arguments=template.arguments(pub),
            shape=(count, pub.size),
        )
    executor = Executor(sampler.mode or sampler.backend())
    for name in ("environment", "experimental", "max_execution_time", "simulator"):
        setattr(executor.options, name, copy.copy(getattr(options, name)))
    executor.options.execution = options.execution.model_dump(exclude={"meas_type"})
    simulator = executor.options.simulator
    if simulator.layer_noise_model is None:
        simulator.layer_noise_model = [pair for own in templates for pair in own.layers]
        simulator.warn_absent = False  # The model has no readout errors.
    return executor.run(program)
