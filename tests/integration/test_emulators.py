"""Prepare, append the pulses, emulate, import and estimate, with the vendors' own emulators."""

import warnings

import numpy as np
import pytest
from qiskit.quantum_info import Statevector

import qiskit_hwlearn as hw
from tests.measurements import dense_pulses as dense

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

OBSERVABLES = dense.observables()
# At phase 0, so that the state owes nothing to a vendor's convention for the phase.
QUENCH = np.array([[0, 0, 0, 0], [0.052, 12, 14, 0], [0.12, 12, 14, 0], [0.172, 0, 0, 0]])


def assert_true(records, vector):
    exact = [Statevector(vector).expectation_value(item).real for item in OBSERVABLES]
    result = hw.estimate(records, OBSERVABLES)
    widths = result.bias_bounds + 4 * result.stds
    assert (np.abs(result.evs - exact) < widths).all()
    assert widths[1] < abs(exact[1]) / 2  # so that a wrong sign of the phase would show
    return exact, widths


def pulser_quench(positions=dense.UNEVEN):
    pulser = pytest.importorskip("pulser")
    register = pulser.Register({f"a{i}": (x, 0) for i, x in enumerate(positions)})
    sequence = pulser.Sequence(register, pulser.MockDevice)
    sequence.declare_channel("global", "rydberg_global")
    times = (np.arange(172) + 0.5) / 1000
    waves = (pulser.CustomWaveform(np.interp(times, QUENCH[:, 0], QUENCH[:, k])) for k in (1, 2))
    sequence.add(pulser.Pulse(*waves, 0), "global")
    return sequence


def test_pulser():
    pulser = pytest.importorskip("pulser")
    simulation = pytest.importorskip("pulser_simulation")
    np.random.seed(1)  # noqa: NPY002, as Pulser draws from this generator

    def emulated(sequence):
        return simulation.QutipEmulator.from_sequence(sequence, evaluation_times="Minimal").run()

    plan, sequence = dense.uneven_plan(), pulser_quench()
    runs = zip(plan.append_to(sequence), plan.shots, strict=True)
    counts = [emulated(item).sample_final_state(int(shots)) for item, shots in runs]
    assert sequence.get_duration() == 172
    # Pulser lists the Rydberg state first, and has the first atom at the left.
    vector = Statevector(emulated(sequence).get_final_state().full()[::-1, 0]).reverse_qargs()
    exact, widths = assert_true(hw.Records.from_pulser(plan, counts), vector)

    sequence.add(pulser.Pulse.ConstantPulse(100, np.pi / 0.2, 0, -np.pi / 2), "global")
    plain = hw.Records.from_pulser([(1, 0, 0)], [emulated(sequence).sample_final_state(10_000)])
    assert abs(hw.estimate(plain, OBSERVABLES[0]).evs - exact[0]) > 3 * widths[0]


def test_a_register_in_another_order_is_refused():
    with pytest.raises(ValueError, match="differ from the plan's"):
        dense.uneven_plan().append_to(pulser_quench(dense.UNEVEN[::-1]))


def test_a_phase_shift_is_kept_with_a_warning_that_says_how_to_drop_it():
    plan, sequence, basis = dense.uneven_plan(), pulser_quench(), "ground-rydberg"
    atoms, sample = sequence.register.qubit_ids, pytest.importorskip("pulser.sampler").sample

    def turns():
        runs = [item for item in plan.append_to(sequence) if item.get_duration() > 172]
        return np.exp([1j * float(sample(run).channel_samples["global"].phase[-1]) for run in runs])

    plain = turns()
    sequence.phase_shift(0.9, *atoms, basis=basis)
    with pytest.warns(UserWarning, match="0.9 rad.*virtual Z gate") as caught:
        assert turns() == pytest.approx(plain * np.exp(0.9j))
    assert {item.filename for item in caught if item.category is hw.HWLearnWarning} == {__file__}
    sequence.phase_shift(0.2, atoms[0], basis=basis)
    with pytest.raises(ValueError, match="references differ"):
        turns()
    for atom in atoms:
        sequence.phase_shift(-sequence.current_phase_ref(atom, basis), atom, basis=basis)
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert turns() == pytest.approx(plain)


def braket_quench(rows=QUENCH):
    ahs = pytest.importorskip("braket.ahs")
    register = ahs.AtomArrangement()
    for x in dense.UNEVEN:
        register.add((1e-6 * x, 0.0))
    times, rabis, detunings, phases = (rows * [1e-6, 1e6, 1e6, 1]).T.tolist()
    drive = ahs.DrivingField.from_lists(times, rabis, detunings, phases)
    return ahs.AnalogHamiltonianSimulation(register, drive)


def test_braket():
    emulator = pytest.importorskip("braket.devices").LocalSimulator("braket_ahs")
    np.random.seed(1)  # noqa: NPY002, as Braket draws from this generator
    plan = dense.uneven_plan()
    runs = zip(plan.append_to(braket_quench()), plan.shots // 20 + 2, strict=True)
    results = [emulator.run(item, shots=int(shots), steps=100).result() for item, shots in runs]
    vector = dense.evolve(dense.rydberg(dense.UNEVEN), QUENCH, np.eye(64)[0])
    exact, widths = assert_true(hw.Records.from_braket(plan, results), vector)

    turn = np.array([[0.173, 15.8, 0, 0], [0.271, 15.8, 0, 0], [0.272, 0, 0, 0]])
    rows = np.vstack([QUENCH, turn])
    rows[3:, 3] = 3 * np.pi / 2
    result = emulator.run(braket_quench(rows), shots=2000, steps=100).result()
    plain = hw.Records.from_braket([(1, 0, 0)], [result])
    assert abs(hw.estimate(plain, OBSERVABLES[0]).evs - exact[0]) > widths[0]


def test_a_program_must_end_at_rest():
    with pytest.raises(ValueError, match="bring them all to 0"):
        dense.uneven_plan().append_to(braket_quench(QUENCH + np.array([0, 0, 5, 0])))
