"""What a plan asks of its settings, to print them or hand them to a lab."""

from __future__ import annotations

from typing import Any, NamedTuple

from qiskit import QuantumCircuit

from ..._arrays import Array
from ..._files import PathLike
from ...observables.table import Observables
from .estimating import Settings

NO_PULSES = "Only a plan for GlobalPulses can be appended to a program. See to_csv."


class Playing(NamedTuple):
    """A plan that is about to be played, and what the user says of the device."""

    table: Observables
    shots: Array
    stds: Array  # which the plan predicts
    phase_sign: int | None
    device: Any


class Exports:
    """Settings that inherit this override the forms that they have. The others are refused."""

    def describe(self, number: int) -> str:
        return f"setting {number:<4}"

    def remarks(self) -> list[str]:
        """Further lines for a printed plan."""
        return []

    def pulse_columns(self) -> dict[str, Array]:
        """Those columns of the pulse table, besides an axis, that hold one number for a setting."""
        return {}

    def write_table(self, path: PathLike, shots: Array) -> None:
        """Write the settings as a CSV table, for a lab to apply."""
        raise ValueError(
            "These settings are neither axes nor pulses, so they have no pulse table. Export "
            "plan.circuits with qiskit.qasm3.dumps, and see plan.shots."
        )

    def bound_circuits(self) -> list[QuantumCircuit]:
        raise AttributeError(
            "This plan's settings are not circuits. See `axes`, `pulses` or build_circuits."
        )

    def orbital_rotations(self) -> Array:
        raise AttributeError(
            "Only a plan for OrbitalRotations or DoubleWells has `orbital_rotations`. See `axes`, "
            "`circuits` or `pulses`."
        )

    def pulses(self) -> list[Array]:
        raise AttributeError("Only a plan for GlobalPulses has `pulses`. See `axes` or `circuits`.")

    def sensitivities(self, table: Observables, shots: Array) -> dict[str, Array] | None:
        return None

    def appended_to(self, program: Any, playing: Playing) -> list[Any]:
        raise ValueError(NO_PULSES)


def exports_of(settings: Settings) -> Exports:
    return settings if isinstance(settings, Exports) else Exports()
