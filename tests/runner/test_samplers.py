import copy
import io
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, generate_preset_pass_manager
from qiskit.circuit.random import random_circuit
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, pauli_error
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import Batch, Sampler, Session, server_side
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2

import qiskit_hwlearn as hw
from tests import reference
from tests.runner.checks import assert_follows, assert_no_repeats, global_plan, local_plan
from tests.runner.test_simulation import ghz, teleport

pytestmark = pytest.mark.filterwarnings("ignore:Qiskit backend.*no QubitProperties")


def line(width, **options):
    coupling = CouplingMap.from_line(width)
    return GenericBackendV2(width, coupling_map=coupling, noise_info=False, seed=1, **options)


def along_z(width, shots):
    return hw.Plan.from_axes([(0, 0, 1)], shots, num_qubits=width)


def coin_noise():
    """Every readout is a fair coin, drawn shot by shot as noisy Aer does it."""
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(pauli_error([("X", 0.5), ("I", 0.5)]), "measure")
    return noise


def coin_simulator(**options):
    return AerSimulator(method="statevector", noise_model=coin_noise(), **options)


PLACES = {
    "Aer": lambda: {"backend": AerSimulator()},
    "Aer MPS": lambda: {"backend": AerSimulator(method="matrix_product_state")},
    "Aer sampler": lambda: {"sampler": AerSampler()},
    "seeded Aer sampler": lambda: {"sampler": AerSampler(seed=1), "seed": None},
    "basic": lambda: {"backend": BasicSimulator()},
    "statevector": lambda: {"sampler": StatevectorSampler(seed=1)},
    "backend sampler": lambda: {"sampler": BackendSamplerV2(backend=line(10))},
    "IBM": lambda: {"sampler": Sampler(line(10))},
    "older IBM": lambda: {"sampler": server_side.Sampler(line(10))},
    "r and cz": lambda: {"backend": line(9, basis_gates=["r", "cz"])},
    "u and cx": lambda: {"backend": line(9, basis_gates=["u", "cx"])},
}


@pytest.mark.filterwarnings("ignore:The SamplerV2 class is deprecated")
@pytest.mark.parametrize("place", PLACES)
def test_agrees_with_statevector_across_a_byte(place):
    circuit, plan = random_circuit(9, 3, max_operands=2, seed=4), local_plan(9, [2500, 900])
    before = circuit.copy()
    records = hw.run(circuit, plan, **{"seed": 1} | PLACES[place]())
    assert_follows(records, plan, Statevector(circuit))
    assert circuit == before


def test_routing_and_the_users_pass_manager():
    backend, plan = line(6), local_plan(4, [3000, 3000])
    circuit = random_circuit(4, 5, max_operands=2, seed=3)
    manager = generate_preset_pass_manager(
        3, backend, initial_layout=[5, 0, 3, 1], seed_transpiler=1
    )
    routed = manager.run(circuit)
    assert routed.layout.final_index_layout() != [5, 0, 3, 1]
    for given, options in ((circuit, {"pass_manager": manager}), (routed, {})):
        records = hw.run(given, plan, sampler=Sampler(backend), seed=1, **options)
        assert records.provenance[0]["physical_qubits"] == routed.layout.final_index_layout()
        assert_follows(records, plan, Statevector(circuit))


def test_unitary_set_with_routing_calibrates_the_qubits_that_it_reads():
    far = QuantumCircuit(3)
    far.h(0)
    far.cx(0, 2)
    far.cx(2, 1)
    far.cx(1, 0)
    control = hw.UnitarySet([far, random_circuit(3, 2, max_operands=1, seed=1)])
    plan = hw.random_plan(3, control, settings=6, shots_per_setting=700, seed=2)
    circuit = reference.tilted_circuit(3, 1)
    records = hw.run(circuit, plan, sampler=Sampler(line(4)), seed=1, mitigate_readout=True)
    assert_follows(records, plan, Statevector(circuit))
    assert len({tuple(source["physical_qubits"]) for source in records.provenance}) == 2
    assert not np.any(records.readout_errors)


@pytest.mark.parametrize("name", ["shape", "size", "keys", "hwlearn", "class", "_data"])
def test_register_names_cannot_clash(name):
    (dynamic, state), plan = teleport(), local_plan(3, [500])
    register = ClassicalRegister(2, name)
    circuit = QuantumCircuit(QuantumRegister(3), register).compose(dynamic)
    with circuit.if_test((register, 3)):
        circuit.z(0)
    assert_follows(hw.run(circuit, plan, line(3, control_flow=True), seed=1), plan, state)


