from math import comb

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, Statevector, partial_trace
from scipy.linalg import expm

import qiskit_hwlearn as hw
from tests.reference import (
    assert_unbiased_and_covering,
    probabilities,
    random_state,
    sample,
    tilted_state,
)

Projector = hw.SymmetricProjector


def full_vector(amplitudes):
    size = len(amplitudes) - 1
    ones = np.bitwise_count(np.arange(2**size))
    vector = np.asarray(amplitudes)[ones] / np.sqrt([comb(size, int(k)) for k in ones])
    return vector / np.linalg.norm(vector)


def spin_matrices(size):
    lower = np.diag(np.sqrt([k * (size + 1 - k) for k in range(1, size + 1)]), -1)
    return np.array(
        [(lower + lower.T) / 2, 1j * (lower - lower.T) / 2, np.diag(size / 2 - np.arange(size + 1))]
    )


def weight_odds(amplitudes, plan):
    """The chance of each Hamming weight, for a state given by its Dicke amplitudes."""
    spins = spin_matrices(len(amplitudes) - 1)
    frames = np.linalg.eigh(np.tensordot(plan.axes[:, 0], spins, axes=1))[1][:, :, ::-1]
    return np.abs(np.einsum("sik,i->sk", frames.conj(), amplitudes)) ** 2


def sample_weights(odds, plan, rng):
    """Only the number of ones matters here, so they are put first."""
    counts = rng.multinomial(plan.shots, odds / odds.sum(axis=1, keepdims=True))
    ones = np.repeat(np.tile(np.arange(odds.shape[1]), len(odds)), counts.ravel())
    return hw.Records.from_bits(plan, np.arange(plan.num_qubits) < ones[:, None])


@given(st.integers(1, 5), st.integers(0, 1000), st.sampled_from([1, 4]))
@settings(max_examples=15)
def test_a_projector_equals_its_dense_matrix_on_the_same_shots(size, seed, shots):
    amplitudes = [1, 1j] @ np.random.default_rng(seed).normal(size=(2, size + 1))
    plan = hw.random_plan(size, settings=60, shots_per_setting=shots, seed=seed)
    records, vector = sample(tilted_state(size, seed), plan, seed), full_vector(amplitudes)
    for kernel in ("fitted", "shadow"):
        result = hw.estimate(
            records,
            [Projector(amplitudes), Operator(np.outer(vector, vector.conj()))],
            kernel=kernel,
        )
        assert result.evs[0] == pytest.approx(result.evs[1])
        seen = result._estimates.variances.of_shots
        assert seen[0] == pytest.approx(seen[1])


@pytest.mark.parametrize(("size", "ones"), [(3, 1), (7, 3), (10, 1), (10, 5), (11, 1), (12, 5)])
def test_dicke_fidelities_of_states_with_no_symmetry(size, ones):
    target = full_vector(np.eye(size + 1)[ones])
    state = target + 0.8 * random_state(size, 1).data
    state /= np.linalg.norm(state)
    projector = Projector.dicke(size, ones)
    plan = hw.make_plan(projector, shots=10**6)
    weights = np.eye(size + 1)[np.bitwise_count(np.arange(2**size))]
    result = hw.estimate(
        sample_weights(probabilities(state, plan) @ weights, plan, np.random.default_rng(1)),
        projector,
    )
    assert abs(result.evs - abs(target.conj() @ state) ** 2) < 4 * result.stds < 0.012


@pytest.mark.filterwarnings("error:Settings or jobs")
def test_a_dicke_fidelity_covers_at_30_qubits():
    ones = 15
    state = expm(-0.06j * (spin_matrices(30)[0] + spin_matrices(30)[1])) @ np.eye(31)[ones]
    projector, rng = Projector.dicke(30, ones), np.random.default_rng(ones)
    plan = hw.make_plan(projector, shots=6000)
    odds = weight_odds(state, plan)
    assert plan.variances < 6
    results = [hw.estimate(sample_weights(odds, plan, rng), projector) for _ in range(500)]
    assert_unbiased_and_covering(results, abs(state[ones]) ** 2)


