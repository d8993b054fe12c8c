"""The default simulation, as a place to take shots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import PassManager

from ...._containers import SamplerPub
from ....circuits.load import Experiment
from ....circuits.preparation import Preparation
from ....records.batch import Batch
from ...progress import Advance
from ..executor import Executor
from .choice import with_direct_initialization
from .sampling import SIMULATOR_NAME, simulate
from .trajectories import aer_device


class Simulation(Executor):
    """It takes whole plans, so its one job has no load."""

    is_local = True
    takes_seed = True
    name = SIMULATOR_NAME

    def __init__(self) -> None:
        self.device = aer_device("statevector")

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

    def start(self, pubs: list[SamplerPub], seed: np.random.SeedSequence | None, tag: str) -> Any:
        raise TypeError("The default simulation takes plans, through batches, and not PUBs.")
