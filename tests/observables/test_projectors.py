"""Labels that hold projectors, and products of projectors too long to write out."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparseObservable

import qiskit_hwlearn as hw
from tests.reference import sample, tilted_state

RECORDS = hw.Records.from_counts(
    [[0, 0, 1], [1, 0, 0]], [{"101": 300, "000": 100}, {"100": 200, "000": 200}]
)


@pytest.mark.parametrize(
    ("label", "value"), [("1II", 0.75), ("1ZZ", -0.75), ("+II", 0.5), ("-IIZ", 0.5), ("+IXX", 1)]
)
def test_a_label_is_read_by_the_known_width(label, value):
    assert hw.estimate(RECORDS, label).evs == pytest.approx(value)
    assert hw.estimate(RECORDS, {label: 2}).evs == pytest.approx(2 * value)


def test_an_ambiguous_label_is_a_pauli_string_with_a_warning():
    with pytest.warns(UserWarning, match="could be a product of projectors on 3"):
        assert hw.make_plan("+ZZ", shots=10).num_qubits == 2
    assert hw.make_plan(["+XX", "ZZZ"], shots=10).num_qubits == 3


def test_a_bitstring_of_50_qubits_is_planned_run_and_estimated():
    circuit = QuantumCircuit(50)
    circuit.x(range(0, 50, 2))
    circuit.h(7)
    plan = hw.make_plan("01" * 25, shots=2000)
    result = hw.estimate(
        hw.run(circuit, plan, seed=1, mitigate_readout=True), ["01" * 25, "1" * 50]
    )
    assert result.evs == pytest.approx([0.5, 0], abs=0.05)
    # The calibration shows no error, so each qubit's rate is as uncertain as two errors.
    per_state = hw.estimate_cost(circuit, plan, mitigate_readout=True).calibration_executions / 2
    of_calibration = 50 * 0.5**2 * 2 / per_state**2
    assert result.stds[0] == pytest.approx((0.5**2 / 2000 + of_calibration) ** 0.5, rel=0.02)
    with pytest.raises(hw.InvisibleObservableError, match="its own basis"):
        hw.estimate(hw.run(circuit, plan, seed=1), "r" * 50)


def test_a_long_product_equals_the_count_of_its_outcome():
    label = "0r+1l-0r+1l"
    plan = hw.make_plan(SparseObservable(label), hw.LocalPauli(), shots=40_000)
    records = sample(tilted_state(11, 3), plan, 1)
    letters = np.abs(plan.axes[0]).argmax(axis=1)
    assert ["+-rl01".index(factor) // 2 for factor in label[::-1]] == letters.tolist()
    commonest, counts = np.unique(records.bits, axis=0, return_counts=True)
    wanted = "".join(
        "+-rl01"[2 * a + b] for a, b in zip(letters, commonest[counts.argmax()], strict=True)
    )
    assert hw.estimate(records, SparseObservable(wanted[::-1])).evs == pytest.approx(
        counts.max() / 40_000
    )


def along_z(width, shots):
    return hw.Records.from_counts([(0, 0, 1)], [{"0" * width: shots}])


def test_a_pauli_factor_doubles_the_range_of_a_product():
    def shots(label):
        return hw.make_plan(SparseObservable(label), hw.LocalPauli(), epsilon=0.1).num_shots

    assert (shots("X" + "0" * 11), shots("0" * 12)) == (738, 185)  # 2 R² ln(40) / ε²


def test_one_shot_in_its_basis_does_not_displace_the_others():
    records = hw.run(QuantumCircuit(11), hw.random_plan(11, settings=1000, seed=1), seed=1)
    alone, more = (hw.estimate(r, "0" * 11) for r in (records, records + along_z(11, 1)))
    assert more.stds < 1.1 * alone.stds < 0.1


def test_a_stray_local_shot_leaves_a_product_to_its_own_basis():
    plan = hw.random_plan(13, hw.LocalSU2(), settings=1, seed=1)
    records = along_z(13, 1000) + hw.Records.from_bits(plan, np.ones((1, 13), int))
    assert hw.estimate(records, "0" * 13).evs == pytest.approx(1)
    with pytest.raises(hw.InvisibleObservableError, match="its own basis"):
        hw.estimate(records, "r" * 13)


def test_each_product_of_a_sum_is_seen_or_missed_by_itself():
    observable = SparseObservable("0" * 20) * np.exp(1j * np.pi) + SparseObservable("+" * 20) * 3
    result = hw.estimate(along_z(20, 1000), observable, invisible="project")
    assert (result.evs, result.bias_bounds) == pytest.approx((-1, 3))
