"""IBM's twirling: the sizes that its options give, and getting circuits through samplomatic."""

from __future__ import annotations

import math
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from qiskit.circuit import ParameterVector
from qiskit.transpiler import TranspilerError

from ..._arrays import Array
from ..._containers import BindingsArray, SamplerPub
from ...circuits.device import active_qubits
from ...circuits.packing import ANY_ROW_SHOTS
from ...circuits.results import Twirling

# Twirling on "auto" takes shots in randomizations of this size.
_AUTO_SHOTS = 64
# Shots that share their bit flips are correlated where readout is asymmetric. With 64 of them and
# errors of 2% and 8%, errors grow by a third.
_SHOTS_PER_FLIP = 16
# samplomatic 0.21 has room for this many angles outside its boxes, and stops if there are more.
# The sizes are not public, which is why its version is capped.
_ROOM_PER_PARAMETER = 5
_ROOM_PER_TWO_QUBIT_GATE = 24


def is_on(options: Any) -> bool:
    """Here and below, ``options`` are the Sampler's ``options.twirling``."""
    return bool(options.enable_gates or options.enable_measure)


def fixed_sizes(options: Any) -> list[int]:
    sizes = (options.num_randomizations, options.shots_per_randomization)
    return [size for size in sizes if isinstance(size, int)]


def auto_shots(options: Any) -> int:
    return _SHOTS_PER_FLIP if options.enable_measure else _AUTO_SHOTS


def randomizations(options: Any, per_row: int) -> int:
    if not is_on(options):
        return 1
    if isinstance(options.num_randomizations, int):
        return options.num_randomizations
    (shots,) = fixed_sizes(options) or [auto_shots(options)]
    return -(-per_row // shots)


def twirling_of(options: Any, per_row: int) -> Twirling | None:
    shots = -(-per_row // randomizations(options, per_row))
    return Twirling(shots, options.enable_measure is True) if is_on(options) else None


def whole_twirls(options: Any) -> Array:
    """The shots of a row that twirling does not round up."""
    if not is_on(options):
        return ANY_ROW_SHOTS
    fixed = fixed_sizes(options)
    if len(fixed) == 2:
        return np.array([fixed[0] * fixed[1]])
    if fixed:
        return np.arange(fixed[0], max(ANY_ROW_SHOTS[-1], fixed[0]) + 1, fixed[0])
    step = auto_shots(options)
    return ANY_ROW_SHOTS[(step > ANY_ROW_SHOTS) | (ANY_ROW_SHOTS % step == 0)]


class TwirlingError(TranspilerError, ValueError):
    """Programs may catch this as bad input, or as the error that IBM's client raises."""

    def __str__(self) -> str:
        return str(self.message)


@contextmanager
def explained_twirling() -> Iterator[None]:
    """Add a way out to samplomatic's errors, which speak of its own boxes."""
    try:
        yield
    except Exception as error:
        frames = traceback.walk_tb(error.__traceback__)
        if not any(f.f_globals.get("__name__", "").startswith("samplomatic") for f, _ in frames):
            raise
        raise TwirlingError(
            f"IBM's client cannot twirl this circuit: {getattr(error, 'message', error)} "
            "Twirling takes no control flow and only Clifford two-qubit gates, such as cz, ecr and "
            "cx. Transpile to those, with use_fractional_gates=False or a pass_manager that has "
            "basis_gates, or turn off the sampler's twirling. With no layer_noise_model, "
            "options.twirling.group = 'local_pauli' also twirls rzz."
        ) from error


def with_room_for_angles(pub: SamplerPub) -> SamplerPub:
    """Add parameters, in turns about Z by 0, where many angles outside the layers share a few."""
    circuit = pub.circuit
    angles = sum(len(item.params) for item in circuit.data if item.is_parameterized())
    room = _ROOM_PER_PARAMETER * circuit.num_parameters
    room += _ROOM_PER_TWO_QUBIT_GATE * circuit.num_nonlocal_gates()
    if angles <= room:
        return pub
    spares = ParameterVector(
        "hwlearn_spare", math.ceil((angles - room) / (_ROOM_PER_PARAMETER - 1))
    )
    padded = circuit.copy_empty_like()
    qubit = min(active_qubits(circuit))
    for spare in spares:
        padded.rz(spare, qubit)
    padded.compose(circuit, inplace=True)
    zeros = {tuple(spares): np.zeros((*pub.shape, len(spares)))}
    return SamplerPub(
        padded, BindingsArray(pub.parameter_values.data | zeros, pub.shape), pub.shots
    )
