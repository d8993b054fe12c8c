"""What a plan asks of its settings, to print them or hand them to a lab."""

from __future__ import annotations

from typing import Any

from qiskit import QuantumCircuit

from ..._arrays import Array
from ..._files import PathLike
from .estimating import Settings


class Exports:
    """Settings that inherit this override the forms that they have. The others are refused."""

    def describe(self, number: int) -> str:
        return f"setting {number:<4}"

    def remarks(self) -> list[str]:
        """Further lines for a printed plan."""
        return []

    def write_table(self, path: PathLike, shots: Array) -> None:
        """Write the settings as a CSV table, for a lab to apply."""
        raise ValueError(
            "These settings are neither axes nor pulses, so they have no pulse table. Export "
            "plan.circuits with qiskit.qasm3.dumps, and see plan.shots."
        )

    def circuits(self) -> list[QuantumCircuit]:
        raise AttributeError(
            "This plan's settings are not circuits. See `axes`, `pulses` or build_circuits."
        )

    def pulses(self) -> list[Array]:
        raise AttributeError("Only a plan for GlobalPulses has `pulses`. See `axes` or `circuits`.")

    def appended_to(self, program: Any) -> list[Any]:
        raise ValueError("Only a plan for GlobalPulses can be appended to a program. See to_csv.")


def exports_of(settings: Settings) -> Exports:
    return settings if isinstance(settings, Exports) else Exports()
