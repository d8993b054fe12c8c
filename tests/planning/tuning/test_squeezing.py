"""Plans for the squeezing parameter of a twisted spin."""

import itertools

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, Statevector

import qiskit_hwlearn as hw
from tests.reference import sample

SIZE = 8
MOMENTS = hw.spin_observables(SIZE)


@pytest.fixture(scope="module")
def state():
    circuit = QuantumCircuit(SIZE)
    circuit.h(range(SIZE))
    for pair in itertools.combinations(range(SIZE), 2):
        circuit.rzz(0.25, *pair)
    circuit.u(0.3, 0.5, 0.2, range(SIZE))
    return Statevector(circuit)


@pytest.fixture(scope="module")
def pilot(state):
    return sample(state, hw.make_plan(MOMENTS, shots=2000), 0)


def assert_sharp(records, state, pilot):
    """Agree with the dense ξ², with a third of the error that no guess gives for these shots."""
    terms = ([(letter, [i], 0.5) for i in range(SIZE)] for letter in "XYZ")
    images = np.array(
        [SparsePauliOp.from_sparse_list(t, SIZE).to_matrix() @ state.data for t in terms]
    )
    mean = (images @ state.data.conj()).real
    plane = np.linalg.svd(mean[None])[2][1:]
    least = np.linalg.eigvalsh(plane @ (images.conj() @ images.T).real @ plane.T)[0]
    spin = hw.collective_spin(records)
    assert abs(spin.squeezing - SIZE * least / (mean @ mean)) < 4 * spin.squeezing_std
    plain = hw.collective_spin(pilot).squeezing_std * (pilot.num_shots / records.num_shots) ** 0.5
    assert spin.squeezing_std < plain / 3


def test_the_state_as_guess(state, pilot):
    plan = hw.make_plan(MOMENTS, shots=10_000, state=state)
    assert "planned for the squeezing" in repr(plan)
    assert_sharp(sample(state, plan, 1), state, pilot)


def test_a_pilot_on_seven_axes_is_enough_and_can_be_merged(state, pilot):
    plan = hw.make_plan(MOMENTS, shots=12_000, state=pilot)
    assert_sharp(pilot + sample(state, plan, 1), state, pilot)


def test_a_single_spin_has_no_pairs_to_weigh():
    state = Statevector.from_label("r")
    plan = hw.make_plan(hw.spin_observables(1), shots=999, state=state, minimize="variance")
    assert hw.collective_spin(sample(state, plan, 0)).mean == pytest.approx([0, 0.5, 0], abs=0.1)


def test_squeezing_needs_spin_moments_and_a_mean_spin():
    with pytest.raises(ValueError, match="needs spin_observables"):
        hw.make_plan("ZZ", shots=100, state=QuantumCircuit(2), minimize="squeezing")
    singlet = Statevector(np.array([0, 1, -1, 0]) / 2**0.5).to_operator().data
    with pytest.raises(ValueError, match="no mean spin"):
        hw.make_plan(
            hw.spin_observables(2), shots=100, state=DensityMatrix(singlet), minimize="squeezing"
        )
