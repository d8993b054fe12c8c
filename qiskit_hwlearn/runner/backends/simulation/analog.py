"""Sampling after settings that are no gates, and act on the state vector themselves."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...._arrays import Array
from ....circuits.pooling import Pools
from ....circuits.preparation import Preparation
from ....measurements.axes.settings import AxisSettings
from ....measurements.protocol.running import AnalogSettings
from .choice import is_pure
from .dense import Dense
from .state import State

MAX_WIRES = 20


def analog_states(
    preparation: Preparation, pools: Pools
) -> Iterator[tuple[State, AxisSettings, Array]]:
    """List the state after each setting, to be read along Z."""
    circuit = preparation.circuit
    settings = pools.settings
    assert isinstance(settings, AnalogSettings)
    settings.check_simulation()
    width = circuit.num_qubits
    if width > MAX_WIRES or not is_pure(circuit):
        raise ValueError(
            f"Pulses are simulated after a circuit of gates alone, on at most {MAX_WIRES} wires "
            f"with its ancillas. This one has {width} wires. Remove ancillas, measurements "
            "in mid-circuit and resets."
        )
    # The atoms become the rows, the highest first, and the ancillas the columns.
    atoms = [width - 1 - wire for wire in reversed(preparation.qubits)]
    order = atoms + sorted(set(range(width)) - set(atoms))
    tensor = Dense.from_circuit(circuit).vector.reshape((2,) * width).transpose(order)
    along_z = AxisSettings.along_z(width)
    for number, after in enumerate(settings.evolved(tensor.reshape(2 ** len(atoms), -1))):
        vector = after.reshape(tensor.shape).transpose(np.argsort(order)).ravel()
        yield Dense(vector), along_z, pools.shots[number : number + 1]
