from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw
from tests.learning.quenches import (
    ISING,
    TIMES,
    Quenches,
    along,
    ising_terms,
    on,
    random_angles,
    uniform_angles,
)
from tests.reference import assert_unbiased_and_covering
from tests.synthetic import uneven

pytestmark = pytest.mark.filterwarnings("error")
TERMS = ising_terms(4)
GLOBAL = hw.GlobalSU2()


def quenches(terms, truth, control=GLOBAL, shots=3000, times=TIMES[::2], angles=None):
    plan = hw.make_plan(hw.hamiltonian_observables(terms, control), control, shots=shots)
    angles = uniform_angles(terms[0].num_qubits) if angles is None else angles
    return Quenches(terms, truth, angles, plan, times)


@cache
def ising():
    return quenches(TERMS, ISING, shots=20_000).records(0)


def assert_near(found, truth, largest):
    assert np.all(np.abs(found.evs - truth) < 3.5 * found.stds + found.bias_bounds), found
    assert found.stds.max() < largest
    assert found.p_value > 0.001


def test_named_coefficients_with_their_covariance():
    found = hw.learn_hamiltonian(ising(), dict(zip(["J", "K", "x", "z"], TERMS, strict=True)))
    assert_near(found, ISING, 0.04)
    assert found.to_xarray().term.values.tolist() == ["J", "K", "x", "z"]
    assert found.unfixed.shape == (0, 4)
    assert "χ² = " in str(found)
    assert (found[0] + found[1] / 3).stds < found.stds[0] / 1.5
    assert 0 < found.bias_bounds.max() < 0.03


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_any_terms_under_local_control(seed):
    rng = np.random.default_rng(seed)
    labels = {"".join(rng.choice(list("IXYZ"), 3)) for _ in range(5)} - {"III"}
    terms = [SparsePauliOp(label, rng.uniform(0.5, 2)) for label in sorted(labels)]
    truth = rng.normal(size=len(terms)) * 0.4
    times = [rng.uniform(0.05, 0.15, count).cumsum() for count in (4, 5, 6, 7)]
    angles = random_angles(4, 3, seed, uniform=False)
    records = quenches(terms, truth, hw.LocalPauli(), 8000, times, angles).records(seed)
    assert_near(hw.learn_hamiltonian(records, terms), truth, 0.15)


def test_the_observables_are_visible_and_tilted_axes_see_more():
    tilted = hw.hamiltonian_observables(TERMS)
    plain = hw.hamiltonian_observables(TERMS, hw.GlobalClifford())
    assert all(map(GLOBAL.is_visible, tilted))
    assert all(map(hw.GlobalClifford().is_visible, plain))
    current = (along(4, "YZ") + along(4, "ZY")) / np.sqrt(6)
    assert any(map(current.equiv, tilted))
    assert len(hw.make_plan(tilted, shots=1000).shots) == 5


@pytest.mark.slow
def test_noise_on_both_sides_brings_no_bias():
    """With so few shots, plain least squares is too low by more than its error."""
    terms = [along(5, "ZZ"), along(5, "X"), along(5, "Y")]
    truth = [0.7, 0.8, -0.5]
    experiment = quenches(terms, truth, shots=60, times=TIMES[:7])
    found = [hw.learn_hamiltonian(experiment.records(seed), terms) for seed in range(40)]
    assert_unbiased_and_covering(found, truth, 0.85, 1)
    assert np.mean([own.chi_squared for own in found]) == pytest.approx(1, abs=0.12)


def test_zones_see_couplings_site_by_site():
    terms = [on(4, "ZZ", i, i + 1) for i in range(3)] + [along(4, "X")]
    truth = [0.6, 1.0, -0.8, 0.5]
    records = quenches(terms, truth, hw.Zoned([[0, 2], [1, 3]])).records(0)
    assert_near(hw.learn_hamiltonian(records, terms), truth, 0.05)


def test_what_is_not_fixed_is_named_and_has_no_value():
    """Mirrored couplings act alike on uniform states."""
    terms = {"left": on(4, "ZZ", 0, 1), "right": on(4, "ZZ", 2, 3), "middle": on(4, "ZZ", 1, 2)}
    terms |= {"next": TERMS[1], "x": TERMS[2], "z": TERMS[3]}
    with pytest.warns(hw.HWLearnWarning, match="do not fix a step along .*left.* − .*right"):
        found = hw.learn_hamiltonian(ising(), terms)
    assert np.isnan([found.evs[:2], found.stds[:2]]).all()
    np.testing.assert_allclose(np.abs(found.unfixed[0, :2]), 1, atol=0.2)
    assert np.all(np.abs(found.evs[-2:] - ISING[2:]) < 3.5 * found.stds[-2:] + 0.01)
    assert "Not fixed" in str(found)


def test_a_repeated_term_and_a_conserved_coupling_are_not_fixed():
    with pytest.warns(hw.HWLearnWarning, match="do not fix"):
        found = hw.learn_hamiltonian(ising(), [*TERMS, 2 * TERMS[2]])
    assert np.isnan(found.evs).tolist() == [False, False, True, False, True]
    assert found.unfixed[0, 2] / found.unfixed[0, 4] == pytest.approx(-2)
    terms = [along(4, "XX") + along(4, "YY") + along(4, "ZZ"), along(4, "Y")]
    with pytest.warns(hw.HWLearnWarning, match="do not fix"):
        found = hw.learn_hamiltonian(quenches(terms, [0.3, 0.5]).records(0), terms)
    assert np.isnan(found.evs[0])
    assert abs(found.evs[1] - 0.5) < 3.5 * found.stds[1] < 0.4


