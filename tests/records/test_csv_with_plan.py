import numpy as np
import pandas
import pytest
from qiskit import QuantumCircuit

import qiskit_hwlearn as hw
from qiskit_hwlearn.records.importers.csv import matching
from tests.records.written_axes import angles

X, Y, Z = np.eye(3)


def table(header, *blocks):
    rows = (
        ",".join(str(cell) for part in row for cell in part) for row in zip(*blocks, strict=True)
    )
    return "\n".join([header, *rows])


@pytest.mark.parametrize("control", [hw.GlobalSU2(), hw.Zoned([[0, 2], [1]]), hw.LocalPauli()])
@pytest.mark.parametrize("digits", [2, 5, 17])
@pytest.mark.parametrize("arrangement", ["planned", "shuffled", "numbered"])
def test_rounded_and_reversed_axes_become_the_plans(read, control, digits, arrangement):
    rng = np.random.default_rng(digits)
    plan = hw.random_plan(3, control, settings=12, shots_per_setting=6, seed=1)
    numbers = np.repeat(np.arange(12), 6)
    if arrangement != "planned":
        numbers = rng.permutation(numbers)[:-1]
    bits, reverse = rng.integers(2, size=(2, len(numbers), 3))
    axes = np.round(plan.axes[numbers] * (1 - 2 * reverse[..., None]), digits)
    header = ",".join(f"{name}_q{qubit}" for qubit in range(3) for name in "xyz") + ",q0,q1,q2"
    header += ",setting" if arrangement == "numbered" else ",remark"
    records = read(table(header, axes.reshape(-1, 9), bits ^ reverse, numbers[:, None]), plan)
    np.testing.assert_array_equal(records.axes, plan.axes[numbers])
    np.testing.assert_array_equal(records.bits, bits)
    batch = records._batches[0]
    assert batch.purpose is plan._purpose
    assert np.bincount(batch.setting_of).max() == 6


def test_whole_degrees_match_too(read):
    plan = hw.random_plan(1, settings=8, seed=2)
    degrees = np.round(np.degrees(angles(plan.axes[::-1, 0]))).T
    records = read(table("theta_deg,phi_deg,q0", degrees, [[0]] * 8), plan)
    np.testing.assert_array_equal(records.axes, plan.axes[::-1])


def test_a_plan_with_both_n_and_minus_n_keeps_them_apart(read):
    plan = hw.Plan.from_axes([Z, -Z, X], 2, num_qubits=1)
    records = read("basis,q0\n-Z,0\nZ,0\n-X,0\n", plan)
    assert records.axes[:, 0].tolist() == [[0, 0, -1], [0, 0, 1], [1, 0, 0]]
    assert records.bits.tolist() == [[0], [0], [1]]


def test_setting_numbers_of_a_unitary_set(read):
    entangler = QuantumCircuit(2)
    entangler.cx(0, 1)
    plan = hw.random_plan(2, hw.UnitarySet([QuantumCircuit(2), entangler]), settings=4, seed=0)
    records = read("setting,bitstring_q0_right,count\n3,01,2\n1,10,1\n", plan)
    assert records._batches[0].setting_of.tolist() == [3, 3, 1]
    assert records.bits.tolist() == [[1, 0], [1, 0], [0, 1]]
    with pytest.raises(ValueError, match="settings are circuits"):
        read("basis,q0,q1\nZ,0,1\n", plan)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("setting,q0,q1\n1,0,0\n3,0,0", "row 3: setting 3 is not in the plan.*from 0 to 2"),
        ("setting,q0,q1\n-1,0,0", "row 2: .*negative"),
        ("setting,basis,q0,q1\n0,Z,0,0\n0,X,0,0", "row 3: its axis is not that of .*setting 0"),
        ("basis,q0,q1\nZ,0,0\nY,0,0", r"row 3: the axis \[0.0, 1.0, 0.0\] is not in the plan"),
        ("x,y,z,q0,q1\n0.0123,0,0.9999,0,0", "row 2: .*not in the plan"),
        ("x,y,z,q0,q1\n0.71,0.7,0,0,0", "row 2: its rounded axis could be .* [12] or [12]"),
        ("setting,q0\n0,0", "1 qubits, but the plan has 2"),
        ("setting,bits_q0_left\n0,1", "row 2: .*leading zeros"),
        ("setting,bits_q0_left\n0,101", "row 2: .*plan has 2 qubits"),
    ],
)
def test_rows_that_do_not_fit_the_plan(read, text, message):
    plan = hw.Plan.from_axes([Z, (0.713, 0.698, 0), (0.707, 0.703, 0)], 5, num_qubits=2)
    with pytest.raises(ValueError, match=message):
        read(text, plan)


def test_a_search_past_the_limit_asks_for_numbers(read, monkeypatch):
    monkeypatch.setattr(matching, "MAX_SEARCHED_AXES", 2)
    plan = hw.Plan.from_axes([X, Y, Z], 1, num_qubits=1)
    assert read("basis,q0\nX,0\nY,0\nZ,0", plan).num_shots == 3
    with pytest.raises(ValueError, match=r"past the limit\. Add a column 'setting'"):
        read("basis,q0\nY,0\nX,0\nZ,0", plan)


def test_counts_of_a_setting_that_the_plan_repeats_are_dealt_out_fairly(read):
    plan = hw.random_plan(1, hw.LocalPauli(), settings=150, shots_per_setting=10, seed=1)
    shots = 5 * plan.axes[:, 0].sum(axis=0).astype(int)
    rows = [f"{a},{bit},{n}" for a, n in zip("XYZ", shots, strict=True) for bit in (0, 1)]
    found = hw.purity(read("\n".join(["basis,q0,count", *rows]), plan), [0], method="hamming")
    assert abs(found.evs - 0.5) < 4 * found.stds < 0.3


def test_pulses_that_were_copied_must_fit_the_settings_number(read, tmp_path):
    ffsim = pytest.importorskip("ffsim")
    chain = ffsim.fermi_hubbard_1d(4, tunneling=1, interaction=4)
    plan = hw.make_plan(chain, hw.DoubleWells(4, [[(0, 1), (2, 3)], [(1, 2)]]), shots=300)
    plan.to_csv(tmp_path / "pulses.csv")
    pulses = pandas.read_csv(tmp_path / "pulses.csv").drop(columns="shots").round(3)
    pulses["bitstring_q0_left"] = "b10100101"
    assert read(pulses.to_csv(index=False), plan).num_shots == len(pulses)
    pulses["setting"] = np.roll(pulses["setting"], 1)
    with pytest.raises(ValueError, match=r"row \d: covering is .* in the plan's setting"):
        read(pulses.to_csv(index=False), plan)
