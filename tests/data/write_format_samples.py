"""Write sample archives of the current format version, with what they must open as.

Run it once for each new version, as ``python -m tests.data.write_format_samples``. The samples of
a released version are never written again: they stand for the files that users have.
"""

import json
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector, random_unitary
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_hwlearn as hw
from qiskit_hwlearn._archive import FORMAT_VERSION
from qiskit_hwlearn.records.calibration import Calibration
from tests.fermions import preparing, random_state
from tests.reference import (
    LINK,
    PLAQ,
    probabilities,
    random_axes,
    sample,
    tilted_circuit,
    tilted_state,
)
from tests.runner.service import DEVICE, FREE, log_in
from tests.synthetic import Decaying, twirled_records, uneven

GAUGE_TERMS = [LINK.apply_layout([0, 2], 3), PLAQ]
W_STATE = hw.SymmetricProjector([0.1, 1, 0.2j, 0])
BITSTRING = "01+-rl" * 2
OBSERVABLES = {
    "global": GAUGE_TERMS,
    "zoned": ["YZY", "IXI"],
    "local_pauli": ["XIY", "IZI"],
    "unitary_set": ["IYY", "ZII"],
    "biased": GAUGE_TERMS[0],
    "symmetric": [W_STATE, hw.spin_observables(3)[4]],
    "merged": ["IYI", "ZIZ"],
    "calibrated": GAUGE_TERMS,
}
SINCE_VERSION_3 = {
    "tuned": LINK.apply_layout([0, 2], 3),
    "tuned_symmetric": W_STATE,
    "pulses": ["IYI", "IZZ"],
    "lab": GAUGE_TERMS,
    "totals": hw.spin_observables(3),
    "folded": ["IIY", "IXI", "ZII"],
    "twirled": ["IYY", "ZIZ"],
}
SINCE_VERSION_4 = {"reversed": "IIZ", "step": ["IZI", "IIX"], "flipped": ["IYY", "ZIZ"]}
HOPPING_AND_DOUBLES = {"IIXX": 1.0, "IIYY": 1.0, "IZIZ": 0.7}
SINCE_VERSION_5 = {
    "sweep": GAUGE_TERMS,
    "post_selected": ["IIZ", "ZZI"],
    "paired": GAUGE_TERMS,
    "smoothed": "IYI",
    "orbitals": HOPPING_AND_DOUBLES,
    "wells": HOPPING_AND_DOUBLES,
}
SINCE_VERSION_6 = {"post_selected_and_calibrated": ["IIZ", "IZI"]}
ALL_OBSERVABLES = (
    OBSERVABLES | SINCE_VERSION_3 | SINCE_VERSION_4 | SINCE_VERSION_5 | SINCE_VERSION_6
)
TABLES = ("global", "zoned", "lab", "totals", "folded", "step")


def make_plans():
    bell, dense = QuantumCircuit(3), QuantumCircuit(3)
    bell.cx(0, 1)
    bell.h(0)
    dense.unitary(random_unitary(4, seed=0), [2, 0])
    dense.rx(0.3, 1)
    few_axes = hw.GlobalAxes(random_axes(4, seed=0))
    guess = tilted_state(3, seed=0)
    atoms = hw.GlobalPulses.rydberg(
        [0, 8, 17], c6=5.42e6, max_rabi=15.8, max_detuning=125, min_segment=0.05
    )
    return {
        "tuned": hw.make_plan(SINCE_VERSION_3["tuned"], shots=300, state=guess),
        "tuned_symmetric": hw.make_plan(W_STATE, shots=300, state=guess),
        "pulses": hw.make_plan(SINCE_VERSION_3["pulses"], atoms, shots=500, allow_bias=True),
        "bitstring": hw.make_plan(BITSTRING, hw.LocalPauli(), shots=20),
        "global": hw.make_plan(GAUGE_TERMS, shots=130),
        "zoned": hw.make_plan(OBSERVABLES["zoned"], hw.Zoned([[0, 2], [1]]), shots=70),
        "local_pauli": hw.random_plan(3, hw.LocalPauli(), settings=70, seed=0),
        "unitary_set": hw.random_plan(
            3, hw.UnitarySet([bell, dense]), settings=6, shots_per_setting=12, seed=0
        ),
        "biased": hw.make_plan(OBSERVABLES["biased"], few_axes, shots=100, allow_bias=True),
        "symmetric": hw.make_plan(OBSERVABLES["symmetric"], shots=130),
    }


