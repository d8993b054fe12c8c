"""Plans that know the readout errors."""

from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import InstructionProperties
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_hwlearn as hw
from tests.planning.tuning import cases, noisy_chains
from tests.planning.tuning.cases import CHAIN
from tests.reference import assert_unbiased_and_covering, draw_bits, probabilities

ERRORS = (0.01, 0.04)
SHOTS = 40_000


@cache
def planned(errors=ERRORS, shots=SHOTS):
    state = noisy_chains.noisy_ground_state(CHAIN)[0]
    return hw.make_plan(CHAIN, shots=shots, state=state, readout_errors=errors)


def test_the_plan_is_near_the_optimum_and_its_forecast_holds():
    state, circuit = noisy_chains.noisy_ground_state(CHAIN)
    result, executions = noisy_chains.measured(CHAIN, circuit, planned(), ERRORS)
    # The field has a Y component, so the best axes lie in a turned plane.
    axes = noisy_chains.around_y(60) @ [[0.8, 0.6, 0], [0, 0, 0], [0, 0, 1]]
    least = noisy_chains.least_variance(CHAIN, state, ERRORS, axes)
    assert 0.85 * least < executions * result.stds**2 < 1.15 * least
    assert result.stds**2 == pytest.approx(planned().variances / SHOTS, rel=0.15)
    unaware, more = noisy_chains.measured(CHAIN, circuit, cases.tuned_plan(SHOTS), ERRORS)
    assert more * unaware.stds**2 > 1.3 * least


def test_the_signs_of_the_axes_avoid_the_outcome_that_is_misread_more():
    def mean_z(errors):
        return np.average(planned(errors).axes[:, 0, 2], weights=planned(errors).shots)

    assert mean_z(ERRORS) > 0.3 > -0.3 > mean_z(ERRORS[::-1])


def test_wrong_rates_bring_no_bias():
    plan = planned((0.06, 0.002), 3000)
    odds = probabilities(cases.GROUND, plan)
    rng = np.random.default_rng(0)

    def read(bits):
        return bits ^ (rng.random(bits.shape) < np.array(ERRORS)[bits])

    def result():
        records = hw.Records.from_bits(plan, read(draw_bits(odds, plan.shots, rng)))
        zeros = np.zeros((1000, 4), dtype=int)
        return hw.estimate(records.with_calibration(read(zeros), read(zeros + 1)), CHAIN)

    assert_unbiased_and_covering([result() for _ in range(250)], cases.ENERGY, 0.91, 0.99)


def test_without_a_guess_the_forecast_includes_the_readout():
    circuit = QuantumCircuit(4)
    circuit.set_density_matrix(np.eye(16) / 16)
    plan = hw.make_plan(CHAIN, shots=SHOTS, readout_errors=(0.05, 0.08))
    result = noisy_chains.measured(CHAIN, circuit, plan, (0.05, 0.08))[0]
    assert plan.variances > 1.4 * cases.plain_plan().variances
    assert 0.6 < SHOTS * result.stds**2 / plan.variances < 1.1


def test_the_calibration_is_stated_stored_and_taken(tmp_path):
    planned().save(tmp_path / "plan")
    loaded = hw.Plan.load(tmp_path / "plan")
    assert (loaded.variances, repr(loaded)) == (planned().variances, repr(planned()))
    words = repr(loaded).replace(",", "").split("on top: ")[1].split()
    cost = hw.estimate_cost(QuantumCircuit(4), loaded, mitigate_readout=True)
    assert int(words[0]) > int(words[6])
    assert cost.calibration_executions == pytest.approx(int(words[0]) + int(words[6]), rel=0.1)


@pytest.mark.parametrize("backend", [None, FakeManilaV2()])
def test_the_points_of_a_sweep_share_a_calibration(backend):
    circuit = QuantumCircuit(4)
    circuit.rx(Parameter("t"), range(4))

    def calibration(points):
        values = np.linspace(0, 1, points)[:, None]
        options = {"parameter_values": values, "mitigate_readout": True}
        return hw.estimate_cost(circuit, planned(), backend, **options).calibration_executions

    assert calibration(1) > 0.1 * SHOTS
    assert calibration(16) == pytest.approx(4 * calibration(1), rel=0.15)


def test_a_backend_gives_its_rates():
    backend = GenericBackendV2(5, seed=0)
    for qubit, error in enumerate([0.3, 0.01, 0.08, 0.02, 0.005]):
        properties = InstructionProperties(error=error)
        backend.target.update_instruction_properties("measure", (qubit,), properties)
    circuit = transpile(cases.product_state(4), backend, initial_layout=[4, 3, 2, 1])
    options = {"shots": SHOTS, "state": circuit}
    plan = hw.make_plan(CHAIN, readout_errors=backend, **options)
    result = hw.estimate(hw.run(circuit, plan, backend, mitigate_readout=True, seed=0), CHAIN)
    assert plan.variances > 1.3 * hw.make_plan(CHAIN, **options).variances
    assert SHOTS * result.stds**2 == pytest.approx(plan.variances, rel=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shots": 100, "readout_errors": [0.01] * 3}, r"shape \(3,\)"),
        ({"shots": 100, "readout_errors": (1, 2)}, "errors"),
        ({"epsilon": 0.1, "readout_errors": ERRORS}, "perfect readout"),
    ],
)
def test_bad_rates_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        hw.make_plan(CHAIN, **options)


def test_tuned_weights_serve_a_multiple_and_an_offset():
    records = next(cases.runs(cases.tuned_plan(), 1))
    whole = hw.estimate(records, CHAIN)
    scaled = hw.estimate(records, -CHAIN / 3 + 2 * SparsePauliOp("IIII"))
    assert (scaled.evs, scaled.stds) == pytest.approx((2 - whole.evs / 3, whole.stds / 3))
