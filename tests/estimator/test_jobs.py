import numpy as np
import pytest
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

import qiskit_hwlearn as hw
from qiskit_hwlearn.estimator.rounds import Rounds
from qiskit_hwlearn.runner.job import Job
from tests.reference import tilted_circuit
from tests.runner.service import DEVICE, TOKEN, log_in

ENERGY = SparsePauliOp(["IIY", "IXI", "ZII", "IYY", "III"], [1, -0.7, 0.6, 0.8, 2])
TURNED = tilted_circuit(3, 4)
TURNED.rx(Parameter("a"), 0)
TURNED.metadata = {"who": object, "step": 3}
PUBS = [(TURNED, [[ENERGY], ["III"]], [[0.1], [0.9]]), (tilted_circuit(2, 1), "YY")]


def assert_right(results, pubs, precision):
    for result, exact in zip(results, StatevectorEstimator().run(pubs).result(), strict=True):
        assert result.data.evs.shape == exact.data.evs.shape
        assert (result.data.stds <= 1.15 * precision).all()
        assert (np.abs(result.data.evs - exact.data.evs) <= 4 * result.data.stds + 1e-12).all()


def test_the_estimator_extrapolates_to_its_precision():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.12, 2), "rzx")
    backend, pubs = AerSimulator(noise_model=noise), [(TURNED, ENERGY, [0.1])]
    estimator = hw.Estimator(backend, noise_factors=(1, 3, 5), seed=1)
    with pytest.warns(hw.HWLearnWarning, match="More shots do not lower the model_error"):
        results = estimator.run(pubs, precision=0.04).result()
    of_model = results[0].metadata["model_error"]
    assert_right(results, pubs, np.hypot(0.04, of_model / 1.15))
    assert of_model < 0.05
    (records,) = results[0].metadata["records"]
    raw = hw.estimate(records, ENERGY, extrapolate=False)
    assert abs(raw.evs - results[0].data.evs) > 2.5 * 0.04
    assert results[0].metadata["model_spread"] > 0
    with pytest.raises(ValueError, match="needs at least 3"):
        hw.Estimator(noise_factors=(1, 3), extrapolate="quadratic")


def test_a_call_goes_on_from_its_file_and_pays_for_no_round_twice(tmp_path):
    service, path = log_in(tmp_path / "cloud", ["Completed", "Failed"]), tmp_path / "call"
    estimator = hw.Estimator(service.backend(DEVICE), mitigate_readout=True)
    with pytest.raises(hw.JobError):
        estimator.run(PUBS, precision=0.05, path=path).result()
    with pytest.raises(hw.JobError) as failure:
        hw.resume(path, service).result()
    failure.value.job.retry()
    results = hw.resume(path, service).result()
    assert_right(results, PUBS, 0.05)
    assert len(service.cloud.jobs) == results.metadata["rounds"] + 1
    assert results[0].metadata["circuit_metadata"]["step"] == 3
    assert TOKEN.encode() not in path.read_bytes()
    again = hw.resume(path).result()
    assert [r.data.evs.tolist() for r in again] == [r.data.evs.tolist() for r in results]
    with pytest.raises(FileExistsError):
        estimator.run(PUBS, path=path)


def test_later_rounds_are_planned_and_sent_after_a_resume(tmp_path):
    service, path = log_in(tmp_path / "cloud", ["Failed"]), tmp_path / "call"
    options = {"default_shots": 6000, "noise_factors": (1, 3), "extrapolate": "linear"}
    pubs = [(TURNED, ENERGY, [0.1])]
    with pytest.raises(hw.JobError) as failure:
        hw.Estimator(service.backend(DEVICE), **options).run(pubs, path=path).result()
    failure.value.job.retry().result()
    with pytest.raises(ValueError, match="needs another round"):
        hw.resume(path).result()
    results = hw.resume(path, service).result()
    assert_right(results, pubs, 0.08)
    assert results.metadata["rounds"] == 2
    assert results[0].metadata["shots"] == pytest.approx(6000, rel=0.06)


@pytest.mark.parametrize("backend", [None, AerSimulator()])
def test_simulated_calls_resume_too(tmp_path, backend):
    first = hw.Estimator(backend, seed=1).run(PUBS, precision=0.05, path=tmp_path / "a").result()
    again = hw.resume(tmp_path / "a", backend).result()
    assert_right(again, PUBS, 0.05)
    assert np.array_equal(again[0].data.evs, first[0].data.evs)


def interrupt(path, monkeypatch, owner, step):
    """Leave the file of a call on Aer whose process ended at this step."""

    def end(*args):
        raise SystemExit

    with monkeypatch.context() as patch:
        patch.setattr(owner, step, end)
        with pytest.raises(SystemExit):
            hw.Estimator(AerSimulator(), seed=1).run(PUBS[1:], precision=0.02, path=path).result()


@pytest.mark.parametrize(
    ("owner", "step", "names"),
    [
        (Job, "_wait", "StatevectorSampler"),
        (Rounds, "_top_up", "aer_simulator, StatevectorSampler"),
    ],
)
def test_another_simulator_warns_and_is_named(tmp_path, monkeypatch, owner, step, names):
    path = tmp_path / "call"
    interrupt(path, monkeypatch, owner, step)
    with pytest.warns(UserWarning, match="on aer_simulator, but .* on StatevectorS") as caught:
        results = hw.resume(path, StatevectorSampler()).result()
    assert len(caught) == 1
    for found in (results, hw.resume(path).result()):
        assert found.metadata["backend"] == found[0].metadata["backend"] == names


def test_a_lost_simulation_names_the_call_that_goes_on(tmp_path, monkeypatch):
    path = tmp_path / "call"
    interrupt(path, monkeypatch, Job, "_wait")
    with pytest.raises(ValueError, match=r"aer_simulator.*resume\('.*call', backend\)"):
        hw.resume(path)
    assert hw.resume(path, AerSimulator()).result().metadata["backend"] == "aer_simulator"


def test_the_default_simulation_says_that_it_takes_no_backend(tmp_path):
    first = hw.Estimator(seed=1).run(PUBS[1:], precision=0.1, path=tmp_path / "a").result()
    with pytest.warns(UserWarning, match="AerSimulator given to resume takes no shots"):
        assert hw.resume(tmp_path / "a", AerSimulator()).result().metadata == first.metadata
