"""The measured data."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._archive import PathLike, Tree, read_archive, write_archive
from .._arrays import Array, read_only
from ..controls.settings import concatenate
from .batch import Batch
from .bits import unpack


class Records:
    """The setting and the outcome of every shot.

    Get them from :func:`run`, from one of the ``from_`` methods, or from :meth:`load`.
    They never change. ``a + b`` is ``a.merge(b)``.
    """

    def __init__(self, _batches: Iterable[Batch]) -> None:
        self._batches = tuple(batch for batch in _batches if len(batch))
        if not self._batches:
            raise ValueError("The records are empty. They need at least one shot.")

    @property
    def num_shots(self) -> int:
        """The number of shots, without those of readout calibration."""
        return sum(map(len, self._batches))

    @property
    def num_qubits(self) -> int:
        """The number of qubits measured."""
        return self._batches[0].settings.num_qubits

    @property
    def bits(self) -> Array:
        """The outcomes, shape (shots, qubits). 0 is the eigenvalue +1 along the qubit's axis."""
        rows = [unpack(batch.words, 0, len(batch)) for batch in self._batches]
        return read_only(np.concatenate(rows, axis=1).T)

    @property
    def axes(self) -> Array:
        """The axes of every shot, shape (shots, qubits, 3)."""
        return concatenate(
            [batch.settings.take(batch.setting_of) for batch in self._batches]
        ).axes()

    @property
    def provenance(self) -> list[dict[str, Any]]:
        """Where the shots came from: a dict for each job or import, with its ``num_shots``."""
        return [copy.deepcopy(b.provenance) | {"num_shots": len(b)} for b in self._batches]

    @property
    def readout_errors(self) -> list[Array | None]:
        """For each job or import, P(1|0) and P(0|1) as (qubits, 2), or ``None`` if not measured."""
        return [b.calibration and read_only(b.calibration.errors) for b in self._batches]

    def merge(self, *others: Records) -> Records:
        """Join records of the same state. Each keeps its own calibration and provenance."""
        for other in others:
            if not isinstance(other, Records):
                raise TypeError(f"Cannot merge Records with {other!r}. Use a.merge(b, c, ...).")
            if other.num_qubits != self.num_qubits:
                raise ValueError(
                    f"Cannot merge records of {self.num_qubits} and {other.num_qubits} qubits. "
                    "They must come from the same system."
                )
        batches = [batch for records in (self, *others) for batch in records._batches]
        if len({type(batch.settings) for batch in batches}) > 1:
            raise ValueError(
                "Cannot merge records of a UnitarySet with records of axes. "
                "Estimate from each, or put the rotations into the UnitarySet."
            )
        if len(set(map(id, batches))) < len(batches):
            raise ValueError(
                "The same shots appear twice in this merge, which would make the error bars too "
                "small. Merge each set of records once."
            )
        return Records(batches)

    def __add__(self, other: Records) -> Records:
        return self.merge(other)

    def save(self, path: PathLike) -> None:
        """Write the records to exactly ``path``. An old file is replaced only by a whole new one."""
        write_archive(path, "records", {"batches": [batch.to_tree() for batch in self._batches]})

    @classmethod
    def load(cls, path: PathLike) -> Records:
        """Read a file written by :meth:`save`."""

        def build(tree: Tree) -> Records:
            first, *rest = (cls([Batch.from_tree(batch)]) for batch in tree["batches"])
            return first.merge(*rest)

        return read_archive(path, "records", build)

    def __repr__(self) -> str:
        lists = {id(batch.settings): len(batch.settings) for batch in self._batches}
        words = [
            f"{self.num_shots:,} shots of {self.num_qubits} qubits",
            f"{sum(lists.values()):,} settings",
        ]
        backends = {
            str(b.provenance["backend"]) for b in self._batches if "backend" in b.provenance
        }
        if backends:
            words.append("from " + " and ".join(sorted(backends)))
        if any(batch.calibration for batch in self._batches):
            words.append("with readout calibration")
        return f"<Records: {', '.join(words)}>"
