"""Other vendors' backends, through ``backend.run`` and their own jobs."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from ..._archive import Tree
from ..._arrays import Array, slices
from ..._checks import is_from
from ..._containers import SamplerPub
from ..._warn import warn
from ...circuits.device import Device, is_simulator, walk
from ...circuits.load import Experiment, Load
from ...circuits.schedule import Limit
from ..background import BackgroundJob
from ..seeds import Seed
from .executor import Executor

# These hold where a backend states no lower limit: AQT's for shots, and Braket's for circuits.
_MAX_SHOTS = 2000
_MAX_CIRCUITS = 100
_BRAKET_SHOTS = (100, _MAX_SHOTS)  # a cautious guess, if a device's own range is not known


class ProviderExecutor(Executor):
    """Each row becomes one bound circuit.

    Args:
        run_options: Further arguments of ``backend.run``, from the user's sampler.
    """

    needs_angles = True  # Vendors' transpiler plugins fold angles, and fail on parameters.

    def __init__(self, device: Device, run_options: Tree | None = None) -> None:
        self.device = device
        self.backend: Any = device.backend
        self._run_options = {k: v for k, v in (run_options or {}).items() if v is not None}
        self._forced_options: Tree = {}

    @property
    def takes_seed(self) -> bool:
        is_aqt_simulator = _is_aqt(self.backend, "OfflineSimulatorResource")
        return is_simulator(self.backend) or is_aqt_simulator

    @property
    def own_seed(self) -> Seed:
        own = getattr(self.backend.options, "seed_simulator", None)
        return self._run_options.get("seed_simulator", own) if self.takes_seed else None

    @property
    def row_shots(self) -> Array:
        stated = [getattr(self.backend, name, None) for name in ("max_shots", "MAX_SHOTS")]
        with suppress(AttributeError, NotImplementedError):
            stated.append(self.backend.configuration().max_shots)
        least = 1
        accepted = getattr(self.backend.options, "validator", {}).get("shots")
        if self._is_braket_qpu:
            accepted = self._brakets_shots
        if isinstance(accepted, list):
            return np.sort(accepted)
        if isinstance(accepted, tuple):
            least = max(accepted[0], 1)
            stated.append(accepted[1])
        most = min(limit for limit in (*stated, _MAX_SHOTS) if isinstance(limit, int) and limit > 0)
        return np.arange(least, max(least, most) + 1)

    def limits(self, calibrate: bool) -> list[Limit]:
        # A calibration may not fit into one job, and is shared by all jobs of its load.
        circuits = Limit(self._stated_circuits, lambda *_: 1, "The backend's limit of circuits", "")
        return [] if calibrate else [circuits]

    def check_folding(self) -> None:
        if is_from(self.backend, "qiskit_ionq") and self.backend.gateset() != "native":
            raise ValueError(
                f"noise_factors cannot work on {self.name} with gateset='qis': IonQ's cloud "
                "optimises such circuits, which removes the folds. Get the backend with "
                "provider.get_backend(name, gateset='native')."
            )

    def for_exact_circuits(self) -> Executor:
        """Braket would compile again, cancel folds, and move qubits away from their calibration."""
        if not self._is_braket_qpu:
            return self
        if self._run_options.get("verbatim") is False:
            raise ValueError(
                "With verbatim=False, Braket may cancel folds and move qubits away from their "
                "calibration. Leave out that option, or noise_factors and mitigate_readout."
            )
        exact = copy.copy(self)
        exact._forced_options = {"verbatim": True}
        return exact

    def pieces(
        self, experiments: Sequence[Experiment], load: Load, is_seeded: bool
    ) -> Sequence[Array]:
        one_by_one = (
            # MQT DDSIM gives all circuits of a job the same random numbers.
            (is_seeded and self.takes_seed)
            # Braket cannot read a job of several circuits after retrieving it.
            or (is_from(self.backend, "qiskit_braket_provider") and self._is_retrievable)
            # IonQ takes a circuit with measurements or resets in its middle only alone.
            or (is_from(self.backend, "qiskit_ionq") and any(map(_is_dynamic, experiments)))
            or self._is_direct_access
        )
        rows = np.arange(sum(load.rows_of_pubs))
        return [
            rows[part] for part in slices(len(rows), 1 if one_by_one else self._stated_circuits)
        ]

    def description(self) -> Tree | None:
        # Run options can be any object, and are not stored.
        options: Tree | None = None if self._run_options else {}
        return {"kind": "provider", "backend": self.name, "options": options}

    def rehearse(
        self, experiments: Sequence[Experiment], loads: Sequence[Load], is_sent_next: bool = False
    ) -> None:
        if (seed := getattr(self.backend.options, "sampler_seed", None)) is not None:
            warn(
                f"{self.name} has sampler_seed={seed}, which gives every circuit the same random "
                "numbers. The error bars would be wrong. Set it to None."
            )
        if self.backend.target.has_angle_bounds():
            for load in loads:
                for circuit in _bound_circuits(load.pubs(experiments)):
                    self.device.check_instructions(circuit)

    def start(self, pubs: list[SamplerPub], seed: np.random.SeedSequence | None, tag: str) -> Any:
        options = self._run_options | self._forced_options | {"shots": pubs[0].shots}
        if hasattr(self.backend.options, "memory"):
            options["memory"] = True
        if self.takes_seed and (seed is not None or self.own_seed is not None):
            options["seed_simulator"] = int(np.random.default_rng(seed).integers(1, 2**31 - 2**12))
        circuits = _bound_circuits(pubs)
        is_alone = len(circuits) == 1 and (
            self._is_direct_access or is_from(self.backend, "qiskit_ionq")
        )
        job = self.backend.run(circuits[0] if is_alone else circuits, **options)
        # That trap takes one circuit at a time, and its job learns its state only by waiting.
        return BackgroundJob.finished(job.result, job.job_id()) if self._is_direct_access else job

    @property
    def _stated_circuits(self) -> int:
        return int(self.backend.max_circuits or _MAX_CIRCUITS)

    @property
    def _is_braket_qpu(self) -> bool:
        return self._is_retrievable and getattr(self.backend.target, "device_arn", None) is not None

    @cached_property
    def _brakets_shots(self) -> tuple[int, int]:
        """The provider's backend does not pass on its device's limits, so Braket is asked."""
        from braket.aws import AwsDevice

        try:
            least, most = AwsDevice(self.backend.target.device_arn).properties.service.shotsRange
        except Exception as error:
            least, most = _BRAKET_SHOTS
            warn(
                f"The shotsRange of {self.name} could not be looked up with the default AWS "
                f"credentials ({error}). Each task gets from {least} to {most} shots."
            )
        return least, most

    @property
    def _is_retrievable(self) -> bool:
        return hasattr(self.backend, "retrieve_job")

    @property
    def _is_direct_access(self) -> bool:
        return _is_aqt(self.backend, "DirectAccessResource")


def _is_aqt(backend: Any, kind: str) -> bool:
    return is_from(backend, "qiskit_aqt_provider") and type(backend).__name__ == kind


def _is_dynamic(experiment: Experiment) -> bool:
    return any(
        item.name in ("measure", "reset") for item, _ in walk(experiment.preparation.circuit)
    )


def _bound_circuits(pubs: list[SamplerPub]) -> list[QuantumCircuit]:
    return [
        circuit
        for pub in pubs
        for circuit in pub.parameter_values.bind_all(_with_outcomes_first(pub.circuit))
    ]


def _with_outcomes_first(circuit: QuantumCircuit) -> QuantumCircuit:
    """Make the last register the lowest bits, which every vendor's format keeps in place."""
    *others, register = circuit.cregs
    if circuit.num_clbits == len(register):
        return circuit
    reordered = QuantumCircuit(circuit.qubits, *circuit.qregs, register, *others)
    reordered.add_bits([bit for bit in circuit.clbits if bit not in reordered.clbits])
    return reordered.compose(circuit, circuit.qubits, circuit.clbits)
