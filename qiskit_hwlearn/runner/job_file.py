"""What was submitted and what came back, and the job file that holds it.

The format is specified in ``docs/reference/job-files.md``.
"""

from __future__ import annotations

import os
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._archive import Tree, read_archive, read_shared, require, stored_once, write_archive
from .._arrays import Array
from .._bits import pack_row, unpack
from .._files import PathLike
from ..circuits.load import Load
from ..circuits.pooling import Pools, Role
from ..circuits.preparation import Preparation
from ..plans.plan import Plan
from ..records.batch import Batch
from ..records.calibration import check_words
from .backends.amplifying import amplifying
from .backends.executor import Executor
from .backends.layer_noise import LayerNoise
from .stored_circuits import preparations_from_trees, preparations_to_trees

_PLAIN_PART_FIELDS = ("tag", "attempt", "cancelled", "withheld", "origin")
_PLAIN_RUN_FIELDS = ("name", "calibrate", "estimator", "layer_noise")


def new_tag() -> str:
    return "hwlearn-" + uuid.uuid4().hex[-16:]


@dataclass
class Place:
    """Where jobs go. A retry can move a run, while its earlier jobs stay where they are."""

    backend: str
    is_local: bool
    sampler: Tree | None  # see ``Executor.description``

    @classmethod
    def of(cls, executor: Executor) -> Place:
        return cls(executor.name, executor.is_local, executor.description())

    @property
    def is_ibm(self) -> bool:
        return self.sampler is not None and self.sampler["kind"] == "ibm"


@dataclass(eq=False)
class Part:
    """One job. Its tag is on disk before it is sent, so that an IBM job can always be found.

    A Sampler job holds a whole load and gives ``batches``. A vendor's job holds some ``rows`` of
    a load, and gives the ``outcomes`` of each.
    """

    load: int | None  # a position in the run's loads. The default simulation has none.
    rows: Array | None = None
    tag: str = field(default_factory=new_tag)
    attempt: int = 0
    cancelled: bool = False
    withheld: str | None = None  # why only retry, and not resume, may send it
    origin: Tree = field(default_factory=dict)  # backend, job id and time, once it is sent
    place: Place | None = None  # once it is sent
    batches: list[tuple[int, Batch]] | None = None
    outcomes: list[Array] | None = None
    # Known to this process only:
    handle: Any = None
    state: str = "QUEUED"
    fault: BaseException | str | None = None

    @property
    def job_id(self) -> str | None:
        return self.origin.get("job_id")

    @property
    def is_collected(self) -> bool:
        return self.batches is not None or self.outcomes is not None

    @property
    def progress(self) -> tuple[bool, int, bool, bool]:
        is_held = self.job_id is None and (self.cancelled or self.withheld is not None)
        return self.is_collected, self.attempt, self.job_id is not None, is_held

    def to_tree(self) -> Tree:
        numbered = self.batches or ()
        calibrations = stored_once(
            [batch.calibration for _, batch in numbered], lambda own: own and own.to_tree()
        )
        batches = [
            batch.to_tree()
            | {"settings": None, "purpose": None, "calibration": calibration, "experiment": number}
            for (number, batch), calibration in zip(numbered, calibrations, strict=True)
        ]
        outcomes = self.outcomes and {
            "shots": list(map(len, self.outcomes)),
            "widths": [bits.shape[1] for bits in self.outcomes],
            "bits": pack_row(np.concatenate([bits.T.ravel() for bits in self.outcomes])),
        }
        return {name: getattr(self, name) for name in _PLAIN_PART_FIELDS} | {
            "load": self.load,
            "place": self.place and vars(self.place),
            "rows": None if self.rows is None else self.rows.tolist(),
            "batches": batches,
            "outcomes": outcomes,
        }

    @classmethod
    def from_tree(cls, tree: Tree, plans: Sequence[Plan]) -> Part:
        rows = None if tree["rows"] is None else np.array(tree["rows"], dtype=int)
        part = cls(tree["load"], rows, **{name: tree[name] for name in _PLAIN_PART_FIELDS})
        part.place = tree["place"] and Place(**tree["place"])
        if tree["batches"]:
            part.batches = []
            calibrations = read_shared([own["calibration"] for own in tree["batches"]], lambda c: c)
            for stored, calibration in zip(tree["batches"], calibrations, strict=True):
                plan = plans[stored["experiment"]]
                whole = stored | {"calibration": calibration}
                batch = Batch.from_tree(whole, plan._settings, plan._purpose)
                part.batches.append((stored["experiment"], batch))
        if tree["outcomes"]:
            shots = tree["outcomes"]["shots"]
            widths = tree["outcomes"]["widths"]
            ends = np.cumsum(np.multiply(shots, widths))
            check_words(tree["outcomes"]["bits"][None], 1, int(ends[-1]))
            require(len(ends) == len(tree["rows"]), "rows and outcomes differ")
            rows_of_bits = np.split(unpack(tree["outcomes"]["bits"], 0, ends[-1]), ends[:-1])
            part.outcomes = [
                bits.reshape(w, -1).T for bits, w in zip(rows_of_bits, widths, strict=True)
            ]
        return part


