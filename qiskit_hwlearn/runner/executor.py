"""Where shots are taken: any Sampler, or the default simulation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, SamplerPub
from qiskit.transpiler import PassManager

from .._archive import Tree
from .._arrays import Array
from ..circuits.device import Device
from ..circuits.load import Experiment, Load
from ..circuits.packing import ANY_ROW_SHOTS
from ..circuits.preparation import Preparation, prepare
from ..circuits.schedule import schedule
from ..records.batch import Batch
from .background import BackgroundJob
from .progress import Advance
from .seeds import Seed
from .simulation.choice import with_direct_initialization
from .simulation.sampling import SIMULATOR_NAME, simulate
from .simulation.trajectories import aer_device

MAX_EXECUTIONS = 10_000_000


class Executor:
    """A Sampler of which nothing is known but its interface."""

    is_local = False  # its jobs end with this process
    service: Any = None  # finds its jobs again

    def __init__(self, sampler: BaseSamplerV2, device: Device) -> None:
        self.sampler = sampler
        self.device = device

    @property
    def name(self) -> str:
        backend = self.device.backend
        return type(self.sampler).__name__ if backend is None else str(backend.name)

    @property
    def own_seed(self) -> Seed:
        """The seed that the user gave to the sampler or its simulator."""
        return None

    @property
    def repeats(self) -> bool:
        """Whether every job would replay one random stream that cannot be replaced."""
        return isinstance(getattr(self.sampler, "seed", None), int | np.integer)

    @property
    def row_shots(self) -> Array:
        """The shot counts that the sampler does not round up."""
        return ANY_ROW_SHOTS

    def saved_options(self) -> Tree | None:
        """What it takes to make this sampler again in another process, if that can be done."""
        return None

    def prepare(self, circuit: QuantumCircuit, pass_manager: PassManager | None) -> Preparation:
        if self.is_local and circuit.num_vars:
            names = [variable.name for variable in circuit.iter_vars()]
            raise ValueError(
                f"The circuit has the classical variables {names}, on which Aer can abort the "
                "whole process. To simulate it, put its conditions on bits or registers."
            )
        return prepare(circuit, self.device, pass_manager)

    def pack(
        self, experiments: Sequence[Experiment], calibrate: bool, max_executions: int
    ) -> list[Load]:
        limit = None if self.repeats else max_executions
        return schedule(experiments, calibrate, limit, self.row_shots)

    def start(self, pubs: list[SamplerPub], seed: np.random.SeedSequence | None, tag: str) -> Any:
        """Submit one job."""
        return self.sampler.run(pubs)


class Simulation(Executor):
    """The default simulation. It takes whole plans, so its one job has no load."""

    is_local = True
    name = SIMULATOR_NAME

    def __init__(self) -> None:
        super().__init__(None, aer_device("statevector"))

    def prepare(self, circuit: QuantumCircuit, pass_manager: PassManager | None) -> Preparation:
        return super().prepare(with_direct_initialization(circuit), pass_manager)

    def batches(
        self,
        experiments: Sequence[Experiment],
        calibrate: bool,
        seed: np.random.SeedSequence | None,
        advance: Advance,
    ) -> list[tuple[int, Batch]]:
        rng = np.random.default_rng(seed)
        return [
            (number, simulate(experiment, calibrate, rng, advance))
            for number, experiment in enumerate(experiments)
        ]

    def start_whole(
        self,
        experiments: Sequence[Experiment],
        calibrate: bool,
        seed: np.random.SeedSequence | None,
    ) -> BackgroundJob:
        return BackgroundJob(lambda advance: self.batches(experiments, calibrate, seed, advance))
