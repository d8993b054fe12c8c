"""The outcomes of a job's PUBs, turned into batches of shots."""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
from qiskit.primitives import BitArray

from .._archive import Tree
from .._arrays import Array, compact
from .._bits import pack_shots
from .._version import __version__
from .._warn import warn
from ..records.batch import Batch
from ..records.calibration import Calibration
from ..records.importers.arrays import unpack_bit_array
from .classical import REGISTER, as_labels
from .load import Block, Load, Twirling
from .pooling import Pools


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The shots of one PUB, row after row. A row may have more or fewer than were asked for."""

    bits: Array  # (shots, qubits)
    shots: Array  # (rows,)
    labels: dict[str, Array] = field(default_factory=dict)
    per_twirl: int | None = None  # consecutive shots that share a randomization

    @property
    def row_of(self) -> Array:
        return compact(np.arange(len(self.shots))).repeat(self.shots)

    def row(self, number: int) -> Array:
        start = self.shots[:number].sum()
        return self.bits[start : start + self.shots[number]]

    def take(self, rows: Array) -> Outcomes:
        """Keep these rows, which must ascend."""
        if len(rows) == len(self.shots):
            return self
        lengths = self.shots[rows]
        starts = (self.shots.cumsum() - self.shots)[rows]
        kept = np.arange(lengths.sum()) + (starts - lengths.cumsum() + lengths).repeat(lengths)
        labels = {name: values[kept] for name, values in self.labels.items()}
        return Outcomes(self.bits[kept], lengths, labels, self.per_twirl)

    def shuffled(self) -> Outcomes:
        """Mix each row. Shots written out from counts are sorted, and so not independent."""
        if self.per_twirl:
            return self
        rng = np.random.default_rng(zlib.crc32(self.bits.tobytes()))
        order = np.lexsort([rng.random(len(self.bits)), self.row_of])
        return Outcomes(self.bits[order], self.shots, {k: v[order] for k, v in self.labels.items()})


def sampler_outcomes(result: Any, load: Load) -> list[Outcomes]:
    """Read a Sampler's result for the PUBs of a load."""
    registers = [block.register for block in load.blocks] + [REGISTER] * len(load.calibrated)
    if not hasattr(result, "__len__") or len(result) != len(registers):
        got = f"{len(result)} PUB results" if hasattr(result, "__len__") else repr(result)
        raise ValueError(
            f"Expected the Sampler's result for {len(registers)} PUBs, got {got}. "
            "Pass the whole of job.result(), for these circuits in their order."
        )
    found = []
    shapes = zip(load.rows_of_pubs, load.widths_of_pubs, strict=True)
    for pub, register, (rows, width) in zip(result, registers, shapes, strict=True):
        item = _read_register(pub, register, rows, width)
        item.labels.update(_other_registers(pub.data, register))
        per_twirl = _shots_per_twirl(pub, int(item.shots[0]), load.twirling)
        found.append(replace(item, per_twirl=per_twirl))
    return found


def _other_registers(data: Any, register: str) -> dict[str, Array]:
    """Read them all as labels, also those that were added after the circuits were built."""
    ours = getattr(data, register)
    labels: dict[str, Array] = {}
    for name, theirs in data.items():
        is_alike = isinstance(theirs, BitArray) and theirs.array.shape[:-1] == ours.array.shape[:-1]
        if name != register and is_alike:
            bits = unpack_bit_array(theirs).reshape(-1, theirs.num_bits)
            labels |= as_labels(((name, theirs.num_bits),), bits)
    return labels


def _shots_per_twirl(pub_result: Any, shots: int, twirling: Twirling | None) -> int | None:
    """IBM's results tell, unless they have been put together again. Then the request does."""
    count = (getattr(pub_result, "metadata", None) or {}).get("num_randomizations")
    size = shots // count if isinstance(count, int) and count > 0 else twirling and twirling.shots
    return (size if shots % size == 0 else shots) if size else None


def by_experiment(
    outcomes: Sequence[Outcomes], load: Load
) -> Iterator[tuple[int, Block, Outcomes]]:
    """Cut the PUBs of data into the rows of each experiment."""
    for block, found in zip(load.blocks, outcomes, strict=False):
        for experiment, rows in block.by_experiment():
            yield experiment, block.take(rows), found.take(rows)


