"""Time whole calls of `estimate`, error bars included, beside its peers.

The unit is shots × terms per second. Our time is the median of three calls, each on freshly
loaded records, after the compiled loops are loaded. Peers are timed on a slice.
Needs the 'benchmark' dependency group.
"""

import itertools
import statistics
import tempfile
from pathlib import Path

import numpy as np
from measuring import in_new_process, peak_megabytes, timed, verdict
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw

QUBITS = 100
PAIRS = list(itertools.combinations(range(QUBITS), 2))


def correlators(count):
    return [SparsePauliOp.from_sparse_list([("ZZ", pair, 1)], QUBITS) for pair in PAIRS[:count]]


def hamiltonian(count=10_000):
    """Terms on as many different supports, so that none can be merged."""
    rng = np.random.default_rng(0)
    triples = itertools.islice(itertools.combinations(range(QUBITS), 3), 0, None, 30)
    supports = [*PAIRS, *triples][:: 10_000 // count][:count]
    terms = [(rng.choice(list("XYZ")) * len(qs), qs, rng.normal()) for qs in supports]
    return SparsePauliOp.from_sparse_list(terms, QUBITS)


def local_terms(count=300):
    terms = [(letter * 2, [i, (i + 1) % QUBITS], 1) for i in range(QUBITS) for letter in "XYZ"]
    return [SparsePauliOp.from_sparse_list([term], QUBITS) for term in terms[:count]]


def local_sum(count):
    return SparsePauliOp.sum(local_terms(count))


def haar(shots):
    return hw.random_plan(QUBITS, settings=shots, seed=1)


def repeated(shots):
    return hw.random_plan(QUBITS, settings=20, shots_per_setting=shots // 20, seed=1)


def xyz(shots):
    return hw.Plan.from_axes(
        np.eye(3), [shots - 2 * (shots // 3), *[shots // 3] * 2], num_qubits=QUBITS
    )


def paulis(shots):
    return hw.random_plan(QUBITS, hw.LocalPauli(), settings=shots, seed=1)


# name: plan, shots, observables, terms, least ratio to BitArray.expectation_values
CASES = {
    "20 axes, pair correlators": (repeated, 10**6, correlators, 4950, 3000),
    "X, Y, Z, pair correlators": (xyz, 10**6, correlators, 4950, 3000),
    "Haar axes, pair correlators": (haar, 10**5, correlators, 4950, 300),
    "20 axes, one Hamiltonian": (repeated, 10**6, hamiltonian, 10_000, 1000),
    "X, Y, Z, one Hamiltonian": (xyz, 10**6, hamiltonian, 10_000, 1000),
    "local Paulis, pair correlators": (paulis, 10**6, correlators, 4950, None),
    "20 axes, local terms": (repeated, 10**6, local_terms, 300, None),
    "Haar axes, local terms": (haar, 10**6, local_terms, 300, None),
    "Haar axes, their sum": (haar, 10**6, local_sum, 300, None),
    "local Paulis, one Hamiltonian": (paulis, 10**6, hamiltonian, 10_000, None),
}


def save_records(make_plan, shots, path):
    bits = np.random.default_rng(0).integers(2, size=(shots, QUBITS), dtype=np.uint8)
    hw.Records.from_bits(make_plan(shots), bits).save(path)


def time_estimate(path, make_observables, terms):
    observables = make_observables(terms)
    hw.estimate(hw.Records.load(path), make_observables(10))
    times = [timed(hw.estimate, hw.Records.load(path), observables)[0] for _ in range(3)]
    return statistics.median(times), peak_megabytes()


def run_case(make_plan, shots, make_observables, terms):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "records.zip")
        save_records(make_plan, shots, path)
        return *in_new_process(
            time_estimate, path, make_observables, terms
        ), path.stat().st_size / 1e6


def bit_array_rate(shots=100_000, terms=50):
    from qiskit.primitives import BitArray

    bits = BitArray.from_bool_array(np.random.default_rng(0).random((shots, QUBITS)) < 0.5)
    return shots * terms / timed(bits.expectation_values, correlators(terms))[0]


def pennylane_rate(shots=100_000, terms=10):
    import pennylane as qml

    rng = np.random.default_rng(0)
    shadow = qml.ClassicalShadow(*(rng.integers(top, size=(shots, QUBITS)) for top in (2, 3)))
    words = [qml.Z(i) @ qml.Z(j) for i, j in PAIRS[:terms]]
    return shots * terms / timed(shadow.expval, words)[0]


def povm_toolbox_rate(shots=1000, terms=5):
    from povm_toolbox.library import ClassicalShadows
    from povm_toolbox.post_processor import POVMPostProcessor
    from povm_toolbox.sampler import POVMSampler
    from qiskit import QuantumCircuit
    from qiskit_aer.primitives import SamplerV2

    sampler = SamplerV2(options={"backend_options": {"method": "matrix_product_state"}})
    job = POVMSampler(sampler).run(
        [QuantumCircuit(QUBITS)], shots=shots, povm=ClassicalShadows(QUBITS, seed=1)
    )
    processor, observables = POVMPostProcessor(job.result()[0]), correlators(terms)
    processor.get_expectation_value(observables[0])
    return shots * terms / timed(lambda: list(map(processor.get_expectation_value, observables)))[0]


def bare_loop_rate(words=10**6 // 64):
    """XOR and popcount alone, with no settings, weights or error bars: the limit."""
    import numba
    from numba.extending import intrinsic

    @intrinsic
    def popcount(context, word):
        return word(word), lambda _, builder, __, args: builder.ctpop(args[0])

    @numba.njit(parallel=True)
    def count(bits, pairs):
        odd = np.zeros(len(pairs), dtype=np.uint64)
        for term in numba.prange(len(pairs)):
            first, second, total = bits[pairs[term, 0]], bits[pairs[term, 1]], np.uint64(0)
            for i in range(len(first)):
                total += popcount(first[i] ^ second[i])
            odd[term] = total
        return odd

    bits = np.random.default_rng(0).integers(2**64, size=(QUBITS, words), dtype=np.uint64)
    seconds = min(timed(count, bits, np.array(PAIRS))[0] for _ in range(4))
    return 64 * words * len(PAIRS) / seconds


def main():
    baseline = bit_array_rate()
    print(f"{'BitArray.expectation_values, 100,000 shots × 50 terms':58} {baseline:8.1e}")
    for name, measure in {
        "PennyLane ClassicalShadow.expval, 100,000 × 10": pennylane_rate,
        "povm-toolbox get_expectation_value, 1,000 × 5": povm_toolbox_rate,
        "bare XOR and popcount loop, 1,000,000 × 4,950": bare_loop_rate,
    }.items():
        rate = in_new_process(measure)
        print(f"{name:58} {rate:8.1e} {rate / baseline:12,.3f} × BitArray", flush=True)
    for name, (plan, shots, observables, terms, target) in CASES.items():
        seconds, peak, size = run_case(plan, shots, observables, terms)
        ratio, allowed = shots * terms / seconds / baseline, 3 * size + 500
        print(f"\n{name}: {shots:,} shots × {terms:,} terms in {seconds:.2f} s")
        goal = f"target {target:,}, {verdict(ratio >= target)}" if target else "no target"
        print(f"  {ratio * baseline:.1e} per second, {ratio:,.0f} × BitArray ({goal})")
        memory = f"at most {allowed:.0f}, {verdict(peak <= allowed)}"
        print(f"  records {size:.0f} MB, peak {peak:.0f} MB ({memory})")
        if target:
            by_shots = seconds / run_case(plan, shots // 10, observables, terms)[0]
            by_terms = seconds / run_case(plan, shots, observables, terms // 10)[0]
            print(
                f"  {by_shots:.1f} × the time of a tenth of the shots, {by_terms:.1f} × that of a "
                f"tenth of the terms (at most 12, {verdict(max(by_shots, by_terms) <= 12)})",
                flush=True,
            )


if __name__ == "__main__":
    main()
