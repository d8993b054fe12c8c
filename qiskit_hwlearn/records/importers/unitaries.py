"""Settings given as the 2×2 unitaries that were applied before reading Z."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array, compact, group_rows
from ...measurements.axes.digits import count_decimals
from ...measurements.axes.regular_angles import restore_regular
from ...measurements.axes.rounding import read_axes
from ...measurements.axes.settings import AxisSettings
from .axes import distinct_rows

_ROUND_OFF = 1e-13
_NUMERICAL_DEFECT = 1e-5  # as left by single precision, or by integrating a pulse
_MAX_DEFECT = 0.03  # Two decimals stay below it.
_SINGLE_STEP = 1e-7
_MAX_DECIMALS = 12


def settings_of_unitaries(matrices: Array) -> AxisSettings:
    """Make a setting of each row of (rows, 2, 2) or (rows, qubits, 2, 2)."""
    entries = np.ascontiguousarray(matrices, dtype=complex).reshape(-1, 4).view(float)
    _refuse(~np.isfinite(entries).all(axis=1), matrices, "it is not finite")
    first, group = group_rows(entries)
    distinct = entries[first].view(complex).reshape(-1, 2, 2)
    defects = np.abs(distinct @ distinct.conj().swapaxes(1, 2) - np.eye(2)).max(axis=(1, 2))
    steps = np.where(defects > _ROUND_OFF, _half_steps(entries[first]), 0.0)
    # A row has four real numbers, each off by a step, or by two if digits were cut off.
    allowed = np.clip(8 * steps, _NUMERICAL_DEFECT, _MAX_DEFECT)
    _refuse((defects > allowed)[group], matrices, "U U† is further from 1 than rounding explains")
    # So a row moves by 2 steps, and its Bloch vector turns by twice that.
    errors = np.where(defects > _ROUND_OFF, np.maximum(4 * steps, 2 * defects), 0.0)
    table, resolution = _with_resolution(_measured_axes(distinct), errors)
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


def _half_steps(entries: Array) -> Array:
    """Bound how far rounding moved the real numbers of each matrix."""
    is_single = (entries.astype(np.float32) == entries).all(axis=1)
    noise = np.where(is_single, _SINGLE_STEP, 1e-15)[:, None] * np.abs(entries)
    decimals = count_decimals(entries, noise, _MAX_DECIMALS)
    # With a fixed number of significant digits, small entries show more decimals than the rest.
    of_large = np.where(np.abs(entries) >= 0.1, decimals, 0).max(axis=1)
    shown = np.where(of_large > 0, of_large, decimals.max(axis=1))
    return np.maximum(0.5 * 10.0**-shown, _SINGLE_STEP * is_single)


def _with_resolution(axes: Array, errors: Array) -> tuple[Array, Array]:
    """Treat the axes like typed ones. Exact matrices may still stem from rounded angles."""
    is_rounded = errors > 0
    if is_rounded.any():
        restored, left = restore_regular(axes[is_rounded], errors[is_rounded])
        axes[is_rounded] = restored
        errors[is_rounded] = left
    if not is_rounded.all():
        written, pick = distinct_rows(axes[~is_rounded])
        table, resolution = read_axes(written)
        axes[~is_rounded] = table[pick]
        errors[~is_rounded] = resolution[pick]
    return axes, errors


def _refuse(is_faulty: Array, matrices: Array, cause: str) -> None:
    if is_faulty.any():
        where = np.unravel_index(is_faulty.argmax(), matrices.shape[:-2])
        raise ValueError(
            f"The matrix at {list(map(int, where))}, {matrices[where].tolist()}, is not unitary: "
            f"{cause}. Give the rotation that was applied before reading Z, with its normalisation."
        )