def to_batches(
    outcomes: Sequence[Outcomes], load: Load, pools: Sequence[Pools], origin: Tree
) -> list[tuple[int, Batch]]:
    """Make a batch for each experiment and set of physical qubits, with every shot returned."""
    calibrations = _calibrations(outcomes[len(load.blocks) :], load)
    shots = defaultdict(list)
    for experiment, block, found in by_experiment(outcomes, load):
        # A shot's position within its pool counts on from the pool's earlier rows.
        offsets = block.earlier.astype(np.int64) * load.shots - (found.shots.cumsum() - found.shots)
        positions = offsets.repeat(found.shots) + np.arange(len(found.bits))
        if len(positions):
            setting_of = pools[experiment].deal(block.pools.repeat(found.shots), positions)
            shots[experiment, block.qubits, tuple(found.labels)].append((setting_of, found))
    batches = []
    for (experiment, qubits, names), pieces in shots.items():
        if load.calibration_rows and qubits not in calibrations:
            warn(
                "The readout calibration of some shots is in a job that has not finished or has "
                "failed, so their readout errors are not mitigated. Wait for it, or retry it."
            )
        plan = pools[experiment].plan
        setting_of = np.concatenate([own for own, _ in pieces])
        parts = [found for _, found in pieces]
        twirl_of = _twirls(parts)
        batch = Batch(
            plan._settings,
            compact(setting_of),
            pack_shots(np.concatenate([found.bits for found in parts])),
            plan._purpose,
            calibrations.get(qubits),
            provenance(origin, qubits),
            twirl_of=twirl_of,
            twirls_readout=None if twirl_of is None else _twirls_readout(load),
            labels={name: np.concatenate([own.labels[name] for own in parts]) for name in names},
        )
        batches.append((experiment, pools[experiment].role.applied_to(batch)))
    return batches


def _calibrations(outcomes: Sequence[Outcomes], load: Load) -> dict[tuple[int, ...], Calibration]:
    """One calibration serves every order in which routing has left its qubits."""
    taken = {}
    for qubits, found in zip(load.calibrated, outcomes, strict=True):
        prepared_ones = found.row_of % 2 == 1
        if prepared_ones.any() and not prepared_ones.all():
            calibration = Calibration.from_bits(
                found.bits[~prepared_ones], found.bits[prepared_ones]
            )
            per_twirl = found.per_twirl if _twirls_readout(load) else None
            taken[qubits] = replace(calibration, shots_per_twirl=per_twirl)
    reordered = {
        order: calibration.reordered([qubits.index(qubit) for qubit in order])
        for order in {block.qubits for block in load.blocks}.difference(load.calibrated)
        for qubits, calibration in taken.items()
        if set(qubits) == set(order)
    }
    return taken | reordered


def _twirls_readout(load: Load) -> bool | None:
    """A result can show twirls of which the load was not told."""
    return load.twirling and load.twirling.of_measurements


def _twirls(parts: Sequence[Outcomes]) -> Array | None:
    """Number the randomizations of consecutive PUBs."""
    if not any(found.per_twirl for found in parts):
        return None
    is_first = [np.arange(len(found.bits)) % (found.per_twirl or 1) == 0 for found in parts]
    return compact(np.concatenate(is_first).cumsum() - 1)


def provenance(origin: Tree, qubits: Sequence[int]) -> Tree:
    return (
        {"time": now(), "versions": dict(_versions())}
        | origin
        | {"physical_qubits": [int(qubit) for qubit in qubits]}
    )


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@cache
def _versions() -> dict[str, str]:
    names = ("qiskit", "qiskit-aer", "qiskit-ibm-runtime")
    return {"qiskit-hwlearn": __version__} | {name: version(name) for name in names}


def _read_register(pub_result: Any, register: str, rows: int, width: int) -> Outcomes:
    outcomes = getattr(getattr(pub_result, "data", None), register, None)
    if (
        not isinstance(outcomes, BitArray)
        or (outcomes.shape, outcomes.num_bits) != ((rows,), width)
        or outcomes.num_shots == 0
    ):
        raise ValueError(
            f"Expected {rows} rows of {width}-bit shots in the register '{register}', got "
            f"{outcomes!r:.80}. The result is empty, or belongs to other circuits."
        )
    return Outcomes(
        unpack_bit_array(outcomes).reshape(-1, width), np.full(rows, outcomes.num_shots)
    )
