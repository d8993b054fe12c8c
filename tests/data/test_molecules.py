import pytest
from qiskit.quantum_info import Statevector

from tests import molecules


@pytest.mark.parametrize("name", molecules.NAMES)
def test_ground_state_has_the_fci_energy(name):
    energy = Statevector(molecules.ground_state(name)).expectation_value(molecules.load(name))
    assert energy == pytest.approx(molecules.description(name)["fci_energy_hartree"], abs=1e-8)
