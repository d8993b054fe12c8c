"""A global drive beside interactions that stay on."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array
from ..._checks import counted, positive_number
from ...observables.reading import ObservableLike, read_one
from ..control import Control
from ..protocol.planning import Space
from .interactions import Interactions
from .shapes import Limits
from .space import PulseSpace
from .windows import Drive, Lattice

_UNITS = "Units are µm, µs and rad/µs"
_WEAKEST_COUPLING = 1e-6  # rad/µs
_MAX_TURN = 1000.0  # radians, under the interactions during one pulse
# Beyond these, a value is in another unit.
_PLAUSIBLE = {
    "max_rabi": (0.05, 1e4),
    "max_detuning": (0.05, 1e5),
    "min_segment": (1e-4, 3.0),
    "smoothing": (1e-3, 0.5),
    "c6": (1e4, 1e10),
    "The smallest distance in positions": (0.5, 500.0),
}


class GlobalPulses(Control):
    """One drive for all atoms, during which their interactions stay on.

    With n = ``|1⟩⟨1|``, and in µs and rad/µs::

        H(t) = Σ Ω(t)/2 (X cos φ + Y sin φ) − Δ(t) Σ n + interactions

    Terms of Z alone are read with no pulse. Those with X or Y are measured nearly, so
    :func:`make_plan` needs ``allow_bias=True`` for them, and estimates carry ``bias_bounds``.

    Args:
        interactions: An operator on all atoms, made of Z, ZZ and XX + YY.
        max_rabi: The largest Ω.
        max_detuning: The largest size of Δ, which may be 0.
        min_segment: The shortest time between two rows of a pulse.
        smoothing: The standard deviation of a Gaussian by which the device smooths Ω and Δ. For a
            Pulser channel with a modulation bandwidth, :meth:`Plan.append_to` names it.
    """

    def __init__(
        self,
        interactions: ObservableLike,
        *,
        max_rabi: float,
        max_detuning: float,
        min_segment: float,
        smoothing: float = 0.0,
    ) -> None:
        found: Any = interactions
        if not isinstance(found, Interactions):
            found = _read_interactions(interactions)
        limits = Limits(
            _plausible(max_rabi, "max_rabi"),
            0.0 if max_detuning == 0 else _plausible(max_detuning, "max_detuning"),
            _plausible(min_segment, "min_segment"),
        )
        _check_duration(found, limits)
        drive = Drive(0.0 if smoothing == 0 else _plausible(smoothing, "smoothing"))
        self._pulses = PulseSpace(Lattice(found, limits.max_rabi, drive), limits)
        self._width = found.num_atoms

    @classmethod
    def rydberg(
        cls,
        positions: ArrayLike,
        *,
        c6: float,
        max_rabi: float,
        max_detuning: float,
        min_segment: float,
        smoothing: float = 0.0,
    ) -> GlobalPulses:
        """Describe Rydberg atoms, whose interactions are Σ C₆ n n / r⁶.

        Args:
            positions: In µm, of shape (atoms,) for a line, or (atoms, 2) or (atoms, 3). Atom i is
                qubit i.
            c6: C₆ in rad/µs × µm⁶, such as 5.42e6 on Aquila.
            max_rabi: As for the class.
            max_detuning: As for the class.
            min_segment: As for the class.
            smoothing: As for the class.

        Returns:
            The control.
        """
        coefficient = -_plausible(-c6, "c6") if np.less(c6, 0) else _plausible(c6, "c6")
        found: Any = Interactions.of_atoms(
            _read_positions(positions), coefficient, _WEAKEST_COUPLING
        )
        return cls(
            found,
            max_rabi=max_rabi,
            max_detuning=max_detuning,
            min_segment=min_segment,
            smoothing=smoothing,
        )

    def __repr__(self) -> str:
        return f"GlobalPulses({counted(self._pulses.num_qubits, 'atom')})"

    def _space(self, num_qubits: int) -> Space:
        if num_qubits != self._width:
            raise ValueError(
                f"{self!r} does not fit {counted(num_qubits, 'qubit')}. Write the observables on "
                "all its atoms, with I on those that they leave alone."
            )
        return self._pulses


def _plausible(value: Any, name: str) -> float:
    number = positive_number(value, name)
    low, high = _PLAUSIBLE[name]
    if not low <= number <= high:
        raise ValueError(
            f"{name} is {number:g}, which looks like another unit: it must lie between {low:g} "
            f"and {high:g}. {_UNITS}."
        )
    return number


def _read_interactions(operator: ObservableLike) -> Interactions:
    table = read_one(operator)
    if table.unexpanded:
        raise ValueError("interactions is too large to write out. Give a SparsePauliOp.")
    return Interactions.of_operator(table)


def _read_positions(positions: ArrayLike) -> Array:
    from scipy.spatial import KDTree

    try:
        points = np.array(positions, dtype=float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not points.size or points.shape[1] > 3 or not np.isfinite(points).all():
        raise ValueError(
            f"positions is {positions!r:.80}. Give finite numbers in µm, of shape (atoms,), "
            "(atoms, 2) or (atoms, 3)."
        )
    if len(points) > 1:
        distances, partners = KDTree(points).query(points, k=2)
        closest = distances[:, 1].argmin()
        if not distances[closest, 1]:
            raise ValueError(
                f"Atoms {sorted(partners[closest].tolist())} coincide, at "
                f"{points[closest].tolist()}. Give each atom a position of its own."
            )
        _plausible(distances[closest, 1], "The smallest distance in positions")
    return points


def _check_duration(interactions: Interactions, limits: Limits) -> None:
    duration = limits.times()[-1]
    if interactions.flip_energy * duration > _MAX_TURN:
        raise ValueError(
            f"These limits admit no readout pulse: one takes {duration:.3g} µs, in which "
            f"interactions of {interactions.flip_energy:.3g} rad/µs turn an atom by more than "
            f"{_MAX_TURN:g} radians. {_UNITS}. If those are right, it takes a wider spacing, a "
            "larger max_rabi or a shorter min_segment."
        )
