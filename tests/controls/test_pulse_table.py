import csv

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RGate

import qiskit_hwlearn as hw
from qiskit_hwlearn.controls.axes import pulse_table
from tests.reference import PAULIS, random_axes


def table_of(plan, folder):
    plan.to_csv(folder / "pulses.csv")
    with open(folder / "pulses.csv", newline="") as file:
        return list(csv.DictReader(file))


def test_each_pulse_turns_its_axis_onto_z(tmp_path):
    axes = np.vstack([np.eye(3), -np.eye(3), random_axes(20, seed=0)])
    plan = hw.Plan.from_axes(axes, np.arange(1, 27), num_qubits=3)
    rows = table_of(plan, tmp_path)
    assert [(int(row["setting"]), int(row["shots"])) for row in rows] == list(
        enumerate(range(1, 27))
    )
    assert "zone" not in rows[0]
    for row, axis in zip(rows, plan.axes[:, 0], strict=True):
        pulse = RGate(float(row["pulse_area_rad"]), float(row["pulse_phase_rad"])).to_matrix()
        measured = pulse.conj().T @ PAULIS[2] @ pulse
        np.testing.assert_allclose(measured, np.tensordot(axis, PAULIS, 1), atol=1e-14)
        assert [float(row[name]) for name in "xyz"] == axis.tolist()
        theta, phi = float(row["theta_rad"]), float(row["phi_rad"])
        assert np.sin(theta) * np.exp(1j * phi) == pytest.approx(axis[0] + 1j * axis[1])
        assert np.cos(theta) == pytest.approx(axis[2])


def test_zones_get_a_row_each(tmp_path):
    axes = random_axes(4, seed=1).reshape(2, 2, 3)
    rows = table_of(hw.Plan.from_axes(axes[:, [0, 0, 0, 1, 0, 1, 1]], [5, 7]), tmp_path)
    assert [[row[name] for name in ("setting", "zone", "qubits", "shots")] for row in rows] == [
        ["0", "0", "q0-2+4", "5"],
        ["0", "1", "q3+5-6", "5"],
        ["1", "0", "q0-2+4", "7"],
        ["1", "1", "q3+5-6", "7"],
    ]
    written = [[float(row[name]) for name in "xyz"] for row in rows]
    np.testing.assert_allclose(written, axes.reshape(4, 3), atol=1e-15)


def test_circuits_have_no_pulse_table(tmp_path):
    plan = hw.random_plan(2, hw.UnitarySet([QuantumCircuit(2)]), settings=2)
    with pytest.raises(ValueError, match="qasm3"):
        plan.to_csv(tmp_path / "pulses.csv")
    assert not list(tmp_path.iterdir())


def test_a_table_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(pulse_table, "MAX_ROWS", 11)
    with pytest.raises(ValueError, match="12 rows, past the limit"):
        hw.random_plan(3, hw.LocalSU2(), settings=4).to_csv(tmp_path / "pulses.csv")
