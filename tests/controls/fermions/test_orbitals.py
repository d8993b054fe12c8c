from functools import cache

import ffsim
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Operator, SparsePauliOp, Statevector
from scipy.stats import ortho_group

import qiskit_hwlearn as hw
from qiskit_hwlearn.controls.fermions.orbitals.determinants import as_determinant
from qiskit_hwlearn.controls.fermions.orbitals.occupations import Occupations
from qiskit_hwlearn.controls.fermions.orbitals.settings import OrbitalSettings
from qiskit_hwlearn.controls.protocol.running import Gates
from tests import molecules
from tests.fermions import (
    density,
    expectation,
    hopping,
    mean_and_variance,
    molecule,
    odds_of,
    on_fock_space,
    one_body,
    preparing,
    product,
    random_state,
    sampled,
    symmetric,
)
from tests.reference import assert_unbiased_and_covering

pytestmark = pytest.mark.filterwarnings("error::qiskit_hwlearn.HWLearnWarning")

ELECTRONS = (2, 1)
CONTROL = hw.OrbitalRotations(3, electrons=ELECTRONS)
ENERGY = molecule(3, 0)
STATE = random_state(3, 1, ELECTRONS)
TRUTH = expectation(STATE, ENERGY)


def determinant():
    circuit = QuantumCircuit(6)
    rotations = [ffsim.random.random_unitary(3, seed=seed) for seed in (0, 1)]
    circuit.append(ffsim.qiskit.PrepareHartreeFockJW(3, ELECTRONS), circuit.qubits)
    circuit.append(ffsim.qiskit.OrbitalRotationJW(3, tuple(rotations)), circuit.qubits)
    return circuit


@cache
def plan_for(guess=None, shots=10**5):
    guesses = {"exact": Statevector(STATE), "determinant": determinant(), None: None}
    return hw.make_plan(ENERGY, CONTROL, shots=shots, state=guesses[guess])


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(2, 4), st.booleans(), st.booleans())
def test_the_estimate_is_unbiased_whatever_the_electrons(seed, size, has_two_bodies, by_spin):
    rng = np.random.default_rng(seed)
    observable = molecule(size, seed) if has_two_bodies else one_body(symmetric(size, rng))
    observable += one_body(symmetric(size, rng), spins=[1]) * by_spin
    control = hw.OrbitalRotations(size, electrons=rng.integers(size + 1, size=2))
    plan = hw.make_plan(observable, control, shots=10**4)
    state = random_state(size, seed)
    mean, _ = mean_and_variance(plan, observable, odds_of(plan, state))
    assert mean == pytest.approx(expectation(state, observable), abs=1e-7)


def test_the_plan_predicts_the_variance_in_the_mixed_state_of_its_electrons():
    plan = plan_for()
    odds = np.tile((STATE != 0) / np.count_nonzero(STATE), (len(plan.shots), 1))
    assert plan.variances == pytest.approx(mean_and_variance(plan, ENERGY, odds)[1], rel=0.02)


@pytest.mark.parametrize("guess", ["exact", "determinant"])
def test_a_tuned_plan_is_unbiased_and_has_its_variance_at_the_guess(guess):
    plan = plan_for(guess)
    state = STATE if guess == "exact" else Statevector(determinant()).data
    variance = mean_and_variance(plan, ENERGY, odds_of(plan, state))[1]
    assert plan.variances == pytest.approx(variance, rel=1e-3)
    assert variance < 0.95 * mean_and_variance(plan_for(), ENERGY, odds_of(plan_for(), state))[1]
    other = random_state(3, 7)
    mean = mean_and_variance(plan, ENERGY, odds_of(plan, other))[0]
    assert mean == pytest.approx(expectation(other, ENERGY), abs=1e-7)


def test_a_mixed_guess_has_its_variance():
    other = random_state(3, 2)
    guess = DensityMatrix(STATE) * 0.9 + DensityMatrix(other) * 0.1
    plan = hw.make_plan(ENERGY, CONTROL, shots=10**5, state=guess)
    odds = 0.9 * odds_of(plan, STATE) + 0.1 * odds_of(plan, other)
    assert plan.variances == pytest.approx(mean_and_variance(plan, ENERGY, odds)[1], rel=1e-3)


def test_only_determinants_are_taken_for_one():
    assert as_determinant(determinant()).electrons == ELECTRONS
    assert as_determinant(Statevector.from_label("001011")).electrons == ELECTRONS
    assert as_determinant(Statevector(STATE)) is None
    for gate in ("x", "h"):
        circuit = determinant()
        getattr(circuit, gate)(1)
        assert as_determinant(circuit) is None


