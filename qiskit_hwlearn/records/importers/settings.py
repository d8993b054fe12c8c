"""The ``settings`` argument of the importers, in all its forms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit.quantum_info import Pauli, PauliList, SparsePauliOp

from ..._arrays import Array, compact
from ...measurements.axes.settings import AxisSettings
from ...planning.plan import Plan
from .axes import check_axes, settings_of_axes
from .letters import settings_of_letters
from .unitaries import settings_of_unitaries

SettingsLike: TypeAlias = Plan | ArrayLike


@dataclass(frozen=True)
class Listed:
    """Settings that came without a plan: one for each row given, with any repeats."""

    rows: AxisSettings
    num_qubits: int | None  # ``None`` for global settings, which fit any number
    bare_letters: str = ""  # a string such as "XYZ", if it came without a list around it

    def on_qubits(self, num_qubits: int) -> AxisSettings:
        return replace(self.rows, zone_of=np.resize(self.rows.zone_of, num_qubits))


Given: TypeAlias = Plan | Listed


def read_settings(settings: SettingsLike, letter_order: str | None = "q0_right") -> Given:
    """Check a plan, axes, letters or unitaries. A single setting becomes a list of one."""
    if isinstance(settings, Plan):
        return settings
    values = _as_array(settings)
    kind = values.dtype.kind
    if not values.size:
        raise ValueError("The records are empty: there are no axes. They need at least one shot.")
    if kind == "U" and values.ndim <= 2:
        rows = settings_of_letters(np.atleast_1d(values), letter_order)
        is_local = values.ndim == 2 or rows.num_qubits > 1
    elif kind in "iufc" and values.shape[-2:] == (2, 2) and values.ndim <= 4:
        rows = settings_of_unitaries(values[None] if values.ndim == 2 else values)
        is_local = values.ndim == 4
    elif kind in "iuf" and values.shape[-1:] == (3,) and values.ndim <= 3:
        check_axes(np.atleast_2d(values))
        rows = settings_of_axes(np.atleast_2d(values))
        is_local = values.ndim == 3
    else:
        found = f"shape {values.shape} of {values.dtype}" if values.ndim else f"{settings!r:.80}"
        raise ValueError(
            "settings must be a Plan, real axes of shape (rows, 3) or (rows, qubits, 3), Pauli "
            f"letters, or unitaries of shape (rows, 2, 2) or (rows, qubits, 2, 2), got {found}."
        )
    bare_letters = str(values) if kind == "U" and not values.ndim else ""
    return Listed(rows, rows.num_qubits if is_local else None, bare_letters)


def count_rows(given: Given) -> int:
    return len(given.shots if isinstance(given, Plan) else given.rows)


def rows_of_entries(given: Given, num_entries: int, noun: str) -> Array:
    """Find the row of each entry, where there is an entry for each setting."""
    _refuse_letters_as_list(given, num_entries, noun)
    num_rows = count_rows(given)
    if num_rows not in (1, num_entries):
        raise ValueError(
            f"Got {num_entries} {noun} for {num_rows} settings. Give one for each setting, in "
            "order, with an empty one for a setting that has no shots."
        )
    return compact(np.arange(num_entries) % num_rows)


def rows_of_shots(given: Given, shape: tuple[int, ...], name: str) -> Array | None:
    """Find the row of each shot of an array whose shots have shape (shots,) or (settings, shots).

    Returns ``None`` if each shot has a row of its own.
    """
    if len(shape) == 2:
        _refuse_letters_as_list(given, shape[0], f"blocks of {name}")
    num_rows = count_rows(given)
    num_shots = int(np.prod(shape))
    if len(shape) == 2 and shape[0] == num_rows:
        return np.repeat(compact(np.arange(num_rows)), shape[1])
    if isinstance(given, Plan):
        return _rows_in_plan(given, shape, name)
    if num_rows == 1:
        return np.zeros(num_shots, dtype=np.uint8)
    if num_shots != num_rows:
        raise ValueError(
            f"{name} has {num_shots} rows, but there are {num_rows} rows of settings. Give one "
            "setting for all shots, or one for each, as np.repeat(axes, shots, axis=0) does. If "
            "the rows belong to qubits, wrap them in a list, which makes them one setting."
        )
    return None


def _refuse_letters_as_list(given: Given, num_entries: int, noun: str) -> None:
    """With as many entries as letters, "XYZ" reads as well as a list of three settings."""
    if not isinstance(given, Listed) or given.num_qubits != num_entries:
        return
    text = given.bare_letters
    if len(set(text.upper())) > 1:  # Both readings of "ZZZ" are the same.
        raise ValueError(
            f"With {num_entries} {noun}, the settings {text!r:.80} could have a letter for each of "
            f"these, or a letter for each qubit. Pass {list(text)!r:.200} for {num_entries} "
            f"settings that each hold for all qubits, or {[text]!r:.80} for one setting."
        )


def _rows_in_plan(plan: Plan, shape: tuple[int, ...], name: str) -> Array:
    num_rows = len(plan.shots)
    num_shots = int(np.prod(shape))
    if len(shape) == 2 and shape[1] == num_rows > 1:
        raise ValueError(
            f"The shots of {name} have shape {shape}, but the plan has {num_rows} settings. Put "
            f"the settings first and the shots second, as {name}.swapaxes(0, 1) may."
        )
    if num_shots != plan.num_shots:
        raise ValueError(
            f"{name} has {num_shots} rows, but the plan has {plan.num_shots} shots, so the "
            "setting of a row is unknown. Give the axis of every shot, or use from_counts."
        )
    return np.repeat(compact(np.arange(num_rows)), plan.shots)


def _as_array(settings: Any) -> Array:
    # NumPy would turn these into matrices, which would then count as rotations.
    first = settings[0] if isinstance(settings, list | tuple) and settings else settings
    if isinstance(first, Pauli | PauliList | SparsePauliOp):
        raise TypeError(
            f"settings holds a {type(first).__name__}, which could be the basis or a rotation. "
            "Give the basis as letters, such as 'XZ', or the rotation as a matrix."
        )
    try:
        values = np.asarray(settings)
        if values.dtype == object:  # as from pandas
            values = np.asarray(values.tolist())
    except (TypeError, ValueError):
        return np.array(None)
    return values.astype(str) if values.dtype.kind == "S" else values
