import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import HGate, RGate
from qiskit.quantum_info import Pauli, random_unitary

import qiskit_hwlearn as hw
from tests.reference import random_axes, sample, tilted_state

X, Y, Z = np.eye(3)
PAULIS = np.array([Pauli(letter).to_matrix() for letter in "XYZ"])
UNITARIES = np.array([random_unitary(2, seed=seed).data for seed in range(60)])
MEASURED = UNITARIES.conj().swapaxes(1, 2) @ PAULIS[2] @ UNITARIES
UNITARY_AXES = np.einsum("kij,sji->sk", PAULIS, MEASURED).real / 2


def zeros(*shape):
    return np.zeros(shape, np.uint8)


@pytest.mark.parametrize(
    ("settings", "axes"),
    [
        ("y", Y),
        (Y, Y),
        ([Y], Y),
        (["-X", "Z"], [[-X], [Z]]),
        ("XZY", [Y, Z, X]),
        (["XZY", "Z"], [[Y, Z, X], [Z, Z, Z]]),
        ([["X", "-Z", "Y"]], [X, -Z, Y]),
        (np.array(["X", "Y"], object), [[X], [Y]]),
        (HGate(), X),
        ([RGate(np.pi / 2, 0), np.eye(2)], [[Y], [Z]]),
        (UNITARIES[:6].reshape(2, 3, 2, 2), UNITARY_AXES[:6].reshape(2, 3, 3)),
    ],
)
def test_every_importer_takes_every_form(settings, axes, read):
    for records in (
        hw.Records.from_bits(settings, zeros(2, 3)),
        hw.Records.from_bits(settings, zeros(2, 1, 3)),
        hw.Records.from_counts(settings, [{"000": 1}] * 2),
    ):
        np.testing.assert_allclose(records.axes, np.broadcast_to(axes, (2, 3, 3)), atol=1e-14)
        assert not records._batches[0].settings.resolutions.any()
    last = int(len(np.unique(records.axes, axis=0)) > 1)
    table = read(f"setting,bits\n0,000\n{last},000\n", settings, bit_order="q0_right")
    np.testing.assert_array_equal(table.axes, records.axes)


def test_letters_follow_the_bit_order_of_counts():
    records = hw.Records.from_counts("XZY", {"100": 1}, bit_order="q0_left")
    np.testing.assert_array_equal(records.axes[0], [X, Z, Y])


@pytest.mark.parametrize(
    ("written", "most"),
    [
        (UNITARIES.round(2), 0.06),
        (UNITARIES.round(4), 1e-3),
        (np.vectorize(lambda entry: complex(f"{entry:.3g}"))(UNITARIES), 0.02),
        (UNITARIES.astype(np.complex64), 1e-5),
    ],
)
def test_rounded_unitaries_bound_their_error(written, most):
    batch = hw.Records.from_bits(written, zeros(60, 1))._batches[0]
    entries = batch.settings.index[0, batch.setting_of]
    misses = np.linalg.norm(batch.settings.table[entries] - UNITARY_AXES, axis=1)
    assert (misses <= batch.settings.resolutions[entries]).all()
    assert np.median(batch.settings.resolutions) < most


