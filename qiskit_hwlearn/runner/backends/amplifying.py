"""IBM's devices and Qiskit's simulators, with their noise raised from a layer model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction
from qiskit.primitives import BaseSamplerV2

from ..._checks import is_from
from ..._containers import SamplerPub
from ..._warn import warn
from ...circuits.device import Device
from ...circuits.load import Experiment, Load
from ...circuits.preparation import Preparation
from .executor import Anywhere, Executor
from .ibm import IBMExecutor, LocalIBMExecutor, ibm_executor, ibm_sampler
from .injection import (
    NOISE_FACTOR,
    InjectingSampler,
    Template,
    as_sampler_result,
    in_ascending_order,
    in_boxes,
    noisy_layers,
    with_noise_factor,
)
from .layer_noise import LayerNoise
from .local_samplers import BackendExecutor, ReseededExecutor
from .simulation.executor import Simulation
from .twirling import with_room_for_angles


class AmplifyingExecutor(IBMExecutor):
    needs_angles = False  # The layers must not depend on the values. Twirling takes no rzz anyway.
    layer_noise: LayerNoise

    def __init__(self, sampler: BaseSamplerV2, device: Device, layer_noise: LayerNoise) -> None:
        super().__init__(sampler, device)
        self.layer_noise = layer_noise
        self._templates: dict[int, Template] = {}

    def noisier(
        self, preparations: Sequence[Preparation], factors: Sequence[float]
    ) -> list[list[tuple[Preparation, float]]]:
        """All factors share one circuit."""
        circuits = {id(item.circuit): item.circuit for item in preparations}
        marked = {key: with_noise_factor(circuit) for key, circuit in circuits.items()}
        found = []
        for item in preparations:
            template = Preparation(marked[id(item.circuit)], item.qubits)
            found.append([(template.at(item.named | {NOISE_FACTOR: f}), f) for f in factors])
        return found

    def layers(self, circuits: Sequence[QuantumCircuit]) -> list[CircuitInstruction]:
        twirling = self.sampler.options.twirling
        boxed = [in_boxes(circuit, twirling, has_tags=True) for circuit in circuits]
        return [in_ascending_order(layer, boxed[0]) for layer in noisy_layers(boxed)]

    def rehearse(
        self, experiments: Sequence[Experiment], loads: Sequence[Load], is_sent_next: bool = False
    ) -> None:
        """Box every circuit, for all jobs. That finds the layers which the model lacks."""
        self._check_place(experiments, loads)
        self._templates = {}  # An Estimator would keep those of all its calls.
        for load in loads:
            first_rows = np.cumsum([0, *load.rows_of_pubs[:-1]])
            for pub in self.as_sent(load.pubs(experiments, first_rows)):
                self._template(pub.circuit)

    def _template(self, circuit: QuantumCircuit) -> Template:
        templates = self._templates
        if id(circuit) not in templates:
            twirling = self.sampler.options.twirling
            templates[id(circuit)] = Template.of(circuit, self.layer_noise, twirling, self.is_local)
        return templates[id(circuit)]

    def drawn(self, pubs: list[SamplerPub]) -> list[SamplerPub]:
        """For a Sampler of the user's own, which would not undo flips before the readout."""
        twirling = self.sampler.options.twirling.model_copy(update={"enable_measure": False})
        shots = pubs[0].shots // self._randomizations(pubs[0].shots)
        rng = np.random.default_rng()
        return [
            Template.of(pub.circuit, self.layer_noise, twirling, False).drawn(pub, shots, rng)
            for pub in map(with_room_for_angles, pubs)
        ]

    def _copy(self, pubs: list[SamplerPub], mode: Any = None) -> Any:
        templates = [self._template(pub.circuit) for pub in pubs]
        return InjectingSampler(
            super()._copy(pubs, mode), templates, self._randomizations(pubs[0].shots)
        )


class LocalAmplifyingExecutor(AmplifyingExecutor, LocalIBMExecutor):
    def start(self, pubs: list[SamplerPub], seed: np.random.SeedSequence | None, tag: str) -> Any:
        return ReseededExecutor.start(self, pubs, seed, tag)

    def read(self, result: Any) -> Any:
        return as_sampler_result(result)

    def _check_place(self, experiments: Sequence[Experiment], loads: Sequence[Load]) -> None:
        if self.sampler.options.simulator.layer_noise_model is None and self._has_gate_noise:
            warn(
                f"{self.name} has gate noise of its own, and plays layer_noise_model on top of it. "
                "Extrapolation then removes only the model's part. If the model describes that "
                "noise, pass a Sampler with options.simulator.layer_noise_model = []."
            )

    @property
    def _has_gate_noise(self) -> bool:
        backend = self.sampler.backend()
        model = getattr(backend.options, "noise_model", None)
        if is_from(backend, "qiskit_aer"):
            return model is not None and bool(set(model.noise_instructions) - {"measure"})
        target = backend.target
        pairs = (
            own for name in target for qubits, own in target[name].items() if len(qubits or ()) == 2
        )
        return any(own is not None and own.error for own in pairs)


def amplifying(executor: Executor, layer_noise: LayerNoise) -> AmplifyingExecutor:
    """The same place, reached through IBM's client and with its twirling on."""
    through_ibm = _through_ibm(executor)
    sampler = through_ibm.sampler_copy()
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
    kind = LocalAmplifyingExecutor if through_ibm.is_local else AmplifyingExecutor
    return kind(sampler, through_ibm.device, layer_noise)


def _through_ibm(executor: Executor) -> IBMExecutor:
    if isinstance(executor, IBMExecutor):
        return executor
    if isinstance(executor, Simulation | Anywhere):
        from qiskit_aer import AerSimulator

        backend = AerSimulator(basis_gates=["cz", "rz", "sx", "x"])
    elif isinstance(executor, BackendExecutor):
        backend = executor.device.backend
    else:
        raise ValueError(
            f"layer_noise_model works through IBM's client, which cannot run on {executor.name}. "
            "Pass an IBM backend or Sampler, or one of Qiskit's simulators as backend. Or leave "
            "out the model, and the circuit is folded."
        )
    return ibm_executor(ibm_sampler(backend), Device.of(backend))