def make_records(plans):
    state = tilted_state(3, seed=0)
    records = {
        name: sample(state, plan, seed=0) for name, plan in plans.items() if name in OBSERVABLES
    }
    axes = [*np.round(random_axes(2, 1), 4), random_axes(1, 2)[0]]
    rounded = hw.Records.from_counts(axes, [{"011": 3, "100": 2}] * 3)
    records["merged"] = records["global"] + records["local_pauli"] + rounded
    flips = np.random.default_rng(0).random((2, 200, 3)) < 0.05
    calibration = Calibration.from_bits(flips[0], ~flips[1])
    batch = sample(state, plans["global"], seed=1)._batches[0]
    provenance = {"backend": "fake_manila", "job_id": "sample"}
    records["calibrated"] = hw.Records(
        [replace(batch, calibration=calibration, provenance=provenance)]
    )
    return records | make_later_records(plans, state)


def make_later_records(plans, state):
    rng, circuit = np.random.default_rng(1), tilted_circuit(3, 0)
    records = {name: sample(state, plans[name], seed=0) for name in ("tuned", "tuned_symmetric")}
    records["pulses"] = hw.run(circuit, plans["pulses"], seed=0)

    bits = sample(state, plans["global"], seed=2).bits
    labels = {"time": np.arange(130) % 2 / 4, "operator": ["day", "night"] * 65}
    lab = hw.Records.from_bits(
        plans["global"], bits, missing=rng.random(bits.shape) < 0.05, labels=labels
    )
    lab = lab.with_readout_errors([0.01, 0.05], stds=[0.002, 0.004])
    records["lab"] = lab.select(np.arange(130) % 10 > 0)

    ones = sample(state, plans["symmetric"], seed=2).bits.sum(axis=1) + rng.normal(0, 0.2, 130)
    records["totals"] = hw.Records.from_totals(
        plans["symmetric"], ones, num_qubits=3, detection_noise=0.2
    )
    records["folded"] = Decaying(
        state, hw.Plan.from_axes(np.eye(3), 1500, num_qubits=3), 0.05
    ).records(0, uneven)
    xyz = hw.Plan.from_axes(np.eye(3), 160, num_qubits=3)
    records["twirled"] = twirled_records(probabilities(state, xyz), xyz, uneven, 16, 0)
    return (
        records
        | make_records_of_version_4(state, records["twirled"])
        | make_records_from_version_5()
    )


def make_records_of_version_4(state, twirled):
    with TemporaryDirectory() as folder:
        table = Path(folder, "shots.csv")
        table.write_text("basis,bitstring_q0_right,count\n-Z,001,70\n-Z,110,30\nZ,010,20\n")
        reversed_ = hw.Records.from_csv(table, hw.make_plan("ZZZ", shots=120))
    plan = hw.random_plan(3, hw.LocalPauli(), settings=200, shots_per_setting=2, seed=0)
    labels = {"note": ["=1+1", "007", "a\nb", "plain"] * 100}
    scan = hw.Records.from_bits(plan, sample(state, plan, 3).bits, labels=labels)
    return {
        "reversed": reversed_.with_readout_errors([0.01, 0.11]),
        "step": scan.select(np.arange(400) < 160),
        "flipped": twirled.with_readout_errors([0.02, 0.12]),
    }