@dataclass(eq=False)
class JobFile:
    """The parts of a run, kept on disk if it has a ``path``."""

    pools: list[Pools]
    loads: list[Load]
    parts: list[Part]
    calibrate: bool
    place: Place  # of the parts that have no id yet
    name: str = field(default_factory=new_tag)
    estimator: Tree | None = None  # the state of the Estimator, if this is one of its rounds
    layer_noise: list[Tree] | None = None  # the model, if Paulis are injected
    circuits: Sequence[Tree] = ()  # the preparation of each experiment, as it is stored
    path: Path | None = None
    _seen: tuple[int, int] | None = None

    @property
    def job_ids(self) -> list[str]:
        return [part.job_id for part in self.parts if part.job_id is not None]

    @property
    def places(self) -> list[Place]:
        return [self.place, *(part.place for part in self.parts if part.place is not None)]

    @property
    def is_local(self) -> bool:
        return all(place.is_local for place in self.places)

    @property
    def sampler(self) -> Tree | None:
        return self.place.sampler

    def suited(self, executor: Executor) -> Executor:
        """Make an executor send circuits as the run's first did."""
        if self.layer_noise is not None:
            return amplifying(executor, LayerNoise.from_tree(self.layer_noise))
        is_mitigated = self.calibrate or self.pools[0].role.noise_factor
        return executor.for_exact_circuits() if is_mitigated else executor

    def place_of(self, part: Part) -> Place:
        return part.place or self.place

    def create(
        self, path: PathLike, preparations: Sequence[Preparation], earlier: JobFile | None = None
    ) -> None:
        """Write a new file, or take over an ``earlier`` round's unless another process has."""
        if earlier is None:
            check_is_free(path)
        else:
            earlier.catch_up()
        self.circuits = preparations_to_trees(preparations)
        self.path = Path(path).resolve()
        self._seen = _stamp(self.path)
        self.save()

    def preparations(self) -> list[Preparation]:
        """Decode the circuits. Only submitting needs them, so any Qiskit can collect results."""
        return preparations_from_trees(self.circuits)

    def save(self) -> None:
        if self.path is None:
            return
        self.catch_up()
        plans = stored_once([pools.plan for pools in self.pools], Plan._to_tree)
        content = {name: getattr(self, name) for name in _PLAIN_RUN_FIELDS} | {
            "place": vars(self.place),
            "experiments": [
                {**circuit, **pools.role._asdict(), "plan": plan}
                for circuit, pools, plan in zip(self.circuits, self.pools, plans, strict=True)
            ],
            "loads": [load.to_tree() for load in self.loads],
            "parts": [part.to_tree() for part in self.parts],
        }
        write_archive(self.path, "job", content)
        self._seen = _stamp(self.path)

    def catch_up(self) -> None:
        """Take over what another process has submitted or collected through the same file."""
        if self.path is None or _stamp(self.path) in (None, self._seen):
            return
        other = self.load(self.path)
        if other.name != self.name:
            raise FileExistsError(f"{str(self.path)!r} now belongs to another run.")
        for mine, theirs in zip(self.parts, other.parts, strict=False):
            if theirs.progress > mine.progress:
                vars(mine).update(vars(theirs))
                self.place = other.place
        self.parts.extend(other.parts[len(self.parts) :])
        self._seen = other._seen

    @classmethod
    def load(cls, path: PathLike) -> JobFile:
        def build(tree: Tree) -> JobFile:
            experiments = tree["experiments"]
            plans = read_shared([item["plan"] for item in experiments], Plan._from_tree)
            pools = list(map(Pools, plans, map(Role.from_tree, experiments)))
            loads = [Load.from_tree(load) for load in tree["loads"]]
            parts = [Part.from_tree(part, plans) for part in tree["parts"]]
            sizes = np.array([len(own.shots) for own in pools])
            require(
                all(
                    (block.pools < sizes[block.experiments]).all()
                    for load in loads
                    for block in load.blocks
                ),
                "a row has no setting",
            )
            require(
                {part.load for part in parts} == set(range(len(loads)) or [None]),
                "parts and loads differ",
            )
            stored = {name: tree[name] for name in _PLAIN_RUN_FIELDS}
            circuits = [
                {key: item[key] for key in ("circuit", "qubits", "values")} for item in experiments
            ]
            return cls(
                pools, loads, parts, place=Place(**tree["place"]), circuits=circuits, **stored
            )

        seen = _stamp(Path(path))
        return replace(read_archive(path, "job", build), path=Path(path).resolve(), _seen=seen)


def check_is_free(path: PathLike) -> None:
    if os.path.lexists(path):
        raise FileExistsError(
            f"{os.fspath(path)!r} exists, and may hold the ids of jobs that were paid for. "
            "Continue those with resume, or choose another path."
        )


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_mtime_ns
