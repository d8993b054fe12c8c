"""The measured data."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from qiskit.primitives import BitArray

from .._archive import PathLike, Tree, read_archive, require, write_archive
from .._arrays import Array, read_only
from .._bits import unpack
from .._checks import counted
from ..measurements.protocol import concatenate
from ..planning.plan import Plan
from .batch import Batch, warn_of_copies
from .importers.arrays import batch_from_bits, batch_from_pennylane
from .importers.counts import OneSetting, batch_from_counts
from .importers.csv.reading import read_table
from .importers.csv.writing import write_shots


class Records:
    """The setting and the outcome of every shot.

    Get them from :func:`run`, from one of the ``from_`` methods, or from :meth:`load`.
    They never change. ``a + b`` is ``a.merge(b)``.
    """

    def __init__(self, _batches: Iterable[Batch]) -> None:
        self._batches = tuple(batch for batch in _batches if len(batch))
        if not self._batches:
            raise ValueError("The records are empty. They need at least one shot.")

    @classmethod
    def from_counts(
        cls, settings: Plan | ArrayLike, counts: Iterable[OneSetting] | OneSetting
    ) -> Records:
        """Import Qiskit counts.

        Args:
            settings: A plan, or axes of shape (settings, 3) or (settings, qubits, 3).
            counts: A dict, ``Counts`` or ``BitArray`` for each setting, or one ``BitArray`` of
                shape (settings,). Qubit 0 is the rightmost character of a key, and spaces are
                ignored. The totals may differ from the plan's shots.

        Returns:
            Records with one shot for each count, setting by setting.

        >>> Records.from_counts([(0, 0, 1), (1, 0, 0)], [{"01": 2}, {"1 0": 1}]).bits.tolist()
        [[1, 0], [1, 0], [0, 1]]
        """
        return cls([batch_from_counts(settings, counts)])

    @classmethod
    def from_bits(cls, settings: Plan | ArrayLike, bits: ArrayLike | BitArray) -> Records:
        """Import an array of outcomes.

        Args:
            settings: A plan, whose order the shots follow, or the axes of every shot, of shape
                (shots, 3) or (shots, qubits, 3).
            bits: Zeros and ones, booleans or a ``BitArray``. ``bits[:, i]`` is qubit i, and 0 is
                the eigenvalue +1. With shape (settings, shots, qubits), the axes have one row
                for each setting.

        Returns:
            Records with one shot for each row of outcomes, in the order given.

        >>> Records.from_bits([(0, 0, 1), (0, 0, 1), (0, 1, 0)], [[0, 1], [0, 1], [1, 1]])
        <Records: 3 shots of 2 qubits, 2 settings>
        """
        return cls([batch_from_bits(settings, bits)])

    @classmethod
    def from_pennylane(cls, bits: ArrayLike, recipes: ArrayLike) -> Records:
        """Import the result of PennyLane's ``classical_shadow``.

        Args:
            bits: Shape (shots, wires). Column i becomes qubit i, which in a Qiskit label is
                counted from the right.
            recipes: The same shape: 0 for X, 1 for Y, 2 for Z, drawn uniformly for every shot.

        Returns:
            Records of a random :class:`LocalPauli` plan, for the fitted or the shadow kernel.
        """
        return cls([batch_from_pennylane(bits, recipes)])

    @classmethod
    def from_csv(
        cls,
        path: PathLike,
        plan: Plan | None = None,
        *,
        angle_unit: Literal["rad", "deg"] | None = None,
        bit_order: Literal["q0_right", "q0_left"] | None = None,
        outcomes: Literal["bits", "eigenvalues"] | None = None,
    ) -> Records:
        """Read a table whose rows hold a setting, an outcome and an optional ``count``.

        The setting is ``theta`` and ``phi``, or ``x``, ``y`` and ``z``, or a Pauli letter in
        ``basis``, or a plan's number in ``setting``. The outcome is a ``bitstring``, or columns
        ``q0``, ``q1``, ... A row that cannot be read raises ``ValueError``: none is dropped.

        Args:
            path: The file, in any of the usual encodings and separators.
            plan: The plan that was run. Setting numbers need it, and axes are matched to its
                exact ones.
            angle_unit: Needed unless the header states it, as in ``theta_deg``.
            bit_order: Which end of a bitstring is qubit 0: ``"q0_right"`` in Qiskit. Needed
                unless the header states it, as in ``bitstring_q0_right``.
            outcomes: Whether qubit columns hold bits 0 and 1, or eigenvalues +1 and -1. Needed
                only if every outcome is 1.

        Returns:
            Records with ``count`` shots for each row, or one if there is no such column.
        """
        return cls([read_table(path, plan, angle_unit, bit_order, outcomes)])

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
        settings = concatenate([batch.settings.take(batch.setting_of) for batch in self._batches])
        return settings.along_axes("See the plan's circuits.", AttributeError).axes()

    @property
    def provenance(self) -> list[dict[str, Any]]:
        """Where the shots came from: a dict for each job or import, with its ``num_shots``."""
        return [copy.deepcopy(b.provenance) | {"num_shots": len(b)} for b in self._batches]

    @property
    def readout_errors(self) -> list[Array | None]:
        """For each job or import, P(1|0) and P(0|1) as (qubits, 2), or ``None`` if not measured."""
        return [read_only(b.calibration.errors) if b.calibration else None for b in self._batches]

    def merge(self, *others: Records) -> Records:
        """Join records of the same state. Each keeps its own calibration and provenance.

        Args:
            *others: Records of the same number of qubits. No shots may come twice, and records of a
                :class:`UnitarySet` do not mix with records of axes.

        Returns:
            New records, with these shots first and then those of ``others``.
        """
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
        if len({(batch.identity, len(batch)) for batch in batches}) < len(batches):
            raise ValueError(
                "The same shots appear twice in this merge, which would make the error bars too "
                "small. Merge each set of records once."
            )
        warn_of_copies(batches)
        return Records(batches)

    def __add__(self, other: Records) -> Records:
        return self.merge(other)

    def to_csv(self, path: PathLike) -> None:
        """Write a table of axes, bitstrings and counts, which :meth:`from_csv` reads as it is.

        It holds neither the plan, nor the provenance, nor a readout calibration, of which it
        warns. :meth:`save` keeps all of them.

        Args:
            path: The file, which is replaced if it exists. Its bitstrings have qubit 0 at the
                right.
        """
        write_shots(path, self._batches)

    def save(self, path: PathLike) -> None:
        """Write the records to a file that :meth:`load` reads.

        Args:
            path: The file. No suffix is added, and an old file is replaced only by a whole new one.
        """
        write_archive(path, "records", {"batches": [batch.to_tree() for batch in self._batches]})

    @classmethod
    def load(cls, path: PathLike) -> Records:
        """Read a file written by :meth:`save`.

        Args:
            path: The name given to :meth:`save`. No suffix is added.

        Returns:
            The records, with their provenance and any readout calibration.
        """

        def build(tree: Tree) -> Records:
            batches = [Batch.from_tree(batch) for batch in tree["batches"]]
            kinds = {(type(batch.settings), batch.settings.num_qubits) for batch in batches}
            require(len(kinds) == 1, "its shots are not of one system")
            return cls(batches)

        return read_archive(path, "records", build)

    def __repr__(self) -> str:
        lists = {id(batch.settings): len(batch.settings) for batch in self._batches}
        words = [
            f"{counted(self.num_shots, 'shot')} of {counted(self.num_qubits, 'qubit')}",
            counted(sum(lists.values()), "setting"),
        ]
        backends = {
            str(b.provenance["backend"]) for b in self._batches if "backend" in b.provenance
        }
        if backends:
            words.append("from " + " and ".join(sorted(backends)))
        if any(batch.calibration for batch in self._batches):
            words.append("with readout calibration")
        return f"<Records: {', '.join(words)}>"
