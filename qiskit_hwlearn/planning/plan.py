"""The measurement plan."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from .._archive import PathLike, Tree, read_archive, require, write_archive
from .._arrays import Array, read_only
from .._checks import whole_number
from ..controls.settings import (
    AxisSettings,
    CircuitSettings,
    Settings,
    settings_from_tree,
    unit_axes,
)
from .purpose import Purpose


class Plan:
    """Which settings to measure, and how many shots each.

    Get one from :func:`make_plan`, :func:`random_plan`, :meth:`from_axes` or :meth:`load`.
    """

    def __init__(
        self,
        _settings: Settings,
        _shots: Array,
        _purpose: Purpose | None = None,
        _least_variance: float | None = None,
    ) -> None:
        self._settings = _settings
        self._shots = read_only(np.asarray(_shots, dtype=np.int64))
        self._purpose = _purpose or Purpose()
        self._least_variance = _least_variance

    @classmethod
    def from_axes(cls, axes: ArrayLike, shots: ArrayLike, *, num_qubits: int | None = None) -> Plan:
        """Make a plan from settings of your own.

        Args:
            axes: Shape (settings, 3) for global axes, or (settings, qubits, 3).
            shots: The shots of each setting, or one number for all.
            num_qubits: The size of the system, needed with global axes.
        """
        vectors = unit_axes(axes)
        if vectors.ndim == 2 and num_qubits is not None:
            zone_of = np.zeros(whole_number(num_qubits, "num_qubits"), dtype=np.intp)
            settings = AxisSettings.from_zone_axes(vectors[:, None], zone_of)
        elif vectors.ndim == 3 and num_qubits in (None, vectors.shape[1]):
            zone_of = np.arange(vectors.shape[1])
            settings = AxisSettings.from_zone_axes(vectors, zone_of).with_fewest_zones()
        else:
            raise ValueError(
                f"Axes of shape {vectors.shape} do not go with num_qubits={num_qubits}. Give "
                "(settings, 3) with num_qubits, or (settings, qubits, 3)."
            )
        counts = [whole_number(count, "shots") for count in np.ravel(shots).tolist()]
        if np.ndim(shots) and len(counts) != len(settings):
            raise ValueError(
                f"Got {len(counts)} shot counts for {len(settings)} settings. "
                "Give one for each, or a single number."
            )
        return cls(settings, np.broadcast_to(counts, len(settings)))

    @property
    def axes(self) -> Array:
        """The axis along which each qubit is measured, shape (settings, qubits, 3). Read-only."""
        return self._settings.axes()

    @property
    def circuits(self) -> list[QuantumCircuit]:
        """For a :class:`UnitarySet`, which has no axes: the circuit of each setting."""
        if not isinstance(self._settings, CircuitSettings):
            raise AttributeError("This plan's settings are axes. See `axes`, or build_circuits.")
        circuits = [unitary.circuit() for unitary in self._settings.unitaries]
        return [circuits[number] for number in self._settings.index]

    @property
    def shots(self) -> Array:
        """The shots of each setting, shape (settings,). Read-only."""
        return self._shots

    @property
    def num_qubits(self) -> int:
        """The number of qubits measured."""
        return self._settings.num_qubits

    @property
    def num_shots(self) -> int:
        """The number of shots in all."""
        return int(self._shots.sum())

    def to_csv(self, path: PathLike) -> None:
        """Write the table of pulses: axis, pulse area and phase, shots, and zone if any."""
        from .pulse_table import write_pulse_table

        write_pulse_table(path, self._settings, self._shots)

    def save(self, path: PathLike) -> None:
        """Write the plan to exactly ``path``. An old file is replaced only by a whole new one."""
        write_archive(path, "plan", self._to_tree())

    @classmethod
    def load(cls, path: PathLike) -> Plan:
        """Read a file written by :meth:`save`."""
        return read_archive(path, "plan", cls._from_tree)

    def _to_tree(self) -> Tree:
        return {
            "settings": self._settings.to_tree(),
            "shots": self._shots,
            "purpose": self._purpose.to_tree(),
            "least_variance": self._least_variance,
        }

    @classmethod
    def _from_tree(cls, tree: Tree) -> Plan:
        settings, shots = settings_from_tree(tree["settings"]), tree["shots"]
        require(shots.shape == (len(settings),) and shots.min() > 0, "shots and settings differ")
        return cls(settings, shots, Purpose.from_tree(tree["purpose"]), tree["least_variance"])
