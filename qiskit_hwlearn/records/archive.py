"""Batches as the content of a file, in which what they share is stored once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._archive import Tree, read_shared, require
from .._hashing import digest
from ..controls.kinds import settings_from_tree
from ..plans.origin import Purpose
from .batch import Batch

_SHARED = ("settings", "purpose", "calibration")
_LARGE_BYTES = 4096  # Smaller content is written out each time, which keeps files easy to read.


def batches_to_tree(batches: Sequence[Batch]) -> Tree:
    trees = [batch.to_tree() for batch in batches]
    for key in _SHARED:
        _refer_to_first(trees, key, [getattr(batch, key) for batch in batches])
    return {"batches": trees}


def batches_from_tree(content: Tree) -> list[Batch]:
    trees = content["batches"]
    for key in _SHARED:
        _resolve_references(trees, key)
    settings = _read_once([tree["settings"] for tree in trees], settings_from_tree)
    purposes = _read_once([tree["purpose"] for tree in trees], Purpose.from_tree)
    batches = list(map(Batch.from_tree, trees, settings, purposes))
    kinds = {(type(b.settings), b.settings.num_qubits, b.totals is None) for b in batches}
    require(len(kinds) == 1, "its shots are not of one system")
    calibrations = {batch.calibration: batch.calibration for batch in batches}
    return [replace(batch, calibration=calibrations[batch.calibration]) for batch in batches]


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
