"""The measured data."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from qiskit.primitives import BitArray

from .._archive import present, read_archive, write_archive
from .._arrays import Array, read_only
from .._bits import count_ones, unpack
from .._files import PathLike
from ..controls.axes.pairs import read_amplitude_error
from ..controls.control import Control
from ..controls.protocol.estimating import concatenate
from ..observables.table import Observables
from ..plans.plan import Plan
from .amplitude_errors import with_amplitude_error
from .archive import batches_from_tree, batches_to_tree, emptied_from_tree
from .batch import Batch
from .importers.arrays import batch_from_bits, batch_from_pennylane
from .importers.braket_results import batch_from_braket
from .importers.counts import OneSetting, batch_from_counts
from .importers.csv.reading import read_options, read_table
from .importers.csv.writing import write_shots
from .importers.pulser_results import batch_from_pulser
from .importers.readout import calibration_of_shots, shots_along_z, stated_errors, with_its_twirls
from .importers.totals import batch_from_totals
from .labels import joined_label, label_names
from .layout import read_on_records
from .merging import check_merge
from .post_selection import post_selected
from .selection import emptied_by, selected, split_by, united
from .summary import describe


class Records:
    """The setting and the outcome of every shot.

    Get them from :func:`run`, from one of the ``from_`` methods, or from :meth:`load`.
    They never change. ``a + b`` is ``a.merge(b)``.

    The ``settings`` of the ``from_`` methods are a :class:`Plan`, one setting for all shots, or a
    list of settings, in one of these forms:

    - Axes: shape (3,), (settings, 3) or (settings, qubits, 3).
    - Pauli letters: ``"Z"``, ``["Z", "X"]``, or a letter for each qubit, as in the Qiskit label
      ``"XZY"`` or, with qubit 0 first, in ``[["Y", "Z", "X"]]``.
    - The unitaries that were applied before reading Z: shape (2, 2), (settings, 2, 2) or
      (settings, qubits, 2, 2).

    With outcomes for as many settings as it has letters, ``"XZY"`` is ambiguous and refused. Pass
    ``["X", "Z", "Y"]`` for three settings, or ``["XZY"]`` for one.
    """

    def __init__(
        self, _batches: Iterable[Batch], _emptied: Mapping[str, Array] | None = None
    ) -> None:
        self._emptied = _emptied or {}  # the values of each label that selections left no shot of
        self._batches = tuple(batch for batch in _batches if len(batch))
        if not self._batches:
            raise ValueError("The records are empty. They need at least one shot.")

    @classmethod
    def from_counts(
        cls,
        settings: Plan | ArrayLike,
        counts: Iterable[OneSetting] | OneSetting,
        *,
        bit_order: Literal["q0_right", "q0_left"] | None = None,
        labels: Mapping[str, ArrayLike] | None = None,
        drawn_from: Control | None = None,
    ) -> Records:
        """Import counts, lists of bitstrings or histograms.

        Args:
            settings: A plan, or axes, letters or unitaries, as listed for :class:`Records`.
            counts: For each setting a dict, ``Counts``, ``BitArray``, list of bitstrings, or
                histogram whose entry i counts the bitstring that is i in binary. Or one
                ``BitArray`` of shape (settings,). Spaces in a bitstring are ignored. The totals
                may differ from the plan's shots.
            bit_order: Which end of a bitstring, and of a string of letters, is qubit 0. By default
                the right one, as in Qiskit. A ``Counter``, which Pulser returns, needs it.
            labels: For each name, one value, or one for each entry of ``counts``. Where all
                entries list their shots, also one for each shot.
            drawn_from: The control from which each setting was drawn uniformly and independently,
                as the shadow kernel needs.

        Returns:
            Records with one shot for each count, setting by setting.

        >>> Records.from_counts(["Z", "X"], [{"01": 2}, {"1 0": 1}]).bits.tolist()
        [[1, 0], [1, 0], [0, 1]]
        """
        return cls([batch_from_counts(settings, counts, bit_order, labels, drawn_from)])

    @classmethod
    def from_bits(
        cls,
        settings: Plan | ArrayLike,
        bits: ArrayLike | BitArray,
        *,
        missing: ArrayLike | None = None,
        labels: Mapping[str, ArrayLike] | None = None,
        drawn_from: Control | None = None,
    ) -> Records:
        """Import an array of outcomes.

        Args:
            settings: A plan, whose order the shots follow, or one setting for all shots, or one
                for each shot, as listed for :class:`Records`.
            bits: Zeros and ones, booleans or a ``BitArray``. ``bits[:, i]`` is qubit i, and 0 is
                the eigenvalue +1. With shape (settings, shots, qubits), a setting is given only
                once for its shots. NaN and masked entries are missing outcomes.
            missing: Booleans of the shape of ``bits``, true where a qubit was not read. ``bits``
                may hold anything there.
            labels: For each name, one number, boolean or string, or one for each shot. With bits
                by setting, also shape (settings, shots) or (settings, 1).
            drawn_from: The control from which each setting was drawn uniformly and independently,
                as the shadow kernel needs.

        Returns:
            Records with one shot for each row of outcomes, in the order given.

        >>> Records.from_bits([(0, 0, 1), (0, 0, 1), (0, 1, 0)], [[0, 1], [0, 1], [1, 1]])
        <Records: 3 shots of 2 qubits, 2 settings>
        >>> Records.from_bits("Z", [[0, 1], [np.nan, 1]], labels={"time": [0.1, 0.2]})
        <Records: 2 shots of 2 qubits, 1 setting, 1 missing outcome, labelled by 'time'>
        """
        return cls([batch_from_bits(settings, bits, missing, labels, drawn_from)])

    @classmethod
    def from_totals(
        cls,
        settings: Plan | ArrayLike,
        ones: ArrayLike,
        *,
        num_qubits: int,
        detection_noise: float = 0.0,
        labels: Mapping[str, ArrayLike] | None = None,
        drawn_from: Control | None = None,
    ) -> Records:
        """Import shots of which only the number of ones is known, as in a Penning trap or a cloud.

        Only observables that are symmetric under exchange of the qubits can be estimated from them.

        Args:
            settings: As in :meth:`from_bits`, with one axis for all qubits in each setting.
            ones: The number of qubits with the eigenvalue -1, of shape (shots,) or (settings,
                shots), or a list of any length for each setting.
            num_qubits: The size of the system, at most 10,000.
            detection_noise: The standard deviation of the noise that detection adds to each
                number, in qubits. Numbers that are not whole need it.
            labels: As in :meth:`from_bits`.
            drawn_from: As in :meth:`from_bits`.

        Returns:
            Records that have :attr:`totals` and no :attr:`bits`.

        >>> Records.from_totals(["Z", "X"], [[3, 1], [48, 55]], num_qubits=100)
        <Records: 4 shots of 100 qubits, 2 settings, totals only>
        """
        batch = batch_from_totals(settings, ones, num_qubits, detection_noise, labels, drawn_from)
        return cls([batch])

    @classmethod
    def from_braket(
        cls,
        settings: Plan | ArrayLike,
        results: Any,
        *,
        labels: Mapping[str, ArrayLike] | None = None,
        drawn_from: Control | None = None,
    ) -> Records:
        """Import the results of Amazon Braket tasks.

        In an analog task, site i is qubit i, the ground state is 0 and the Rydberg state is 1.
        Empty sites become missing outcomes, and failed shots and tasks are left out. Both draw a
        warning, and are counted in :attr:`provenance`. Sites that are never filled are dropped, if
        that leaves the atoms of the plan.

        Args:
            settings: A plan, or axes, letters or unitaries, as listed for :class:`Records`.
            results: What ``task.result()`` returned, for each setting, or a list of several. In
                its place may stand QuEra's own JSON, as a dict, a string or a path. For a task of
                a circuit, the measured qubits are taken in rising order.
            labels: For each name, one value, or one for each entry of ``results``.
            drawn_from: As in :meth:`from_counts`.

        Returns:
            Records of all successful shots, in order.
        """
        return cls([batch_from_braket(settings, results, labels, drawn_from)])

    @classmethod
    def from_pulser(
        cls,
        settings: Plan | ArrayLike,
        results: Any,
        *,
        labels: Mapping[str, ArrayLike] | None = None,
        drawn_from: Control | None = None,
    ) -> Records:
        """Import the results of Pulser sequences.

        The register's atom i is qubit i, the ground state is 0 and the Rydberg state is 1.

        Args:
            settings: A plan, or axes, letters or unitaries, as listed for :class:`Records`.
            results: For each setting, what a backend's ``run`` returned, or counts as from
                ``sample_final_state``. Or remote results with a job for each setting. A list of
                runs for one setting stands for the trajectories of a noisy emulator, which are
                then the units of the error bar.
            labels: For each name, one value, or one for each entry of ``results``.
            drawn_from: As in :meth:`from_counts`.

        Returns:
            Records of the shots at the end of each sequence, setting by setting.
        """
        return cls([batch_from_pulser(settings, results, labels, drawn_from)])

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
        plan: Plan | ArrayLike | None = None,
        *,
        angle_unit: Literal["rad", "deg"] | None = None,
        bit_order: Literal["q0_right", "q0_left"] | None = None,
        outcomes: Literal["bits", "eigenvalues"] | None = None,
        missing: str | float | Sequence[str | float] | None = None,
        drawn_from: Control | None = None,
    ) -> Records:
        """Read a table whose rows hold a setting, an outcome and an optional ``count``.

        The setting is ``theta`` and ``phi``, or ``x``, ``y`` and ``z``, or a Pauli letter in
        ``basis``, or a plan's number in ``setting``. The outcome is a ``bitstring``, or columns
        ``q0``, ``q1``, ..., or a total in ``ones``. Other columns become :attr:`labels`. A row that
        cannot be read raises ``ValueError``: none is dropped.

        Args:
            path: The file, in any of the usual encodings and separators.
            plan: The plan that was run. Setting numbers need it, and axes are matched to its
                exact ones. Or settings as listed for :class:`Records`. With a single setting, the
                table needs no column for it.
            angle_unit: Needed unless the header states it, as in ``theta_deg``.
            bit_order: Which end of a bitstring is qubit 0: ``"q0_right"`` in Qiskit. Needed
                unless the header states it, as in ``bitstring_q0_right``.
            outcomes: Whether qubit columns hold bits 0 and 1, or eigenvalues +1 and -1. Needed
                only if every outcome is 1.
            missing: What marks an outcome that was not read, such as ``"?"``, ``-1``, or ``""``
                for an empty cell, or a list of such markers.
            drawn_from: As in :meth:`from_counts`. A column ``setting`` says which rows share a
                draw.

        Returns:
            Records with ``count`` shots for each row, or one if there is no such column.
        """
        options = read_options(plan, angle_unit, bit_order, outcomes, missing, drawn_from)
        return cls([read_table(path, options)])

    @property
    def num_shots(self) -> int:
        """The number of shots, without those of readout calibration."""
        return sum(map(len, self._batches))

    @property
    def num_qubits(self) -> int:
        """The number of qubits measured."""
        return self._batches[0].settings.num_qubits

    @property
    def _reader(self) -> Callable[..., Observables]:
        """Reads observables on these qubits, given ``laid_out``. It keeps no shots alive."""
        return partial(
            read_on_records,
            num_qubits=self.num_qubits,
            layouts={batch.layout for batch in self._batches},
            are_modes=self._batches[0].settings.are_modes,
        )

    @property
    def bits(self) -> Array:
        """The outcomes, shape (shots, qubits).

        0 is the eigenvalue +1 along the qubit's axis. A :attr:`missing` outcome shows as 0.
        """
        return read_only(self._unpacked([batch.words for batch in self._batches], "bits"))

    @property
    def missing(self) -> Array:
        """Booleans like :attr:`bits`, true where a qubit was not read."""
        marks = [np.zeros_like(b.words) if b.missing is None else b.missing for b in self._batches]
        return read_only(self._unpacked(marks, "missing outcomes").view(bool))

    @property
    def totals(self) -> Array:
        """The number of ones in each shot, shape (shots,). Missing outcomes add nothing."""
        parts = [
            count_ones(batch.words, len(batch)) if batch.totals is None else batch.totals
            for batch in self._batches
        ]
        return read_only(np.concatenate(parts))

    @property
    def labels(self) -> dict[str, Array]:
        """For each name, a read-only array with the value of each shot.

        A label that only some of the merged records have is a masked array. One that is text in
        some and numbers in others is text. Shots with a noise factor have it as ``"noise_factor"``.
        """
        return {name: joined_label(self._batches, name) for name in label_names(self._batches)}

    @property
    def axes(self) -> Array:
        """The axes of every shot, shape (shots, qubits, 3)."""
        settings = concatenate([batch.settings.take(batch.setting_of) for batch in self._batches])
        return settings.along_axes("See the plan's circuits or pulses.", AttributeError).axes()

    @property
    def provenance(self) -> list[dict[str, Any]]:
        """Where the shots came from: a dict for each job or import, with its ``num_shots``.

        After :meth:`select` or :meth:`split`, ``out_of`` is the number of shots that it first had.
        """
        return [
            copy.deepcopy(batch.provenance)
            | present(num_shots=len(batch), out_of=batch.subset and batch.subset.out_of)
            for batch in self._batches
        ]

    @property
    def readout_errors(self) -> list[Array | None]:
        """For each job or import, P(1|0) and P(0|1) as (qubits, 2), or ``None`` if not measured."""
        return [read_only(b.calibration.errors) if b.calibration else None for b in self._batches]

    def select(self, mask: ArrayLike, *, independent_of_outcomes: bool = False) -> Records:
        """Keep some of the shots.

        Estimates then describe the ensemble that was selected. Selecting on the outcomes of one
        setting alone biases the estimates that combine it with others. A readout calibration does
        not hold for shots that were chosen by their outcomes, and estimates then refuse it.

        Args:
            mask: A boolean for each shot, true to keep it. A masked entry counts as false.
            independent_of_outcomes: States that the mask was not made from the bits, so that a
                calibration holds. A mask does not need that if it is periodic, or follows from
                the setting, the number of missing outcomes or a label with repeated values. One
                that keeps every shot states it for the selections before, as of a loaded file.

        Returns:
            Records of those shots, in order, with their labels and calibration.

        >>> records = Records.from_bits("Z", [[0, 1], [np.nan, 1], [1, 1]])
        >>> records.select(~records.missing.any(axis=1)).bits.tolist()
        [[0, 1], [1, 1]]
        """
        kept = selected(self._batches, mask, independent_of_outcomes)
        return Records(kept, united(self._emptied, emptied_by(self._batches, kept, True)))

    def post_select(self, ones: int, qubits: Sequence[int] | None = None) -> Records:
        """Keep the shots with a number of ones that the ideal state is known to have.

        This removes the errors that change that number, readout errors among them. A calibration
        then makes up for outcomes that are dropped more often than others, and corrects the
        qubits that are not counted. A shot in which one of ``qubits`` is missing is dropped too.
        :attr:`provenance` then has the ``kept_share`` of each ``point``
        and ``noise_factor``.

        Args:
            ones: The number of qubits with the eigenvalue -1 of Z.
            qubits: Those that are counted, by default all. For two conserved numbers, select twice.

        Returns:
            Records of those shots.

        Raises:
            ValueError: A setting does not conserve the number, as any axis other than Z.

        >>> Records.from_bits("Z", [[0, 1], [1, 1], [1, 0]]).post_select(1).bits.tolist()
        [[0, 1], [1, 0]]
        """
        kept = post_selected(self._batches, ones, qubits)
        return Records(kept, united(self._emptied, emptied_by(self._batches, kept, False)))

    def split(self, label: str) -> dict[Any, Records]:
        """Separate the steps of a scan.

        Args:
            label: A name in :attr:`labels`.

        Returns:
            The records of each value of the label, in rising order. Shots for which it is NaN, or
            which lack it, come last, under ``None``.

        >>> scan = Records.from_bits("Z", [[0], [1], [1]], labels={"time": [2.5, 1.0, 2.5]})
        >>> {time: step.num_shots for time, step in scan.split("time").items()}
        {1.0: 1, 2.5: 2}
        """
        others = {name: values for name, values in self._emptied.items() if name != label}
        parts = split_by(self._batches, [label])
        return {point and point[0]: Records(part, others) for point, part in parts.items()}

    def with_readout_errors(self, errors: ArrayLike, stds: ArrayLike | None = None) -> Records:
        """Attach known readout errors, for which estimates are then corrected.

        Args:
            errors: P(1|0) and P(0|1), of shape (2,) for all qubits or (qubits, 2). Totals take
                only the former. A qubit whose readout cannot be inverted blocks only the
                observables that act on it.
            stds: Their standard errors, which then enter the error bars. One pair of ``errors`` is
                off for all qubits together. Pairs for each qubit are off independently.

        Returns:
            The same shots, with these errors in place of any earlier calibration.
        """
        stated = stated_errors(errors, stds, self._batches[0])
        return Records((batch.calibrated(stated) for batch in self._batches), self._emptied)

    def with_calibration(
        self,
        zeros: Records | ArrayLike | OneSetting,
        ones: Records | ArrayLike | OneSetting,
        *,
        bit_order: Literal["q0_right", "q0_left"] | None = None,
    ) -> Records:
        """Attach calibration shots, from which estimates are then corrected for readout errors.

        Args:
            zeros: What was read after preparing all qubits in 0: bits as in :meth:`from_bits`,
                counts, a list of bitstrings, or records along Z. Outcomes may be missing.
            ones: The same after preparing all qubits in 1.
            bit_order: Which end of a bitstring is qubit 0. Needed for bitstrings, except in
                Qiskit's own ``Counts`` and ``BitArray``.

        Returns:
            The same shots, with this calibration in place of any earlier one.
        """
        taken = [item._batches for item in (zeros, ones) if isinstance(item, Records)]
        if isinstance(zeros, Records):
            zeros = shots_along_z(zeros._batches, "zeros")
        if isinstance(ones, Records):
            ones = shots_along_z(ones._batches, "ones")
        calibration = calibration_of_shots(zeros, ones, bit_order, self._batches[0])
        calibration = with_its_twirls(calibration, list(chain(*taken)), self._batches)
        return Records((batch.calibrated(calibration) for batch in self._batches), self._emptied)

    def with_amplitude_error(self, amplitude_error: float) -> Records:
        """State how far the pulses may be off, so that ``bias_bounds`` show what that can do.

        Each axis is taken to be played as one pulse, as in :meth:`Plan.to_csv`. The estimates stay
        as they are, unless every pulse comes with its reverse, as in a table from a paired plan.
        Those are then weighed as pairs.

        Args:
            amplitude_error: The most by which the area of a pulse may be off on any qubit, such as
                0.05.

        Returns:
            The same shots, with this error in place of any earlier one.

        >>> from qiskit_hwlearn import estimate
        >>> estimate(Records.from_counts("X", {"0": 90, "1": 10}).with_amplitude_error(0.02), "X")
        <Result: 0.800 ± 0.064 (bias up to 0.031)>
        """
        return Records(
            with_amplitude_error(self._batches, read_amplitude_error(amplitude_error)),
            self._emptied,
        )

    def merge(self, *others: Records) -> Records:
        """Join records of the same state. Each keeps its own calibration, labels and provenance.

        Args:
            *others: Records of the same number of qubits. No shots may come twice, so selections
                must not overlap. Records of a :class:`UnitarySet` do not mix with records of axes,
                nor do totals with bits.

        Returns:
            New records, with these shots first and then those of ``others``.
        """
        for other in (self, *others):  # In Records.merge([a, b]), self is the list.
            if not isinstance(other, Records):
                raise TypeError(
                    f"Cannot merge Records with {other!r:.200}. Use a.merge(b, c, ...), or "
                    "Records.merge(*parts) for a list of records."
                )
            if other.num_qubits != self.num_qubits:
                raise ValueError(
                    f"Cannot merge records of {self.num_qubits} and {other.num_qubits} qubits. "
                    "They must come from the same system."
                )
        batches = [batch for records in (self, *others) for batch in records._batches]
        check_merge(batches)
        return Records(batches, united(*(records._emptied for records in (self, *others))))

    def __add__(self, other: Records) -> Records:
        return self.merge(other)

    def to_csv(self, path: PathLike) -> None:
        """Write a table of axes, outcomes, counts and labels, which :meth:`from_csv` reads back.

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
        emptied = present(emptied=list(self._emptied.items()) or None)
        write_archive(path, "records", batches_to_tree(self._batches) | emptied)

    @classmethod
    def load(cls, path: PathLike) -> Records:
        """Read a file written by :meth:`save`.

        Args:
            path: The name given to :meth:`save`. No suffix is added.

        Returns:
            The records, with their provenance and any readout calibration.
        """
        return read_archive(
            path, "records", lambda tree: cls(batches_from_tree(tree), emptied_from_tree(tree))
        )

    def __repr__(self) -> str:
        return describe(self._batches)

    def _unpacked(self, words: list[Array], noun: str) -> Array:
        if self._batches[0].totals is not None:
            raise AttributeError(
                f"These records have no {noun} of single qubits: they hold only the number of "
                "ones in each shot. See `totals`."
            )
        rows = [unpack(own, 0, len(batch)) for own, batch in zip(words, self._batches, strict=True)]
        return np.concatenate(rows, axis=1).T
