"""A point of a sweep is known by its circuit and its values."""

import subprocess
import sys

import numpy as np
import pandas
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator

import qiskit_hwlearn as hw
from tests.runner.service import DEVICE

PLAN = hw.make_plan(["IY", "YI"], shots=2000)


def turned():
    circuit = QuantumCircuit(2)
    circuit.rx(-Parameter("theta"), 0)
    circuit.rx(-Parameter("phi"), 1)
    return circuit


def swept(thetas, phi=0.3, seed=None, **labels):
    values = {"theta": thetas, "phi": phi}
    return hw.run(turned(), PLAN, parameter_values=values, labels=labels, seed=seed)


@pytest.mark.parametrize(
    ("first", "second", "by"),
    [
        ({"thetas": [0, 0.5]}, {"thetas": [2, 3]}, "point"),
        ({"thetas": [0, 1], "t": [0, 1]}, {"thetas": [0, 1], "phi": 0.31, "t": [0, 1]}, "t"),
        ({"thetas": 0.1}, {"thetas": 0.2}, None),
    ],
)
def test_different_states_never_pool(first, second, by, tmp_path):
    (swept(**first) + swept(**second)).save(tmp_path / "shots")
    with pytest.raises(ValueError, match="would be pooled"):
        hw.estimate(hw.Records.load(tmp_path / "shots"), "IY", by=by)


def test_gates_of_one_name_are_told_apart_by_what_they_do():
    def evolved(letters):
        circuit = QuantumCircuit(2)
        circuit.append(PauliEvolutionGate(SparsePauliOp(letters), 0.4, label="step"), [0, 1])
        return hw.run([circuit], PLAN)

    assert hw.estimate(evolved("IX") + evolved("IX"), "IY").stds < 0.02
    with pytest.raises(ValueError, match="would be pooled"):
        hw.estimate(evolved("IX") + evolved("XI"), "IY")


def test_equal_states_pool_whatever_their_numbers_and_round_off():
    times = [np.linspace(-0.3, 0.3, 7), np.arange(0.3, -0.35, -0.1)]
    runs = [swept(own, seed=seed, time=own) for seed, own in enumerate(times)]
    result = hw.estimate(runs[0] + runs[1], "IY", by="time")
    assert result.points == pytest.approx(times[0])
    assert (np.abs(result.evs - np.sin(times[0])) < 4.5 * result.stds).all()
    assert result.stds.max() < 0.017
    assert hw.estimate(swept([0.7, 0.7, 0.7]), "IY").stds < 0.011


def test_another_process_gives_a_state_the_same_name(tmp_path):
    program = """if True:
        import sys
        from qiskit import QuantumCircuit
        import qiskit_hwlearn as hw
        inner = [QuantumCircuit(1) for _ in sys.argv[1]][-1]
        inner.rx(0.4, 0)
        circuit = QuantumCircuit(1)
        circuit.append(inner.to_gate(), [0])
        hw.run([circuit], hw.make_plan("Y", shots=50)).save(sys.argv[1])
    """
    paths = [tmp_path / "a", tmp_path / "longer"]
    for path in paths:
        subprocess.run([sys.executable, "-c", program, path], check=True)
    merged = hw.Records.merge(*map(hw.Records.load, paths))
    assert hw.estimate(merged, "Y", by="point").evs.shape == (1,)


TABLE = pandas.DataFrame({"theta": [0.1, 1.2], "phi": [1.5, -0.6]})


@pytest.mark.parametrize("table", [TABLE, TABLE.to_records(index=False), TABLE.iloc[1]])
def test_a_table_is_bound_by_its_names(table):
    truth = np.sin([table["theta"], table["phi"]]).T
    by = "point" if truth.ndim == 2 else None
    found = hw.estimate(hw.run(turned(), PLAN, parameter_values=table, seed=1), ["IY", "YI"], by=by)
    assert found.evs == pytest.approx(truth, abs=0.1)
    (result,) = hw.Estimator(seed=1).run([(turned(), "IY", table)]).result()
    assert result.data.evs == pytest.approx(truth.T[0], abs=0.1)


@pytest.mark.parametrize("place", ["default", "Aer", "Estimator"])
def test_one_seed_gives_other_states_other_random_numbers(place):
    def error(theta):
        circuit = turned().assign_parameters([0, theta])
        if place == "Estimator":
            estimator = hw.Estimator(seed=1, default_shots=2000)
            found = estimator.run([(circuit, "IY")]).result()[0].data
        else:
            backend = AerSimulator() if place == "Aer" else None
            found = hw.estimate(hw.run(circuit, PLAN, backend, seed=1), "IY")
        return (found.evs - np.sin(theta)) / found.stds

    assert 0.6 < np.std([error(theta) for theta in np.linspace(0.3, 0.301, 24)]) < 1.5


def test_a_sweep_over_a_delay_is_put_on_the_devices_grid(connect):
    service = connect()
    backend = service.backend(DEVICE)
    circuit = QuantumCircuit(2)
    circuit.sx(0)
    circuit.delay(Parameter("t"), 0, unit="us")
    hw.submit(circuit, hw.make_plan("IY", shots=32), backend, parameter_values=[1.0, 2.5])
    items = service.cloud.program("job00").items
    steps = {d.params[0] for item in items for d in item.circuit.get_instructions("delay")}
    assert sorted(step * backend.dt * 1e6 for step in steps) == pytest.approx([1, 2.5], abs=0.002)
    assert not any(step % backend.target.acquire_alignment for step in steps)
