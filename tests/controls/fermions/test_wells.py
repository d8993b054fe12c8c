import csv
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector
from scipy.linalg import expm

import qiskit_hwlearn as hw
from tests.fermions import (
    density,
    expectation,
    hopping,
    lowering,
    mean_and_variance,
    odds_of,
    on_fock_space,
    preparing,
    product,
    random_state,
    sampled,
)
from tests.reference import assert_unbiased_and_covering, draw_bits

pytestmark = pytest.mark.filterwarnings("error::qiskit_hwlearn.HWLearnWarning")

# Pairs that cross, that run backwards, and a covering that leaves sites out.
COVERINGS = [[(0, 2), (3, 1)], [(0, 1), (2, 3)], [(3, 0)]]
CONTROL = hw.DoubleWells(4, COVERINGS)
STATE = random_state(4, 0, (2, 1))


def hop(a, b, amplitude=1.0, spins=(0, 1)):
    return hopping(a, b, 4, amplitude, spins)


def number(site, spins=(0, 1)):
    return density(site, 4, spins)


def hubbard(phases):
    bonds = [pair for pairs in COVERINGS for pair in pairs]
    terms = [hop(*bond, -np.exp(1j * phase)) for bond, phase in zip(bonds, phases, strict=True)]
    terms += [3 * product(number(i, [0]), number(i, [1])) + i * number(i) / 5 for i in range(4)]
    return SparsePauliOp.sum(terms).simplify()


ENERGY = hubbard([0.3, 1.0, 0.0, -2.0, 0.7])
CORRELATORS = {
    "current": hop(0, 2, -1j),
    "current of one spin": hop(1, 3, -1j, [1]),
    "currents": product(hop(0, 2, -1j), hop(1, 3, -1j)),
    "a bond squared": product(hop(0, 2, 1 + 1j), hop(0, 2, 1 + 1j)),
    "hopping and current": product(hop(0, 1), hop(2, 3, 1j)) + product(hop(0, 1, 1j), hop(2, 3)),
    "a number in another well": product(hop(0, 2), number(1) + number(3)),
    "a double in another well": product(hop(0, 2), number(1, [0]), number(3, [0])),
    "a site left out": product(hop(0, 3, 1j), number(1), number(2, [1])),
    "imbalances": product(hop(0, 2), number(3) - number(1))
    + product(hop(1, 3), number(0) - number(2)),
    "a pair that hops": product(hop(0, 1, 1, [0]), hop(0, 1, 1, [1])),
    "densities": product(number(0), number(1, [0]), number(3)),
}


@cache
def plan_for(is_tuned=False, shots=10**5):
    return hw.make_plan(
        ENERGY, CONTROL, shots=shots, state=Statevector(STATE) if is_tuned else None
    )


@settings(max_examples=5)
@given(st.lists(st.floats(-3, 3), min_size=5, max_size=5), st.integers(0, 100))
def test_a_hubbard_model_with_any_fluxes_is_exact(phases, seed):
    energy = hubbard(np.round(phases, 2))
    plan = hw.make_plan(energy, CONTROL, shots=10**4)
    state = random_state(4, seed)
    mean = mean_and_variance(plan, energy, odds_of(plan, state))[0]
    assert mean == pytest.approx(expectation(state, energy), abs=1e-8)


@pytest.mark.parametrize("is_tuned", [False, True])
@pytest.mark.parametrize("name", CORRELATORS)
def test_correlators_are_exact_and_have_the_planned_variance(name, is_tuned):
    observable = CORRELATORS[name] + 0.3 * hop(0, 1, 1j) + 0.2 * hop(0, 2) + 0.1 * number(0)
    guess = Statevector(STATE) if is_tuned else None
    plan = hw.make_plan(observable, CONTROL, shots=10**5, state=guess)
    state = random_state(4, 1)
    mean = mean_and_variance(plan, observable, odds_of(plan, state))[0]
    assert mean == pytest.approx(expectation(state, observable), abs=1e-8)
    odds = odds_of(plan, STATE) if is_tuned else np.full((len(plan.shots), 256), 1 / 256)
    assert plan.variances == pytest.approx(mean_and_variance(plan, observable, odds)[1], rel=1e-3)


def test_a_plain_hubbard_model_takes_one_setting_for_each_covering_and_one_more():
    plan = hw.make_plan(hubbard([0] * 5), CONTROL, shots=1000)
    assert len(plan.shots) == 4
    assert np.array_equal(plan.orbital_rotations[0], np.eye(4))


def test_the_table_the_rotations_and_the_circuits_agree(tmp_path):
    plan = hw.make_plan([ENERGY, CORRELATORS["imbalances"]], CONTROL, shots=10**4)
    plan.to_csv(tmp_path / "plan.csv")
    rows = list(csv.DictReader((tmp_path / "plan.csv").read_text().splitlines()))
    assert [int(row["shots"]) for row in rows] == plan.shots.tolist()
    for row, rotation, circuit in zip(rows, plan.orbital_rotations, plan.circuits, strict=True):
        assert np.allclose(np.abs(Operator(circuit).data), np.abs(on_fock_space(rotation)))
        pulse = np.eye(256)
        for a, b in COVERINGS[int(row["covering"])] if row["covering"] else ():
            x, y, z = (
                own.to_matrix() for own in (hop(a, b), hop(a, b, -1j), number(a) - number(b))
            )
            own = expm(0.5j * float(row["tunnelling_rad"]) * x) @ expm(
                -0.5j * float(row["tilt_rad"]) * z
            )
            axis = [float(row[name]) for name in ("hopping", "current", "imbalance")]
            assert np.allclose(own.conj().T @ z @ own, np.tensordot(axis, [x, y, z], 1))
            pulse = own @ pulse
        assert np.allclose(pulse, on_fock_space(rotation))