def test_the_slopes_are_those_of_the_rows():
    rng = np.random.default_rng(0)
    kind = Occupations(3, ELECTRONS, by_spin=True, has_two_bodies=True)
    rotations, step = rng.normal(size=(2, 4, 3, 3))
    duals = rng.normal(size=(2, kind.num_unknowns))
    weights = rng.normal(size=(2, 4, kind.num_features))
    ends = [
        np.einsum("ovf,vfu,ou", weights, kind.rows(rotations + h * step), duals)
        for h in (1e-6, -1e-6)
    ]
    slope = (kind.slopes(rotations, duals, weights) * step).sum()
    assert slope == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-6)


def test_circuits_and_ffsim_apply_the_plans_rotations_on_a_line():
    plan = plan_for()
    vector = ffsim.qiskit.qiskit_vec_to_ffsim_vec(STATE, 3, ELECTRONS)
    for rotation, circuit in zip(plan.orbital_rotations, plan.circuits, strict=True):
        after = on_fock_space(rotation) @ STATE
        assert np.allclose(np.abs(Operator(circuit).data @ STATE), np.abs(after))
        turned = ffsim.apply_orbital_rotation(vector, rotation, 3, ELECTRONS)
        assert np.allclose(ffsim.qiskit.ffsim_vec_to_qiskit_vec(turned, 3, ELECTRONS), after)
        assert all(np.ptp([circuit.find_bit(q).index for q in i.qubits]) == 1 for i in circuit.data)


@pytest.mark.parametrize("one_pulse", [False, True])
def test_the_circuits_that_are_sent_apply_the_same_rotations(one_pulse):
    listed = plan_for()._settings
    gates = Gates(one_pulse, 0.0, is_compiled=True)
    templates = listed.circuits(gates)
    for number, rotation in enumerate(listed.orbital_rotations()):
        circuit, angles, _ = templates[listed.rotation_of[number]]
        bound = circuit.assign_parameters({angles: listed.take([number]).angles(gates)[0]})
        assert np.allclose(np.abs(Operator(bound).data), np.abs(on_fock_space(rotation)))


def test_lithium_hydride_takes_few_shots():
    energy = molecules.load("LiH")
    state = Statevector(molecules.ground_state("LiH"))
    plan = hw.make_plan(energy, hw.OrbitalRotations(6, electrons=(2, 2)), shots=10**6)
    assert plan.kernel(energy).variance(state, fixed_shots=True) < 0.33


def test_a_hubbard_chain_has_rotations_that_need_no_others():
    kinetic = sum((hopping(i, i + 1, 4, -1) for i in range(3)), start=0 * density(0, 4))
    doubles = sum(
        (product(density(i, 4, [0]), density(i, 4, [1])) for i in range(1, 4)), start=kinetic * 0
    )
    control = hw.OrbitalRotations(4, electrons=(2, 2))
    assert len(hw.make_plan(kinetic, control, shots=100).shots) == 1
    assert np.array_equal(hw.make_plan(doubles, control, shots=100).orbital_rotations, [np.eye(4)])


def test_a_plan_sees_the_last_digits_of_an_observable():
    """One basis would do, but for terms that are too small to count in the search."""
    energy = hopping(0, 1, 3) + product(*[hopping(0, 1, 3)] * 2) + 1e-8 * ENERGY
    plan = hw.make_plan(energy, CONTROL, shots=10**4)
    mean = mean_and_variance(plan, energy, odds_of(plan, STATE))[0]
    assert mean == pytest.approx(expectation(STATE, energy), abs=1e-10)


def test_the_last_digits_do_not_change_the_rotations():
    noise = 1 + 1e-15 * np.random.default_rng(0).normal(size=len(ENERGY))
    other = hw.make_plan(SparsePauliOp(ENERGY.paulis, ENERGY.coeffs * noise), CONTROL, shots=10**5)
    assert np.array_equal(other.orbital_rotations, plan_for().orbital_rotations)


def test_many_observables_share_a_plan():
    observables = [
        ENERGY,
        *(hopping(a, b, 3) for a, b in [(0, 1), (0, 2)]),
        density(1, 3, [0]),
        "I" * 6,
    ]
    plan = hw.make_plan(observables, CONTROL, shots=10**5)
    found = hw.estimate(hw.run(preparing(STATE), plan, seed=0), observables)
    truths = [expectation(STATE, SparsePauliOp(item)) for item in observables]
    assert (np.abs(found.evs - truths) <= 4 * found.stds + 1e-12).all()


