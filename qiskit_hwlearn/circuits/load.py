"""The content of one Sampler job."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._archive import Tree, require
from .._arrays import Array, members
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
    built: dict[Hashable, Any] = field(default_factory=dict)  # shared within a run

    @cached_property
    def pools(self) -> Pools:
        return Pools(self.plan, self.role)

    @cached_property
    def measurements(self) -> list[Measurement]:
        return measurements(self.preparation, self.plan._settings, self.device, self.built)

    def calibration(self, data: Measurement) -> Measurement:
        """The circuit that calibrates the physical qubits which one of its circuits reads."""
        key = ("calibration", data.qubits)
        if key not in self.built:
            self.built[key] = calibration_measurement(data, self.device)
        return self.built[key]


@dataclass(frozen=True, eq=False)
class Block:
    """The rows of one PUB, which may be of all experiments that share its circuit."""

    experiments: Array  # of each row
    circuit: int  # a position in their measurements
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
        shapes = {block.experiments.shape, block.pools.shape, block.earlier.shape}
        require(shapes == {(block.pools.size,)}, "rows differ")
        return block

    def measurement(self, experiments: Sequence[Experiment]) -> Measurement:
        return experiments[self.experiments[0]].measurements[self.circuit]

    def by_experiment(self) -> list[tuple[int, Array]]:
        """List each experiment with its rows."""
        return [(int(self.experiments[rows[0]]), rows) for rows in members(self.experiments)]

    def take(self, rows: Array) -> Block:
        return replace(
            self,
            experiments=self.experiments[rows],
            pools=self.pools[rows],
            earlier=self.earlier[rows],
        )

    def pub(self, experiments: Sequence[Experiment], shots: int) -> SamplerPub:
        measurement = self.measurement(experiments)
        num_rows = len(self.pools)
        angles = np.empty((num_rows, len(measurement.angles)))
        values = np.empty((num_rows, measurement.circuit.num_parameters - angles.shape[1]))
        for number, rows in self.by_experiment():
            experiment = experiments[number]
            angles[rows] = measurement.table(experiment.pools.settings.take(self.pools[rows]))
            values[rows] = experiment.preparation.values
        return measurement.pub(angles, shots, values)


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
    calibrated: tuple[
        tuple[int, ...], ...
    ]  # the physical qubits, in the order in which they are read
    twirling: Twirling | None = None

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

    def measurements(self, experiments: Sequence[Experiment]) -> list[Measurement]:
        """The circuit of each PUB."""
        data = [block.measurement(experiments) for block in self.blocks]
        readers = {item.qubits: item for item in data}
        return data + [experiments[0].calibration(readers[key]) for key in self.calibrated]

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
            return self.blocks[number].take(rows).pub(experiments, self.shots)
        measurement = self.measurements(experiments)[number]
        settings = calibration_settings(len(measurement.qubits), rows)
        return measurement.pub(measurement.table(settings), self.shots)

    def to_tree(self) -> Tree:
        twirling = self.twirling and self.twirling._asdict()
        return vars(self) | {"blocks": [vars(block) for block in self.blocks], "twirling": twirling}

    @classmethod
    def from_tree(cls, tree: Tree) -> Load:
        blocks = tuple(Block.from_tree(block) for block in tree["blocks"])
        calibrated = tuple(map(tuple, tree["calibrated"]))
        require(set(calibrated) <= {block.qubits for block in blocks}, "a calibration has no data")
        twirling = Twirling(**tree["twirling"]) if tree["twirling"] else None
        return cls(int(tree["shots"]), blocks, int(tree["calibration_rows"]), calibrated, twirling)
