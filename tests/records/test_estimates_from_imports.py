"""Imported shots, all the way to estimates."""

import json
from pathlib import Path

import numpy as np
import pytest
from qiskit.quantum_info import Statevector

import qiskit_hwlearn as hw
from tests.records.written_axes import FORMS
from tests.reference import LINK, PLAQ, random_axes, sample, tilted_state

DIGITS = [2, 3, 4, 6]


def noisy_ghz(n):
    vector = 0.3 * tilted_state(n, seed=0).data
    vector[[0, -1]] += 1
    return Statevector(vector / np.linalg.norm(vector))


CASES = {
    "gauge terms": lambda: (tilted_state(3, seed=1), [LINK.apply_layout([0, 2], 3), PLAQ]),
    "ghz": lambda: (noisy_ghz(6), hw.SymmetricProjector.ghz(6)),
    "ghz with a phase": lambda: (noisy_ghz(5), hw.SymmetricProjector.ghz(5, phase=0.37)),
    "w": lambda: (tilted_state(4, seed=2), hw.SymmetricProjector.dicke(4, 1)),
}


@pytest.fixture(scope="module", params=CASES)
def planned(request):
    state, observables = CASES[request.param]()
    records = sample(state, hw.make_plan(observables, shots=4000), seed=0)
    return records, observables, hw.estimate(records, observables)


@pytest.mark.parametrize("form", ["decimals", "significant", "radians", "degrees"])
@pytest.mark.parametrize("digits", DIGITS)
def test_rounding_neither_hides_an_observable_nor_inflates_its_error(planned, form, digits):
    records, observables, exact = planned
    axes, row = np.unique(records.axes[:, 0], axis=0, return_inverse=True)
    rounded = hw.Records.from_bits(FORMS[form](axes, digits)[row], records.bits)
    result = hw.estimate(rounded, observables)
    np.testing.assert_allclose(result.stds, exact.stds, rtol=0.1)
    np.testing.assert_allclose(result.evs, exact.evs, rtol=0, atol=3 * 10.0**-digits)
    assert np.all(result.bias_bounds < 40 * 10.0**-digits)


@pytest.mark.parametrize("digits", DIGITS)
def test_rounding_does_not_make_a_hidden_observable_visible(digits):
    """Axes on a great circle say nothing about its normal, though rounding lifts them off it."""
    normal, *others = random_axes(13, seed=0)
    circle = np.cross(normal, others)
    circle /= np.linalg.norm(circle, axis=1, keepdims=True)
    records = hw.Records.from_counts(np.round(circle, digits), [{"0": 30, "1": 20}] * 12)
    with pytest.raises(hw.InvisibleObservableError):
        hw.estimate(records, dict(zip("XYZ", normal, strict=True)))


@pytest.mark.usefixtures("no_few_shot_rule")
@pytest.mark.parametrize("n", [3, 14, 40])
def test_a_parity_scan_in_a_file_gives_the_textbook_fidelity(read, n):
    rng = np.random.default_rng(n)
    rows, values = ["theta_rad,phi_rad,bitstring_q0_left"], []
    for k in range(-1, n):
        bits = rng.integers(2, size=(100, n))
        if k < 0:
            bits[:90] = bits[:90, :1]
            values.append((bits == bits[:, :1]).all(axis=1) / 2)
        else:
            bits[:90, 0] ^= (bits[:90].sum(axis=1) + k) % 2
            values.append((-1.0) ** (k + bits.sum(axis=1)) / (2 * n))
        angles = "0,0" if k < 0 else f"1.5708,{k * np.pi / n:.4f}"
        rows += [f"{angles},{''.join(map(str, row))}" for row in bits]
    records = read("\n".join([rows[0], *rng.permutation(rows[1:])]))
    result = hw.estimate(records, hw.SymmetricProjector.ghz(n))
    assert result.evs == pytest.approx(np.mean(values, axis=1).sum(), abs=result.bias_bounds)
    assert result.bias_bounds < 3e-4 * n
    assert result.stds == pytest.approx(
        np.sqrt(np.var(values, axis=1, ddof=1).sum() / 100), rel=0.01
    )


def test_reversed_axes_give_the_same_estimate(planned):
    records, observables, exact = planned
    reverse = np.random.default_rng(0).integers(2, size=(records.num_shots, 1))
    mixed = hw.Records.from_bits(records.axes[:, 0] * (1 - 2 * reverse), records.bits ^ reverse)
    result = hw.estimate(mixed, observables)
    np.testing.assert_allclose([result.evs, result.stds], [exact.evs, exact.stds], atol=1e-9)


def test_pennylane_shadows_give_pennylanes_values():
    shadow = json.loads((Path(__file__).parents[1] / "data" / "pennylane_shadow.json").read_text())
    bits, recipes = (np.array(list(map(list, shadow[key])), int).T for key in ("bits", "recipes"))
    labels = [word[::-1] for word in shadow["values"]]
    result = hw.estimate(hw.Records.from_pennylane(bits, recipes), labels, kernel="shadow")
    np.testing.assert_allclose(result.evs, list(shadow["values"].values()), atol=1e-12)
