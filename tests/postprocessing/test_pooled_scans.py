import warnings

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit_aer import AerSimulator

import qiskit_hwlearn as hw
from tests.reference import sample, tilted_state
from tests.runner.service import DEVICE, log_in
from tests.runner.vendor import Vendor


def scan(chances, seed, shots=200):
    steps = np.repeat(np.arange(len(chances)), shots)
    bits = np.random.default_rng(seed).random((len(steps), 2)) < np.array(chances)[steps, None]
    labels = {"time": 0.1 * steps, "number": np.arange(len(steps)), "lab": ["a"] * len(steps)}
    return hw.Records.from_bits("Z", bits, labels=labels)


def test_a_pooled_scan_warns_and_its_steps_do_not():
    records = scan([0.2, 0.3, 0.5, 0.6], 0)
    with pytest.warns(UserWarning, match=r"label 'time'.*records.split\('time'\)"):
        hw.estimate(records, ["IZ", "ZZ"])
    with warnings.catch_warnings(action="error"):
        values = [hw.estimate(part, "IZ").evs for part in records.split("time").values()]
    assert values == pytest.approx([0.6, 0.4, 0, -0.2], abs=0.2)


@pytest.mark.parametrize("chance", [0.3, 0.002])
def test_labels_that_do_not_matter_do_not_warn(chance):
    with warnings.catch_warnings(action="error"):
        means = [
            hw.estimate(scan([chance] * 20, seed, 30), ["IZ", "ZZ"]).evs[0] for seed in range(100)
        ]
    assert np.mean(means) == pytest.approx(1 - 2 * chance, abs=0.01)


def test_a_guarantee_after_a_selection_says_what_it_is_worth():
    records = scan([0.3], 0)
    with pytest.warns(UserWarning, match="selected ensemble"):
        kept = hw.estimate(records.select(records.bits[:, 1] == 0), "IZ").intervals(
            method="rigorous"
        )
    assert np.ptp(kept) > np.ptp(hw.estimate(records, "IZ").intervals(method="rigorous"))


@pytest.mark.parametrize("place", ["default", "aer", "vendor", "ibm"])
def test_mid_circuit_registers_become_labels(place, tmp_path):
    herald, fixed = ClassicalRegister(1, "herald"), ClassicalRegister(2, "fixed")
    circuit = QuantumCircuit(QuantumRegister(3), herald, fixed)
    circuit.ry(1.2, 0)
    circuit.x(2)
    circuit.measure([0, 1, 2], [herald[0], *fixed])
    circuit.cx([0, 2], 1)
    service = log_in(tmp_path / "cloud") if place == "ibm" else None
    backends = {"default": None, "aer": AerSimulator(), "vendor": Vendor()}
    backend = service.backend(DEVICE) if service else backends[place]
    plan = hw.Plan.from_axes([(0, 0, 1), (0, 0, -1)], 150, num_qubits=3)
    hw.submit(circuit, plan, backend, mitigate_readout=True, path=tmp_path / "job").result()
    records = hw.resume(tmp_path / "job").result()
    assert set(records.labels) == {"herald", "fixed"}
    assert set(records.labels["fixed"]) == {2}
    values = [hw.estimate(records.split("herald")[key], "IZI").evs for key in (0, 1)]
    assert values == pytest.approx([-1, 1])


def test_analyses_without_observables_notice_a_pooled_scan_too():
    records = scan([0.2, 0.3, 0.5, 0.6], 0)
    with pytest.warns(UserWarning, match="label 'time'"):
        hw.counting_statistics(records)
    plan = hw.random_plan(2, hw.LocalPauli(), settings=20, shots_per_setting=100, seed=1)
    first, second = (sample(tilted_state(2, seed), plan, 0).bits for seed in (1, 2))
    day = np.arange(2000) % 2
    mixed = hw.Records.from_bits(plan, np.where(day[:, None], first, second), labels={"day": day})
    with pytest.raises(ValueError, match="label 'day'"):
        hw.purity(mixed, [0, 1], method="hamming")
