"""Prepare, append the pulses, emulate, import and estimate, with the vendors' own emulators."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit.quantum_info import Pauli, Statevector

import qiskit_hwlearn as hw
from tests.controls import dense_pulses as dense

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


def modulated_quench(spacing):
    """Square pulses of two phases, whose detuning does not end at 0."""
    pulser = pytest.importorskip("pulser")
    register = pulser.Register({f"a{i}": (spacing * (i - 1), 0) for i in range(2)})
    sequence = pulser.Sequence(register, pulser.AnalogDevice)
    sequence.declare_channel("global", "rydberg_global")
    sequence.add(pulser.Pulse.ConstantPulse(60, 12.0, 0, 0.4), "global")
    sequence.add(pulser.Pulse.ConstantPulse(100, 10.0, 6.0, 1.1), "global")
    return sequence


def smoothed_plan(spacing, smoothing):
    c6 = pytest.importorskip("pulser").AnalogDevice.interaction_coeff
    limits = {"max_rabi": 12.5, "max_detuning": 60, "min_segment": 0.04, "smoothing": smoothing}
    control = hw.GlobalPulses.rydberg([0, spacing], c6=c6, **limits)
    return hw.make_plan(["IX", "YI"], control, shots=10**6, allow_bias=True)


def final_vector(sequence):
    emulator = pytest.importorskip("pulser_simulation").QutipEmulator
    run = emulator.from_sequence(sequence, evaluation_times="Minimal", with_modulation=True).run()
    return Statevector(run.get_final_state().full()[::-1, 0]).reverse_qargs()


@pytest.mark.parametrize("delay", [0, 60])
def test_a_modulated_channel_plays_what_a_plan_with_its_smoothing_expects(delay):
    sequence = modulated_quench(7)
    if delay:
        sequence.delay(delay, "global")
    with pytest.raises(ValueError, match=r"Make the plan with smoothing=0\.0331"):
        smoothed_plan(7, 0).append_to(sequence)
    plan = smoothed_plan(7, 0.0331)
    odds = np.array([final_vector(item).probabilities() for item in plan.append_to(sequence)])
    records = hw.Records.from_counts(plan, np.rint(odds * plan.shots[:, None]).astype(int))
    found = hw.estimate(records, ["IX", "YI"])
    exact = [final_vector(sequence).expectation_value(Pauli(own)).real for own in ("IX", "YI")]
    assert np.abs(found.evs - exact).max() < found.bias_bounds.max() + 0.005 < 0.02
    sharp = sequence.with_new_device(replace_channel(sequence.device))
    with pytest.raises(ValueError, match="smoothing=0 in"):
        plan.append_to(sharp)


def replace_channel(device):
    sharp = replace(device.channel_objects[0], mod_bandwidth=None, eom_config=None)
    return replace(device, channel_objects=(sharp,))


def test_masks_and_second_bases_are_refused_where_they_would_change_the_readout():
    pulser = pytest.importorskip("pulser")
    plan = dense.uneven_plan()
    used = pulser_quench()
    used.config_slm_mask(["a0"])
    used.declare_channel("idle", "raman_local", initial_target="a1")
    assert len(plan.append_to(used)) == len(plan.shots)
    used.add(pulser.Pulse.ConstantPulse(100, 3, 0, 0), "idle")
    with pytest.raises(ValueError, match="'digital' basis"):
        plan.append_to(used)
    unused = pulser.Sequence(used.register, pulser.MockDevice)
    unused.declare_channel("global", "rydberg_global")
    unused.config_slm_mask(["a0"])
    with pytest.raises(ValueError, match="mask would fall on the readout"):
        plan.append_to(unused)


@pytest.mark.filterwarnings("ignore:.*(runs|samples_per_run)")
def test_trajectories_are_the_units_or_are_refused():
    pulser = pytest.importorskip("pulser")
    simulation = pytest.importorskip("pulser_simulation")
    np.random.seed(1)  # noqa: NPY002
    sequence = pulser_quench([0])
    noise = pulser.NoiseModel(amp_sigma=0.2)

    def run(trajectories):
        observables = [pulser.backend.BitStrings(num_shots=2000), pulser.backend.StateResult()]
        config = simulation.QutipConfig(
            observables=observables, noise_model=noise, n_trajectories=trajectories
        )
        return simulation.QutipBackendV2(sequence, config=config).run()

    runs = [run(1) for _ in range(12)]
    with warnings.catch_warnings(action="error", category=hw.HWLearnWarning):
        means = [hw.estimate(hw.Records.from_pulser("Z", item), "Z").evs for item in runs]
        found = hw.estimate(hw.Records.from_pulser("Z", [runs]), "Z")
    assert 1 < found.stds / (np.std(means, ddof=1) / np.sqrt(12)) < 1.3
    older = simulation.QutipEmulator.from_sequence(
        sequence, evaluation_times="Minimal", noise_model=noise, n_trajectories=3
    )
    for pooled in (run(3), older.run()):
        with pytest.raises(ValueError, match="share a trajectory"):
            hw.Records.from_pulser("Z", pooled)


def braket_quench(rows=QUENCH, positions=dense.UNEVEN, vacant=()):
    ahs = pytest.importorskip("braket.ahs")
    register = ahs.AtomArrangement()
    for x in sorted([*positions, *vacant]):
        register.add((1e-6 * x, 0.0), ahs.SiteType.VACANT if x in vacant else ahs.SiteType.FILLED)
    times, rabis, detunings, phases = (rows * [1e-6, 1e6, 1e6, 1]).T.tolist()
    drive = ahs.DrivingField.from_lists(times, rabis, detunings, phases)
    return ahs.AnalogHamiltonianSimulation(register, drive)


def test_braket():
    emulator = pytest.importorskip("braket.devices").LocalSimulator("braket_ahs")
    np.random.seed(1)  # noqa: NPY002, as Braket draws from this generator
    plan = dense.uneven_plan()
    runs = zip(plan.append_to(braket_quench(), phase_sign=1), plan.shots // 20 + 2, strict=True)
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


def lone_atom_plan():
    control = hw.GlobalPulses.rydberg([0], c6=dense.C6, **dense.LIMITS)
    return hw.make_plan(["X", "Y"], control, shots=4000, allow_bias=True)


def test_the_sign_of_the_phase_is_the_users_to_state_and_vacant_sites_are_no_qubits():
    emulator = pytest.importorskip("braket.devices").LocalSimulator("braket_ahs")
    np.random.seed(1)  # noqa: NPY002
    plan = lone_atom_plan()
    program = braket_quench(positions=[0], vacant=[-10, 10])
    with pytest.warns(hw.HWLearnWarning, match="phase_sign=1"):
        plan.append_to(program)
    state = Statevector(dense.evolve(dense.pauli([("Z", [0], 0)], 1), QUENCH, np.eye(2)[0]))
    exact = np.array([state.expectation_value(Pauli(letter)).real for letter in "XY"])
    for sign in (1, -1):
        with warnings.catch_warnings(action="error", category=hw.HWLearnWarning):
            runs = zip(plan.append_to(program, phase_sign=sign), plan.shots, strict=True)
            tasks = [
                [emulator.run(item, shots=int(n) // 2, steps=50).result() for _ in range(2)]
                for item, n in runs
            ]
            found = hw.estimate(hw.Records.from_braket(plan, tasks), ["X", "Y"])
        # The opposite sign mirrors the axes in the plane of Y and Z.
        assert (np.abs(found.evs - exact * [sign, 1]) < 4 * found.stds).all()
        assert found.stds.max() < np.abs(exact).min() / 8


def test_the_manuals_one_atom_program_tells_the_sign():
    emulator = pytest.importorskip("braket.devices").LocalSimulator("braket_ahs")
    page = Path(__file__).parents[2] / "docs/how-to/measure-interacting-atoms.md"
    (code,) = [
        own
        for own in re.findall(r"```py\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
        if "ahs" in own
    ]
    names = {"device": emulator}
    exec(code, names)
    assert names["phase_sign"] == 1
    with warnings.catch_warnings(action="error", category=hw.HWLearnWarning):
        lone_atom_plan().append_to(names["program"], phase_sign=1)  # within Aquila's limits


@pytest.mark.parametrize(
    ("rows", "fault"),
    [
        ([[0, 0, 0, 0], [2, 1, 0, 0], [3.95, 0, 0, 0]], "past the limit of 4"),
        ([[0, 0, 0, 0], [0.05, 20, 0, 0], [0.1, 0, 0, 0]], "Ω reaches 20"),
        ([[0, 0, 0, 0], [0.02, 1, 0, 0], [0.1, 0, 0, 0]], "step of 0.02"),
    ],
)
def test_a_program_past_aquilas_limits_draws_a_warning(rows, fault):
    with pytest.warns(hw.HWLearnWarning, match=fault):
        lone_atom_plan().append_to(braket_quench(np.array(rows), [0]), phase_sign=1)


def test_a_program_past_the_limits_of_a_given_device_is_refused():
    schema = pytest.importorskip("braket.device_schema.quera.quera_ahs_paradigm_properties_v1")
    limits = schema.RydbergGlobal(
        rabiFrequencyRange=(0, 1.58e7),
        rabiFrequencyResolution=400,
        rabiFrequencySlewRateMax=2e14,
        detuningRange=(-1.25e8, 1.25e8),
        detuningResolution=0.2,
        detuningSlewRateMax=2.5e15,
        phaseRange=(-99, 99),
        phaseResolution=5e-7,
        timeResolution=1e-9,
        timeDeltaMin=5e-8,
        timeMin=0,
        timeMax=4e-6,
    )
    rydberg = schema.Rydberg(c6Coefficient=5.42e-24, rydbergGlobal=limits)
    device = SimpleNamespace(properties=SimpleNamespace(paradigm=SimpleNamespace(rydberg=rydberg)))
    with pytest.raises(ValueError, match=r"Ω has a slope of 230.8 rad/µs², past 200"):
        lone_atom_plan().append_to(braket_quench(positions=[0]), phase_sign=1, device=device)
    off_grid = braket_quench(np.array([(0, 0, 0, 0), (0.1, 1.00001, 0, 0), (0.2, 0, 0, 0)]), [0])
    limits.rabiFrequencySlewRateMax = 4e14
    rydberg.rydbergGlobal = limits
    with pytest.raises(ValueError, match=r"off the resolution.*discretize"):
        lone_atom_plan().append_to(off_grid, phase_sign=1, device=device)
