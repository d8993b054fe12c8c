"""The content of one Sampler job."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._archive import Tree, require
from .._arrays import Array
from .._containers import SamplerPub
from ..plans.plan import Plan
from .classical import Registers
from .device import Device
from .measurement import Measurement, calibration_measurement, calibration_settings, measurements
from .pooling import Pools, Role
from .preparation import Preparation


@dataclass(frozen=True, eq=False)
class Experiment:
    """A state, a plan, and the circuits that measure it on a device."""

    preparation: Preparation
    plan: Plan
    device: Device
    role: Role
    calibration_ratio: float = 0.0  # the shots that it deserves for each shot of data

    @cached_property
    def pools(self) -> Pools:
        return Pools(self.plan, self.role)

    @cached_property
    def measurements(self) -> list[Measurement]:
        return measurements(self.preparation, self.plan._settings, self.device)

    @cached_property
    def calibrations(self) -> dict[tuple[int, ...], Measurement]:
        """The circuit that calibrates each set of physical qubits that is read."""
        readers = {item.qubits: item for item in self.measurements}
        return {key: calibration_measurement(item, self.device) for key, item in readers.items()}


@dataclass(frozen=True, eq=False)
class Block:
    """The rows of one PUB."""

    experiment: int
    circuit: int  # a position in the experiment's measurements
    register: str
    qubits: tuple[int, ...]
    pools: Array  # the pool of each row
    earlier: Array  # how many rows of that pool come before it, in all jobs
    labels: Registers

    @classmethod
    def from_tree(cls, tree: Tree) -> Block:
        block = replace(
            cls(**tree), qubits=tuple(tree["qubits"]), labels=tuple(map(tuple, tree["labels"]))
        )
        require(block.pools.shape == block.earlier.shape == (block.pools.size,), "rows differ")
        return block


class Twirling(NamedTuple):
    """The shots of a row come in randomizations of this size, one after another."""

    shots: int
    of_measurements: bool


@dataclass(frozen=True, eq=False)
class Load:
    """One job: a PUB for each block, then one for each set of qubits to calibrate.

    Its rows are numbered through all these PUBs.
    """

    shots: int
    blocks: tuple[Block, ...]
    calibration_rows: int
    twirling: Twirling | None = None

    @property
    def calibrated(self) -> list[tuple[int, ...]]:
        return list(dict.fromkeys(block.qubits for block in self.blocks if self.calibration_rows))

    @property
    def data_executions(self) -> int:
        return self.shots * sum(len(block.pools) for block in self.blocks)

    @property
    def executions(self) -> int:
        return self.shots * sum(self.rows_of_pubs)

    @property
    def rows_of_pubs(self) -> list[int]:
        data = [len(block.pools) for block in self.blocks]
        return data + [self.calibration_rows] * len(self.calibrated)

    @property
    def widths_of_pubs(self) -> list[int]:
        return [len(qubits) for qubits in (*(b.qubits for b in self.blocks), *self.calibrated)]

    @property
    def labels_of_pubs(self) -> list[Registers]:
        return [block.labels for block in self.blocks] + [()] * len(self.calibrated)

    @property
    def bits_of_rows(self) -> Array:
        """The outcomes in a shot of each row, together with the bits of the circuit's registers."""
        more = [sum(size for _, size in labels) for labels in self.labels_of_pubs]
        return np.repeat(np.add(self.widths_of_pubs, more), self.rows_of_pubs)

    def pubs(
        self, experiments: Sequence[Experiment], rows: Array | None = None
    ) -> list[SamplerPub]:
        """Build the PUBs, or as much of them as holds the ascending ``rows``."""
        starts = np.cumsum([0, *self.rows_of_pubs])
        rows = np.arange(starts[-1]) if rows is None else rows
        return [
            self._pub(experiments, number, own - starts[number])
            for number, own in enumerate(np.split(rows, np.searchsorted(rows, starts[1:-1])))
            if len(own)
        ]

    def _pub(self, experiments: Sequence[Experiment], number: int, rows: Array) -> SamplerPub:
        if number < len(self.blocks):
            block = self.blocks[number]
            experiment = experiments[block.experiment]
            settings = experiment.pools.settings.take(block.pools[rows])
            return experiment.measurements[block.circuit].pub(settings, self.shots)
        qubits = self.calibrated[number - len(self.blocks)]
        owner = next(block.experiment for block in self.blocks if block.qubits == qubits)
        settings = calibration_settings(len(qubits), rows)
        return experiments[owner].calibrations[qubits].pub(settings, self.shots)

    def to_tree(self) -> Tree:
        twirling = self.twirling and self.twirling._asdict()
        return vars(self) | {"blocks": [vars(block) for block in self.blocks], "twirling": twirling}

    @classmethod
    def from_tree(cls, tree: Tree) -> Load:
        blocks = tuple(Block.from_tree(block) for block in tree["blocks"])
        twirling = Twirling(**tree["twirling"]) if tree["twirling"] else None
        return cls(int(tree["shots"]), blocks, int(tree["calibration_rows"]), twirling)
