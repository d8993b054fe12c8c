"""Append pulses to the Pulser sequence or Braket program that prepares a state.

The atoms interact even while nothing drives them, so a pulse must follow with no gap.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ...._checks import is_from
from ...protocol.exporting import Playing
from ..interactions import Interactions
from ..shapes import AT_ONCE, Pulse
from .braket_program import BraketProgram
from .pulser_sequence import PulserSequence


def read_program(
    program: Any, pulses: Sequence[Pulse], interactions: Interactions, playing: Playing
) -> PulserSequence | BraketProgram:
    is_driven = any(pulse.shape != AT_ONCE for pulse in pulses)
    if is_from(program, "pulser") and hasattr(program, "declare_channel"):
        if playing.device is not None:
            raise ValueError("A Pulser sequence has its own device. Leave out device.")
        return PulserSequence(program, interactions, is_driven)
    if is_from(program, "braket") and hasattr(program, "hamiltonian"):
        return BraketProgram(program, interactions, is_driven, playing)
    raise TypeError(
        f"program is a {type(program).__name__}. Give a pulser.Sequence or a Braket "
        "AnalogHamiltonianSimulation. For other devices, see plan.pulses."
    )
