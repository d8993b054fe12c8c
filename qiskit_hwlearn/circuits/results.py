"""A Sampler's result, read into batches of shots."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
from qiskit.primitives import BitArray

from .._archive import Tree
from .._arrays import Array, compact
from .._version import __version__
from ..records.batch import Batch
from ..records.bits import pack_shots
from ..records.calibration import Calibration
from .classical import REGISTER
from .load import Block, Load
from .pooling import Pools


def read_result(
    result: Any, load: Load, pools: Sequence[Pools], origin: Tree
) -> list[tuple[int, Batch]]:
    """Make a batch for each experiment and set of physical qubits, with every shot returned."""
    expected = len(load.blocks) + len(load.calibrated)
    if not hasattr(result, "__len__") or len(result) != expected:
        found = f"{len(result)} PUB results" if hasattr(result, "__len__") else repr(result)
        raise ValueError(
            f"Expected the Sampler's result for {expected} PUBs, got {found}. "
            "Pass the whole of job.result(), for these circuits in their order."
        )
    calibrations = {}
    for number, qubits in enumerate(load.calibrated, len(load.blocks)):
        bits = _bits(result[number], REGISTER, load.calibration_rows, len(qubits))
        halves = (bits[start::2].reshape(-1, len(qubits)) for start in (0, 1))
        calibrations[qubits] = Calibration.from_bits(*halves)
    shots = defaultdict(list)
    for number, block in enumerate(load.blocks):
        bits = _bits(result[number], block.register, len(block.pools), len(block.qubits))
        _warn_of_repeats(bits, block)
        positions = block.earlier.astype(np.int64)[:, None] * load.shots + np.arange(bits.shape[1])
        setting_of = pools[block.experiment].deal(block.pools[:, None], positions)
        shots[block.experiment, block.qubits].append(
            (setting_of.ravel(), bits.reshape(-1, len(block.qubits)))
        )
    batches = []
    for (experiment, qubits), pieces in shots.items():
        plan = pools[experiment].plan
        setting_of, bits = (np.concatenate(column) for column in zip(*pieces, strict=True))
        batch = Batch(
            plan._settings,
            compact(setting_of),
            pack_shots(bits),
            plan._purpose,
            calibrations.get(qubits),
            provenance(origin, qubits),
        )
        batches.append((experiment, batch))
    return batches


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


def _bits(pub_result: Any, register: str, rows: int, width: int) -> Array:
    """Read a register as zeros and ones of shape (rows, shots, qubits)."""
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
    return np.unpackbits(outcomes.array[..., ::-1], axis=-1, count=width, bitorder="little")


def _warn_of_repeats(bits: Array, block: Block) -> None:
    """Notice a sampler that restarts its random stream at every row."""
    order = np.argsort(block.pools, kind="stable")
    pairs = np.flatnonzero(np.diff(block.pools[order]) == 0)[:64]
    first, second = bits[order[pairs]], bits[order[pairs + 1]]
    if len(pairs) and np.array_equal(first, second):
        # Independent rows differ about as often as neighbouring shots of one row do.
        changes = (first[:, 1:] != first[:, :-1]).any(axis=2).sum()
        if changes > 60:
            warnings.warn(
                "The sampler returned the same shots for every row of a setting, so the error "
                "bars will be too small. Leave it unseeded, or seed it with a NumPy Generator.",
                stacklevel=2,
            )
