"""Plans do not depend on round-off, and shots are never read with a plan that was made again."""

import itertools

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw

TILTED = {"IZZ": 0.7, "IXY": -1.0, "IYX": -1.0, "XIZ": 0.3, "ZIX": 0.3, "YYI": 1.3, "IIY": 0.5}


def test_round_off_does_not_choose_the_axes():
    first = hw.make_plan(TILTED, shots=10**5)
    rng = np.random.default_rng(0)
    for _ in range(2):
        factor = 1 + 1e-15 * rng.integers(1, 5)
        other = hw.make_plan({key: factor * own for key, own in TILTED.items()}, shots=10**5)
        np.testing.assert_allclose(other.axes, first.axes, atol=1e-5)


def test_shots_are_refused_for_a_searched_plan_that_nobody_has_seen():
    plan = hw.make_plan({"XY": 1, "YX": 1}, shots=10)
    bits = np.zeros((10, 2), dtype=int)
    assert "2 settings" in repr(plan)
    with pytest.raises(ValueError, match=r"made just now.*Plan\.load"):
        hw.Records.from_bits(plan, bits)
    with pytest.raises(ValueError, match="made just now"):
        hw.Records.from_counts(plan, [{"00": 5}] * 2)


@pytest.mark.parametrize(
    "use",
    [
        lambda plan, path: plan.axes,
        lambda plan, path: plan.save(path),
        lambda plan, path: plan.to_csv(path),
        lambda plan, path: hw.build_circuits(QuantumCircuit(2), plan),
        lambda plan, path: hw.run(QuantumCircuit(2), plan),
    ],
)
def test_a_plan_that_has_left_the_program_takes_shots(use, tmp_path):
    plan = hw.make_plan({"XY": 1, "YX": 1}, shots=10)
    use(plan, tmp_path / "plan.csv")
    assert hw.Records.from_bits(plan, np.zeros((10, 2), dtype=int)).num_shots == 10


@pytest.mark.parametrize("sizes", list(itertools.permutations([1, 2, 3])))
def test_plans_along_x_y_and_z_keep_their_order_and_take_shots_at_once(sizes):
    plan = hw.make_plan(dict(zip(["XX", "YY", "ZZ"], sizes, strict=True)), shots=60)
    assert hw.Records.from_bits(plan, np.zeros((60, 2), dtype=int)).num_shots == 60
    np.testing.assert_array_equal(plan.axes[:, 0], np.eye(3)[[2, 0, 1]])


@pytest.mark.parametrize(("size", "weight", "most"), [(5, 2, 27), (10, 2, 27), (5, 3, 81)])
def test_all_strings_of_a_weight_take_few_settings_at_the_least_variance(size, weight, most):
    strings = [
        SparsePauliOp.from_sparse_list([("".join(letters), support, 1)], size)
        for letters in itertools.product("XYZ", repeat=weight)
        for support in itertools.combinations(range(size), weight)
    ]
    plan = hw.make_plan(strings, hw.LocalPauli(), shots=10**6)
    assert len(plan.shots) <= most
    assert plan.variances.max() == pytest.approx(3**weight, rel=0.002)


def test_a_plan_of_no_pulse_may_be_made_again_and_one_with_pulses_may_not():
    control = hw.GlobalPulses.rydberg(
        [0, 20], c6=5.42e6, max_rabi=15.8, max_detuning=125, min_segment=0.05
    )
    bits = np.zeros((400, 2), dtype=int)
    assert hw.Records.from_bits(hw.make_plan("IZ", control, shots=400), bits).num_shots == 400
    with pytest.raises(ValueError, match="made just now"):
        hw.Records.from_bits(hw.make_plan("IX", control, shots=400, allow_bias=True), bits)
