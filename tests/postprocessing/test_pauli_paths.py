"""Simulated paths beside measured values."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp

import qiskit_hwlearn as hw
from qiskit_hwlearn.postprocessing.extrapolation import propagation
from qiskit_hwlearn.records.batch import GateNoise
from tests.pauli_noise import Device, as_model, evolved, kicked, random_terms, value_of
from tests.reference import exact
from tests.synthetic import shot_noise

ENERGY = SparsePauliOp(
    ["IIIIZ", "IIYYI", "ZIIII", "IZZII", "IIXII", "IIIII"], [1, 0.6, -0.8, 0.7, 0.5, 2]
)
CIRCUIT = kicked(5, 7, kick=0.3)
NOISE = random_terms(CIRCUIT, 0, 0.015)
MODEL = as_model(CIRCUIT, NOISE)
TRUTH = exact(CIRCUIT, ENERGY)


def scaled(terms, factor):
    return {gates: [(*term, factor * rate) for *term, rate in own] for gates, own in terms.items()}


@cache
def device(factors=(1,), drift=1.0):
    plan = hw.make_plan(ENERGY, shots=20_000)
    return Device(CIRCUIT, scaled(NOISE, drift), plan, factors, NOISE)


@pytest.mark.parametrize("gate", ["cz", "cx", "ecr"])
def test_all_paths_give_the_exact_values(gate):
    circuit = kicked(5, 2, 0.3, gate)
    noise = random_terms(circuit, 1, 0.03)
    records = Device(circuit, noise, hw.make_plan(ENERGY, shots=900), (1, 2.5)).records(0)
    paths = hw.PauliPaths(circuit, as_model(circuit, noise), cut=1e-6)
    fit = hw.estimate(records, ENERGY, extrapolate=paths).extrapolation
    assert fit.classical == pytest.approx(exact(circuit, ENERGY), abs=1e-4)
    noisy = [value_of(evolved(circuit, noise, factor), ENERGY) for factor in (1, 2.5)]
    assert fit.simulated == pytest.approx(noisy, abs=1e-4)
    assert (fit.models, abs(noisy[1] - fit.classical) > 0.02) == ("paths", True)


@pytest.mark.parametrize("factors", [(1,), (1, 3)])
def test_the_device_mends_what_the_cut_leaves_out(factors):
    paths = hw.PauliPaths(CIRCUIT, MODEL, cut=0.03)
    results = [
        hw.estimate(device(factors).records(s, 2, 8000), ENERGY, extrapolate=paths)
        for s in range(30)
    ]
    errors = np.array([result.evs for result in results]) - TRUTH
    stds = np.array([result.stds for result in results])
    assert np.sqrt(np.mean(errors**2)) < 0.5 * abs(results[0].extrapolation.classical - TRUTH)
    assert np.mean(np.abs(errors) < 1.96 * stds) >= 0.9
    assert np.mean(list(map(shot_noise, results))) == pytest.approx(errors.std(), rel=0.45)


def test_drift_is_covered_and_moves_all_values_together():
    spin = SparsePauliOp("IIIIZ")
    records = device(drift=1.2).records(0, scale=20, calibration=10**5)
    found = {
        drift: hw.estimate(
            records,
            [spin, -2 * spin],
            extrapolate=hw.PauliPaths(CIRCUIT, MODEL, drift=drift, cut=1e-4),
        )
        for drift in (0, 0.2)
    }
    assert abs(found[0].evs[0] - exact(CIRCUIT, spin)) > 3 * found[0].stds[0]
    assert abs(found[0.2].evs[0] - exact(CIRCUIT, spin)) < 1.5 * found[0.2].stds[0]
    assert hw.derive(lambda both: 2 * both[0] + both[1], found[0.2]).stds < 1e-4


def test_correlations_take_paths_and_other_analyses_refuse_them():
    paths = hw.PauliPaths(CIRCUIT, MODEL)
    records = device().records(0)
    spins = exact(CIRCUIT, ["IIIIZ", "IIIZI", "IIIZZ"])
    found = hw.correlations(records, "ZZ", extrapolate=paths)
    assert abs(found.evs[0, 1] - (spins[2] - spins[0] * spins[1])) < 3 * found.stds[0, 1] < 0.1
    for analysis in (hw.counting_statistics, lambda own, **more: hw.purity(own, [0], **more)):
        with pytest.raises(ValueError, match="sums of Pauli strings"):
            analysis(records, extrapolate=paths)


def placed_sweep(gate="cz"):
    backend = GenericBackendV2(4, [gate, "rz", "sx", "x"], noise_info=False)
    circuit = QuantumCircuit(3)
    for _ in range(3):
        circuit.rx(Parameter("kick") if not circuit.parameters else circuit.parameters[0], range(3))
        circuit.ry(0.3, 0)
        circuit.cz([0, 1], [1, 2])
    isa = transpile(circuit, backend, initial_layout=[3, 0, 2], seed_transpiler=0)
    layers = hw.unique_layers(isa, hw.make_plan("ZZZ", shots=10), backend)
    model = []
    for layer in layers:
        size = len(layer.qubits)
        terms = [("XY"[qubit % 2], [qubit], 0.01 + 0.01 * qubit) for qubit in range(size)]
        model.append((layer, PauliLindbladMap.from_sparse_list(terms, size)))
    return backend, circuit, isa, model


@pytest.mark.parametrize("gate", ["cz", "ecr"])
def test_a_sweep_through_ibms_client_finds_its_points_qubits_and_layers(gate):
    backend, circuit, isa, model = placed_sweep(gate)
    observables = ["IIZ", "ZII"]
    kicks = [0.2, 0.5]
    records = hw.run(
        isa,
        hw.make_plan(observables, shots=3000),
        backend,
        parameter_values=kicks,
        labels={"kick": [2, 1]},
        layer_noise_model=model,
        seed=0,
    )
    paths = hw.PauliPaths(isa, model, parameter_values=kicks[::-1])
    result = hw.estimate(records, observables, by="kick", extrapolate=paths)
    truth = [exact(circuit.assign_parameters([kick]), observables) for kick in kicks[::-1]]
    fit = result.extrapolation
    assert fit.classical == pytest.approx(np.array(truth), abs=0.01)
    assert (np.abs(fit.evs - fit.simulated) < 4 * fit.stds).all()
    assert np.abs(fit.evs[..., 0] - truth).max() > 0.1
    assert (np.abs(result.evs - truth) < 3.5 * result.stds + 0.01).all()
    other = hw.PauliPaths(isa, model, parameter_values=[0.2, 0.6])
    with pytest.raises(ValueError, match="not those given to PauliPaths"):
        hw.estimate(records, observables, by="kick", extrapolate=other)


def test_the_estimator_takes_paths_when_it_has_a_model_and_no_factors(tmp_path):
    backend, circuit, isa, model = placed_sweep()
    energy = SparsePauliOp(["IZZ", "YII", "III"], [1, 0.5, 3])
    estimator = hw.Estimator(backend, layer_noise_model=model, default_shots=2000, seed=0)
    job = estimator.run([(isa, energy.apply_layout(isa.layout), [0.3])], path=tmp_path / "job")
    (found,) = job.result()
    truth = exact(circuit.assign_parameters([0.3]), energy)
    assert found.metadata["classical"] == pytest.approx(truth, abs=0.01)
    assert abs(found.data.evs - truth) < 3 * found.data.stds + 0.01 < 0.1
    assert hw.resume(tmp_path / "job").result()[0].data.evs == pytest.approx(found.data.evs)


def test_the_gates_of_entangling_settings_widen_the_bar():
    bell = QuantumCircuit(5)
    bell.cx(0, 1)
    bell.h(0)
    noisy = QuantumCircuit(5)  # has the ⟨ZZ⟩ of the noisy circuit
    noisy.ry(np.arccos(value_of(evolved(CIRCUIT, NOISE, 1), SparsePauliOp("IIIZZ"))), 0)
    found = []
    for control in (hw.GlobalSU2(), hw.UnitarySet([bell])):
        plan = hw.make_plan("IIIZZ", control, shots=10**6)
        paths = hw.PauliPaths(CIRCUIT, MODEL, drift=0, cut=1e-4)
        found.append(hw.estimate(hw.run(noisy, plan, seed=0), "IIIZZ", extrapolate=paths))
    assert found[1].extrapolation.model_error > 1.5 * found[0].extrapolation.model_error


def with_more(name, *arguments):
    circuit = CIRCUIT.copy()
    getattr(circuit, name)(*arguments)
    circuit.h(0)
    return circuit


@pytest.mark.parametrize(
    ("circuit", "options", "message"),
    [
        (with_more("rzz", 0.3, 0, 1), {}, "'rzz', which is no Clifford gate"),
        (with_more("reset", 0), {}, "'reset'"),
        (with_more("ccx", 0, 1, 2), {}, "'ccx'"),
        (with_more("cz", 0, 4), {}, r"lacks the layer of cz\[0, 4\]"),
        (with_more("rx", Parameter("t"), 0), {}, "unbound parameters"),
        (CIRCUIT, {"drift": 10}, "drift is 10"),
        (CIRCUIT, {"cut": 0}, "cut is 0"),
    ],
)
def test_what_cannot_be_simulated_is_refused_at_once(circuit, options, message):
    with pytest.raises(ValueError, match=message):
        hw.PauliPaths(circuit, MODEL, **options)


def test_records_that_do_not_fit_are_refused(monkeypatch):
    paths = hw.PauliPaths(CIRCUIT, MODEL)
    zeros = hw.Records.from_bits("Z", np.zeros((50, 5), dtype=int))
    with pytest.raises(ValueError, match="post-selected"):
        hw.estimate(zeros.post_select(0), "IIIIZ", extrapolate=paths)
    with pytest.raises(ValueError, match="records are of 2 qubits"):
        hw.estimate(hw.Records.from_bits("Z", [[0, 0]] * 9), "IZ", extrapolate=paths)
    with pytest.raises(ValueError, match="label 'point'"):
        hw.estimate(zeros, "IIIIZ", extrapolate=hw.PauliPaths([CIRCUIT] * 2, MODEL))
    monkeypatch.setattr(propagation, "MAX_PATHS", 100)
    with pytest.raises(ValueError, match=r"limit of 100 paths.*Raise the cut"):
        hw.estimate(zeros, "IIZII", extrapolate=paths)


def test_the_plot_ends_at_the_value():
    from matplotlib.figure import Figure

    result = hw.estimate(device().records(0), ENERGY, extrapolate=hw.PauliPaths(CIRCUIT, MODEL))
    ax = hw.plotting.plot_extrapolation(result, ax=Figure().add_subplot())
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert lines["Fit: paths"][0] == pytest.approx(result.evs)
    assert lines["Simulation alone"] == pytest.approx(result.extrapolation.classical)
    assert "simulation alone" in repr(result.extrapolation)


def repeated_cz(depth):
    backend = GenericBackendV2(2, ["cz", "rz", "sx", "x"], noise_info=False)
    circuit = QuantumCircuit(2)
    for _ in range(depth):
        circuit.cz(0, 1)
        circuit.barrier()
    isa = transpile(circuit, backend, initial_layout=[0, 1], optimization_level=0)
    plan = hw.make_plan("IZ", shots=1000)
    noise = PauliLindbladMap.from_list([("IX", 0.03)])
    return isa, plan, backend, [(layer, noise) for layer in hw.unique_layers(isa, plan, backend)]


def test_another_circuit_is_refused_also_without_a_sweep():
    isa, plan, backend, model = repeated_cz(3)
    records = hw.run(isa, plan, backend, layer_noise_model=model, seed=0)
    with pytest.raises(ValueError, match="not those given to PauliPaths"):
        hw.estimate(records, "IZ", extrapolate=hw.PauliPaths(repeated_cz(1)[0], model))
    with pytest.raises(ValueError, match=r"pass PauliPaths\(circuit"):
        hw.estimate(records, "IZ", extrapolate="pauli_paths")


def test_shots_without_the_models_noise_get_a_bar_that_holds():
    isa, plan, backend, model = repeated_cz(3)
    with pytest.warns(hw.HWLearnWarning, match="far from what PauliPaths simulates"):
        result = hw.estimate(
            hw.run(isa, plan, backend), "IZ", extrapolate=hw.PauliPaths(isa, model)
        )
    assert 0.1 < result.evs - 1 < 1.5 * result.stds


def test_a_few_randomizations_that_drew_no_harmful_pauli_do_not_narrow_the_bar():
    rng = np.random.default_rng(0)
    known = GateNoise((0.12,), True, 0.0, True)
    batches = []
    for factor, shots in ((1.0, 704), (3.0, 320)):
        (batch,) = hw.Records.from_bits("Z", rng.random((shots, 1)) < 0.08)._batches
        twirls = np.arange(shots) // 64
        batches.append(replace(batch, noise_factor=factor, gate_noise=known, twirl_of=twirls))
    result = hw.estimate(hw.Records(batches), "Z")
    assert 0.05 < 1 - result.evs < 1.5 * result.stds
