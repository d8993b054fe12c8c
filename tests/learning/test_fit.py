import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from scipy.integrate import solve_ivp

import qiskit_hwlearn as hw
from tests.learning.ions import Ions
from tests.learning.quenches import on, records_of
from tests.reference import assert_unbiased_and_covering, sample, tilted_state

pytestmark = pytest.mark.filterwarnings("error")
TIMES = np.linspace(0.2, 3, 10)
TRUTH = np.array([2, 0.3])


def spin(parameters, times=TIMES):
    """It precesses and dephases."""
    signal = np.exp((1j * parameters[0] - parameters[1]) * times)
    return np.column_stack([signal.real, signal.imag, 0 * times])


def ramsey(seed=0, times=TIMES):
    plan = hw.make_plan(list("XYZ"), shots=600)
    means = spin(TRUTH, times) @ plan.axes[:, 0].T
    odds = {(0, t): np.column_stack([1 + m, 1 - m]) / 2 for t, m in zip(times, means, strict=True)}
    return hw.estimate(records_of(odds, plan, seed), list("XYZ"), by="time")


RAMSEY = ramsey()
BEST = hw.fit(spin, RAMSEY, [1.8, 0.1])


def test_typed_numbers_give_the_textbook_line():
    x = np.arange(6.0)
    stds = np.linspace(0.1, 0.3, 6)
    y = 1 + 2 * x + stds * np.random.default_rng(0).normal(size=6)
    found = hw.fit(lambda p: p[0] * x + p[1], hw.Result(y, stds), [0, 0])
    line, covariance = np.polyfit(x, y, 1, w=1 / stds, cov="unscaled")
    np.testing.assert_allclose(found.evs, line, 1e-6)
    np.testing.assert_allclose(found.covariance(), covariance, 1e-5)
    pulls = (np.polyval(line, x) - y) / stds
    assert found.chi_squared == pytest.approx(pulls @ pulls / 4, 1e-4)
    assert found.degrees_of_freedom == 4


def test_correlations_are_used_as_in_generalised_least_squares():
    state = tilted_state(3, 0)
    observables = [on(3, "Z", 0), on(3, "Z", 0) + 0.3 * on(3, "Z", 1), on(3, "X", 2), "IZZ"]
    plan = hw.random_plan(3, settings=12, shots_per_setting=5000, seed=0)
    result = hw.estimate(sample(state, plan, 0), observables)
    design = np.array([[1, 0], [0.2, 1], [1, 1], [0, 2.0]])
    offsets = result.evs + result.stds * [1, 0.8, -1, 0.5]
    found = hw.fit(lambda p: offsets + design @ p, result, [0, 0])
    weights = np.linalg.inv(result.covariance())
    covariance = np.linalg.inv(design.T @ weights @ design)
    expected = covariance @ design.T @ weights @ (result.evs - offsets)
    assert np.all(np.abs(found.evs - expected) < 0.1 * found.stds)
    np.testing.assert_allclose(found.stds, np.sqrt(covariance.diagonal()), 0.02)
    assert found.stds[0] < 0.6 * np.sqrt(np.linalg.inv(design.T / result.stds**2 @ design)[0, 0])


@pytest.mark.slow
def test_the_same_noise_does_not_bias_the_weights():
    """A spin that shows fewer flips also scatters less, and would count for more."""
    observables = [on(40, "Z", qubit) for qubit in range(40)]
    found = []
    naive = []
    for seed in range(100):
        bits = np.random.default_rng(seed).random((300, 40)) < 0.1
        result = hw.estimate(hw.Records.from_bits("Z", bits), observables)
        found.append(hw.fit(lambda p: np.full(40, p), result, 0.5))
        naive.append(np.average(result.evs, weights=result.stds**-2))
    assert_unbiased_and_covering(found, 0.8, 0.9, 1)
    assert np.mean(naive) - 0.8 > 0.6 * found[0].stds
    assert np.mean([own.chi_squared for own in found]) == pytest.approx(1, abs=0.1)
    assert np.mean([own.p_value < 0.05 for own in found]) < 0.12


