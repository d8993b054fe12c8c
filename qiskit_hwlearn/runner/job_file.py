"""What was submitted and what came back, and the job file that holds it.

The format is specified in ``docs/reference/job-files.md``.
"""

from __future__ import annotations

import copy
import os
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._archive import Tree, read_archive, read_shared, require, stored_once, write_archive
from .._arrays import Array
from .._files import PathLike
from ..circuits.experiment import Pools, Role
from ..circuits.packing import exact_rows
from ..circuits.preparation import Preparation
from ..circuits.results import Outcomes, Twirling
from ..circuits.rows import Rows
from ..plans.plan import Plan
from ..records.archive import batch_from_tree, batch_to_tree
from ..records.batch import Batch
from .backends.backend import Backend, Read
from .backends.injection import injecting
from .backends.layer_noise import LayerNoise
from .stored_circuits import preparations_from_trees, preparations_to_trees

_PLAIN_PART_FIELDS = ("tag", "attempt", "cancelled", "withheld", "origin")
_PLAIN_RUN_FIELDS = ("name", "calibrate", "estimator", "layer_noise")


def new_tag() -> str:
    return "hwlearn-" + uuid.uuid4().hex[-16:]


@dataclass
class Place:
    """Where jobs go, and how. A retry can move a run, while its earlier jobs stay as they were."""

    backend: str
    is_local: bool
    sampler: Tree | None  # see ``Backend.description``
    twirling: Twirling | None

    @classmethod
    def of(cls, backend: Backend, rows: Rows) -> Place:
        twirling = backend.twirling(int(rows.shots[0]))
        return cls(backend.name, backend.is_local, copy.deepcopy(backend.description), twirling)

    @classmethod
    def from_tree(cls, tree: Tree) -> Place:
        twirling = tree["twirling"] and Twirling(*tree["twirling"])
        return cls(tree["backend"], tree["is_local"], tree["sampler"], twirling)

    @property
    def is_ibm(self) -> bool:
        return self.sampler is not None and self.sampler["kind"] == "ibm"


@dataclass(eq=False)
class Part:
    """One job. Its tag is on disk before it is sent, so that an IBM job can always be found."""

    rows: Array  # positions in the run's rows, all of one group
    tag: str = field(default_factory=new_tag)
    attempt: int = 0
    cancelled: bool = False
    withheld: str | None = None  # why only retry, and not resume, may send it
    origin: Tree = field(default_factory=dict)  # backend, job id and time, once it is sent
    place: Place | None = None  # once it is sent
    outcomes: list[Outcomes] | None = None  # of each PUB, once they are in
    batches: list[tuple[int, Batch]] | None = None  # in their place, from a file before format 7
    # Known to this process only:
    handle: Any = None
    read: Read | None = None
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
        runs = np.split(self.rows, np.flatnonzero(np.diff(self.rows) != 1) + 1)
        return {name: getattr(self, name) for name in _PLAIN_PART_FIELDS} | {
            "rows": [[run[0], run[-1] + 1] for run in runs],
            "place": self.place and vars(self.place),
            "outcomes": [found.to_tree() for found in self.outcomes or ()],
            "batches": [
                batch_to_tree(batch) | {"experiment": n} for n, batch in self.batches or ()
            ],
        }

    @classmethod
    def from_tree(cls, tree: Tree, all_rows: Rows, plans: Sequence[Plan]) -> Part:
        spans = tree["rows"] or [[0, len(all_rows)]]
        require(all(0 <= a < b <= len(all_rows) for a, b in spans), "a job has no rows")
        rows = np.concatenate([np.arange(*span) for span in spans])
        part = cls(rows, **{name: tree[name] for name in _PLAIN_PART_FIELDS})
        part.place = tree["place"] and Place.from_tree(tree["place"])
        if tree["outcomes"]:
            pubs = zip(tree["outcomes"], all_rows.take(rows).by_pub(), strict=True)
            part.outcomes = [Outcomes.from_tree(own, *pub) for own, pub in pubs]
        if stored := tree["batches"]:
            numbers = [own["experiment"] for own in stored]
            calibrations = read_shared([own["calibration"] for own in stored], lambda own: own)
            part.batches = [
                (
                    n,
                    batch_from_tree(
                        own | {"calibration": c}, plans[n]._settings, plans[n]._purpose
                    ),
                )
                for n, own, c in zip(numbers, stored, calibrations, strict=True)
            ]
        return part


@dataclass(eq=False)
class JobFile:
    """The parts of a run, kept on disk if it has a ``path``."""

    pools: list[Pools]
    rows: Rows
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

    @property
    def is_mitigated(self) -> bool:
        return self.calibrate or bool(self.pools[0].role.noise_factor)

    def suited(self, backend: Backend) -> Backend:
        """Make a backend raise the noise as the run's first did."""
        noise = self.layer_noise
        return backend if noise is None else injecting(backend, LayerNoise.from_tree(noise))

    def group_of(self, part: Part) -> int:
        return self.rows.circuits[self.rows.pub[part.rows[0]]].group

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
                {**circuit, "role": pools.role._asdict(), "plan": plan}
                for circuit, pools, plan in zip(self.circuits, self.pools, plans, strict=True)
            ],
            "rows": self.rows.to_tree(),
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
            pools = list(map(Pools, plans, (Role.from_tree(item["role"]) for item in experiments)))
            if tree["rows"] is None:  # the default simulation, before format 7
                qubits = (tuple(item["qubits"]) for item in experiments)
                calibration = 0 if tree["calibrate"] else None
                rows = exact_rows(list(zip(pools, qubits, strict=True)), calibration)
            else:
                rows = Rows.from_tree(tree["rows"], pools)
            parts = [Part.from_tree(part, rows, plans) for part in tree["parts"]]
            sent = np.sort(np.concatenate([part.rows for part in parts]))
            require(np.array_equal(sent, np.arange(len(rows))), "jobs and rows differ")
            stored = {name: tree[name] for name in _PLAIN_RUN_FIELDS}
            circuits = [
                {key: value for key, value in item.items() if key not in ("plan", "role")}
                for item in experiments
            ]
            place = Place.from_tree(tree["place"])
            return cls(pools, rows, parts, place=place, circuits=circuits, **stored)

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
