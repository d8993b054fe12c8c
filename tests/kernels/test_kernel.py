import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp, partial_trace, random_density_matrix
from scipy.optimize import minimize

import qiskit_hwlearn as hw
from qiskit_hwlearn.kernels import ridge_path, shadow_kernel
from tests.controls.examples import NAMES, example
from tests.reference import LINK, PLAQ, random_operator, random_state, unitaries

XYZ = SparsePauliOp(["".join(word) for word in itertools.permutations("XYZ")])
SECOND_MOMENTS = [
    *((SparsePauliOp("Z" * k), (k + 1) * (k + 2) / 2, 1) for k in (1, 2, 3, 8, 20, 40)),
    (SparsePauliOp(["XY", "YX"]), 15, 4),
    (SparsePauliOp(["XX", "YY", "ZZ"]), 9, 9),
    (XYZ, 105, 27),
    (LINK, 9 / 16, 1 / 4),
    (PLAQ, 35 / 288, 1 / 36),
]


@pytest.mark.parametrize(("observable", "haar", "least"), SECOND_MOMENTS)
def test_known_second_moments(observable, haar, least):
    kernel = shadow_kernel(observable)
    assert kernel.mixed_variance == pytest.approx(haar, rel=1e-7)
    assert kernel.shadow_norm**2 == pytest.approx(haar, rel=1e-7)
    plan = hw.make_plan(observable, shots=1_200_000)
    assert plan.variances == pytest.approx(least, rel=1e-6)
    assert plan.optimality_gap < 1e-3


def test_clifford_and_local_shadow_norms():
    assert shadow_kernel("X" * 30, hw.GlobalClifford()).shadow_norm ** 2 == pytest.approx(3)
    for control in (hw.LocalPauli(), hw.LocalSU2()):
        assert shadow_kernel("XIYZ", control).shadow_norm ** 2 == pytest.approx(27)


def dense_moment(kernel, plan, power):
    bits = (np.arange(2**plan.num_qubits)[:, None] >> np.arange(plan.num_qubits)) & 1
    return sum(
        share * (v.conj().T * kernel(setting, bits) ** power) @ v
        for setting, (share, v) in enumerate(
            zip(kernel.probabilities, unitaries(plan), strict=True)
        )
    )


@pytest.mark.parametrize("name", NAMES)
@given(seed=st.integers(0, 1000), kind=st.sampled_from(["fitted", "shadow", "ridge"]))
@settings(max_examples=4)
def test_everything_against_dense_matrices(name, seed, kind):
    control = example(name, 3)[0]
    observable = control.split(random_operator(3, seed))[0]
    plan = hw.random_plan(3, control, settings=25, seed=seed)
    kernel = plan.kernel(observable, kind.replace("ridge", "fitted"), invisible="project")
    kernel = ridge_path(kernel, [0.05])[0] if kind == "ridge" else kernel
    first, second = dense_moment(kernel, plan, 1), dense_moment(kernel, plan, 2)
    state = random_density_matrix(8, seed=seed)
    largest = np.abs(kernel.values()).max(axis=1)

    assert np.allclose(kernel.operator().to_matrix(), first)
    assert np.allclose(kernel.shadow_map().to_matrix(), second)
    assert kernel.bias == pytest.approx(np.linalg.norm(first - observable.to_matrix(), 2), abs=1e-8)
    assert kernel.shadow_norm**2 == pytest.approx(np.linalg.norm(second, 2))
    assert kernel.max_deviation == pytest.approx(largest.max() + np.linalg.norm(first, 2))
    assert kernel.variance_bound == pytest.approx(kernel.probabilities @ largest**2)
    for rho, found in (
        (state.data, kernel.variance(state)),
        (np.eye(8) / 8, kernel.mixed_variance),
    ):
        assert found == pytest.approx((np.trace(rho @ second) - np.trace(rho @ first) ** 2).real)
    assert (
        kernel.variance(state, fixed_shots=True) <= kernel.variance(state) <= kernel.worst_variance
    )
    assert kernel.worst_variance.exact


@pytest.mark.parametrize("name", NAMES)
def test_the_shadow_kernel_of_every_control_is_unbiased(name):
    control = example(name, 2)[0]
    observable = control.split(random_operator(2, 5))[0]
    assert shadow_kernel(observable, control).operator().equiv(observable)


@pytest.mark.parametrize("seed", range(3))
def test_the_worst_variance_is_reached_by_a_state(seed):
    plan = hw.random_plan(2, settings=9, seed=seed)
    kernel = plan.kernel(hw.GlobalSU2().split(random_operator(2, seed))[0])
    first, second = dense_moment(kernel, plan, 1), dense_moment(kernel, plan, 2)

    def negative_variance(point):
        root = point.view(complex).reshape(4, 4)
        rho = root @ root.conj().T / (point @ point)
        return (np.trace(rho @ first) ** 2 - np.trace(rho @ second)).real

    found = minimize(negative_variance, np.random.default_rng(seed).normal(size=32))
    assert kernel.worst_variance == pytest.approx(-found.fun, rel=1e-5)


def test_j_form_and_a_state_on_the_support_alone():
    observable = SparsePauliOp.from_sparse_list([("YY", [1, 3], 1), ("X", [3], 2), ("", [], 5)], 4)
    plan = hw.random_plan(4, settings=12, seed=1)
    kernel, state = plan.kernel(observable), random_state(4, 1)
    assert kernel.qubits == (1, 3)
    form = kernel.j_form
    assert kernel(7, [0, 1, 0, 0]) == pytest.approx(form[()][7] + form[(3,)][7] - form[(1, 3)][7])
    assert kernel.values()[7, 1] == pytest.approx(kernel(7, [0, 1, 0, 0]))
    assert kernel.variance(partial_trace(state, [0, 2])) == pytest.approx(kernel.variance(state))
    with pytest.raises(ValueError, match="The state has 3 qubits"):
        kernel.variance(random_state(3, 1))


def test_large_kernels_give_bounds_and_say_so():
    chain = SparsePauliOp.from_sparse_list([("ZZ", [i, i + 1], 1) for i in range(59)], 60)
    kernel = hw.make_plan(chain, shots=100).kernel(chain)
    assert not kernel.worst_variance.exact
    assert "upper bound" in repr(kernel.worst_variance)
    assert kernel.worst_variance >= 59**2  # reached by mixing the two extreme states
    assert kernel.bias == 0
    with pytest.raises(ValueError, match="past the limit"):
        kernel.values()


def test_round_off_limits_are_stated():
    with pytest.raises(ValueError, match="limit of 50"):
        shadow_kernel("Z" * 51)
    records = hw.Records.from_bits(
        hw.random_plan(60, settings=1900, seed=1), np.zeros((1900, 60), int)
    )
    with pytest.raises(ValueError, match="limit is weight 40"):
        hw.estimate(records, "Z" * 60)