@pytest.mark.slow
def test_couplings_fields_and_rates_of_three_ions():
    chain = Ions(3)
    observables = chain.singles + chain.alike + chain.unlike
    measure = chain.experiment(observables, 12_000)
    found = [hw.fit(chain.model(observables), measure(seed), chain.start) for seed in range(12)]
    pulls = np.array([(own.evs - chain.truth) / own.stds for own in found])
    assert 0.75 < pulls.std() < 1.2
    assert np.abs(pulls.mean(axis=0)).max() < 1
    assert found[0].stds.max() < 0.05


def test_the_calls_do_not_grow_with_the_data():
    calls = []
    for count in (10, 100):
        times = np.linspace(0.2, 3, count)
        calls.append(0)

        def counted(parameters, times=times):
            calls[-1] += 1
            return spin(parameters, times)

        hw.fit(counted, ramsey(0, times), [1.8, 0.1])
    assert max(calls) < 45


def by_ode(parameters):
    rate, decay = parameters
    generator = np.array([[-decay, -rate, 0], [rate, -decay, 0], [0, 0, 0]])
    return solve_ivp(lambda _, y: generator @ y, (0, 3), [1, 0, 0], t_eval=TIMES).y.T


@pytest.mark.parametrize(
    ("model", "start", "units"),
    [
        (lambda p: spin([p["rate"], p["decay"]]), {"rate": 1.8, "decay": 0}, 1),
        (lambda p: spin(p * [1e-6, 1e3]), [1.8e6, 0], [1e-6, 1e3]),
        (lambda p: spin(p * [1, 1e-6]), [1.8, 1], [1, 1e-6]),
        (lambda p: spin(p[0]) + 1e-17j, [[1.8, 0.1]], 1),
        (lambda p: spin(p).round(4), [1.8, 0.1], 1),
        (by_ode, [1.8, 0.1], 1),
    ],
)
def test_names_units_and_coarse_simulations_change_nothing(model, start, units):
    found = hw.fit(model, RAMSEY, start)
    assert np.all(np.abs(found.evs * units - BEST.evs) < 0.1 * BEST.stds)
    np.testing.assert_allclose(np.ravel(found.stds * units), BEST.stds, 0.05)
    assert np.all(np.abs(BEST.evs - TRUTH) < 3 * BEST.stds)


def test_complex_values_holes_and_exact_values():
    signal = RAMSEY[:, 0] + 1j * RAMSEY[:, 1]
    found = hw.fit(lambda p: np.exp((1j * p[0] - p[1]) * TIMES), signal, [1.8, 0.1])
    assert np.all(np.abs(found.evs - BEST.evs) < 0.1 * BEST.stds)
    factors = np.ones((10, 3))
    factors[:, 2] = 0
    factors[4, 2] = np.nan
    found = hw.fit(spin, RAMSEY * factors, [1.8, 0.1])
    assert np.all(np.abs(found.evs - BEST.evs) < 0.1 * BEST.stds)


def test_parameters_keep_their_shots_and_bias_bounds():
    found = hw.fit(lambda p: p, RAMSEY[3], [0, 0, 0])
    assert (found - RAMSEY[3]).stds.max() < 0.1 * found.stds.min()
    assert np.isnan(found.chi_squared)
    bounded = hw.Result([1.0, 1.0], [0.1, 0.1], 0.02)
    assert hw.fit(lambda p: [p / 2, p / 2], bounded, 1).bias_bounds == pytest.approx(0.04)


def test_a_pub_of_the_estimator():
    circuit = QuantumCircuit(1)
    circuit.ry(1.1 * Parameter("angle"), 0)
    pub = hw.Estimator(seed=1).run([(circuit, "Z", TIMES[:, None])], precision=0.02).result()[0]
    found = hw.fit(lambda gain: np.cos(gain * TIMES), pub, 1)
    assert abs(found.evs - 1.1) < 3 * found.stds < 0.02


def test_a_parameter_whose_effect_bends_gets_a_wider_bar():
    result = hw.Result([0.3, 0.3], [0.14, 0.14])
    found = hw.fit(lambda p: [np.exp(p)] * 2, result, 0)
    assert 1.02 < found.stds / (0.14 / np.sqrt(2) / 0.3) < 1.5


