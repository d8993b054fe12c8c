"""What was submitted and what came back, and the job file that holds it.

The format is specified in ``docs/reference/job-files.md``.
"""

from __future__ import annotations

import io
import os
import uuid
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import qpy

from .._archive import PathLike, Tree, read_archive, require, write_archive
from .._arrays import Array
from ..circuits.load import Load
from ..circuits.pooling import Pools
from ..circuits.preparation import Preparation
from ..planning.plan import Plan
from ..records.batch import Batch


def new_tag() -> str:
    return "hwlearn-" + uuid.uuid4().hex[-16:]


@dataclass(eq=False)
class Part:
    """One Sampler job. Its tag is on disk before it is sent, so that it can always be found."""

    load: Load | None
    tag: str = field(default_factory=new_tag)
    attempt: int = 0
    cancelled: bool = False
    origin: Tree = field(default_factory=dict)  # backend, job id and time, once it is sent
    batches: list[tuple[int, Batch]] | None = None
    # Known to this process only:
    handle: Any = None
    state: str = "QUEUED"
    fault: BaseException | str | None = None

    @property
    def job_id(self) -> str | None:
        return self.origin.get("job_id")

    @property
    def progress(self) -> tuple[bool, int, bool]:
        return self.batches is not None, self.attempt, self.job_id is not None

    def to_tree(self) -> Tree:
        tree = {name: getattr(self, name) for name in ("tag", "attempt", "cancelled", "origin")}
        shared = {"settings": None, "purpose": None}
        batches = [batch.to_tree() | shared for _, batch in self.batches or ()]
        return tree | {"load": self.load and self.load.to_tree(), "batches": batches}

    @classmethod
    def from_tree(cls, tree: Tree, plan: Plan) -> Part:
        load = tree["load"] and Load.from_tree(tree["load"])
        part = cls(load, tree["tag"], tree["attempt"], tree["cancelled"], dict(tree["origin"]))
        if tree["batches"]:
            shared = {"settings": plan._settings.to_tree(), "purpose": plan._purpose.to_tree()}
            batches = (Batch.from_tree(batch | shared) for batch in tree["batches"])
            part.batches = [
                (0, replace(batch, settings=plan._settings, purpose=plan._purpose))
                for batch in batches
            ]
        return part


@dataclass(eq=False)
class Ledger:
    """The parts of a run. One that has a file holds a single experiment."""

    pools: list[Pools]
    parts: list[Part]
    calibrate: bool
    backend: str
    is_local: bool
    name: str = field(default_factory=new_tag)
    sampler: Tree | None = None
    circuit: Array | None = None  # the preparation, as QPY
    qubits: tuple[int, ...] = ()
    path: Path | None = None
    _seen: tuple[int, int] | None = None

    def create(self, path: PathLike, preparation: Preparation) -> None:
        if os.path.lexists(path):
            raise FileExistsError(
                f"{os.fspath(path)!r} exists, and may hold the ids of jobs that were paid for. "
                "Continue those with resume, or choose another path."
            )
        circuit = preparation.circuit.copy()
        circuit.metadata = {}
        stream = io.BytesIO()
        qpy.dump(circuit, stream)
        self.circuit = np.frombuffer(stream.getvalue(), dtype=np.uint8)
        self.qubits, self.path = preparation.qubits, Path(path).resolve()
        self.save()

    def preparation(self) -> Preparation:
        """Decode the circuit. Only submitting needs it, so any Qiskit can collect results."""
        (circuit,) = qpy.load(io.BytesIO(np.asarray(self.circuit).tobytes()))
        return Preparation(circuit, self.qubits)

    def save(self) -> None:
        if self.path is None:
            return
        self.catch_up()
        names = ("name", "backend", "is_local", "calibrate", "sampler", "circuit", "qubits")
        content = {name: getattr(self, name) for name in names} | {
            "plan": self.pools[0].plan._to_tree(),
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
        for mine, theirs in zip(self.parts, other.parts, strict=True):
            if theirs.progress > mine.progress:
                vars(mine).update(vars(theirs))
        self._seen = other._seen

    @classmethod
    def load(cls, path: PathLike) -> Ledger:
        def build(tree: Tree) -> Ledger:
            plan = Plan._from_tree(tree["plan"])
            pools, parts = Pools(plan), [Part.from_tree(part, plan) for part in tree["parts"]]
            blocks = [block for part in parts if part.load for block in part.load.blocks]
            require(
                parts and all(block.pools.max() < len(pools.shots) for block in blocks),
                "a row has no setting",
            )
            names = ("calibrate", "backend", "is_local", "name", "sampler", "circuit")
            stored = {name: tree[name] for name in names}
            return cls([pools], parts, qubits=tuple(tree["qubits"]), **stored)

        seen = _stamp(Path(path))
        return replace(read_archive(path, "job", build), path=Path(path).resolve(), _seen=seen)


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_mtime_ns
