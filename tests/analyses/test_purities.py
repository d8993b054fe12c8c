import itertools

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import partial_trace, random_unitary

import qiskit_hwlearn as hw
from qiskit_hwlearn.controls.control import space_of
from tests.reference import (
    assert_unbiased_and_covering,
    probabilities,
    random_axes,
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


def mean_over_all_outcomes(plan, state, statistic):
    """The exact mean of a statistic of one shot in each setting."""
    odds, total = probabilities(state, plan), 0.0
    for outcomes in itertools.product(range(2), repeat=len(odds)):
        chance = odds[np.arange(len(odds)), outcomes].prod()
        total += chance * statistic(hw.Records.from_bits(plan, np.array(outcomes)[:, None]))
    return total


@pytest.mark.parametrize("kind", ["axes", "circuits", "cliffords"])
def test_single_shots_give_no_bias_at_all(kind):
    circuits = [QuantumCircuit(1) for _ in range(7)]
    for number, circuit in enumerate(circuits):
        if kind == "cliffords":
            circuit.u(*np.pi / 2 * np.array([number % 3 > 0, number // 3, number % 3]), 0)
        else:
            circuit.unitary(random_unitary(2, seed=number), [0])
    plan = hw.Plan.from_axes(random_axes(7, 0), 1, num_qubits=1)
    if kind != "axes":
        every = hw.UnitarySet(circuits)
        plan = hw.Plan(space_of(every, 1).listed(7), np.ones(7))
    mean = mean_over_all_outcomes(plan, tilted_state(1, 4), lambda r: hw.purity(r, [0]).evs)
    assert mean == pytest.approx(1, abs=1e-9)


def test_a_string_with_one_shot_is_bounded_where_the_noise_dwarfs_it():
    axes = [[1, 0, 0]] * 2 + [[0, 1, 0]] * 2 + [[0, 0, 1]]
    result = hw.purity(hw.Records.from_bits(axes, [[0], [0], [0], [1], [0]]), [0])
    assert (result.evs, result.bias_bounds) == pytest.approx(((1 + 1 - 1 + 0.5) / 2, 0.25))
