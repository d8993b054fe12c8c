import copy
import re
import time
import warnings
from concurrent.futures import CancelledError

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZZGate, efficient_su2, real_amplitudes
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_algorithms import VQE
from qiskit_algorithms.gradients import ParamShiftEstimatorGradient
from qiskit_algorithms.optimizers import NFT

import qiskit_hwlearn as hw
from qiskit_hwlearn._containers import EstimatorPub
from tests import reference
from tests.runner.service import DEVICE, log_in
from tests.runner.test_samplers import line

pytestmark = pytest.mark.filterwarnings("ignore:Qiskit backend.*no QubitProperties")

ANSATZ = efficient_su2(2, reps=1)
ENERGY = SparsePauliOp(["ZZ", "XY", "YX", "IY", "II"], [0.7, 0.4, 0.4, -0.5, 3])
PAULIS = ["ZI", "YY", "IX"]


def angles(*shape):
    return np.random.default_rng(1).uniform(0, 6, (*shape, ANSATZ.num_parameters))


def assert_close(result, truth, precision):
    assert result.data.evs.shape == result.data.stds.shape == np.shape(truth)
    assert (result.data.stds <= 1.2 * precision).all()
    assert (np.abs(result.data.evs - truth) <= 4.5 * result.data.stds).all()


def test_broadcasting_matches_statevector_estimator():
    pubs = [
        (reference.tilted_circuit(2, 1), ENERGY),
        (ANSATZ, ENERGY, angles(3)),
        (ANSATZ, PAULIS, angles()),
        (ANSATZ, PAULIS, angles(3), 0.02),
        (ANSATZ, [[ENERGY], ["ZZ"]], angles(3)),
        (ANSATZ, PAULIS, angles(2, 1, 1)),
        (ANSATZ, {"XX": 2}, dict(zip(ANSATZ.parameters[::-1], angles(2).T, strict=True))),
        EstimatorPub.coerce((ANSATZ, [ENERGY, "YI"], angles(2))),
    ]
    estimator = hw.Estimator(seed=1)
    results = estimator.run(pubs, precision=0.03).result()
    assert isinstance(estimator, BaseEstimatorV2)
    for pub, result in zip(pubs, results, strict=True):
        (exact,) = StatevectorEstimator().run([pub[:3] if type(pub) is tuple else pub]).result()
        assert result.data.shape == exact.data.shape
        assert_close(result, exact.data.evs, result.metadata["target_precision"])
    assert [result.metadata["target_precision"] for result in results[2:4]] == [0.03, 0.02]


@pytest.mark.parametrize("one_round", [False, True])
@pytest.mark.slow
def test_errors_meet_the_precision_and_cover(one_round):
    circuit, observables = reference.tilted_circuit(2, 3), [ENERGY, "YY"]
    estimator = hw.Estimator(seed=3, one_round=one_round, default_precision=0.04)
    results = estimator.run([(circuit, observables)] * 300).result()
    assert max(result.data.stds.max() for result in results) <= 1.2 * 0.04
    assert results.metadata["rounds"] == 1 or not one_round
    truth = reference.exact(Statevector(circuit), observables)
    reference.assert_unbiased_and_covering([result.data for result in results], truth)


@pytest.mark.parametrize("one_round", [False, True])
def test_correlated_terms_get_the_shots_that_they_need(one_round):
    ghz = QuantumCircuit(8)
    ghz.h(0)
    ghz.cx(0, range(1, 8))
    total = SparsePauliOp.from_sparse_list([("Z", [q], 1) for q in range(8)], 8)
    (result,) = hw.Estimator(seed=1, one_round=one_round).run([(ghz, total, None, 0.1)]).result()
    assert_close(result, 0, 0.1)
    assert result.metadata["shots"] == pytest.approx(64 / 0.1**2, rel=0.1)


@pytest.mark.parametrize("width", [1, 10])
@pytest.mark.slow
def test_a_first_round_without_scatter_does_not_fool_it(width):
    # One shot in 2000 flips every qubit, which most first rounds do not see.
    circuit = QuantumCircuit(width)
    circuit.ry(2 * np.arcsin(np.sqrt(5e-4)), 0)
    for qubit in range(1, width):
        circuit.cx(0, qubit)
    mean = SparsePauliOp.from_sparse_list([("Z", [q], 1 / width) for q in range(width)], width)
    results = hw.Estimator(seed=1).run([(circuit, mean)] * 100, precision=0.005).result()
    evs, stds = np.array([(result.data.evs, result.data.stds) for result in results]).T
    assert np.isclose(evs, 1).mean() > 0.3
    assert (np.abs(evs - 0.999) < 1.96 * stds).mean() >= 0.95