def test_a_typed_hadamard_is_x():
    records = hw.Records.from_bits([[0.707, 0.707], [0.707, -0.707]], zeros(4, 2))
    result = hw.estimate(records, "XX")
    assert result.evs == pytest.approx(1)
    assert result.bias_bounds < 0.005


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ([[1, 1], [1, -1]], "not unitary"),
        ([np.eye(2), [[1, 0], [0, 0.9]]], r"at \[1\].*not unitary"),
        (UNITARIES[0] * 1.001, "not unitary"),
        ([[np.nan, 0], [0, 1]], "not finite"),
        ("XIZ", "'XIZ' is not a Pauli basis"),
        ("-XZZ", "not a Pauli basis"),
        (["XZZ", "XZ"], "'XZ' is not"),
        ("", "not a Pauli basis"),
        ("XZ", "3 qubits.*2 qubits"),
        (["X", "Z", "Y"], "wrap them in a list"),
        (Pauli("X"), "basis or a rotation"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hw.Records.from_bits(settings, zeros(2, 3))


@pytest.mark.parametrize(
    "control",
    [hw.GlobalSU2(), hw.GlobalClifford(), hw.LocalPauli(), hw.Zoned([[0], [1]])],
    ids=repr,
)
@pytest.mark.parametrize("shots", [1, 5])
def test_declared_draws_give_the_shadow_estimate_of_their_plan(control, shots, read):
    plan = hw.random_plan(2, control, settings=60, shots_per_setting=shots, seed=3)
    planned = sample(tilted_state(2, 1), plan, 1)
    bits = planned.bits.reshape(60, shots, 2)
    strings = [[f"{b}{a}" for a, b in draw] for draw in bits]
    lines = ["setting,x_q0,y_q0,z_q0,x_q1,y_q1,z_q1,bits_q0_right"]
    for number, axes in enumerate(plan.axes.reshape(60, 6).tolist()):
        lines += [",".join(map(str, [number, *axes, text])) for text in strings[number]]
    imports = [
        hw.Records.from_bits(plan.axes, bits, drawn_from=control),
        hw.Records.from_counts(hw.Plan.from_axes(plan.axes, 1), strings, drawn_from=control),
        read("\n".join(lines), drawn_from=control),
    ]
    if shots == 1 or "SU2" in repr(control):
        imports.append(hw.Records.from_bits(planned.axes, planned.bits, drawn_from=control))
    expected = hw.estimate(planned, ["YY", "IZ"], kernel="shadow")
    for records in imports:
        found = hw.estimate(records, ["YY", "IZ"], kernel="shadow")
        np.testing.assert_allclose([found.evs, found.stds], [expected.evs, expected.stds])


def test_draws_get_the_exact_axes_of_their_control():
    choices = random_axes(3, seed=0)
    written = np.array([choices[0], -choices[2], choices[0]])
    records = hw.Records.from_bits(
        written.round(3), zeros(3, 2, 2), drawn_from=hw.GlobalAxes(choices)
    )
    np.testing.assert_allclose(records.axes[::2, 1], written, atol=1e-15)
    assert len(records._batches[0].settings) == 3


@pytest.mark.parametrize(
    ("settings", "control", "message"),
    [
        (["XZ"] * 90, hw.GlobalSU2(), "different axes on qubits 0 and 1"),
        ([(1, 1, 0)], hw.LocalPauli(), r"Setting 0 has the axis \[0.707.*does not offer"),
        (np.repeat(list("XZYZXY"), 15), hw.GlobalClifford(), "which shots share a draw"),
        ("Z", hw.UnitarySet([QuantumCircuit(2)]), "offers circuits"),
        (hw.random_plan(2, settings=90, seed=0), hw.LocalSU2(), "another control"),
    ],
)
def test_settings_that_were_not_drawn_so(settings, control, message):
    with pytest.raises(ValueError, match=message):
        hw.Records.from_bits(settings, zeros(90, 2), drawn_from=control)


def test_uneven_draws_are_refused(recwarn):
    rng = np.random.default_rng(0)
    hw.Records.from_bits(random_axes(3000, seed=1), zeros(3000, 2), drawn_from=hw.GlobalSU2())
    assert not recwarn
    theta, phi = rng.uniform(0, np.pi, (2, 3000))
    polar = np.column_stack(
        [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
    )
    for settings, control in (
        (polar, hw.GlobalSU2()),
        (rng.choice(list("XYZ"), 3000), hw.LocalPauli()),
    ):
        with pytest.raises(ValueError, match="too uneven"):
            hw.Records.from_bits(settings, zeros(3000, 1, 2), drawn_from=control)
