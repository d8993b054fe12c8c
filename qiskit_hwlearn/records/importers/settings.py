"""The ``settings`` argument of the importers, in all its forms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit.quantum_info import Pauli, PauliList, SparsePauliOp

from ..._arrays import Array, compact, group_rows
from ...controls.axes.rounding import float_noise, half_steps, read_axes
from ...controls.axes.settings import AxisSettings
from ...plans.plan import Plan
from .axes import SIGNED_PAULI_AXES, check_axes, settings_of_axes
from .header import in_named_order

SettingsLike: TypeAlias = Plan | ArrayLike
_NO_LETTER = 255
_CODES = np.full(128, _NO_LETTER, dtype=np.uint8)
_CODES[list(b"XYZxyz")] = [0, 1, 2, 0, 1, 2]
_ROUND_OFF = 1e-13
_NUMERICAL_DEFECT = 1e-5  # as left by single precision, or by integrating a pulse
_MAX_DEFECT = 0.03  # Two decimals stay below it.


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
    values = _as_array(in_named_order(settings, *"xyz"))
    kind = values.dtype.kind
    if not values.size:
        raise ValueError("The records are empty: there are no axes. They need at least one shot.")
    if kind == "U" and values.ndim <= 2:
        rows = _settings_of_letters(np.atleast_1d(values), letter_order)
        is_local = values.ndim == 2 or rows.num_qubits > 1
    elif kind in "iufc" and values.shape[-2:] == (2, 2) and values.ndim <= 4:
        rows = _settings_of_unitaries(values[None] if values.ndim == 2 else values)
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


def rows_of_shots(given: Given, shape: tuple[int, ...], name: str) -> tuple[Array, bool]:
    """Find the row of each shot of an array whose shots have shape (shots,) or (settings, shots).

    Also says whether each row is a draw, which is unknown if each shot has one of its own.
    """
    if len(shape) == 2:
        _refuse_letters_as_list(given, shape[0], f"blocks of {name}")
    num_rows = count_rows(given)
    num_shots = int(np.prod(shape))
    if len(shape) == 2 and shape[0] == num_rows:
        return np.repeat(compact(np.arange(num_rows)), shape[1]), True
    if isinstance(given, Plan):
        return _rows_in_plan(given, shape, name), True
    if num_rows == 1:
        return np.zeros(num_shots, dtype=np.uint8), True
    if num_shots != num_rows:
        raise ValueError(
            f"{name} has {num_shots} rows, but there are {num_rows} rows of settings. Give one "
            "setting for all shots, or one for each, as np.repeat(axes, shots, axis=0) does. If "
            "the rows belong to qubits, wrap them in a list, which makes them one setting."
        )
    return np.arange(num_shots), False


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


def _settings_of_letters(texts: Array, order: str | None) -> AxisSettings:
    """Make a setting of each string (rows,), or of each list of letters (rows, qubits).

    Args:
        order: The end of a string at which qubit 0 is, or ``None`` if that is not known.
    """
    codes = _codes(texts.ravel())
    if texts.ndim == 2:
        if codes.shape[1] > 1:
            raise ValueError(
                "settings holds lists of strings with several letters. Give one string for each "
                "setting, or a list with one letter for each qubit."
            )
        codes = codes.reshape(texts.shape)
    elif order == "q0_right":
        codes = codes[:, ::-1]
    elif order is None and (codes != codes[:, ::-1]).any():
        text = str(texts[(codes != codes[:, ::-1]).any(axis=1)][0])
        raise ValueError(
            f"The setting {text!r:.80} could have qubit 0 at the right, as in Qiskit, or at the "
            "left. Give a list of letters for each setting, qubit 0 first, as in [['X', 'Z']]."
        )
    return AxisSettings(SIGNED_PAULI_AXES, np.ascontiguousarray(codes.T), np.arange(codes.shape[1]))


def _codes(texts: Array) -> Array:
    """Number the signed letters, shape (strings, letters). A lone letter fills its row."""
    letters = np.strings.lstrip(texts, "+-")
    lengths = np.strings.str_len(letters)
    width = max(int(lengths.max()), 1)
    characters = letters.astype(f"U{width}").view(np.uint32).reshape(-1, width)
    codes = _CODES.take(characters, mode="clip")
    codes[lengths == 1] = codes[lengths == 1, :1]
    signs = np.strings.str_len(texts) - lengths
    faulty = (codes == _NO_LETTER).any(axis=1) | (signs > (lengths == 1))
    if faulty.any():
        raise ValueError(
            f"The setting {str(texts[faulty][0])!r:.80} is not a Pauli basis. Give X, Y or Z, with "
            "a sign or without, or one of these letters for each qubit, as many in every string."
        )
    codes[np.strings.startswith(texts, "-")] += 3
    return codes


def _settings_of_unitaries(matrices: Array) -> AxisSettings:
    """Make a setting of each row of (rows, 2, 2) or (rows, qubits, 2, 2)."""
    entries = np.ascontiguousarray(matrices, dtype=complex).reshape(-1, 4).view(float)
    _refuse(~np.isfinite(entries).all(axis=1), matrices, "it is not finite")
    first, group = group_rows(entries)
    distinct = entries[first].view(complex).reshape(-1, 2, 2)
    defects = np.abs(distinct @ distinct.conj().swapaxes(1, 2) - np.eye(2)).max(axis=(1, 2))
    noise = float_noise(entries[first])
    steps = half_steps(entries[first], max(noise, 1e-15)).max(axis=1) + noise
    # A row has four real numbers, each off by a step, or by two if digits were cut off.
    allowed = np.clip(8 * steps, _NUMERICAL_DEFECT, _MAX_DEFECT)
    _refuse((defects > allowed)[group], matrices, "U U† is further from 1 than rounding explains")
    # So a row moves by 2 steps, and its Bloch vector turns by twice that.
    errors = np.where(defects > _ROUND_OFF, np.maximum(4 * steps, 2 * defects), 0.0)
    table, from_angles = read_axes(_measured_axes(distinct))
    resolution = np.maximum(errors, from_angles)
    index = np.ascontiguousarray(compact(group).reshape(len(matrices), -1).T)
    return AxisSettings(table, index, np.arange(len(index)), resolution)


def _measured_axes(matrices: Array) -> Array:
    """n with n·σ = U†ZU: the Bloch vector of U†|0⟩."""
    up = matrices[:, 0, 0]
    down = matrices[:, 0, 1]
    across = 2 * up * down.conj()
    axes = np.column_stack([across.real, across.imag, np.abs(up) ** 2 - np.abs(down) ** 2])
    axes[np.abs(axes) < 1e-15] = 0.0
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _refuse(is_faulty: Array, matrices: Array, cause: str) -> None:
    if is_faulty.any():
        where = np.unravel_index(is_faulty.argmax(), matrices.shape[:-2])
        raise ValueError(
            f"The matrix at {list(map(int, where))}, {matrices[where].tolist()}, is not unitary: "
            f"{cause}. Give the rotation that was applied before reading Z, with its normalisation."
        )
