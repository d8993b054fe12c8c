"""Time `make_plan`, each case in a new process, so that first-use imports count.

The baseline is Qiskit's qubit-wise grouping of the same 1,000 Pauli terms.
"""

from functools import partial

import numpy as np
from measuring import in_new_process, peak_megabytes, timed, verdict
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw


def random_paulis(terms, qubits, weights):
    rng = np.random.default_rng(0)
    sparse = [
        ("".join(rng.choice(list("XYZ"), k)), rng.choice(qubits, k, replace=False), rng.lognormal())
        for k in rng.integers(weights[0], weights[1] + 1, terms)
    ]
    return SparsePauliOp.from_sparse_list(sparse, qubits)


def lattice(width, height, summed=False):
    theory = hw.applications.GaugeTheory(width, height, 5)
    return theory.hamiltonian if summed else theory.terms


LOCAL = {"control": hw.LocalPauli(), "shots": 10**6}
# name: observables, options, seconds allowed
CASES = {
    "10,000 lattice terms, as a list": (partial(lattice, 20, 20), {"shots": 10**5}, 5),
    "10,000 lattice terms, summed": (partial(lattice, 20, 20, True), {"shots": 10**5}, 5),
    "375 lattice terms, ε = δ = 0.1": (partial(lattice, 5, 3), {"epsilon": 0.1, "delta": 0.1}, 5),
    "1,000 Paulis of weight 2-8 on 20 qubits": (partial(random_paulis, 1000, 20, (2, 8)), LOCAL, 5),
    "10,000 of weight 2-4 on 100 qubits": (partial(random_paulis, 10_000, 100, (2, 4)), LOCAL, 60),
    "10,000 of weight 4-20 on 30 qubits": (partial(random_paulis, 10_000, 30, (4, 20)), LOCAL, 60),
}


def plan(name):
    make_observables, options, _ = CASES[name]
    seconds, found = timed(hw.make_plan, make_observables(), **options)
    return seconds, peak_megabytes(), len(found.shots), found.num_shots


def main():
    baseline = timed(random_paulis(1000, 20, (2, 8)).group_commuting, qubit_wise=True)[0]
    print(f"group_commuting on 1,000 terms: {baseline:.2f} s")
    for name, (_, _, allowed) in CASES.items():
        seconds, peak, settings, shots = in_new_process(plan, name)
        print(
            f"{name:42} {seconds:5.1f} s ({seconds / baseline:.0f} × baseline), {peak:4.0f} MB, "
            f"{settings:,} settings, {shots:,} shots "
            f"(under {allowed} s and 2 GB, {verdict(seconds < allowed and peak < 2000)})",
            flush=True,
        )


if __name__ == "__main__":
    main()
