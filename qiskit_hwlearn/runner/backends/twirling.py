"""What it takes to get circuits through samplomatic, which does IBM's twirling."""

from __future__ import annotations

import math
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from qiskit.circuit import ParameterVector
from qiskit.transpiler import TranspilerError

from ..._containers import BindingsArray, SamplerPub
from ...circuits.device import active_qubits

# samplomatic 0.21 has room for this many angles outside its boxes, and stops if there are more.
_ROOM_PER_PARAMETER = 5
_ROOM_PER_TWO_QUBIT_GATE = 24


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
            "basis_gates, or turn off the sampler's twirling."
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