def test_shots_follow_the_variance_and_are_shared():
    still, spread = QuantumCircuit(2), QuantumCircuit(2)
    spread.h([0, 1])
    turned = spread.copy()
    turned.rz(Parameter("a"), 0)
    pubs = [(still, "ZZ"), (spread, "ZZ"), (turned, ["ZZ", "ZI", "IZ"], [[0.5]] * 3)]
    few, one, shared = (r.metadata["shots"] for r in hw.Estimator(seed=1).run(pubs).result())
    assert few < 600
    assert one == pytest.approx(64**2, rel=0.1)
    assert shared == pytest.approx(64**2, rel=0.1)


@pytest.mark.parametrize(
    ("control", "observable"),
    [
        (hw.GlobalClifford(), {"XXI": 1, "IYY": 0.5}),
        (hw.GlobalAxes([(1, 1, 0), (1, -1, 0)]), {"XYI": 1, "YXI": 1}),
        (hw.Zoned([[0], [1, 2]]), {"ZZY": 1, "XIZ": 0.5}),
        (hw.LocalPauli(), {"XYZ": 1, "IZY": 0.5}),
        (hw.LocalSU2(), {"XYZ": 1, "IZY": 0.5}),
        (hw.UnitarySet([QuantumCircuit(3)]), {"ZZI": 1, "IIZ": 0.5}),
    ],
    ids=repr,
)
def test_every_control_on_a_routed_circuit(control, observable):
    circuit, backend = reference.tilted_circuit(3, 2), line(5)
    observable = SparsePauliOp.from_list(observable.items())
    routed = transpile(circuit, backend, initial_layout=[4, 0, 2], seed_transpiler=1)
    pubs = [(circuit, observable), (routed, observable.apply_layout(routed.layout))]
    for result in hw.Estimator(backend, control=control, seed=1).run(pubs, precision=0.03).result():
        assert_close(result, reference.exact(Statevector(circuit), observable), 0.03)


def test_observables_on_ancillas_and_projectors_with_a_layout():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    routed = transpile(circuit, line(5), initial_layout=[3, 2], seed_transpiler=1)
    routed.x(0)
    observables = ["IIIIZ", "ZIIII", "IZZIZ", hw.SymmetricProjector.ghz(2, qubits=[2, 3])]
    (result,) = hw.Estimator(seed=1).run([(routed, observables)]).result()
    assert_close(result, [-1, 1, -1, 1], 1 / 64)
    with pytest.raises(ValueError, match="apply_layout"):
        hw.Estimator().run([(routed, "ZZ")])


def test_zero_constant_and_tiny_observables():
    circuit = reference.tilted_circuit(2, 1)
    pubs = [
        (circuit, [SparsePauliOp("ZZ", 0), {"II": 2.5}]),
        (circuit, 1e-12 * ENERGY, None, 2e-14),
    ]
    constant, tiny = hw.Estimator(seed=1).run(pubs).result()
    assert (constant.data.evs.tolist(), constant.data.stds.tolist()) == ([0, 2.5], [0, 0])
    assert constant.metadata["shots"] == 0
    assert_close(tiny, 1e-12 * reference.exact(Statevector(circuit), ENERGY), 2e-14)


@pytest.mark.parametrize("backend", [None, AerSimulator(seed_simulator=1)])
def test_a_seed_repeats_the_sequence_but_not_the_shots(backend):
    def sequence():
        estimator = hw.Estimator(backend, seed=None if backend else 1)
        jobs = [estimator.run([(ANSATZ, ENERGY, angles())] * 2, precision=0.05) for _ in range(2)]
        return [float(result.data.evs) for job in jobs for result in job.result()]

    first = sequence()
    assert first == sequence()
    assert len(set(first)) == 4


def test_each_round_is_one_job_on_the_service(tmp_path):
    service = log_in(tmp_path)
    pubs = [(ANSATZ, ENERGY, angles(3)), (ANSATZ, "YY", angles(2))]
    results = hw.Estimator(service.backend(DEVICE)).run(pubs, precision=0.05).result()
    assert len(service.cloud.jobs) == results.metadata["rounds"] == 2
    for result, exact in zip(results, StatevectorEstimator().run(pubs).result(), strict=True):
        assert_close(result, exact.data.evs, 0.05)


