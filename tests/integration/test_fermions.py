"""Fermions with the rest of the package: operators of ffsim, devices, noise and the Estimator."""

from functools import cache

import ffsim
import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import XXPlusYYGate
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2, FakeManilaV2

import qiskit_hwlearn as hw
from qiskit_hwlearn.observables.reading import read_observables
from tests.fermions import expectation, hopping, molecule, preparing, random_state

ENERGY = molecule(2, 3)
CONTROLS = {
    "orbitals": hw.OrbitalRotations(2, electrons=(1, 1)),
    "wells": hw.DoubleWells(2, [[(1, 0)]]),
}
ANGLE = Parameter("angle")


def ansatz(angle=ANGLE):
    circuit = QuantumCircuit(4)
    circuit.x([0, 2])
    circuit.append(XXPlusYYGate(angle, 0.4), [0, 1])
    circuit.cp(1.1, 1, 2)
    circuit.append(XXPlusYYGate(0.9, -1.0), [2, 3])
    return circuit


def energy_of(circuit):
    return Statevector(circuit).expectation_value(ENERGY).real


@cache
def plan_for(name, shots=20_000):
    return hw.make_plan(ENERGY, CONTROLS[name], shots=shots)


def noisy(two_qubit=0.0, readout=0.0):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(two_qubit, 2), ["cx"])
    model.add_all_qubit_readout_error([[1 - readout, readout], [2 * readout, 1 - 2 * readout]])
    return AerSimulator(noise_model=model, method="density_matrix")


def test_operators_of_ffsim_are_read_under_any_control():
    hamiltonian = ffsim.random.random_molecular_hamiltonian(3, seed=0, dtype=float)
    up = ffsim.FermionOperator(
        {(ffsim.cre_a(0), ffsim.des_a(1)): 1j, (ffsim.cre_a(1), ffsim.des_a(0)): -1j}
    )
    state = random_state(3, 0, (2, 1))
    vector = ffsim.qiskit.qiskit_vec_to_ffsim_vec(state, 3, (2, 1))
    energy = np.vdot(vector, ffsim.linear_operator(hamiltonian, 3, (2, 1)) @ vector).real
    plan = hw.make_plan([up, hamiltonian], hw.LocalPauli(), shots=10**5)
    found = hw.estimate(hw.run(preparing(state), plan, seed=0), [up, hamiltonian])
    truths = [expectation(state, hopping(0, 1, 3, 1j, [0])), energy]
    assert (np.abs(found.evs - truths) < 4 * found.stds).all()
    with pytest.raises(ValueError, match="3 orbitals does not fit 4 qubits"):
        hw.make_plan(hamiltonian, CONTROLS["orbitals"], shots=100)
    with pytest.raises(ValueError, match="cannot be laid out"):
        hw.Estimator().run([(transpile(ansatz(0.3), FakeGuadalupeV2()), up)], precision=0.1)


def test_an_operator_of_ffsim_is_read_to_the_same_last_digit_every_time():
    hamiltonian = ffsim.random.random_molecular_hamiltonian(4, seed=0, dtype=float)
    first, second = (read_observables(hamiltonian).operator() for _ in range(2))
    assert np.array_equal(first.coeffs, second.coeffs)
    assert first.equiv(ffsim.qiskit.jordan_wigner(ffsim.fermion_operator(hamiltonian)), atol=1e-13)


@pytest.mark.parametrize("name", CONTROLS)
@pytest.mark.parametrize("sampler", [None, StatevectorSampler(), ffsim.qiskit.FfsimSampler(seed=0)])
def test_a_sweep_is_run_saved_and_estimated(name, sampler, tmp_path):
    angles = [0.3, 1.9]
    circuits = [ansatz(angle) for angle in angles]
    seed = None if isinstance(sampler, ffsim.qiskit.FfsimSampler) else 0
    plan_for(name).save(tmp_path / "plan")
    plan = hw.Plan.load(tmp_path / "plan")
    hw.run(circuits, plan, sampler=sampler, labels={"angle": angles}, seed=seed).save(
        tmp_path / "shots"
    )
    found = hw.estimate(hw.Records.load(tmp_path / "shots"), ENERGY, by="angle")
    assert (np.abs(found.evs - list(map(energy_of, circuits))) < 4 * found.stds).all()
    assert hw.derive(np.diff, found).stds == pytest.approx(np.hypot(*found.stds), rel=1e-3)