@pytest.mark.parametrize(
    ("guess", "shots", "options"),
    [(None, 400, {}), ("determinant", 2000, {}), (None, 4000, {"kernel": "tuned"})],
)
def test_error_bars_are_true(guess, shots, options):
    plan = plan_for(guess, shots)
    odds = odds_of(plan, STATE)
    rng = np.random.default_rng(0)
    results = [hw.estimate(sampled(plan, odds, rng), ENERGY, **options) for _ in range(200)]
    assert_unbiased_and_covering(results, TRUTH, 0.91, 0.99)


@pytest.mark.usefixtures("no_few_shot_rule")
def test_single_shots_show_their_variance_about_the_fit():
    rotations = ortho_group.rvs(3, size=40, random_state=0)
    plan = hw.Plan(OrbitalSettings(rotations, ELECTRONS), np.ones(40))
    odds = odds_of(plan, STATE)
    rng = np.random.default_rng(0)
    results = [hw.estimate(sampled(plan, odds, rng), ENERGY) for _ in range(200)]
    exact = mean_and_variance(plan, ENERGY, odds)[1] / 40
    assert np.mean([result.stds**2 for result in results]) == pytest.approx(exact, rel=0.15)


def test_a_shot_with_a_missing_outcome_is_left_out_whole():
    rng = np.random.default_rng(0)
    plan = plan_for("exact")
    missing = rng.random((plan.num_shots, 6)) < 0.03
    records = sampled(plan, odds_of(plan, STATE), rng, missing=missing)
    found = hw.estimate(records, ENERGY)
    whole = hw.estimate(records.select(~missing.any(axis=1)), ENERGY)
    assert (found.evs, found.stds) == pytest.approx((whole.evs, whole.stds), rel=1e-3)


@pytest.mark.parametrize(
    ("observable", "words"),
    [
        ("IIIIXX", "do not conserve"),
        ("IIIIIX", "do not conserve"),
        (hopping(0, 1, 3, 1j), "complex"),
        ("IIIIZZ", "treat the spins differently"),
        (product(density(0, 3, [0]), density(1, 3, [1])), "treat the spins differently"),
        (product(*(density(i, 3) for i in range(3))), "more than two bodies"),
        (product(hopping(0, 1, 3, 1j), hopping(0, 1, 3, 1j)), "complex"),
    ],
)
def test_what_cannot_be_seen_is_refused_with_a_control_that_can(observable, words):
    assert not CONTROL.is_visible(observable)
    with pytest.raises(hw.InvisibleObservableError, match=rf"(?s){words}.*LocalPauli"):
        hw.make_plan(observable, CONTROL, shots=1000)


def test_what_the_records_miss_is_within_the_bound():
    plan = hw.make_plan(density(0, 3), CONTROL, shots=10**5)
    records = hw.run(preparing(STATE), plan, seed=0)
    with pytest.raises(hw.InvisibleObservableError, match="none of these rotations"):
        hw.estimate(records, ENERGY)
    found = hw.estimate(records, ENERGY, invisible="project")
    assert 4 * found.stds < abs(found.evs - TRUTH) < found.bias_bounds


def test_dropped_integrals_are_a_bias_and_no_refusal():
    records = hw.run(preparing(STATE), plan_for(), seed=0)
    found = hw.estimate(records, ENERGY + SparsePauliOp("IIIIZZ", 1e-7))
    assert found.bias_bounds == pytest.approx(1e-7, rel=1e-3)
    assert hw.estimate(records, ENERGY).bias_bounds == 0


def test_a_guarantee_holds():
    plan = hw.make_plan(ENERGY, CONTROL, epsilon=0.3)
    odds = odds_of(plan, STATE)
    assert 2 * np.sqrt(mean_and_variance(plan, ENERGY, odds)[1] / plan.num_shots) < 0.3
    assert plan.guaranteed_error() == pytest.approx(0.3, rel=0.01)


def test_other_electrons_are_refused_in_a_guess_and_warned_of_in_shots():
    with pytest.raises(ValueError, match=r"\(1, 2\) electrons.*spin up come first"):
        hw.make_plan(ENERGY, CONTROL, shots=1000, state=Statevector.from_label("011001"))
    mixed = np.sqrt(0.7) * STATE + np.sqrt(0.3) * random_state(3, 3, (1, 2))
    records = hw.run(preparing(mixed), plan_for("exact"), seed=0)
    with pytest.warns(hw.HWLearnWarning, match=r"30%.*post_select\(2, range\(0, 3\)\)"):
        found = hw.estimate(records, ENERGY)
    assert abs(found.evs - expectation(mixed, ENERGY)) < 4 * found.stds
    kept = hw.estimate(records.post_select(2, range(3)).post_select(1, range(3, 6)), ENERGY)
    assert abs(kept.evs - TRUTH) < 4 * kept.stds
    with pytest.raises(ValueError, match="do not conserve"):
        records.post_select(1, [0, 1])