@pytest.mark.parametrize(
    ("model", "start", "step"),
    [
        (lambda p: spin([p[0] + 2 * p[1], p[2]]), [1, 0.4, 0.1], [1, -0.5, 0]),
        (lambda p: spin([p[0], p[2]]), [1.8, 5, 0.1], [0, 1, 0]),
        (lambda p: spin([p[0] * p[1], p[2]]), [1.8, 1, 0.1], None),
    ],
)
def test_what_is_not_fixed_is_named(model, start, step):
    with pytest.warns(hw.HWLearnWarning, match=r"do not fix a step along .*p\[1\]"):
        found = hw.fit(model, RAMSEY, start)
    assert np.isnan(found.evs).tolist() == (found.unfixed[0] != 0).tolist()
    assert np.isnan(found.evs[1])
    assert abs(found.evs[2] - BEST.evs[1]) < 0.1 * BEST.stds[1]
    assert found.stds[2] == pytest.approx(BEST.stds[1], rel=0.05)
    if step:
        assert abs(found.unfixed[0] @ step) == pytest.approx(
            np.linalg.norm(step) * np.linalg.norm(found.unfixed)
        )


@pytest.mark.parametrize("roughness", [1e-15, 1e-4])
def test_the_search_does_not_run_away_along_the_round_off_of_a_simulation(roughness):
    tried = []

    def model(p):
        tried.append(p["idle"])
        ripple = np.sin(1e4 * p["idle"] * np.arange(30).reshape(10, 3))
        return spin([p["rate"], p["decay"]]) + roughness * ripple

    with pytest.warns(hw.HWLearnWarning, match=r"step along idle\."):
        found = hw.fit(model, RAMSEY, {"rate": 1.8, "decay": 0.1, "idle": 1})
    assert np.abs(tried).max() < 10
    assert abs(found["rate"].evs - BEST.evs[0]) < 0.1 * BEST.stds[0]
    with pytest.raises(KeyError, match="'rate', 'decay', 'idle'"):
        found["phase"]


def test_the_bar_reaches_a_second_minimum_nearby():
    found = hw.fit(lambda p: [p**2, p**2], hw.Result([1.0, 1.0], [0.7, 0.7]), 0.9)
    assert found.evs == pytest.approx(1, abs=0.01)
    assert 1.96 * found.stds > 2


@pytest.mark.parametrize("start", [-3, 7, 10])
def test_a_wrong_minimum_gives_no_number(start):
    offsets = np.array([5, -3, 0])
    with pytest.warns(hw.HWLearnWarning, match="misses more than it explains.*another start"):
        found = hw.fit(lambda p: spin([p, 0.3]) + offsets, RAMSEY + offsets, start)
    assert np.isnan([found.evs, found.stds]).all()
    assert found.chi_squared > 50


def test_a_wrong_model_shows_and_is_covered():
    with pytest.warns(hw.HWLearnWarning, match="does not fit.*local minimum"):
        found = hw.fit(lambda p: spin([p, 0]), RAMSEY, 1.8)
    assert found.p_value < 1e-9
    assert found.stds > 5 * BEST.stds[0]


@pytest.mark.parametrize(
    ("model", "start", "message"),
    [
        (lambda p: spin([p[0], 0.5 + np.sqrt(p[1]) ** 2]), [1.8, 0.1], "did not converge"),
        (lambda p: spin(p) + np.random.default_rng().normal(0, 0.01), [2, 0], "other numbers"),
        (lambda p: spin(p).T, [2, 0], r"shape of the result, \(10, 3\)"),
        (lambda p: spin(p) * 1j, [2, 0], "complex numbers for real data"),
        (lambda p: spin(p) * np.nan, [2, 0], "NaN"),
        (spin, [2, np.nan], "finite real numbers"),
        (spin, {"both": [2, 0]}, "one for each name"),
        (None, [2, 0], "takes a function"),
    ],
)
def test_refusals(model, start, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hw.fit(model, RAMSEY, start)
