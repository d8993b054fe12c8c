"""Tail bounds against their formulas, and against exact binomial tails."""

import numpy as np
import pytest
from qiskit.quantum_info import SparseObservable, SparsePauliOp
from scipy.stats import binom

import qiskit_hwlearn as hw
from qiskit_hwlearn.kernels.tail_bounds import Tails


def tails(squared_ranges, variance, jump, bias=0.0):
    return Tails(*np.array([[squared_ranges], [variance], [jump], [bias]]))


def test_hoeffding_for_a_fair_coin():
    assert tails(1 / 400, 1 / 400, 2 / 400, 0.02).failure(0.12) == pytest.approx(2 * np.exp(-2))


def test_bennett_for_a_small_variance():
    shots, chance, error = 1000, 0.01, 0.015
    variance = chance * (1 - chance) / shots
    bound = tails(1 / (4 * shots), variance, 1 / shots).failure(error)[0]
    ratio = error / (shots * variance)
    assert bound == pytest.approx(
        2 * np.exp(-(shots**2) * variance * ((1 + ratio) * np.log(1 + ratio) - ratio))
    )
    assert binom.sf(shots * (chance + error), shots, chance) < bound < 1e-3


def test_the_chance_of_a_miss_is_shared_between_observables():
    plan = hw.Plan.from_axes([[0, 0, 1]], 500, num_qubits=3)
    error = np.sqrt(2 * np.log(2 * 3 / 0.1) / 500)
    assert plan.guaranteed_error(["IIZ", "IZZ", "ZZZ"], delta=0.1) == pytest.approx(error)
    result = hw.estimate(hw.Records.from_bits(plan, np.zeros((500, 3), int)), ["IIZ", "IZZ", "ZZZ"])
    assert result.intervals(0.1, method="rigorous")[1] == pytest.approx([1 + error] * 3)


def test_a_guarantee_uses_the_variance_at_the_worst_state():
    """A bitstring is hit or missed, with a variance of ¼ at worst. No valid bound beats that."""
    plan = hw.Plan.from_axes([[0, 0, 1]], 2000, num_qubits=3)
    error = plan.guaranteed_error(SparseObservable("101"), delta=1e-3)
    assert 2 * binom.sf(2000 * (0.5 + error), 2000, 0.5) < 1e-3
    assert error == pytest.approx(np.sqrt(np.log(2e3) / 4000))


def test_bennett_shortens_a_guarantee_where_no_state_scatters_in_all_settings():
    plan = hw.Plan.from_axes(np.eye(3), 3000, num_qubits=4)
    total = SparsePauliOp.from_sparse_list([(a, [q], 1) for a in "XYZ" for q in range(4)], 4)
    # Σ (2 J_a)² is at most 4 J (J + 1) = 24, where the ranges would allow 48.
    expected = tails(48 / 3000, 24 / 3000, 8 / 3000).common_error(0.05)
    assert plan.guaranteed_error(total) == pytest.approx(expected, rel=1e-6)
    assert expected < 0.75 * np.sqrt(2 * 48 / 3000 * np.log(40))
