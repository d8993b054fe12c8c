"""Records as the content of a file. All that is read from one is checked here."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._archive import Tree, present, read_shared, require
from .._arrays import Array
from .._bits import if_any
from .._hashing import digest
from ..controls.kinds import settings_from_tree
from ..controls.protocol.estimating import Settings
from ..plans.origin import Purpose
from .batch import LABEL_KINDS, Batch, GateNoise, Sector, Subset
from .calibration import Calibration, ReadoutErrors, check_missing, check_words
from .layout import Layout
from .stated_errors import StatedErrors

_SHARED = ("settings", "purpose", "calibration")
_PLAIN_TYPES: dict[str, Any] = {
    "noise_factor": int | float,
    "detection_noise": int | float,
    "twirl_of": np.ndarray,
    "totals": np.ndarray,
    "draw_names": np.ndarray,
    "is_selected": bool,
    "is_blind_to_outcomes": bool,
    "twirls_readout": bool,
    "lacks_calibration": bool,
    "point": str,
    "state": str,
}
_LARGE_BYTES = 4096  # Smaller content is written out each time, which keeps files easy to read.


def batches_to_tree(batches: Sequence[Batch]) -> Tree:
    trees = [batch_to_tree(batch) for batch in batches]
    for key in _SHARED:
        _refer_to_first(trees, key, [getattr(batch, key) for batch in batches])
    return {"batches": trees}


def batches_from_tree(content: Tree) -> list[Batch]:
    trees = content["batches"]
    for key in _SHARED:
        _resolve_references(trees, key)
    settings = _read_once([tree["settings"] for tree in trees], settings_from_tree)
    purposes = _read_once([tree["purpose"] for tree in trees], Purpose.from_tree)
    batches = list(map(batch_from_tree, trees, settings, purposes))
    kinds = {(type(b.settings), b.settings.num_qubits, b.totals is None) for b in batches}
    require(len(kinds) == 1, "its shots are not of one system")
    calibrations = {batch.calibration: batch.calibration for batch in batches}
    return [replace(batch, calibration=calibrations[batch.calibration]) for batch in batches]


def batch_to_tree(batch: Batch) -> Tree:
    # As pairs, since a label may have any name, also one that means something to the archive.
    labels = [[name, values] for name, values in batch.labels.items()]
    return {
        "settings": batch.settings.to_tree(),
        "setting_of": batch.setting_of,
        "bits": batch.words,
        "purpose": batch.purpose.to_tree(),
        "calibration": None if batch.calibration is None else batch.calibration.to_tree(),
        "provenance": batch.provenance,
        "id": batch.identity,
    } | present(
        noise_factor=batch.noise_factor,
        gate_noise=batch.gate_noise,
        twirl_of=batch.twirl_of,
        missing=batch.missing,
        labels=labels or None,
        totals=batch.totals,
        detection_noise=batch.detection_noise or None,
        is_selected=batch.is_selected or None,
        subset=batch.subset and batch.subset._asdict(),
        is_blind_to_outcomes=batch.is_blind_to_outcomes or None,
        flips=batch.flips,
        twirls_readout=batch.twirls_readout,
        draw_names=batch.draw_names if _needs_draw_names(batch) else None,
        point=batch.point,
        sectors=batch.sectors or None,
        state=batch.state,
        layout=batch.layout,
        lacks_calibration=batch.lacks_calibration or None,
    )


def batch_from_tree(tree: Tree, settings: Settings, purpose: Purpose) -> Batch:
    layout = tree.get("layout")
    batch = Batch(
        settings,
        tree["setting_of"],
        tree["bits"],
        purpose,
        _calibration_from_tree(tree["calibration"], settings.num_qubits),
        dict(tree["provenance"]),
        str(tree["id"]),
        missing=if_any(tree.get("missing")),
        flips=if_any(tree.get("flips")),
        labels={str(name): values for name, values in tree.get("labels", ())},
        subset=Subset(**tree["subset"]) if "subset" in tree else None,
        sectors=tuple(Sector(tuple(qubits), ones) for qubits, ones in tree.get("sectors", ())),
        gate_noise=GateNoise.from_tree(tree.get("gate_noise")),
        layout=layout and Layout(tuple(layout[0]), layout[1]),
        **{name: tree[name] for name in _PLAIN_TYPES if tree.get(name) is not None},
    )
    _check_types(batch)
    _check_shots(batch)
    _check_outcomes(batch)
    return batch


def emptied_from_tree(content: Tree) -> dict[str, Array]:
    emptied = {str(name): values for name, values in content.get("emptied", ())}
    for values in emptied.values():
        require(values.ndim == 1 and values.dtype.kind in LABEL_KINDS, "a bad label")
    return emptied


def _check_types(batch: Batch) -> None:
    for name, kind in _PLAIN_TYPES.items():
        value = getattr(batch, name)
        require(value is None or isinstance(value, kind), f"a bad {name}")
    require(batch.noise_factor is None or 0 < batch.noise_factor < np.inf, "a bad noise factor")
    width = batch.settings.num_qubits
    require(not batch.gate_noise or len(batch.gate_noise.errors) == width, "bad gate errors")
    for qubits, ones in batch.sectors:
        is_listed = _are_positions(np.array(qubits), width) and len(set(qubits)) == len(qubits)
        require(is_listed and ones in range(len(qubits) + 1), "a bad sector")
    if batch.layout is not None:
        wires = batch.layout.wires
        require(_are_positions(np.array(wires), 2**31) and len(set(wires)) == width, "a bad layout")
    goal = batch.purpose.goal
    require(goal is None or goal.observables.num_qubits == width, "its plan is for other qubits")
    twirl = batch.calibration and batch.calibration.shots_per_twirl
    require(twirl is None or (isinstance(twirl, int) and twirl > 0), "a bad size of twirls")
    require(batch.twirl_of is None or batch.twirl_of.dtype.kind in "iu", "a bad twirl")


def _needs_draw_names(batch: Batch) -> bool:
    if batch.draw_names is None:
        return False
    return not np.array_equal(batch.draw_names, replace(batch, draw_names=None).draws)


def _calibration_from_tree(tree: Tree | None, num_qubits: int) -> ReadoutErrors | None:
    if not tree:
        return None
    if "errors" in tree:
        return StatedErrors.from_tree(tree, num_qubits)
    return Calibration.from_tree(tree, num_qubits)


def _check_shots(batch: Batch) -> None:
    shape = batch.setting_of.shape
    require(_are_positions(batch.setting_of, len(batch.settings)), "a shot has no setting")
    require(batch.twirl_of is None or batch.twirl_of.shape == shape, "twirls and shots differ")
    for values in batch.labels.values():
        require(values.shape == shape and values.dtype.kind in LABEL_KINDS, "a bad label")
    if (names := batch.draw_names) is not None:
        require(names.shape == (len(batch.settings),) and names.dtype == "<u8", "a bad draw")
    if batch.subset is not None:
        require(_are_positions(*batch.subset), "a selected shot is out of range")
        require(batch.subset.positions.shape == shape, "selection and shots differ")


def _check_outcomes(batch: Batch) -> None:
    totals = batch.totals
    check_words(batch.words, batch.settings.num_qubits if totals is None else 0, len(batch))
    if batch.missing is not None:
        check_missing(batch.missing, batch.words, len(batch))
    if batch.flips is not None:
        check_words(batch.flips, max(len(batch.words), 1), len(batch))
    if totals is not None:
        require(totals.shape == (len(batch),), "totals and shots differ")
        require(totals.dtype.kind in "iuf" and np.isfinite(totals).all(), "a bad total")
    require(0 <= batch.detection_noise < np.inf, "a bad detection noise")


def _are_positions(values: Array, length: int) -> bool:
    is_list = values.ndim == 1 and values.dtype.kind in "iu"
    return bool(is_list and 0 <= values.min() <= values.max() < length)


def _refer_to_first(trees: list[Tree], key: str, owners: list[Any]) -> None:
    """Replace large content by the number of the first batch that has the same."""
    names: dict[int, str | None] = {}
    first: dict[str, int] = {}
    for number, (tree, owner) in enumerate(zip(trees, owners, strict=True)):
        if id(owner) not in names:
            is_large = len(trees) > 1 and _size(tree[key]) > _LARGE_BYTES
            names[id(owner)] = digest(tree[key]) if is_large else None
        name = names[id(owner)]
        if name is not None and first.setdefault(name, number) != number:
            tree[key] = {"same_as": first[name]}


def _resolve_references(trees: list[Tree], key: str) -> None:
    resolved = read_shared([tree[key] for tree in trees], lambda content: content)
    for tree, content in zip(trees, resolved, strict=True):
        tree[key] = content


def _read_once(trees: list[Tree], read: Callable[[Tree], Any]) -> list[Any]:
    """Give equal content one object."""
    if len(trees) == 1:
        return [read(trees[0])]
    distinct = {id(tree): tree for tree in trees}
    names = {key: digest(tree) for key, tree in distinct.items()}
    by_name = {names[key]: tree for key, tree in distinct.items()}
    objects = {name: read(tree) for name, tree in by_name.items()}
    return [objects[names[id(tree)]] for tree in trees]


def _size(value: Any) -> int:
    """Roughly, the bytes that content takes."""
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, dict):
        return sum(map(_size, value.values()))
    return sum(map(_size, value)) if isinstance(value, list | tuple) else 8
