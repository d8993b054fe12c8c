"""The content of one Sampler job."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from qiskit.primitives import SamplerPub

from .._archive import Tree, require
from .._arrays import Array
from ..planning.plan import Plan
from .device import Device
from .measurement import Measurement, calibration_pub, measurements
from .pooling import Pools
from .preparation import Preparation


@dataclass(frozen=True, eq=False)
class Experiment:
    """A state, a plan, and the circuits that measure it on a device."""

    preparation: Preparation
    plan: Plan
    device: Device

    @cached_property
    def pools(self) -> Pools:
        return Pools(self.plan)

    @cached_property
    def measurements(self) -> list[Measurement]:
        return measurements(self.preparation, self.plan._settings, self.device)


@dataclass(frozen=True, eq=False)
class Block:
    """The rows of one PUB."""

    experiment: int
    circuit: int  # a position in the experiment's measurements
    register: str
    qubits: tuple[int, ...]
    pools: Array  # the pool of each row
    earlier: Array  # how many rows of that pool come before it, in all jobs

    @classmethod
    def from_tree(cls, tree: Tree) -> Block:
        block = replace(cls(**tree), qubits=tuple(tree["qubits"]))
        require(block.pools.shape == block.earlier.shape == (block.pools.size,), "rows differ")
        return block


@dataclass(frozen=True, eq=False)
class Load:
    """One job: a PUB for each block, then one for each set of qubits to calibrate."""

    shots: int
    blocks: tuple[Block, ...]
    calibration_rows: int

    @property
    def calibrated(self) -> list[tuple[int, ...]]:
        return list(dict.fromkeys(block.qubits for block in self.blocks if self.calibration_rows))

    @property
    def data_executions(self) -> int:
        return self.shots * sum(len(block.pools) for block in self.blocks)

    @property
    def executions(self) -> int:
        return self.data_executions + self.shots * self.calibration_rows * len(self.calibrated)

    def pubs(self, experiments: Sequence[Experiment]) -> list[SamplerPub]:
        pubs = []
        for block in self.blocks:
            experiment = experiments[block.experiment]
            settings = experiment.pools.settings.take(block.pools)
            pubs.append(experiment.measurements[block.circuit].pub(settings, self.shots))
        rows, device = self.calibration_rows, experiments[0].device
        return pubs + [calibration_pub(q, rows, self.shots, device) for q in self.calibrated]

    def to_tree(self) -> Tree:
        return vars(self) | {"blocks": [vars(block) for block in self.blocks]}

    @classmethod
    def from_tree(cls, tree: Tree) -> Load:
        blocks = tuple(Block.from_tree(block) for block in tree["blocks"])
        return cls(int(tree["shots"]), blocks, int(tree["calibration_rows"]))