def test_failed_round_keeps_the_earlier_shots(tmp_path):
    service = log_in(tmp_path, ["Completed", "Failed"])
    job = hw.Estimator(service.backend(DEVICE)).run([(ANSATZ, ENERGY, angles(2))], precision=0.03)
    with pytest.raises(hw.JobError) as failure:
        job.result()
    rounds = failure.value.completed_rounds, failure.value.job.retry().result()
    ids = [[records.provenance[0]["job_id"] for records in each] for each in rounds]
    assert ids == [["job00", "job00"], ["job02", "job02"]]


def test_cancel_reaches_the_service(tmp_path):
    service = log_in(tmp_path, ["Queued"])
    job = hw.Estimator(service.backend(DEVICE)).run([(ANSATZ, ENERGY, angles())])
    while not any(tmp_path.iterdir()):
        time.sleep(0.01)
    assert job.cancel()
    with pytest.raises(CancelledError):
        job.result()
    assert [job["fate"] for job in service.cloud.jobs] == ["Cancelled"]


def test_readout_mitigation_on_ten_qubits():
    noise = NoiseModel()
    for qubit, (up, down) in enumerate(np.linspace([0.02, 0.08], [0.04, 0.05], 10)):
        noise.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    backend, circuit = AerSimulator(noise_model=noise), QuantumCircuit(10)
    circuit.rx(1.3, range(10))
    circuit.rzx(0.4, range(9), range(1, 10))
    observables = [f"{'Y' * k:I>10}" for k in range(1, 5)]
    truth = reference.exact(Statevector(circuit), observables)
    results, (raw,) = (
        hw.Estimator(backend, mitigate_readout=on, seed=1).run([(circuit, observables)]).result()
        for on in (True, False)
    )
    assert_close(results[0], truth, 1 / 64)
    assert results.metadata["rounds"] == 2
    assert (np.abs(raw.data.evs - truth) > 4 * raw.data.stds).all()


@pytest.mark.slow
def test_vqe_and_parameter_shift_run_unchanged():
    hamiltonian, ansatz = (
        SparsePauliOp(["ZZ", "XI", "IX"], [-1, -0.5, -0.5]),
        real_amplitudes(2, reps=1),
    )
    estimator, start = hw.Estimator(seed=1), np.array([0.4, 0.3, 0.2, 0.1])
    vqe = VQE(estimator, ansatz, NFT(maxiter=20), initial_point=start)
    found = vqe.compute_minimum_eigenvalue(hamiltonian, aux_operators=[SparsePauliOp("ZZ")])
    state = Statevector(ansatz.assign_parameters(found.optimal_point))
    assert reference.exact(state, hamiltonian) == pytest.approx(-np.sqrt(2), abs=0.03)
    assert found.aux_operators_evaluated[0][0] == pytest.approx(0.5**0.5, abs=0.15)

    ours, exact = (
        ParamShiftEstimatorGradient(each).run([ansatz], [hamiltonian], [start]).result()
        for each in (estimator, StatevectorEstimator())
    )
    np.testing.assert_allclose(ours.gradients, exact.gradients, atol=0.05)
    assert ours.precision == 1 / 64


@pytest.mark.parametrize(
    ("pub", "error", "message"),
    [
        ((ANSATZ, ["II", "XZ"], angles()), hw.InvisibleObservableError, r"Observable \[1\].*XZ"),
        ((ANSATZ, "ZZ", angles(), 1e-5), ValueError, r"1e\+10 shots.*max_shots=10,000,000"),
        ((ANSATZ, "ZZ", angles(), 1e-200), ValueError, "max_shots"),
        ((ANSATZ, "ZZ", angles(), 0), ValueError, "precision must be"),
        ((ANSATZ, "ZZ"), ValueError, "unbound parameters"),
        ((ANSATZ, "ZZ", [1, 2]), ValueError, "do not fit"),
        ((ANSATZ, "ZZ", angles() * np.nan), ValueError, "NaN"),
        ((ANSATZ, "ZZZ", angles()), ValueError, "3 qubits"),
        ((ANSATZ, PAULIS, angles(2)), ValueError, "not broadcastable"),
        ((QuantumCircuit(6), "Z" * 6), ValueError, "too wide"),
        (ANSATZ, ValueError, "in a list"),
    ],
)
@pytest.mark.filterwarnings("ignore:The Estimator raised")
def test_bad_pubs_are_refused_before_any_shot(tmp_path, pub, error, message):
    service = log_in(tmp_path)
    with pytest.raises(error, match=message):
        hw.Estimator(service.backend(DEVICE), control=hw.GlobalSU2()).run(
            [(ANSATZ, "ZZ", angles()), pub]
        )
    assert not service.cloud.jobs