def test_a_missing_term_shows_and_is_covered():
    records = quenches([*TERMS, along(4, "Y")], [*ISING, 0.15], shots=10_000).records(0)
    with pytest.warns(hw.HWLearnWarning, match="does not fit.*times wider.*term may be missing"):
        found = hw.learn_hamiltonian(records, TERMS)
    assert found.chi_squared > 2
    assert np.all(np.abs(found.evs - ISING) < found.stds)
    assert_near(hw.learn_hamiltonian(records, [*TERMS, along(4, "Y")]), [*ISING, 0.15], 0.06)


def test_a_weak_term_on_all_sites_is_not_lost_among_the_single_spins():
    terms = ising_terms(12)
    experiment = quenches([*terms, along(12, "Y")], [*ISING, 0.05], shots=3333, times=TIMES)
    with pytest.warns(hw.HWLearnWarning, match="does not fit"):
        assert hw.learn_hamiltonian(experiment.records(0), terms).degrees_of_freedom < 40


@pytest.mark.parametrize("times", [[0, 0.15], [0, 0.3, 0.6], [0, 0.3, 0.5, 0.8]])
def test_the_bias_bound_holds_the_error_of_integrating(times):
    terms = [along(3, "ZZ"), along(3, "X")]
    found = hw.learn_hamiltonian(
        quenches(terms, 2 * [1], shots=10**5, times=times).records(0), terms
    )
    assert np.all(np.abs(found.evs - 1) < 2 * found.stds + found.bias_bounds)
    assert 3 * found.stds[1] < found.bias_bounds[1] < 0.5


def test_times_that_nearly_coincide_and_other_units():
    times = np.array([0, 0.2, 0.20001, 0.4, 0.6, 0.8])
    found = hw.learn_hamiltonian(quenches(TERMS, ISING, times=times).records(0), TERMS)
    assert_near(found, ISING, 0.1)
    in_seconds = quenches(TERMS, 1e6 * ISING, times=1e-6 * times).records(0)
    np.testing.assert_allclose(hw.learn_hamiltonian(in_seconds, TERMS).evs, 1e6 * found.evs, 1e-6)


def test_times_that_are_too_far_apart_give_no_number():
    gap = quenches(TERMS, ISING, times=[*TIMES, 1.6]).records(0)
    with pytest.raises(ValueError, match=r"state = 0 has no time between 0\.8 and 1\.6"):
        hw.learn_hamiltonian(gap, TERMS)
    aliased = quenches(TERMS, ISING, times=2.0 * np.arange(5)).records(0)
    with pytest.warns(hw.HWLearnWarning) as caught:
        assert np.isnan(hw.learn_hamiltonian(aliased, TERMS).evs).all()
    assert "misses more than it explains" in str(caught[0].message)


def test_one_spin_whose_energy_follows_from_its_motion():
    terms = [on(1, letter, 0) for letter in "XYZ"]
    truth = [0.3, -0.5, 1]
    assert_near(hw.learn_hamiltonian(quenches(terms, truth).records(0), terms), truth, 0.03)


def test_readout_errors_and_lost_atoms():
    experiment = quenches(TERMS, ISING, shots=20_000)
    misread = experiment.records(0, uneven)
    missing = np.random.default_rng(0).random(misread.bits.shape) < 0.05
    lossy = hw.Records.from_bits(misread.axes, misread.bits, missing=missing, labels=misread.labels)
    known = hw.learn_hamiltonian(lossy.with_readout_errors([0.02, 0.12]), TERMS)
    unsure = hw.learn_hamiltonian(lossy.with_readout_errors([0.02, 0.12], 0.01), TERMS)
    assert_near(known, ISING, 0.06)
    assert np.all(unsure.stds > known.stds)


def test_one_quench_needs_only_the_label_of_time():
    terms = [on(2, "X", 0), on(2, "Z", 1)]
    records = quenches(terms, [0.5, 0.9], angles=uniform_angles(2)[3:]).records(0)
    assert_near(hw.learn_hamiltonian(records, terms, by="time"), [0.5, 0.9], 0.1)


def along_z(**labels):
    return hw.Records.from_bits("Z", np.eye(4, dtype=int), labels=labels)


@pytest.mark.parametrize(
    ("records", "terms", "message"),
    [
        (along_z(state=0, time=[0, 0, 1, 1]), TERMS, "no equation of motion.*hamiltonian_obs"),
        (along_z(state=[0, 0, 0, 1], time=[0, 1, 1, 1]), TERMS, "state = 1 has only the time 1"),
        (along_z(state=0, time=list("aabb")), TERMS, "'a', which is no time"),
        (along_z(time=[0, 0, 1, 1]), TERMS, "no label 'state'"),
        (along_z(), [1j * TERMS[0]], "not Hermitian"),
        (along_z(), [TERMS, TERMS], r"shape \(2, 4\)"),
        (along_z(), TERMS[:1] * 501, "limit of 500"),
        (along_z(), TERMS[0], r"\[op\] has one coefficient"),
        (along_z(), {"ZZZZ": 1}, "must be a list"),
    ],
)
def test_refusals(records, terms, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hw.learn_hamiltonian(records, terms)


def test_a_control_that_sees_no_motion_is_refused_before_any_shot():
    heisenberg = along(3, "XX") + along(3, "YY") + along(3, "ZZ")
    with pytest.raises(hw.InvisibleObservableError, match="LocalPauli"):
        hw.hamiltonian_observables([heisenberg])
