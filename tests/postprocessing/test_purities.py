import itertools

import numpy as np
import pytest
from qiskit.quantum_info import partial_trace

import qiskit_hwlearn as hw
from tests.reference import (
    assert_unbiased_and_covering,
    probabilities,
    random_state,
    sample,
    tilted_state,
)


def true_purity(state, qubits):
    return partial_trace(state, sorted(set(range(state.num_qubits)) - set(qubits))).purity().real


@pytest.mark.parametrize(
    ("control", "shots", "subsystems"),
    [
        (hw.LocalPauli(), 1, [[2], [0, 2]]),
        (hw.LocalSU2(), 1, [[1, 0]]),
        (hw.Zoned([[0, 1], [2]]), 10, [[1, 2]]),
        (hw.GlobalSU2(), 10, [[1]]),
    ],
)
def test_purities_are_unbiased_and_cover(control, shots, subsystems):
    state, results = tilted_state(3, 1), []
    for seed in range(500):
        plan = hw.random_plan(3, control, settings=600 // shots, shots_per_setting=shots, seed=seed)
        results.append(hw.purity(sample(state, plan, seed + 1000), subsystems))
    assert_unbiased_and_covering(results, [true_purity(state, qubits) for qubits in subsystems])


def test_error_bars_hold_when_each_string_is_seen_about_ten_times():
    state, results = tilted_state(3, 0), []
    for seed in range(400):
        plan = hw.random_plan(3, hw.LocalPauli(), settings=400, seed=seed)
        results.append(hw.purity(sample(state, plan, seed + 1000), [0, 1, 2]))
    scatter = np.std([result.evs for result in results])
    assert np.sqrt(np.mean([result.stds**2 for result in results])) == pytest.approx(
        scatter, rel=0.1
    )


def test_two_shots_per_axis_are_exactly_unbiased():
    state, plan = random_state(2, 1), hw.Plan.from_axes(np.eye(3), 2, num_qubits=2)
    up = np.repeat(probabilities(state, plan)[:, ::2].sum(axis=1), 2)
    mean = 0
    for bits in itertools.product((0, 1), repeat=6):
        records = hw.Records.from_bits(plan, np.column_stack([bits, bits]))
        mean += np.where(bits, 1 - up, up).prod() * hw.purity(records, [0]).evs
    assert mean == pytest.approx(true_purity(state, [0]))


def test_a_larger_subsystem_and_its_entropy():
    state = tilted_state(6, 2)
    records = sample(state, hw.random_plan(6, hw.LocalPauli(), settings=30_000, seed=1), 1)
    result, truth = hw.purity(records, range(5)), true_purity(state, range(5))
    assert np.shape(result.evs) == ()
    assert abs(result.evs - truth) < 4 * result.stds < 0.15
    assert abs(result.entropies + np.log2(truth)) < 4 * result.entropy_stds < 0.3


@pytest.mark.parametrize(
    ("control", "settings", "subsystem", "words"),
    [
        (hw.GlobalSU2(), 500, [0, 1], "not visible.*global control"),
        (hw.LocalPauli(), 30, [0, 1, 2], "every Pauli string twice"),
        (hw.LocalPauli(), 30, [0, 0], "repeated"),
        (hw.LocalPauli(), 30, [[0], [9]], "out of range"),
        (hw.LocalPauli(), 30, range(9), "limit of 8"),
        (hw.LocalPauli(), 30, [], "list of qubits"),
    ],
)
def test_refusals(control, settings, subsystem, words):
    plan = hw.random_plan(9, control, settings=settings, seed=1)
    with pytest.raises(ValueError, match=words):
        hw.purity(hw.Records.from_bits(plan, np.zeros((settings, 9), dtype=int)), subsystem)
