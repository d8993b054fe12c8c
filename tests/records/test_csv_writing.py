import csv
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit

import qiskit_hwlearn as hw
from qiskit_hwlearn.records.calibration import Calibration
from tests.records.written_axes import FORMS, from_angles, parity_scan
from tests.reference import random_axes


def measured(plan, seed=0):
    bits = np.random.default_rng(seed).random((plan.num_shots, plan.num_qubits)) < 0.2
    return hw.Records.from_bits(plan, bits)


def drawn(num_qubits, control):
    return measured(hw.random_plan(num_qubits, control, settings=14, shots_per_setting=5, seed=0))


def along(axes):
    return hw.Records.from_counts(axes, [{"0010": 2, "1101": 1}] * len(axes))


RECORDS = {
    "one qubit": lambda: drawn(1, hw.GlobalSU2()),
    "global": lambda: drawn(70, hw.GlobalSU2()),
    "clifford": lambda: drawn(3, hw.GlobalClifford()),
    "zoned": lambda: drawn(5, hw.Zoned([[0, 1, 4], [2, 3]])),
    "local pauli": lambda: drawn(9, hw.LocalPauli()),
    "local": lambda: drawn(3, hw.LocalSU2()),
    "merged": lambda: drawn(4, hw.LocalPauli()) + drawn(4, hw.GlobalSU2()) + along(-np.eye(3)),
    "parity scan": lambda: along(parity_scan(7)),
    "rounded": lambda: along(FORMS["radians"](random_axes(5, seed=0), 3)),
    "exact, with few digits": lambda: measured(
        hw.Plan.from_axes(from_angles([0.7, 1.57], [1.1, 0.3]), 3, num_qubits=2)
    ),
}


def resolution(records):
    return max(batch.settings.resolutions.max() for batch in records._batches)


def through_a_spreadsheet(path):
    """Turn whatever looks like a number into one of 9 decimals, and save as in Germany."""

    def shown(cell):
        try:
            return f"{round(float(cell), 9):.10G}".replace(".", ",")
        except ValueError:
            return cell

    with open(path, newline="") as file:
        rows = [list(map(shown, row)) for row in csv.reader(file)]
    with open(path, "w", newline="", encoding="utf-8-sig") as file:
        csv.writer(file, delimiter=";").writerows(rows)


@pytest.mark.parametrize("name", RECORDS)
def test_what_is_written_reads_back(tmp_path, name):
    records, path = RECORDS[name](), tmp_path / "shots.csv"
    records.to_csv(path)
    back = hw.Records.from_csv(path)
    np.testing.assert_array_equal(back.bits, records.bits)
    np.testing.assert_array_equal(back.axes, records.axes)
    assert resolution(back) == resolution(records)

    through_a_spreadsheet(path)
    back = hw.Records.from_csv(path)
    np.testing.assert_array_equal(back.bits, records.bits)
    np.testing.assert_allclose(back.axes, records.axes, rtol=0, atol=1e-9)
    assert resolution(back) == pytest.approx(resolution(records), abs=1e-8)


def test_reading_with_the_plan_restores_its_settings(tmp_path):
    plan = hw.random_plan(4, hw.GlobalClifford(), settings=30, shots_per_setting=3, seed=0)
    records = measured(plan)
    records.to_csv(tmp_path / "shots.csv")
    back = hw.Records.from_csv(tmp_path / "shots.csv", plan)
    np.testing.assert_array_equal(back._batches[0].setting_of, records._batches[0].setting_of)


def test_a_calibration_is_not_dropped_in_silence(tmp_path):
    calibration = Calibration.from_bits(np.zeros((5, 4)), np.ones((5, 4)))
    records = hw.Records([replace(along(np.eye(3))._batches[0], calibration=calibration)])
    with pytest.warns(UserWarning, match="readout calibration"):
        records.to_csv(tmp_path / "shots.csv")
    assert hw.Records.from_csv(tmp_path / "shots.csv").num_shots == 9


def test_circuits_do_not_fit_a_table(tmp_path):
    with pytest.raises(ValueError, match=r"UnitarySet.*Use save"):
        drawn(2, hw.UnitarySet([QuantumCircuit(2)])).to_csv(tmp_path / "shots.csv")


@pytest.mark.parametrize(
    "text", ["=1+1", "@home", "+cmd", "-x", "\tx", "1e5", "007", "'quoted", " a\r\nb ", "", "%41"]
)
def test_text_stays_text_in_a_spreadsheet_and_comes_back_unchanged(tmp_path, text):
    labels = {"note": [text, "plain"], "=name": [1, 2]}
    hw.Records.from_bits("Z", [[0], [1]], labels=labels).to_csv(tmp_path / "shots.csv")
    with open(tmp_path / "shots.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert not any(cell.startswith(tuple("=+-@\t\r")) for row in [header, *rows] for cell in row)
    found = hw.Records.from_csv(tmp_path / "shots.csv").labels
    assert {name: values.tolist() for name, values in found.items()} == labels


def test_a_table_keeps_what_a_readout_correction_must_know(read, tmp_path):
    rows = "basis,q0,q1,occurrences\n-Z,1,0,70\nZ,0,0,20\n-Z,1,1,10"
    flipped = read(rows, hw.make_plan("IZ", shots=100))
    flipped.to_csv(tmp_path / "flipped.csv")
    back = hw.Records.from_csv(tmp_path / "flipped.csv")
    values = [hw.estimate(r.with_readout_errors([0.02, 0.2]), "ZI").evs for r in (flipped, back)]
    assert values[0] == pytest.approx(values[1])
    flipped.select(flipped.bits[:, 1] == 1).to_csv(tmp_path / "chosen.csv")
    with pytest.raises(ValueError, match="perhaps by their outcomes"):
        hw.estimate(
            hw.Records.from_csv(tmp_path / "chosen.csv").with_readout_errors([0, 0.1]), "ZI"
        )
