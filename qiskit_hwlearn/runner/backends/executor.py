"""What every place that takes shots offers to the runner."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import PassManager

from ..._archive import Tree
from ..._arrays import Array
from ..._containers import SamplerPub
from ..._warn import warn
from ...circuits.device import Device
from ...circuits.load import Experiment, Load, Twirling
from ...circuits.packing import ANY_ROW_SHOTS
from ...circuits.preparation import Preparation, prepare
from ...circuits.schedule import MAX_ROWS, schedule
from ...plans.plan import Plan
from ..seeds import Seed, seed_sequence

MAX_EXECUTIONS = 10_000_000


class Executor(ABC):
    """Packs experiments into jobs that fit a backend, and starts them."""

    device: Device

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

    def max_rows(self, experiments: Sequence[Experiment], calibrate: bool, per_row: int) -> int:
        """The most rows of data in one load."""
        return MAX_ROWS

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
        max_rows = partial(self.max_rows, experiments, calibrate)
        loads = schedule(experiments, calibrate, limit, self.row_shots, max_rows)
        return [replace(load, twirling=self.twirling(load.shots)) for load in loads]

    def twirling(self, per_row: int) -> Twirling | None:
        """How rows of so many shots will be twirled, if at all."""
        return None

    def rehearse(self, experiments: Sequence[Experiment], loads: Sequence[Load]) -> None:  # noqa: B027
        """Make the checks that starting these loads would make, and send nothing."""

    def pieces(
        self, experiments: Sequence[Experiment], load: Load, is_seeded: bool
    ) -> Sequence[Array | None]:
        """List the rows of each job that the load takes. ``None`` is a whole Sampler job."""
        return [None]

    @abstractmethod
    def start(self, pubs: list[SamplerPub], seed: np.random.SeedSequence | None, tag: str) -> Any:
        """Submit one job, and return the backend's own job object."""

    def __deepcopy__(self, memo: Any) -> Executor:
        # It never changes, and a deep copy of an IBM backend would lose its calibration.
        return self
