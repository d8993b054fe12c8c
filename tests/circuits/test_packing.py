import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler

import qiskit_hwlearn as hw
from qiskit_hwlearn.circuits.packing import interleave, row_shots
from tests.runner.checks import global_plan, shots_per_setting


@given(st.lists(st.integers(1, 30) | st.integers(1, 50_000), min_size=1, max_size=60))
@settings(deadline=None, database=None)
def test_never_fewer_shots_and_at_most_5_percent_more(planned):
    planned = np.array(planned)
    per_row = row_shots(planned)
    setting, earlier = interleave(planned, per_row)
    taken = np.bincount(setting) * per_row
    assert per_row <= 2113
    assert (taken >= planned).all()
    assert taken.sum() <= 1.05 * planned.sum()
    assert np.array_equal(earlier[setting == 0], np.arange((setting == 0).sum()))


def test_rows_are_few():
    planned = np.array([66_667, 11_111, 11_113, 11_109])
    assert len(interleave(planned, row_shots(planned))[0]) < 150


@pytest.mark.parametrize("planned", [[13_334, 2222, 2222, 2222], [5000] * 4, [9000, 700, 300]])
def test_a_steady_drift_favours_no_setting(planned):
    setting, _ = interleave(np.array(planned), row_shots(np.array(planned)))
    times = np.linspace(0, 1, len(setting))
    assert np.abs(np.bincount(setting, times) / np.bincount(setting) - 0.5).max() < 0.06


def test_equal_settings_share_rows_and_get_their_own_shots_back():
    plan = hw.random_plan(1, hw.GlobalClifford(), settings=2000, shots_per_setting=2, seed=1)
    circuits = hw.build_circuits(QuantumCircuit(1), plan)
    assert circuits[0].size < 100
    records = circuits.to_records(StatevectorSampler().run(circuits).result())
    assert set(shots_per_setting(records, plan)) <= {2, 3, 4}
    assert not records.bits[records.axes[:, 0, 2] == 1].any()


@pytest.mark.parametrize("mitigate", [False, True])
def test_runs_past_ten_million_executions_are_split(mitigate):
    plan = global_plan(2, [12_000_000, 7_000_000])
    cost = hw.estimate_cost(QuantumCircuit(2), plan, mitigate_readout=mitigate)
    assert cost.jobs == 2 + mitigate
    assert 19e6 <= cost.executions - cost.calibration_executions < 19.02e6
    assert cost.calibration_executions == pytest.approx(mitigate * 19e6 / 75**0.5, rel=0.01)


def test_impossible_sizes_are_refused():
    circuit = QuantumCircuit(2)
    with pytest.raises(ValueError, match="max_executions=1000 is too small"):
        hw.estimate_cost(circuit, global_plan(2, [10]), mitigate_readout=True, max_executions=1000)
    with pytest.raises(ValueError, match="past the limit of 20,000,000"):
        hw.estimate_cost(circuit, global_plan(2, [10**12]))