SEEDED = {
    "simulator": lambda: {"backend": coin_simulator(seed_simulator=5)},
    "backend sampler": lambda: {
        "sampler": BackendSamplerV2(backend=coin_simulator(), options={"seed_simulator": 5})
    },
    "Aer sampler": lambda: {"sampler": AerSampler.from_backend(coin_simulator(), seed=5)},
    "Aer run options": lambda: {
        "sampler": AerSampler.from_backend(
            coin_simulator(), options={"run_options": {"seed_simulator": 5}}
        )
    },
    "IBM": lambda: {"sampler": Sampler(coin_simulator(), {"simulator": {"seed_simulator": 5}})},
    "our seed": lambda: {"sampler": Sampler(coin_simulator()), "seed": 5},
}


@pytest.mark.parametrize("place", SEEDED)
def test_seeded_samplers_share_no_shots_between_rows_pubs_and_jobs(place):
    options = SEEDED[place]() | {"mitigate_readout": True, "max_executions": 3500}
    before = copy.deepcopy(getattr(options.get("sampler"), "options", None))
    first, second = (hw.run(QuantumCircuit(1), along_z(1, 2000), **options) for _ in range(2))
    calibrations = [
        np.unpackbits(words[0, :-1].view(np.uint8))
        for batch in first._batches
        for words in batch.calibration.words
    ]
    assert_no_repeats(first.bits[:, 0], *calibrations)
    assert np.array_equal(first.bits, second.bits)
    assert getattr(options.get("sampler"), "options", None) == before


def test_long_noisy_rows_do_not_overlap(monkeypatch):
    monkeypatch.setattr("qiskit_hwlearn.circuits.packing._FEW_ROWS", 1)
    bits = hw.run(QuantumCircuit(1), along_z(1, 12_000), coin_simulator(), seed=1).bits
    assert_no_repeats(bits[:, 0])


def test_backend_that_splits_calls_gets_a_seed_for_each():
    class TwoAtATime(AerSimulator):
        max_circuits = 2

    backend = TwoAtATime(method="statevector", noise_model=coin_noise())
    assert_no_repeats(hw.run(QuantumCircuit(1), along_z(1, 1000), backend, seed=1).bits[:, 0])


def test_statevector_sampler_with_an_int_seed_gives_independent_rows():
    angles = np.linspace(0, 3, 400)
    axes = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    plan, sampler = hw.Plan.from_axes(axes, 1, num_qubits=1), StatevectorSampler(seed=3)
    bits = hw.run(QuantumCircuit(1), plan, sampler=sampler).bits
    assert_no_repeats(bits[:, 0])
    assert np.array_equal(bits, hw.run(QuantumCircuit(1), plan, sampler=sampler).bits)
    assert sampler.seed == 3


def test_seeds_that_cannot_be_replaced_are_reported():
    class Wrapper(BaseSamplerV2):
        def run(self, pubs, *, shots=None):
            return StatevectorSampler(seed=1).run(pubs, shots=shots)

    with pytest.raises(hw.JobError, match="same shots for every row"):
        hw.run(ghz(2), along_z(2, 1000), sampler=Wrapper())
    with pytest.warns(UserWarning, match="seed=2 has no effect"):
        hw.run(ghz(2), along_z(2, 10), sampler=AerSampler(seed=1), seed=2)


@pytest.mark.parametrize("mode", [Batch, Session])
def test_batch_and_session_in_local_mode(mode):
    with mode(FakeManilaV2()) as opened:
        records = hw.run(ghz(3), along_z(3, 512), opened, max_executions=256)
    assert [source["backend"] for source in records.provenance] == ["fake_manila"] * 2
    assert 0.7 < (records.bits == records.bits[:, :1]).all(axis=1).mean() < 0.99


@pytest.mark.parametrize(
    ("twirling", "shots"),
    [
        ({}, [1000, 700, 300]),
        ({}, [10] * 30),
        ({"num_randomizations": 7}, [1000, 700]),
        ({"shots_per_randomization": 50}, [1000, 700]),
    ],
)
def test_twirling_wastes_no_shots(twirling, shots):
    options = {"twirling": {"enable_gates": True, "enable_measure": True} | twirling}
    sampler, plan = Sampler(line(2), options), global_plan(2, shots)
    circuit = reference.tilted_circuit(2, 1)
    records = hw.run(circuit, plan, sampler=sampler, seed=1)
    assert records.num_shots == hw.estimate_cost(circuit, plan, sampler=sampler).executions
    assert records.num_shots <= 1.05 * plan.num_shots
    assert_follows(records, plan, Statevector(circuit))


