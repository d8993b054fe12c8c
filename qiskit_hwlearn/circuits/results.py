"""What came back for some rows, and the batches of shots that it makes."""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cache, partial
from importlib.metadata import version
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit.primitives import BitArray

from .._archive import Tree, present, require
from .._arrays import Array, compact, members
from .._bits import as_labels, pack_shots
from .._version import __version__
from ..records.batch import Batch
from ..records.calibration import Calibration
from ..records.importers.arrays import unpack_bit_array
from .classical import Registers
from .experiment import Pools
from .rows import CALIBRATION, Rows, SentCircuit


class Twirling(NamedTuple):
    """The shots of a row come in randomizations of this size, one after another."""

    shots: int
    of_measurements: bool | None


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The shots of rows of one PUB. A row may have more or fewer than were asked for, or none."""

    shots: Array  # (rows,)
    octets: Array  # (shots, bytes): qubit i is bit i % 8 of byte i // 8
    labels: dict[str, Array] = field(default_factory=dict)
    twirling: Twirling | None = None
    notes: Tree = field(default_factory=dict)  # for the provenance
    may_be_sorted: bool = False  # and so must be shuffled before it is kept

    @classmethod
    def of_bits(cls, shots: ArrayLike, bits: Array, width: int, registers: Registers) -> Outcomes:
        """In ``bits``, those of the circuit's own registers follow the qubits."""
        octets = np.packbits(bits[:, :width], axis=1, bitorder="little")
        return cls(np.asarray(shots), octets, as_labels(registers, bits[:, width:]))

    def take(self, rows: Array) -> Outcomes:
        """Keep these rows, which must ascend."""
        if len(rows) == len(self.shots):
            return self
        shots = _counting_from((self.shots.cumsum() - self.shots)[rows], self.shots[rows])
        return replace(self._at(shots), shots=self.shots[rows])

    def shuffled(self, rows: Rows) -> Outcomes:
        """Mix each row. Shots written out from counts are sorted, and so not independent."""
        if self.twirling:
            return self
        # The same at each reading, and different for rows with equal counts.
        names = (self.octets, rows.experiment, rows.pool, rows.start)
        rng = np.random.default_rng([zlib.crc32(own.tobytes()) for own in names])
        row_of = np.arange(len(self.shots)).repeat(self.shots)
        return self._at(np.lexsort([rng.random(len(row_of)), row_of]))

    def _at(self, shots: Array) -> Outcomes:
        labels = {name: values[shots] for name, values in self.labels.items()}
        return replace(self, octets=self.octets[shots], labels=labels)

    def to_tree(self) -> Tree:
        as_they_are = {"octets": self.octets, "twirling": self.twirling, "notes": self.notes}
        return as_they_are | {"shots": self.shots.tolist(), "labels": list(self.labels.items())}

    @classmethod
    def from_tree(cls, tree: Tree, circuit: SentCircuit, rows: slice) -> Outcomes:
        twirling = tree["twirling"] and Twirling(*tree["twirling"])
        labels = dict(tree["labels"])
        found = cls(np.array(tree["shots"]), tree["octets"], labels, twirling, tree["notes"])
        total = found.shots.sum()
        require(len(found.shots) == rows.stop - rows.start, "rows and outcomes differ")
        require(
            found.octets.shape == (total, -(-len(circuit.qubits) // 8)), "bits and shots differ"
        )
        require(all(own.shape == (total,) for own in found.labels.values()), "a bad label")
        return found


# Rows of one PUB, with their shots.
Taken: TypeAlias = tuple[Rows, Outcomes]


def paired(rows: Rows, outcomes: Sequence[Outcomes]) -> list[Taken]:
    pubs = zip(rows.by_pub(), outcomes, strict=True)
    return [(rows.take(span), found) for (_, span), found in pubs]


def read_sampler(result: Any, rows: Rows, twirling: Twirling | None) -> list[Outcomes]:
    """Read a Sampler's result, which has an entry for each PUB."""
    pubs = rows.by_pub()
    if not hasattr(result, "__len__") or len(result) != len(pubs):
        got = f"{len(result)} PUB results" if hasattr(result, "__len__") else repr(result)
        raise ValueError(
            f"Expected the Sampler's result for {len(pubs)} PUBs, got {got}. "
            "Pass the whole of job.result(), for these circuits in their order."
        )
    return [
        _read_pub(entry, circuit, span.stop - span.start, twirling)
        for entry, (circuit, span) in zip(result, pubs, strict=True)
    ]


def _read_pub(entry: Any, circuit: SentCircuit, rows: int, twirling: Twirling | None) -> Outcomes:
    """Shots of shape (rows, randomizations) are joined into longer rows."""
    ours = getattr(getattr(entry, "data", None), circuit.register, None)
    width = len(circuit.qubits)
    if not isinstance(ours, BitArray) or (ours.shape[:1], ours.num_bits) != ((rows,), width):
        ours = None
    if ours is None or not ours.num_shots:
        raise ValueError(
            f"Expected {rows} rows of {width}-bit shots in the register '{circuit.register}', got "
            f"{getattr(entry, 'data', entry)!r:.120}. The result is empty, or belongs to other "
            "circuits."
        )
    labels: dict[str, Array] = {}
    for name, theirs in entry.data.items():  # also registers that the user has added since
        is_alike = isinstance(theirs, BitArray) and theirs.array.shape[:-1] == ours.array.shape[:-1]
        if name != circuit.register and is_alike:
            bits = unpack_bit_array(theirs).reshape(-1, theirs.num_bits)
            labels |= as_labels(((name, theirs.num_bits),), bits)
    octets = ours.array[..., ::-1].reshape(-1, ours.array.shape[-1])
    shots = len(octets) // rows
    # IBM's results tell their randomizations, unless they have been put together again.
    count = (getattr(entry, "metadata", None) or {}).get("num_randomizations")
    size = shots // count if isinstance(count, int) and count > 0 else twirling and twirling.shots
    if size:
        flips = twirling.of_measurements if twirling else None
        twirling = Twirling(shots if shots % size else size, flips)
    return Outcomes(np.full(rows, shots), octets, labels, twirling)


def to_batches(
    taken: Sequence[Taken], pools: Sequence[Pools], origin: Tree, calibrate: bool
) -> list[tuple[int, Batch]]:
    """Join the shots of one group into a batch for each experiment and set of physical qubits."""
    pieces: dict[tuple[Any, ...], list[Taken]] = defaultdict(list)
    for rows, found in taken:
        qubits = rows.circuits[rows.pub[0]].qubits
        for own in members(rows.experiment - CALIBRATION):
            if found.shots[own].any():
                key = (int(rows.experiment[own[0]]), qubits, tuple(found.labels), found.twirling)
                pieces[key].append((rows.take(own), found.take(own)))
    calibrations = {
        key[1]: _calibration(own, len(key[1]))
        for key, own in pieces.items()
        if key[0] == CALIBRATION
    }
    calibration_of = cache(partial(_in_order, calibrations))
    batches = []
    for (experiment, qubits, *_), parts in pieces.items():
        if experiment == CALIBRATION:
            continue
        calibration = calibration_of(qubits)
        batch = replace(
            _batch(parts, pools[experiment]),
            calibration=calibration,
            provenance=origin | parts[0][1].notes | {"physical_qubits": list(map(int, qubits))},
            lacks_calibration=calibrate and calibration is None,
        )
        batches.append((experiment, pools[experiment].role.applied_to(batch)))
    return batches


def _batch(taken: Sequence[Taken], pools: Pools) -> Batch:
    settings = [
        pools.deal(rows.pool.repeat(found.shots), _counting_from(rows.start, found.shots))
        for rows, found in taken
    ]
    setting_of = compact(np.concatenate(settings))
    found = _joined([found for _, found in taken])
    if taken[0][0].is_exact:
        order = np.argsort(setting_of, kind="stable")
        setting_of = setting_of[order]
        found = found._at(order)
    plan = pools.plan
    words = _words(found.octets, plan.num_qubits)
    batch = Batch(plan._settings, setting_of, words, plan._purpose, labels=found.labels)
    if found.twirling is None:
        return batch
    twirl_of = compact(np.arange(len(batch)) // found.twirling.shots)
    return replace(batch, twirl_of=twirl_of, twirls_readout=found.twirling.of_measurements)


def _calibration(taken: Sequence[Taken], width: int) -> Calibration | None:
    found = _joined([found for _, found in taken])
    prepared = np.concatenate([rows.pool for rows, _ in taken]).repeat(found.shots)
    zeros, ones = (found.octets[prepared == bit] for bit in (0, 1))
    if not len(zeros) or not len(ones):
        return None
    twirling = found.twirling
    per_twirl = twirling.shots if twirling and twirling.of_measurements else None
    words = (_words(zeros, width), _words(ones, width))
    return Calibration(words, (len(zeros), len(ones)), per_twirl)


def _in_order(
    calibrations: dict[tuple[int, ...], Calibration | None], qubits: tuple[int, ...]
) -> Calibration | None:
    """One calibration serves every order in which routing has left its qubits."""
    if qubits in calibrations:
        return calibrations[qubits]
    for taken_on, calibration in calibrations.items():
        if calibration is not None and set(taken_on) == set(qubits):
            return calibration.reordered([taken_on.index(qubit) for qubit in qubits])
    return None


def _joined(parts: Sequence[Outcomes]) -> Outcomes:
    labels = {name: np.concatenate([own.labels[name] for own in parts]) for name in parts[0].labels}
    shots = np.concatenate([own.shots for own in parts])
    octets = np.concatenate([own.octets for own in parts])
    return Outcomes(shots, octets, labels, parts[0].twirling)


def _words(octets: Array, width: int) -> Array:
    return pack_shots(np.unpackbits(octets, axis=1, count=width, bitorder="little"))


def _counting_from(starts: Array, lengths: Array) -> Array:
    """Count on from each start, for as many steps as its length says."""
    return np.arange(lengths.sum()) + (starts - lengths.cumsum() + lengths).repeat(lengths)


def origin_now(**known: Any) -> Tree:
    """The provenance of shots that are asked for at this moment."""
    time = datetime.now(UTC).isoformat(timespec="seconds")
    return {"time": time, "versions": dict(_versions())} | present(**known)


@cache
def _versions() -> dict[str, str]:
    names = ("qiskit", "qiskit-aer", "qiskit-ibm-runtime")
    return {"qiskit-hwlearn": __version__} | {name: version(name) for name in names}
