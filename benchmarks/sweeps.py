"""A sweep on 156 qubits through IBM's real client, beside IBM's Estimator at level 2.

Run from the top of the repository as `python -m benchmarks.sweeps [steps]`. Each row has a process
of its own, and ends when the last job has been handed to a stand-in for the service.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import rustworkx
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import Estimator, Sampler

import qiskit_hwlearn as hw
from tests.runner.service import log_in

# IBM's default precision takes this many shots for each point, basis and noise factor.
SHOTS = 4096
FACTORS = (1, 3, 5)


def kicked_ising(backend, steps):
    graph = backend.coupling_map.graph.to_undirected(multigraph=False)
    colours = rustworkx.graph_bipartite_edge_color(graph)
    angle = Parameter("angle")
    circuit = QuantumCircuit(backend.num_qubits)
    for _ in range(steps):
        circuit.rx(angle, circuit.qubits)
        for edge in sorted(colours, key=colours.get):
            circuit.rzz(-np.pi / 2, *graph.get_edge_endpoints_by_index(edge))
    return transpile(circuit, backend, initial_layout=range(backend.num_qubits), seed_transpiler=0)


def twirling(backend):
    return Sampler(backend, {"twirling": {"enable_gates": True, "enable_measure": True}})


def by_ibm(backend, circuit, observables, angles):
    estimator = Estimator(backend, {"resilience_level": 2, "default_shots": SHOTS})
    estimator.run([(circuit, [[item] for item in observables], angles)])


def by_submit(backend, circuit, observables, angles):
    plan = hw.make_plan(observables, shots=2 * len(FACTORS) * SHOTS)
    options = {"mitigate_readout": True, "noise_factors": FACTORS}
    hw.submit(circuit, plan, sampler=twirling(backend), parameter_values=angles, **options)


def by_our_estimator(backend, circuit, observables, angles):
    estimator = hw.Estimator(
        sampler=twirling(backend),
        default_shots=2 * len(FACTORS) * SHOTS,
        mitigate_readout=True,
        noise_factors=FACTORS,
    )
    estimator.run([(circuit, [[item] for item in observables], angles)])


def measure(name, points, steps):
    folder = Path(tempfile.mkdtemp())
    service = log_in(folder, ["Queued"] * 100, device="fez")
    backend = service.backend("fake_fez")
    circuit = kicked_ising(backend, steps)
    size = backend.num_qubits
    terms = [(letter, [qubit], 1) for letter in "XZ" for qubit in range(size)]
    observables = [SparsePauliOp.from_sparse_list([term], size) for term in terms]
    start = time.perf_counter()
    globals()[name](backend, circuit, observables, np.linspace(0, np.pi / 2, points)[:, None])
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    jobs = service.cloud.jobs
    sent = sum(len(json.dumps(job["params"])) for job in jobs) / 1e6
    print(json.dumps([len(jobs), seconds, sent, peak]))


def in_new_process(*arguments):
    command = [sys.executable, "-m", "benchmarks.sweeps", *map(str, arguments)]
    return np.array(json.loads(subprocess.check_output(command)))


def compare(steps):
    print("| | Points | Jobs | Seconds | MB sent | Peak, MB | The last three over |")
    peer = in_new_process("by_ibm", 20, steps)
    ours = in_new_process("by_submit", 20, steps)
    rows = [
        ("IBM's Estimator", 20, peer, peer),
        ("submit", 20, ours, peer),
        ("Our Estimator", 20, in_new_process("by_our_estimator", 20, steps), peer),
        ("submit", 200, in_new_process("by_submit", 200, steps), ours),
    ]
    for name, points, found, other in rows:
        ratios = ", ".join(f"{ratio:.2f}" for ratio in (found / other)[1:])
        print(
            "| {} | {} | {:.0f} | {:.1f} | {:.1f} | {:.0f} |".format(name, points, *found), ratios
        )


if __name__ == "__main__":
    if len(sys.argv) == 4:
        measure(sys.argv[1], *map(int, sys.argv[2:]))
    else:
        compare(int(sys.argv[1]) if sys.argv[1:] else 4)