def test_a_copy_continues_the_same_sequence_on_the_same_backend(tmp_path):
    def value(estimator):
        return float(estimator.run([(ANSATZ, ENERGY, angles())]).result()[0].data.evs)

    original = hw.Estimator(seed=1, default_precision=0.1)
    value(original)
    deep, shallow = copy.deepcopy(original), copy.copy(original)
    assert value(deep) == value(original) != value(shallow)

    service = log_in(tmp_path)
    on_device = hw.Estimator(service.backend(DEVICE, calibration_id="mine"), default_precision=0.2)
    results = copy.deepcopy(on_device).run([(ANSATZ, "ZZ", angles())]).result()
    assert results.metadata["backend"] == results[0].metadata["backend"] == DEVICE
    assert {job["calibration_id"] for job in service.cloud.jobs} == {"mine"}


def test_a_cancel_that_does_not_reach_the_service_raises(tmp_path):
    service = log_in(tmp_path, ["Queued"])
    service.cloud.unreachable.add("job_cancel")
    job = hw.Estimator(service.backend(DEVICE)).run([(ANSATZ, ENERGY, angles())])
    while not any(tmp_path.iterdir()):
        time.sleep(0.01)
    with pytest.raises(hw.JobError, match="not cancelled"):
        job.cancel()


def imaginary_time(estimator):
    from qiskit_algorithms import TimeEvolutionProblem, VarQITE
    from qiskit_algorithms.gradients import LinCombEstimatorGradient, LinCombQGT
    from qiskit_algorithms.time_evolvers.variational import ImaginaryMcLachlanPrinciple

    principle = ImaginaryMcLachlanPrinciple(
        LinCombQGT(estimator), LinCombEstimatorGradient(estimator)
    )
    ansatz = QuantumCircuit(1)
    ansatz.ry(Parameter("t"), 0)
    evolver = VarQITE(ansatz, [1.0], principle, num_timesteps=2)
    return evolver.evolve(TimeEvolutionProblem(SparsePauliOp("X"), 0.2)).parameter_values[-1][0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"control": hw.GlobalSU2()}, "InvisibleObservableError.*Leave out control"),
        ({"control": hw.LocalPauli(), "max_shots": 9}, "cap"),
    ],
)
def test_an_error_that_varqite_swallows_is_announced(options, cause, caplog):
    with pytest.warns(UserWarning, match=f"(?s)The Estimator raised.*{cause}"):
        assert imaginary_time(hw.Estimator(**options)) == 1.0
    caplog.clear()
    with warnings.catch_warnings(action="ignore"):
        imaginary_time(hw.Estimator(**options))
    assert re.search(cause, caplog.text, re.DOTALL)


def test_varqite_evolves_under_local_control():
    # McLachlan's principle gives dt/dτ = −2 cos t for this state and Hamiltonian.
    first = 1 - 0.2 * np.cos(1)
    found = imaginary_time(hw.Estimator(control=hw.LocalPauli(), seed=1, default_precision=0.003))
    assert found == pytest.approx(first - 0.2 * np.cos(first), abs=0.01)


def test_cap_that_only_the_first_round_reveals():
    bell = QuantumCircuit(2)
    bell.h(0)
    bell.cx(0, 1)
    job = hw.Estimator(max_shots=30_000).run([(bell, {"ZI": 1, "IZ": 1})], precision=0.01)
    with pytest.raises(ValueError, match=r"turns out to take.*max_shots=30,000") as failure:
        job.result()
    assert failure.value.completed_rounds[0].num_shots < 2000


def test_angles_are_folded_for_a_backend_with_fractional_gates():
    backend = line(2)
    gate, bounds = RZZGate(Parameter("t")), [(0, np.pi / 2)]
    backend.target.add_instruction(gate, {(0, 1): None, (1, 0): None}, angle_bounds=bounds)
    circuit = reference.tilted_circuit(2, 1)
    circuit.rzz(Parameter("a"), 0, 1)
    pubs = [(circuit, "IX", [[0.4], [-2.5]])]
    (result,) = hw.Estimator(backend, seed=1).run(pubs, precision=0.03).result()
    assert_close(result, StatevectorEstimator().run(pubs).result()[0].data.evs, 0.03)


def test_bad_options():
    with pytest.raises(ValueError, match="pass seed to Estimator"):
        hw.Estimator(sampler=AerSampler(seed=1))
    with pytest.raises(TypeError, match="must be an instance"):
        hw.Estimator(control=hw.GlobalSU2)
    with pytest.raises(ValueError, match="default_precision"):
        hw.Estimator(default_precision=-1)