@pytest.mark.usefixtures("no_few_shot_rule")
@pytest.mark.parametrize("size", [2, 3, 8, 11, 25, 40, 64])
def test_ghz_equals_the_population_and_parity_formula(size):
    rng, angles = np.random.default_rng(size), np.pi * np.arange(size) / size
    axes = np.array([[0, 0, 1], *np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])])
    setting = np.tile(np.repeat(np.arange(size + 1), 50), 2)
    bits = rng.integers(2, size=(len(setting), size))
    bits[:, 0] ^= (bits.sum(axis=1) + setting + 1 + (rng.random(len(bits)) < 0.2)) % 2
    aligned = (setting == 0) & (rng.random(len(bits)) < 0.8)
    bits[aligned] = bits[aligned, 1:2]
    values = [(np.ptp(bits[setting == 0], axis=1) == 0) / 2]
    values += [(-1.0) ** (bits[setting == k + 1].sum(axis=1) + k) / (2 * size) for k in range(size)]
    result = hw.estimate(hw.Records.from_bits(axes[setting], bits), Projector.ghz(size))
    assert result.evs == pytest.approx(np.mean(values, axis=1).sum(), abs=1e-6)
    assert result.stds == pytest.approx(
        np.sqrt(np.var(values, axis=1, ddof=1).sum() / 100), abs=1e-6
    )
    assert result.bias_bounds == 0


@pytest.mark.parametrize("size", [1, 2, 5, 20, 40])
def test_ghz_plans_follow_the_phase(size):
    projector = Projector.ghz(size, 0.7)
    plan = hw.make_plan(projector, shots=20_000)
    state = np.zeros(size + 1, dtype=complex)
    state[[0, -1]] = np.array([1, np.exp(1.5j)]) / np.sqrt(2)
    result = hw.estimate(
        sample_weights(weight_odds(state, plan), plan, np.random.default_rng(1)), projector
    )
    assert len(plan.shots) <= size + 1
    assert abs(result.evs - np.cos(0.4) ** 2) < 4 * result.stds < 0.02


@pytest.mark.parametrize(
    "control", [hw.GlobalSU2(), hw.Zoned([[0, 1], [2, 3, 4]]), hw.LocalPauli(), hw.LocalSU2()]
)
def test_a_subset_beside_other_observables_under_any_control(control):
    state, vector = tilted_state(5, 2), full_vector([0.5, 1j, -0.3, 0.2])
    observables = [Projector([0.5, 1j, -0.3, 0.2], qubits=[4, 0, 2]), "IYIYI"]
    truth = (vector.conj() @ partial_trace(state, [1, 3]).data @ vector).real
    for plan in (
        hw.make_plan(observables, control, epsilon=0.05),
        hw.random_plan(5, control, settings=5000, seed=1),
    ):
        result = hw.estimate(sample(state, plan, 1), observables)
        assert abs(result.evs[0] - truth) < 4 * result.stds[0] < 0.1


def test_too_few_axes_are_refused():
    plan = hw.make_plan(Projector.ghz(20), shots=200)
    records = hw.run(QuantumCircuit(20), plan, seed=0)
    for other in (Projector.ghz(20, 1.0), Projector.dicke(20, 1)):
        with pytest.raises(hw.InvisibleObservableError, match=r"(?s)more global axes.*GlobalSU2"):
            hw.estimate(records, other)
    with pytest.raises(hw.InvisibleObservableError):
        hw.make_plan(Projector.ghz(20), hw.GlobalClifford(), shots=100)
    assert hw.GlobalAxes(plan.axes[:, 0]).is_visible(Projector.ghz(20))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Projector.dicke(65, 2), "limit of 64.*round-off"),
        (lambda: Projector.dicke(3, 4), "do not fit"),
        (lambda: Projector([0, 0]), "not all zero"),
        (lambda: Projector.ghz(3, qubits=[0, 1]), "lists 2 qubits"),
        (lambda: Projector.ghz(2, qubits=[1, 1]), "repeated"),
        (lambda: hw.make_plan(Projector.ghz(2, qubits=[0, 3]), shots=100), "num_qubits"),
    ],
)
def test_bad_projectors(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_large_projectors_under_separate_rotations():
    assert hw.make_plan(Projector.dicke(12, 0), hw.LocalPauli(), shots=100).shots.tolist() == [100]
    with pytest.raises(hw.InvisibleObservableError, match="limit of 8"):
        hw.make_plan(Projector.ghz(12), hw.LocalPauli(), shots=100)
    plan = hw.random_plan(10, hw.Zoned([range(5), range(5, 10)]), settings=200, seed=1)
    records = hw.Records.from_bits(plan, np.zeros((200, 10), dtype=int))
    for kernel in ("fitted", "shadow"):
        with pytest.raises(ValueError, match="limit of 8"):
            hw.estimate(records, Projector.ghz(10), kernel=kernel)


def test_a_state_vector_is_read_as_a_state():
    amplitudes = [0.5, 1j, -0.3, 0.2]
    records = sample(tilted_state(3, 1), hw.random_plan(3, settings=100, seed=1), 1)
    result = hw.estimate(
        records, [Projector(Statevector(full_vector(amplitudes))), Projector(amplitudes)]
    )
    assert result.evs[0] == pytest.approx(result.evs[1])
    with pytest.raises(ValueError, match="not symmetric"):
        Projector(tilted_state(3, 1))
