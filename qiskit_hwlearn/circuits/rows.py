"""The table that says what each circuit of a run stands for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._archive import Tree, require
from .._arrays import Array, compact, members
from .._containers import SamplerPub
from .classical import Registers
from .experiment import Experiment, Pools
from .measurement import Measurement, calibration_settings

Use: TypeAlias = Callable[[Measurement, int], float]  # by a row of this circuit and so many shots

CALIBRATION = -1  # in place of an experiment. Its pool 0 prepares all 0, and its pool 1 all 1.
_COLUMNS = ("pub", "experiment", "pool", "start", "shots")


class SentCircuit(NamedTuple):
    """The circuit of one PUB, as far as it is needed to read its shots."""

    group: int  # The PUBs of a group share their readout calibration.
    experiment: int  # one that has this circuit
    circuit: int  # a position in that experiment's measurements
    register: str
    qubits: tuple[int, ...]  # the physical qubit that is read into each bit
    labels: Registers = ()
    calibrates: bool = False  # It reads that circuit's qubits, with no state before.

    def measurement(self, experiments: Sequence[Experiment]) -> Measurement:
        experiment = experiments[self.experiment]
        data = experiment.measurements[self.circuit]
        return experiment.calibration(data) if self.calibrates else data


@dataclass(frozen=True, eq=False)
class Rows:
    """A row is one circuit with its angles. Those of a PUB follow each other."""

    circuits: Sequence[SentCircuit]
    pub: Array  # a position in ``circuits``
    experiment: Array
    pool: Array
    start: Array  # the number of its first shot among those of its pool
    shots: Array
    # One row for each pool, whose shots go into the order of the plan.
    is_exact: bool = field(default=False, kw_only=True)

    def __len__(self) -> int:
        return len(self.pub)

    @classmethod
    def joined(cls, parts: Sequence[Rows]) -> Rows:
        circuits = [circuit for part in parts for circuit in part.circuits]
        firsts = np.cumsum([0, *(len(part.circuits) for part in parts)])
        pub = np.concatenate([part.pub + first for part, first in zip(parts, firsts, strict=False)])
        others = (np.concatenate([getattr(part, name) for part in parts]) for name in _COLUMNS[1:])
        return cls(circuits, pub, *others, is_exact=parts[0].is_exact)

    @classmethod
    def of_pub(
        cls, circuit: SentCircuit, experiment: Any, pool: Array, start: Any, shots: Any
    ) -> Rows:
        """Columns may be single numbers."""
        columns = np.broadcast_arrays(0, experiment, pool, start, shots)
        return cls([circuit], *(column.astype(np.int64) for column in columns))

    def take(self, rows: Array | slice) -> Rows:
        return replace(self, **{name: getattr(self, name)[rows] for name in _COLUMNS})

    def by_pub(self) -> list[tuple[SentCircuit, slice]]:
        firsts = np.flatnonzero(np.diff(self.pub, prepend=-1))
        spans = pairwise([*firsts.tolist(), len(self)])
        return [(self.circuits[self.pub[first]], slice(first, end)) for first, end in spans]

    def first_of_each_pub(self) -> Rows:
        return self.take(np.array([span.start for _, span in self.by_pub()]))

    def uses(self, experiments: Sequence[Experiment], of_row: Use) -> Array:
        """What each row takes of something that is limited."""
        amounts = np.empty(len(self))
        for circuit, span in self.by_pub():
            amounts[span] = of_row(circuit.measurement(experiments), int(self.shots[span.start]))
        return amounts

    def pubs(self, experiments: Sequence[Experiment]) -> list[SamplerPub]:
        return [self.take(span)._pub(circuit, experiments) for circuit, span in self.by_pub()]

    def _pub(self, circuit: SentCircuit, experiments: Sequence[Experiment]) -> SamplerPub:
        measurement = circuit.measurement(experiments)
        shots = int(self.shots[0])
        if circuit.calibrates:
            settings = calibration_settings(len(circuit.qubits), self.pool)
            return measurement.pub(measurement.table(settings), shots)
        angles = np.empty((len(self), len(measurement.angles)))
        values = np.empty((len(self), measurement.circuit.num_parameters - angles.shape[1]))
        for rows in members(self.experiment):
            experiment = experiments[self.experiment[rows[0]]]
            angles[rows] = measurement.table(experiment.pools.settings.take(self.pool[rows]))
            values[rows] = experiment.preparation.values
        return measurement.pub(angles, shots, values)

    def to_tree(self) -> Tree:
        columns = {name: compact(getattr(self, name)) for name in _COLUMNS}
        columns["experiment"] = self.experiment.astype(np.int32)
        circuits = [circuit._asdict() for circuit in self.circuits]
        return columns | {"circuits": circuits, "is_exact": self.is_exact}

    @classmethod
    def from_tree(cls, tree: Tree, pools: Sequence[Pools]) -> Rows:
        circuits = [
            SentCircuit(**own)._replace(
                qubits=tuple(own["qubits"]), labels=tuple(map(tuple, own["labels"]))
            )
            for own in tree["circuits"]
        ]
        columns = np.array([tree[name] for name in _COLUMNS], dtype=np.int64)
        rows = cls(circuits, *columns, is_exact=tree["is_exact"])
        sizes = np.array([*(len(own.shots) for own in pools), 2])
        require((columns.min(axis=1) >= (0, CALIBRATION, 0, 0, 1)).all(), "a row is negative")
        require(rows.pub.max() < len(circuits), "a row has no circuit")
        require((rows.pool < sizes[rows.experiment]).all(), "a row has no setting")
        return rows