@pytest.mark.filterwarnings("ignore:About .* of the shots")
@pytest.mark.parametrize("name", CONTROLS)
def test_readout_errors_are_corrected_or_selected_away(name):
    plan = hw.make_plan(ENERGY, CONTROLS[name], shots=10**5, state=ansatz(0.5))
    records = hw.run(ansatz(0.7), plan, noisy(readout=0.03), mitigate_readout=True, seed=0)
    truth = energy_of(ansatz(0.7))
    raw = hw.estimate(records, ENERGY, mitigate_readout=False)
    assert abs(raw.evs - truth) > 6 * raw.stds
    for own in (records, records.post_select(1, [0, 1]).post_select(1, [2, 3])):
        found = hw.estimate(own, ENERGY)
        assert abs(found.evs - truth) < 4 * found.stds


@pytest.mark.filterwarnings("ignore:About .* of the shots")
@pytest.mark.parametrize("selects", [False, True])
def test_extrapolation_removes_the_noise_of_the_rotations_too(selects):
    """The state has no entangling gate of its own."""
    circuit = QuantumCircuit(4)
    circuit.x([0, 2])
    observable = hopping(0, 1, 2, 0.5) + molecule(2, 5)
    plan = hw.make_plan(observable, CONTROLS["orbitals"], shots=400_000)
    records = hw.run(circuit, plan, noisy(0.04), noise_factors=(1, 3), seed=0)
    if selects:
        records = records.post_select(1, [0, 1]).post_select(1, [2, 3])
    truth = Statevector(circuit).expectation_value(observable).real
    raw = hw.estimate(records, observable, extrapolate=False)
    assert abs(raw.evs - truth) > 8 * raw.stds
    assert abs(hw.estimate(records, observable).evs - truth) < 0.4 * abs(raw.evs - truth)


def test_the_gates_of_a_unitary_set_are_folded_too():
    bell = QuantumCircuit(2)
    bell.cx(0, 1)
    bell.h(0)
    plan = hw.make_plan("XX", hw.UnitarySet([bell]), shots=1000)
    pubs = hw.build_circuits(bell.inverse(), plan, FakeManilaV2(), noise_factors=(1, 3))
    assert sorted({pub.circuit.count_ops()["cx"] for pub in pubs}) == [2, 6]


def test_a_device_gets_a_line_of_qubits_and_one_circuit_for_all_full_rotations():
    plan = hw.make_plan(molecule(4, 0), hw.OrbitalRotations(4, electrons=(2, 2)), shots=10**4)
    circuit = QuantumCircuit(8)
    circuit.x([0, 1, 4, 5])
    pubs = hw.build_circuits(circuit, plan, FakeGuadalupeV2())
    assert len(pubs) <= 2 < len(plan.shots)
    assert max(pub.circuit.count_ops().get("cx", 0) for pub in pubs) == 2 * 4 * 3


@pytest.mark.filterwarnings("ignore:About .* of the shots")
def test_a_job_file_brings_folded_rotations_back(tmp_path):
    options = {"noise_factors": (1, 3), "mitigate_readout": True, "seed": 0}
    job = hw.submit(
        ansatz(0.7), plan_for("orbitals", 2000), FakeManilaV2(), path=tmp_path / "job", **options
    )
    first = hw.estimate(job.result(), ENERGY)
    assert hw.estimate(hw.resume(tmp_path / "job").result(), ENERGY).evs == first.evs
    assert abs(first.evs - energy_of(ansatz(0.7))) < 4 * first.stds


@pytest.mark.parametrize("name", CONTROLS)
def test_the_estimator_follows_a_state_from_call_to_call(name):
    estimator = hw.Estimator(control=CONTROLS[name], seed=0)
    for angle in (0.3, 0.4, 2.0):
        data = estimator.run([(ansatz(), ENERGY, [angle])], precision=0.01).result()[0].data
        assert abs(data.evs - energy_of(ansatz(angle))) < 4 * data.stds < 0.045


def test_shots_of_other_kinds_or_electrons_do_not_merge():
    records = hw.run(ansatz(0.3), plan_for("orbitals"), seed=0)
    other = hw.make_plan(ENERGY, hw.OrbitalRotations(2, electrons=(2, 1)), shots=100)
    for plan, words in ((plan_for("wells"), "orbitals with records of rot"), (other, r"\(2, 1\)")):
        with pytest.raises(ValueError, match=words):
            records.merge(hw.run(ansatz(0.3), plan, seed=1))
