"""What every place that takes shots offers to the runner."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import PassManager

from ..._archive import Tree
from ..._arrays import Array
from ..._containers import SamplerPub
from ..._warn import warn
from ...circuits.device import Device
from ...circuits.folding import foldings
from ...circuits.load import Experiment, Load, Twirling
from ...circuits.measurement import Measurement
from ...circuits.packing import ANY_ROW_SHOTS
from ...circuits.preparation import Folding, Preparation, prepare
from ...circuits.schedule import Limit, schedule
from ...plans.plan import Plan
from ..seeds import Seed, seed_sequence
from .layer_noise import LayerNoise

MAX_EXECUTIONS = 10_000_000
_MAX_ANGLES_PER_JOB = 2**22
# IBM's rule of thumb for an execution, where a backend does not state its delay between shots.
TYPICAL_SECONDS = 0.35e-3


class Executor(ABC):
    """Packs experiments into jobs that fit a backend, and starts them."""

    device: Device
    layer_noise: LayerNoise | None = None  # if that, and not folding, raises the noise

    @property
    def name(self) -> str:
        assert self.device.backend is not None
        return str(self.device.backend.name)

    @property
    def is_local(self) -> bool:
        """Whether its jobs are simulations that end with this process."""
        return False

    @property
    def takes_seed(self) -> bool:
        return False

    @property
    def own_seed(self) -> Seed:
        """The seed that the user gave to the sampler or its simulator."""
        return None

    @property
    def repeats(self) -> bool:
        """Whether every job would replay one random stream that cannot be replaced."""
        return False

    @property
    def needs_angles(self) -> bool:
        """Whether parameters must be bound before transpiling, to fold angles into range."""
        return self.device.target is not None and self.device.target.has_angle_bounds()

    @property
    def row_shots(self) -> Array:
        """The shot counts that the backend takes, and does not round up."""
        return ANY_ROW_SHOTS

    @property
    def rep_delay(self) -> float:
        """The seconds between two shots."""
        return self.device.rep_delay or TYPICAL_SECONDS

    @property
    def twirls_gates(self) -> bool:
        return False

    def seconds(self, measurement: Measurement, shots: int) -> float:
        return shots * (self.rep_delay + self.device.duration(measurement.circuit))

    def limits(self, calibrate: bool) -> list[Limit]:
        """What the backend itself allows in one load."""
        return []

    def noisier(
        self, preparations: Sequence[Preparation], factors: Sequence[float]
    ) -> list[list[tuple[Preparation, float]]]:
        """Each state at each noise factor, with the factor that was reached."""
        circuits = {id(item.circuit): item.circuit for item in preparations}
        folded = {
            key: foldings(circuit, factors, self.device, self.twirls_gates)
            for key, circuit in circuits.items()
        }
        return [
            [
                (replace(item, circuit=circuit, folding=Folding(factor, self.twirls_gates)), factor)
                for circuit, factor in folded[id(item.circuit)]
            ]
            for item in preparations
        ]

    def check_folding(self) -> None:  # noqa: B027
        """Refuse, if folds would not reach the device."""

    def description(self) -> Tree | None:
        """What a job file needs to send jobs the same way from another process, if it can."""
        return None

    def seeds(self, seed: Seed, plan: Plan | None = None) -> np.random.SeedSequence | None:
        """Start the random stream of a run, or say that it cannot be chosen."""
        if seed is not None and not self.takes_seed:
            cause = (
                "the sampler's own seed cannot be replaced. Its runs share their randomness and "
                "must not be merged. Make the sampler without one."
                if self.repeats
                else f"{self.name} takes no seed. Its shots cannot be repeated: save the records."
            )
            warn(f"seed={seed!r} has no effect, because {cause}")
        return seed_sequence(self.own_seed if seed is None else seed, plan)

    def prepare(
        self,
        circuit: QuantumCircuit,
        pass_manager: PassManager | None,
        initial_layout: list[int] | None = None,
    ) -> Preparation:
        if self.is_local and circuit.num_vars:
            names = [variable.name for variable in circuit.iter_vars()]
            raise ValueError(
                f"The circuit has the classical variables {names}, on which Aer can abort the "
                "whole process. To simulate it, put its conditions on bits or registers."
            )
        return prepare(circuit, self.device, pass_manager, initial_layout)

    def pack(
        self, experiments: Sequence[Experiment], calibrate: bool, max_executions: int
    ) -> list[Load]:
        if self.repeats:
            return self.pack_within(experiments, calibrate, [])
        executions = Limit(
            max_executions, lambda _, shots: shots, f"max_executions={max_executions}", "Raise it."
        )
        angles = Limit(
            _MAX_ANGLES_PER_JOB,
            lambda measurement, _: measurement.circuit.num_parameters,
            f"The limit of {_MAX_ANGLES_PER_JOB:,} parameter values in a job",
            "Bind some of the parameters.",
        )
        # A calibration takes several rows, and must leave room for some of data.
        longest = max_executions // (9 if calibrate else 1)
        limits = [executions, angles, *self.limits(calibrate)]
        return self.pack_within(experiments, calibrate, limits, longest)

    def pack_within(
        self,
        experiments: Sequence[Experiment],
        calibrate: bool,
        limits: Sequence[Limit],
        longest_row: float = math.inf,
    ) -> list[Load]:
        allowed = self.row_shots
        allowed = allowed[allowed <= max(longest_row, allowed[0])]
        loads = schedule(experiments, calibrate, limits, allowed)
        return [replace(load, twirling=self.twirling(load.shots)) for load in loads]

    def twirling(self, per_row: int) -> Twirling | None:
        """How rows of so many shots will be twirled, if at all."""
        return None

    def rehearse(  # noqa: B027
        self, experiments: Sequence[Experiment], loads: Sequence[Load], is_sent_next: bool = False
    ) -> None:
        """Make the checks that starting these loads would make, and send nothing.

        Args:
            is_sent_next: The first load then need not be put through slow checks twice.
        """

    def as_sent(self, pubs: list[SamplerPub]) -> list[SamplerPub]:
        """The same PUBs, in the form that this place needs."""
        return pubs

    def pieces(
        self, experiments: Sequence[Experiment], load: Load, is_seeded: bool
    ) -> Sequence[Array | None]:
        """List the rows of each job that the load takes. ``None`` is a whole Sampler job."""
        return [None]

    @abstractmethod
    def start(self, pubs: list[SamplerPub], seed: np.random.SeedSequence | None, tag: str) -> Any:
        """Submit one job, and return the backend's own job object."""

    def for_exact_circuits(self) -> Executor:
        """The same place, for folded or calibrated circuits, which must run as they are sent."""
        return self

    def __deepcopy__(self, memo: Any) -> Executor:
        # It never changes, and a deep copy of an IBM backend would lose its calibration.
        return self


class Anywhere(Executor):
    """For circuits that the user will run, in a place that has every gate."""

    name = "any backend"
    device = Device.of(None)

    def start(self, pubs: list[SamplerPub], seed: np.random.SeedSequence | None, tag: str) -> Any:
        raise TypeError("These circuits have no backend.")
