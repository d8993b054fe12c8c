"""Time the import, and a small first example with and without compiled loops in the cache."""

import os
import statistics
import subprocess
import sys
import tempfile

from measuring import verdict

SCRIPT = """
import time
start = time.perf_counter()
import qiskit
after_qiskit = time.perf_counter()
import qiskit_hwlearn as hw
after_ours = time.perf_counter()
circuit = qiskit.QuantumCircuit(3)
circuit.u(1, 2, 3, 0)
circuit.cx(0, [1, 2])
hamiltonian = {"IZZ": 1, "ZZI": 1, "IXY": 0.5, "IYX": 0.5}
hw.estimate(hw.run(circuit, hw.make_plan(hamiltonian, shots=2000), seed=1), hamiltonian)
print(after_qiskit - start, after_ours - after_qiskit, time.perf_counter() - after_ours)
"""


def main():
    with tempfile.TemporaryDirectory() as cache:
        command, environment = (
            [sys.executable, "-c", SCRIPT],
            os.environ | {"NUMBA_CACHE_DIR": cache},
        )
        runs = [
            list(map(float, subprocess.check_output(command, env=environment).split()))
            for _ in range(6)
        ]
    qiskit, ours, example = map(statistics.median, zip(*runs[1:], strict=True))
    print(f"import qiskit: {qiskit:.2f} s")
    print(
        f"import qiskit_hwlearn adds {ours:.2f} s, {ours / qiskit:.2f} × that "
        f"(at most 0.3 s, {verdict(ours <= 0.3)})"
    )
    print(f"plan, run and estimate: {runs[0][2]:.1f} s the first time ever, then {example:.1f} s")


if __name__ == "__main__":
    main()