def test_a_labs_table_with_lost_atoms_comes_back(tmp_path):
    plan = plan_for(shots=3000)
    rng = np.random.default_rng(0)
    bits = draw_bits(odds_of(plan, STATE), plan.shots, rng)
    is_lost = rng.random(bits.shape) < 0.03
    plan.to_csv(tmp_path / "plan.csv")
    header, *pulses = (
        line.rpartition(",")[0] for line in (tmp_path / "plan.csv").read_text().split()
    )
    cells = np.where(is_lost, "nan", bits.astype(str))
    lines = [
        f"{pulse},{','.join(row)}"
        for pulse, row in zip(np.repeat(pulses, plan.shots), cells, strict=True)
    ]
    names = ",".join(f"q{qubit}" for qubit in range(8))
    (tmp_path / "shots.csv").write_text("\n".join([f"{header},{names}", *lines]))
    read = hw.estimate(hw.Records.from_csv(tmp_path / "shots.csv", plan, missing="nan"), ENERGY)
    direct = hw.estimate(hw.Records.from_bits(plan, bits, missing=is_lost), ENERGY)
    assert (read.evs, read.stds) == pytest.approx((direct.evs, direct.stds))


@pytest.mark.parametrize("is_tuned", [False, True])
def test_error_bars_are_true_with_lost_atoms_and_detection_errors(is_tuned):
    plan = plan_for(is_tuned, 600)
    odds = odds_of(plan, STATE)
    rng = np.random.default_rng(0)

    def once():
        bits = draw_bits(odds, plan.shots, rng)
        bits *= rng.random(bits.shape) > 0.05
        records = hw.Records.from_bits(plan, bits, missing=rng.random(bits.shape) < 0.1)
        return hw.estimate(records.with_readout_errors([0, 0.05]), ENERGY)

    assert_unbiased_and_covering(
        [once() for _ in range(150)], expectation(STATE, ENERGY), 0.9, 0.99
    )


def test_a_well_with_a_lost_site_is_left_out_whole():
    """Its number cancels between the two sites only if both count the same shots."""
    plan = hw.make_plan(hop(0, 2, 1, [0]), CONTROL, shots=100)
    bits = np.zeros((100, 2 * plan.orbital_rotations.shape[-1]), dtype=int)
    bits[:50, [0, 2]] = 1
    missing = np.zeros(bits.shape, dtype=bool)
    missing[:40, 0] = True
    found = hw.estimate(hw.Records.from_bits(plan, bits, missing=missing), hop(0, 2, 1, [0]))
    assert found.evs == pytest.approx(0, abs=1e-12)


def test_records_of_other_coverings_merge():
    rng = np.random.default_rng(0)
    parts = []
    for pairs in ([(0, 2)], [(1, 3)]):
        plan = hw.make_plan(hop(*pairs[0], 1j), hw.DoubleWells(4, [pairs]), shots=20_000)
        parts.append(sampled(plan, odds_of(plan, STATE), rng))
    observable = hop(0, 2, 1j) + hop(1, 3, 2j)
    found = hw.estimate(parts[0] + parts[1], observable)
    assert abs(found.evs - expectation(STATE, observable)) < 4 * found.stds < 0.1


def test_all_coverings_that_have_a_bond_measure_it():
    rng = np.random.default_rng(0)
    current = hop(0, 1, -1j)
    parts = []
    for pairs, observable, shots in [
        ([(0, 1)], hop(0, 1), 1000),
        ([(0, 1), (2, 3)], current, 30),
        ([(0, 1), (3, 2)], current, 10_000),
    ]:
        plan = hw.make_plan(observable, hw.DoubleWells(4, [pairs]), shots=shots)
        parts.append(sampled(plan, odds_of(plan, STATE), rng))
    first, second = (hw.estimate(a.merge(*others), current) for a, *others in (parts, parts[::-1]))
    assert first.evs == pytest.approx(second.evs)
    assert abs(first.evs - expectation(STATE, current)) < 4 * first.stds < 0.06


PAIRING = lowering(0, 4) @ lowering(2, 4)


@pytest.mark.parametrize(
    ("observable", "words"),
    [
        (hop(1, 2), r"the bond \(1, 2\), which is in no covering"),
        (hop(1, 2, 1, [1]) + hop(0, 1), r"the bond \(1, 2\)"),
        (product(hop(0, 2, 1, [0]), hop(0, 1, 1, [1])), r"\[0, 1, 2\], whose bonds are not in one"),
        (product(hop(0, 1), hop(2, 3, 1j)), "different rotations"),
        (product(hop(0, 1), number(2)), "different rotations"),
        (PAIRING + PAIRING.adjoint(), "(?s)do not conserve.*LocalPauli"),
    ],
)
def test_what_cannot_be_seen_is_refused_by_name(observable, words):
    assert not CONTROL.is_visible(observable)
    with pytest.raises(hw.InvisibleObservableError, match=words):
        hw.make_plan(observable, CONTROL, shots=1000)


def test_what_the_records_miss_is_refused_or_bounded():
    records = hw.run(preparing(STATE), hw.make_plan(hop(0, 2), CONTROL, shots=10**4), seed=0)
    for observable in (hop(0, 2, 1j), number(0), hop(0, 1)):
        with pytest.raises(hw.InvisibleObservableError, match=r"no setting|no covering"):
            hw.estimate(records, observable)
        found = hw.estimate(records, observable + hop(0, 2), invisible="project")
        visible = expectation(STATE, hop(0, 2)) + np.trace(observable.to_matrix()).real / 256
        assert abs(found.evs - visible) < 4 * found.stds < 0.1
        assert found.bias_bounds == pytest.approx(1 if observable == number(0) else 2)
