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
    assert result.stds[0] == pytest.approx(0.5 / 2000**0.5, rel=0.02)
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
