import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import (
    Clifford,
    SparseObservable,
    SparsePauliOp,
    StabilizerState,
    Statevector,
    random_clifford,
)

import qiskit_hwlearn as hw
from qiskit_hwlearn.observables.reading import read_observables
from qiskit_hwlearn.observables.stabilizers import StabilizerGroup
from qiskit_hwlearn.postprocessing.estimate import sampling_variances
from tests.analyses.experiments import measure
from tests.reference import probabilities, random_operator, sample, tilted_circuit, tilted_state


def ghz(size, phases=0, basis=""):
    circuit = QuantumCircuit(size)
    circuit.h(0)
    circuit.cx(0, range(1, size))
    for _ in range(phases):
        circuit.s(0)
    for gate in basis:
        getattr(circuit, gate)(range(size))
    return circuit


def cluster(size):
    circuit = QuantumCircuit(size)
    circuit.h(range(size))
    circuit.cz(range(size - 1), range(1, size))
    circuit.s(range(0, size, 3))
    return circuit


def assert_is_projector(target, circuit):
    matrix = read_observables(target).expanded().operator().to_matrix()
    np.testing.assert_allclose(matrix, Statevector(circuit).to_operator().data, atol=1e-12)


def test_every_form_of_a_target_is_its_projector():
    for seed in range(24):
        clifford = random_clifford(1 + seed % 4, seed)
        circuit = clifford.to_circuit()
        for target in (circuit, clifford, StabilizerState(clifford), Statevector(circuit)):
            assert_is_projector(target, circuit)
    assert_is_projector(tilted_circuit(3, 1), tilted_circuit(3, 1))


@pytest.mark.parametrize("basis", ["", "h", "hs"])
def test_cat_states_are_symmetric_projectors(basis):
    for phases in range(4):
        circuit = ghz(3 + phases // 2, phases, basis)
        for target in (circuit, Statevector(circuit)):
            assert isinstance(read_observables(target).unexpanded[0], hw.SymmetricProjector)
            assert_is_projector(target, circuit)


def test_wide_cat_and_product_states_need_few_settings():
    product = QuantumCircuit(80)
    product.x(range(0, 80, 2))
    for circuit, settings in [(ghz(20), 21), (product, 1)]:
        plan = hw.make_plan(circuit, shots=500)
        assert len(plan.shots) == settings
        assert hw.estimate(hw.run(circuit, plan, seed=1), circuit).evs == pytest.approx(1)


def test_a_general_state_in_plans_estimates_and_the_estimator():
    target, state = tilted_state(3, 1), tilted_state(3, 1).evolve(tilted_circuit(1, 2), [1])
    plan = hw.make_plan([target, "ZZI"], hw.LocalPauli(), shots=5000)
    result = hw.estimate(sample(state, plan, 1), target)
    assert abs(result.evs - abs(target.inner(state)) ** 2) < 4 * result.stds < 0.08
    job = hw.Estimator(control=hw.LocalPauli()).run(
        [(tilted_circuit(3, 1), target)], precision=0.03
    )
    assert job.result()[0].data.evs == pytest.approx(1, abs=0.12)


def test_sampled_stabilizers_are_true_ones_whatever_circuit_made_the_state():
    clifford = random_clifford(12, 1)
    sampled = StabilizerGroup(clifford).sampled()
    assert Statevector(clifford.to_circuit()).expectation_value(sampled) == pytest.approx(1)
    other = QuantumCircuit(12)
    other.cx(range(11), range(1, 12))
    assert StabilizerGroup(Clifford(other).compose(clifford)).sampled() == sampled


@pytest.fixture(scope="module")
def half_wrong():
    """Half of the shots have one phase flip, so that each stabilizer is 0 or 1."""
    target, wrong = cluster(11), cluster(11)
    wrong.z(4)
    strings = read_observables(target).operator()
    axes = np.eye(3)[np.where(strings.paulis.x, 1 * strings.paulis.z, 2)]
    plan, rng = hw.Plan.from_axes(axes, 40), np.random.default_rng(1)
    odds = sum(probabilities(Statevector(circuit), plan) for circuit in (target, wrong)) / 2
    return target, measure(None, plan, rng, odds=odds)


def test_the_error_of_sampling_stabilizers(half_wrong):
    target, records = half_wrong
    result = hw.estimate(records, target)
    variances = sampling_variances(
        result._points[0].weighed[0].shots, read_observables(target), np.ravel(result.evs)
    )
    assert np.sqrt(variances[0]) == pytest.approx(0.5 / np.sqrt(1000), rel=0.1)
    assert abs(result.evs - 0.5) < 3 * np.sqrt(variances[0])


def test_that_error_is_in_the_error_bar(half_wrong):
    target, records = half_wrong
    assert hw.estimate(records, target).stds == pytest.approx(0.5 / np.sqrt(1000), rel=0.1)


def test_a_sampled_target_has_no_guarantee():
    with pytest.raises(ValueError, match="no guarantee covers"):
        hw.make_plan(cluster(11), hw.LocalPauli(), epsilon=0.1)
    with pytest.raises(ValueError, match="no guarantee covers"):
        hw.random_plan(11, hw.LocalPauli(), settings=10).guaranteed_error(cluster(11))


def test_a_stored_table_knows_its_sampled_targets():
    table = read_observables(["Z" * 11, cluster(11)])
    assert type(table).from_tree(table.to_tree()).select([1, 0]).sampled == {0}


def test_refusals():
    measured, unbound, wide = ghz(2), ghz(2), cluster(30)
    measured.measure_all()
    unbound.rx(Parameter("a"), 0)
    wide.t(0)
    for target, words in [
        (measured, "remove_final_measurements"),
        (unbound, "unbound"),
        (wide, "must be Clifford"),
        (Statevector([1, 1]), "normalised"),
        (Statevector([1, 0, 0]), "of qubits"),
        (tilted_state(11, 1), "use overlap"),
        (tilted_state(2, 1), "invisible to GlobalSU2"),
        (cluster(12), "LocalPauli"),
    ]:
        with pytest.raises(ValueError, match=words):
            hw.make_plan(target, shots=5000)


def test_lists_of_sparse_observables_read_as_their_pauli_operators():
    plain = [random_operator(3, 1), SparsePauliOp("III", 2), SparsePauliOp("IYZ", 0.5)]
    sparse = [SparseObservable(item) for item in plain]
    others = [SparseObservable.zero(3), "0IX"]
    found = read_observables([others[0], sparse[0], others[1], *sparse[1:]])
    expected = read_observables([0 * plain[0], plain[0], others[1], *plain[1:]])
    assert found.fingerprints == expected.fingerprints
    with pytest.raises(ValueError, match=r"observable \[1\] is .*nan"):
        read_observables([sparse[0], sparse[2] * np.nan])
