"""The default simulation, as a place to take shots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import PassManager

from ...._containers import SamplerPub
from ....circuits.load import Experiment
from ....circuits.preparation import Preparation
from ....circuits.schedule import calibration_size, deserved_calibration
from ....records.batch import Batch
from ....records.calibration import Calibration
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

    def prepare(
        self,
        circuit: QuantumCircuit,
        pass_manager: PassManager | None,
        initial_layout: list[int] | None = None,
    ) -> Preparation:
        return super().prepare(with_direct_initialization(circuit), pass_manager, initial_layout)

    def noisier(
        self, preparations: Sequence[Preparation], factors: Sequence[float]
    ) -> list[list[tuple[Preparation, float]]]:
        """It has no noise to raise."""
        return [[(item, factor) for factor in factors] for item in preparations]

    def batches(
        self,
        experiments: Sequence[Experiment],
        calibrate: bool,
        seed: np.random.SeedSequence | None,
        advance: Advance,
    ) -> list[tuple[int, Batch]]:
        rng = np.random.default_rng(seed)
        batches = [simulate(experiment, rng, advance) for experiment in experiments]
        if calibrate:
            sizes = np.array(list(map(len, batches)))
            shots = calibration_size(deserved_calibration(experiments, sizes)) // 2
            widths = {len(batch.words) for batch in batches}
            perfect = {width: _perfect_calibration(shots, width) for width in widths}
            batches = [replace(batch, calibration=perfect[len(batch.words)]) for batch in batches]
        return list(enumerate(batches))

    def start(self, pubs: list[SamplerPub], seed: np.random.SeedSequence | None, tag: str) -> Any:
        raise TypeError("The default simulation takes plans, through batches, and not PUBs.")


def _perfect_calibration(shots: int, num_qubits: int) -> Calibration:
    zeros = np.zeros((shots, num_qubits), dtype=np.uint8)
    return Calibration.from_bits(zeros, zeros + 1)