def make_records_from_version_5():
    backend = FakeManilaV2()
    layouts = ([0, 1, 2], [2, 1, 0])
    circuits = [transpile(tilted_circuit(3, 0), backend, initial_layout=own) for own in layouts]
    options = {"labels": {"time": [0.5, 1.5]}, "mitigate_readout": True, "seed": 0}
    sweep = hw.run(circuits, hw.make_plan(GAUGE_TERMS, shots=130), backend, **options)
    along_z = sample(tilted_state(3, seed=0), hw.make_plan("ZZZ", shots=200), seed=0)
    uneven_rates = [[0.01, 0.1], [0.01, 0.05], [0.01, 0.02]]
    paired = hw.make_plan(GAUGE_TERMS, shots=200, amplitude_error=0.05)
    limits = {"max_rabi": 12, "max_detuning": 60, "min_segment": 0.05, "smoothing": 0.02}
    atoms = hw.GlobalPulses.rydberg([0, 11, 23], c6=5.42e6, **limits)
    smoothed = hw.make_plan("IYI", atoms, shots=500, allow_bias=True, amplitude_error=0.03)
    state = random_state(2, 0, (1, 1))
    controls = {
        "orbitals": hw.OrbitalRotations(2, electrons=(1, 1)),
        "wells": hw.DoubleWells(2, [[(1, 0)]]),
    }
    fermions = {}
    for name, control in controls.items():
        plan = hw.make_plan(HOPPING_AND_DOUBLES, control, shots=300, state=Statevector(state))
        fermions[name] = hw.run(preparing(state), plan, seed=0)
    return fermions | {
        "sweep": sweep,
        "post_selected": along_z.post_select(1, [0, 2]),
        "post_selected_and_calibrated": along_z.with_readout_errors(uneven_rates).post_select(
            1, [0, 2]
        ),
        "paired": sample(tilted_state(3, seed=0), paired, seed=0),
        "smoothed": hw.run(tilted_circuit(3, 0), smoothed, seed=0),
    }


def write_jobs(folder):
    """Each has two jobs, of which the first is collected and the second was never sent."""
    flip = QuantumCircuit(2)
    flip.x(0)
    turn = QuantumCircuit(2)
    turn.rx(Parameter("t"), 0)
    sweep = {"parameter_values": [np.pi, 0], "labels": {"time": [1.5, 0]}}
    for name, circuit, shots, options in [("job", flip, 256, {}), ("sweep-job", turn, 128, sweep)]:
        path = folder / f"{name}-v{FORMAT_VERSION}.zip"
        plan = hw.Plan.from_axes([(0, 0, 1)], shots, num_qubits=2)
        with TemporaryDirectory() as cloud:
            service = log_in(cloud, instances=[FREE])
            service.cloud.before_accepting = stop_at_the_second_job
            backend = service.backend(DEVICE)
            try:
                hw.submit(circuit, plan, backend, max_executions=128, path=path, **options)
            except KeyboardInterrupt as stop:
                stop.job.partial_result()


def write_noisy_device(path):
    """Records that hold a plan for readout errors, and what the run knew of its gates."""
    circuit = QuantumCircuit(2)
    circuit.ry(0.4, 0)
    circuit.cx(0, 1)
    plan = hw.make_plan({"ZZ": 1, "IX": 0.5}, shots=600, state=circuit, readout_errors=(0.01, 0.03))
    options = {"noise_factors": (1, 3), "mitigate_readout": True, "seed": 0}
    hw.run(circuit, plan, GenericBackendV2(2, seed=0), **options).save(path)


def stop_at_the_second_job(job_id):
    if job_id == "job01":
        raise KeyboardInterrupt


def describe(name, records):
    by = "time" if name == "sweep" else None
    result = hw.estimate(records, ALL_OBSERVABLES[name], by=by)
    columns = [records.totals] if name == "totals" else records.bits.T
    return {
        "bits": ["".join(map(str, column)) for column in columns],
        "provenance": records.provenance,
        "evs": np.ravel(result.evs).tolist(),
        "stds": np.ravel(result.stds).tolist(),
        "bias_bounds": np.ravel(result.bias_bounds).tolist(),
    }


def main():
    folder = Path(__file__).with_name(f"format_v{FORMAT_VERSION}")
    folder.mkdir()
    plans, expected = make_plans(), {}
    for name, plan in plans.items():
        plan.save(folder / f"{name}.plan")
    for name, records in make_records(plans).items():
        records.save(folder / f"{name}.records")
        expected[name] = describe(name, records)
        if name in TABLES:
            records.to_csv(folder / f"{name}.shots.csv")
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
    write_jobs(folder.parent)
    write_noisy_device(folder.with_name(f"noisy-device-v{FORMAT_VERSION}.records"))


if __name__ == "__main__":
    main()
