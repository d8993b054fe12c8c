"""Fermionic operators as other packages write them."""

import ffsim
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

import qiskit_hwlearn as hw


def on_first_site(size):
    circuit = QuantumCircuit(size)
    circuit.x([0, 2])
    return circuit


def test_spare_qubits_could_be_orbitals_or_ancillas_and_are_refused():
    hubbard = ffsim.fermi_hubbard_1d(2, tunneling=1, interaction=4)
    with pytest.raises(ValueError, match=r"orbitals or ancillas.*apply_layout\(None, 6\)"):
        hw.Estimator().run([(on_first_site(6), hubbard)])
    records = hw.Records.from_counts("Z", {"000101": 10})
    down = ffsim.FermionOperator({(ffsim.cre_b(0), ffsim.des_b(0)): 1})
    with pytest.raises(ValueError, match="orbitals or ancillas"):
        hw.estimate(records, down)
    assert hw.estimate(records, ffsim.qiskit.jordan_wigner(down, 2).apply_layout(None, 6)).evs == 1
    last = ffsim.FermionOperator({(ffsim.cre_b(2), ffsim.des_b(2)): 1})
    assert hw.estimate(records, [down, last]).evs.tolist() == [0, 0]


def test_a_control_of_fermions_settles_the_orbitals():
    down = ffsim.FermionOperator({(ffsim.cre_b(0), ffsim.des_b(0)): 1})
    control = hw.DoubleWells(2, [[(0, 1)]])
    records = hw.run(on_first_site(4), hw.make_plan(down, control, shots=50), seed=1)
    assert hw.estimate(records, down).evs == pytest.approx(1)
    job = hw.Estimator(control=control, default_shots=50).run([(on_first_site(4), down)])
    assert job.result()[0].data.evs == pytest.approx(1)


def test_spinless_models_take_one_qubit_for_each_mode():
    hamiltonian = ffsim.random.random_molecular_hamiltonian_spinless(3, seed=1)
    amplitudes = ffsim.random.random_state_vector(3, seed=2)
    state = Statevector(ffsim.qiskit.ffsim_vec_to_qiskit_vec(amplitudes, 3, 2))
    circuit = QuantumCircuit(3)
    circuit.initialize(state)
    hop = ffsim.FermionOperator({(ffsim.cre_a(0), ffsim.des_a(2)): 1})
    plan = hw.make_plan([hamiltonian, hop], hw.LocalPauli(), shots=100_000)
    result = hw.estimate(hw.run(circuit, plan, seed=1), [hamiltonian, hop])
    energy = np.vdot(amplitudes, ffsim.linear_operator(hamiltonian, 3, 2) @ amplitudes)
    truth = [energy, -state.data[0b011].conj() * state.data[0b110]]
    assert (np.abs(result.evs - truth) < 4 * result.stds).all()
    assert result.stds[1] < abs(truth[1].imag) / 8


def test_round_off_in_integrals_leaves_an_energy_real():
    clean = ffsim.random.random_molecular_hamiltonian(2, seed=1, dtype=float)
    noise = 3e-10 * np.random.default_rng(1).normal(size=(2, 2, 2, 2))
    rounded = ffsim.MolecularHamiltonian(clean.one_body_tensor, clean.two_body_tensor + noise)
    plan = hw.make_plan(rounded, hw.OrbitalRotations(2, electrons=(1, 1)), shots=20_000)
    result = hw.estimate(hw.run(on_first_site(4), plan, seed=1), rounded)
    truth = 2 * clean.one_body_tensor[0, 0] + clean.two_body_tensor[0, 0, 0, 0]
    assert np.isrealobj(result.evs)
    assert abs(result.evs - truth) < 4 * result.stds


@pytest.mark.parametrize(
    "control", [hw.DoubleWells(2, [[(0, 1)]]), hw.OrbitalRotations(2, electrons=(1, 1))]
)
def test_interleaved_spins_get_the_line_that_reorders_them(control):
    hopping = [(word, [q, q + 1, q + 2], -0.5) for q in (0, 1) for word in ("XZX", "YZY")]
    line = r"permute_indices\(\[i // 2 \+ 2 \* \(i % 2\) for i in range\(4\)\]\)"
    with pytest.raises(hw.InvisibleObservableError, match=line):
        hw.make_plan(SparsePauliOp.from_sparse_list(hopping, 4), control, shots=1000)
    with pytest.raises(hw.InvisibleObservableError, match="LocalPauli"):
        hw.make_plan("IIIX", control, shots=1000)


def test_ones_are_counted_in_the_settings_that_keep_their_number():
    chain = ffsim.fermi_hubbard_1d(2, tunneling=1, interaction=4)
    plan = hw.make_plan(chain, hw.DoubleWells(2, [[(0, 1)]]), shots=600)
    records = hw.run(on_first_site(4), plan, seed=1)
    assert hw.counting_statistics(records, "Z", [0, 2]).evs.tolist() == [0, 0, 1]
    assert hw.counting_statistics(records, (0, 0, -1), [0, 2]).evs.tolist() == [1, 0, 0]
    with pytest.raises(ValueError, match="along Z"):
        hw.counting_statistics(records, "X")
