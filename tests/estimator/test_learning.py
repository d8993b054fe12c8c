"""The Estimator learns the state, within a call and from one call to the next."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from scipy.sparse.linalg import eigsh

import qiskit_hwlearn as hw
from tests.planning.tuning.cases import (
    CHAIN,
    ENERGY,
    GROUND,
    dense_variance,
    ordered_chain,
    plain_plan,
    product_state,
)
from tests.planning.tuning.noisy_chains import misreading
from tests.reference import exact, tilted_circuit

CIRCUIT = QuantumCircuit(4)
CIRCUIT.initialize(GROUND, normalize=True)


def call(estimator, circuit=CIRCUIT, observables=CHAIN, **options):
    return estimator.run([(circuit, observables)], **options).result()[0]


def gain(result):
    """How many times as many shots the plan for no guess would have needed."""
    variance = result.data.stds**2 * result.metadata["shots"]
    return dense_variance(plain_plan(), CHAIN, GROUND) / variance


def test_a_precision_is_reached_with_far_fewer_shots():
    result = call(hw.Estimator(seed=0), precision=0.012)
    assert abs(result.data.evs - ENERGY) < 4 * result.data.stds < 4 * 1.1 * 0.012
    assert gain(result) > 3


def test_a_budget_is_spent_exactly_and_errors_match_their_bars():
    results = [call(hw.Estimator(default_shots=8000, seed=seed)) for seed in range(8)]
    assert {result.metadata["shots"] for result in results} == {8000}
    assert np.mean(list(map(gain, results))) > 2.5
    pulls = np.array([(result.data.evs - ENERGY) / result.data.stds for result in results])
    assert abs(pulls.mean()) < 3 / 8**0.5
    assert np.mean(pulls**2) < 2.7


def test_later_calls_start_from_what_was_learnt_and_survive_a_change_of_state():
    estimator = hw.Estimator(default_shots=3000, seed=0)
    gains = [gain(call(estimator)) for _ in range(3)]
    assert gains[0] < 1.2 < 2 < gains[-1]
    other = tilted_circuit(4, 0)
    result = call(estimator, other)
    assert abs(result.data.evs - exact(other, CHAIN)) < 4 * result.data.stds


def test_a_small_pilot_does_not_lead_to_a_worse_plan_where_there_is_little_to_gain():
    hamiltonian = hw.applications.GaugeTheory(1, 1, 4).hamiltonian
    vector = eigsh(hamiltonian.to_matrix(sparse=True), 1, which="SA", v0=np.ones(2**12))[1][:, 0]
    circuit = QuantumCircuit(12)
    circuit.initialize(vector, normalize=True)
    estimator = hw.Estimator(default_precision=0.02, seed=0)
    results = [call(estimator, circuit, hamiltonian) for _ in range(8)]
    variances = [result.metadata["shots"] * result.data.stds**2 for result in results]
    plan = hw.make_plan(hamiltonian, shots=7000)
    assert np.mean(variances) < plan.kernel(hamiltonian).variance(vector, fixed_shots=True)


def test_a_precision_overrides_the_budget():
    result = call(hw.Estimator(default_shots=10**6, seed=0), observables="ZIII", precision=0.1)
    assert result.metadata["shots"] < 1000


def test_each_observable_gets_its_own_precision():
    circuit = QuantumCircuit(1)
    circuit.sx(0)
    result = call(hw.Estimator(seed=0), circuit, ["Z", "X"], precision=[0.02, 0.1])
    assert result.data.stds == pytest.approx([0.02, 0.1], rel=0.25)
    assert result.metadata["shots"] < 1.25 * (0.02**-2 + 0.1**-2)


@pytest.mark.parametrize("shots", [0, 1, 2.5, 10**9])
def test_bad_budgets_are_refused(shots):
    with pytest.raises(ValueError, match="default_shots"):
        hw.Estimator(default_shots=shots)


def test_a_few_quiet_shots_do_not_draw_the_weights_near_an_eigenstate():
    hamiltonian = ordered_chain(4) + SparsePauliOp(["IIIZ", "IIZI", "IZII", "ZIII"], -9)
    circuit = QuantumCircuit(4)
    circuit.initialize(np.linalg.eigh(hamiltonian.to_matrix())[1][:, 0], normalize=True)
    for seed in range(4, 8):
        estimator = hw.Estimator(default_shots=3000, seed=seed)
        stds = [call(estimator, circuit, hamiltonian).data.stds for _ in range(5)]
        assert max(stds) < 4 * stds[0]


@pytest.mark.parametrize("mitigate", [False, True])
def test_the_steps_of_an_optimiser_take_one_round_each(mitigate):
    backend = misreading(0.01, 0.03) if mitigate else None
    estimator = hw.Estimator(backend, default_precision=0.02, mitigate_readout=mitigate, seed=0)
    rounds = []
    for step in range(5):
        circuit = product_state(4, 0.7 - 0.02 * step)
        results = estimator.run([(circuit, CHAIN)]).result()
        rounds.append(results.metadata["rounds"])
        found = results[0].data
        assert abs(found.evs - exact(circuit, CHAIN)) < 4 * found.stds < 4 * 1.1 * 0.02
    assert rounds[0] > 1
    assert rounds[1:] == [1] * 4


def test_without_a_control_every_pauli_is_measured():
    circuit = tilted_circuit(3, 0)
    observables = ["XZI", "ZYX", SparsePauliOp(["IXY", "IYX"], [1, -1])]
    found = call(hw.Estimator(seed=0), circuit, observables, precision=0.03).data
    assert (np.abs(found.evs - exact(circuit, observables)) < 4 * found.stds).all()