def test_twirling_that_must_waste_shots_is_reported():
    twirling = {"enable_gates": True, "num_randomizations": 32, "shots_per_randomization": 100}
    sampler = Sampler(line(2), {"twirling": twirling})
    with pytest.warns(UserWarning, match="10,000 planned shots take 32,000"):
        hw.estimate_cost(ghz(2), global_plan(2, [1000] * 10), sampler=sampler)


@pytest.mark.parametrize("twirl", [False, True])
def test_calibration_measures_each_physical_qubit_as_the_data_sees_it(twirl):
    errors = np.array([[0.02, 0.2], [0.1, 0.0], [0.3, 0.1]])
    noise = NoiseModel()
    for qubit, (up, down) in enumerate(errors):
        noise.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    backend = AerSimulator.from_backend(line(3), noise_model=noise)
    sampler = Sampler(backend, {"twirling": {"enable_measure": twirl}})
    manager = generate_preset_pass_manager(1, backend, initial_layout=[2, 0])
    options = {"sampler": sampler, "pass_manager": manager, "mitigate_readout": True, "seed": 1}
    records = hw.run(QuantumCircuit(2), along_z(2, 12_000), **options)
    expected = (errors + errors[:, ::-1]) / 2 if twirl else errors
    assert np.abs(records.readout_errors[0] - expected[[2, 0]]).max() < 0.04
    assert np.abs(records.bits.mean(axis=0) - expected[[2, 0], 0]).max() < 0.02


@pytest.mark.slow
def test_156_qubit_fake_backend():
    records = hw.run(ghz(3), along_z(3, 100), FakeFez(), seed=1)
    (source,) = records.provenance
    assert source["backend"] == "fake_fez"
    assert {"job_id", "time", "versions", "physical_qubits"} <= source.keys()
    assert (records.bits == records.bits[:, :1]).all(axis=1).mean() > 0.85
    assert 0.3 < records.bits.mean() < 0.7


def test_100_qubits_on_the_users_mps_simulator():
    backend = AerSimulator(method="matrix_product_state")
    assert set(hw.run(ghz(100), along_z(100, 30), backend, seed=1).bits.sum(axis=1)) == {0, 100}


@pytest.mark.parametrize("noisy", [False, True])
def test_threads_get_what_they_would_get_alone(noisy):
    backend = GenericBackendV2(3, seed=1) if noisy else None

    def shots(seed):
        return hw.run(ghz(3), global_plan(3, [300, 200]), backend, seed=seed).bits

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(shots, range(4)))
    assert np.array_equal(together, [shots(seed) for seed in range(4)])


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_bar_shows_only_on_a_terminal(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr("qiskit_hwlearn.runner.progress._DELAY_SECONDS", 0)
    hw.run(ghz(2), along_z(2, 100))
    assert ("shot" in stream.getvalue()) == terminal


def test_simulators_that_need_pauli_axes_refuse_others():
    assert hw.run(ghz(50), along_z(50, 2), AerSimulator()).num_shots == 2
    with pytest.raises(ValueError, match="too wide"):
        hw.run(ghz(50), global_plan(50, [2]), AerSimulator())
    with pytest.raises(ValueError, match="only along X, Y and Z"):
        hw.run(ghz(2), global_plan(2, [2]), AerSimulator(method="stabilizer"))


def test_bad_samplers_are_refused():
    plan, reset = along_z(2, 10), ghz(2)
    reset.reset(0)
    with pytest.raises(ValueError, match="one state for all shots"):
        hw.run(reset, plan, sampler=StatevectorSampler())
    with pytest.raises(TypeError, match="goes in sampler="):
        hw.run(ghz(2), plan, StatevectorSampler())
    with pytest.raises(TypeError, match="instance of BaseSamplerV2"):
        hw.run(ghz(2), plan, sampler=StatevectorSampler)
    with pytest.raises(ValueError, match="but the sampler runs on"):
        hw.run(ghz(2), plan, line(3), sampler=Sampler(line(2)))
    with pytest.raises(ValueError, match="outside the Batch"):
        hw.run(ghz(2), plan, Batch(line(2)), sampler=Sampler(line(2)))
    with pytest.raises(ValueError, match="'kerneled'"):
        hw.run(ghz(2), plan, sampler=Sampler(line(2), {"execution": {"meas_type": "kerneled"}}))
    with pytest.raises(ValueError, match=r"seed must be.*-1"):
        hw.run(ghz(2), plan, seed=-1)
