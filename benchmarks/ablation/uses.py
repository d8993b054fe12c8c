"""The costs by which heuristics are judged, each on cases that had no part in setting them."""

import itertools
from functools import partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Pauli, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

import qiskit_hwlearn as hw
from benchmarks.shots import chain
from benchmarks.tuning import estimator_variance, samples, variance
from qiskit_hwlearn.measurements.axes.rounding import read_axes
from tests.measurements import dense_pulses
from tests.reference import random_axes, tilted_circuit
from tests.synthetic import Decaying

SIZE = 6
RUNS = 6


def nearly_empty_rydberg_chain():
    excited = [
        SparsePauliOp.from_sparse_list([("", [], 0.5), ("Z", [i], -0.5)], SIZE) for i in range(SIZE)
    ]
    pairs = itertools.combinations(range(SIZE), 2)
    interactions = sum((1.4 / (j - i)) ** 6 * excited[i] @ excited[j] for i, j in pairs)
    return (chain([], [("X", 0.5)], SIZE) + 4 * sum(excited) + interactions).simplify()


def disordered_chain():
    rng = np.random.default_rng(7)
    bonds = itertools.product(["XX", "YZ", "ZZ"], range(SIZE - 1))
    terms = [(letters, [i, i + 1], 0.4 * rng.normal()) for letters, i in bonds]
    terms += [(letter, [i], rng.normal()) for letter in "XYZ" for i in range(SIZE)]
    return SparsePauliOp.from_sparse_list(terms, SIZE)


HAMILTONIANS = [
    (chain([("XX", 1), ("YY", 1), ("ZZ", -1.6)], [("X", 0.7), ("Z", 0.3)], SIZE), hw.GlobalSU2()),
    (chain([("ZZ", 1)], [("X", 1.1), ("Y", 0.9), ("Z", 0.8)], SIZE), hw.GlobalSU2()),
    (chain([("XX", -1), ("YY", -0.4)], [("Z", 1.7)], SIZE), hw.GlobalSU2()),
    (chain([("XX", 1), ("YY", 0.8), ("ZZ", 1.3)], [("Y", 0.2)], SIZE), hw.GlobalSU2()),
    (nearly_empty_rydberg_chain(), hw.GlobalSU2()),
    (disordered_chain(), hw.LocalPauli()),
]
CASES = [
    (operator, control, Statevector(np.linalg.eigh(operator.to_matrix())[1][:, 0].copy()))
    for operator, control in HAMILTONIANS
]


def mean_field(state):
    circuit = QuantumCircuit(SIZE)
    for qubit in range(SIZE):
        x, y, z = (state.expectation_value(Pauli(letter), [qubit]).real for letter in "XYZ")
        circuit.u(np.arctan2(np.hypot(x, y), z), np.arctan2(y, x), 0, qubit)
    return circuit


def depolarised(state):
    return DensityMatrix(0.97 * DensityMatrix(state).data + 0.03 * np.eye(2**SIZE) / 2**SIZE)


def with_guess(guess, truth, operator, control, state):
    plan = hw.make_plan(operator, control, shots=10**5, state=guess(state))
    return variance(plan, operator, truth(state))


def with_pilot(operator, control, state):
    drawn = hw.random_plan(SIZE, control, settings=40, shots_per_setting=50, seed=1)
    pilots = samples(state, drawn, RUNS // 2)
    plans = (hw.make_plan(operator, control, shots=10**5, state=pilot) for pilot in pilots)
    return np.mean([variance(plan, operator, state) for plan in plans])


def tuned_kernel(settings, each, operator, control, state):
    plan = hw.random_plan(SIZE, control, settings=settings, shots_per_setting=each, seed=1)
    runs = samples(state, plan, RUNS)
    return np.mean([hw.estimate(run, operator, kernel="tuned").stds ** 2 for run in runs])


def by_estimator(shots, operator, control, state):
    return estimator_variance(operator, state, control, shots, RUNS)


def to_a_precision(operator, control, state):
    """The shots that it takes, where the plan for no guess predicts 200,000."""
    circuit = QuantumCircuit(SIZE)
    circuit.initialize(state, normalize=True)
    precision = np.sqrt(hw.make_plan(operator, control, shots=10**5).variances / 200_000)
    estimators = (hw.Estimator(control=control, seed=seed) for seed in range(RUNS))
    jobs = (estimator.run([(circuit, operator)], precision=precision) for estimator in estimators)
    return np.mean([job.result()[0].metadata["shots"] for job in jobs])


def without_guess(operator, control, state):
    return float(hw.make_plan(operator, control, shots=10**5).variances)


def tight_budget(shots, operator, control, state):
    """Random strings, which only take their seed from the case."""
    rng = np.random.default_rng(len(operator))
    labels = ["".join(rng.choice(list("IXYZ"), 8)) for _ in range(400)]
    strings = SparsePauliOp(labels, rng.lognormal(0, 1.5, 400))
    plan = hw.make_plan(strings, hw.LocalPauli(), shots=shots)
    return plan.variances / plan.num_shots + plan.bias_bounds**2


def missed(results, truth):
    """The share of 95% intervals that miss. It is never 0, so that ratios exist."""
    misses = [np.abs(result.evs - truth) > 1.96 * result.stds for result in results]
    return (np.sum(misses) + 1) / (np.size(misses) + 1)


def few_draws(operator, control, state):
    plans = (
        hw.random_plan(SIZE, settings=8, shots_per_setting=200, seed=seed) for seed in range(100)
    )
    runs = (next(samples(state, plan, 1)) for plan in plans)
    results = [hw.estimate(run, "Z" * SIZE, kernel="shadow") for run in runs]
    return missed(results, state.expectation_value(Pauli("Z" * SIZE)).real)


def few_shots(operator, control, state):
    plan = hw.make_plan(operator, control, shots=60)
    results = [hw.estimate(run, operator) for run in samples(state, plan, 150)]
    return missed(results, state.expectation_value(operator).real)


def extrapolated(cost, operator, control, state, strength=1.0):
    """Each qubit has a rate of its own."""
    noisy = Decaying(
        state, hw.make_plan(operator, control, shots=9000), strength * np.linspace(0.05, 0.3, SIZE)
    )
    results = [hw.estimate(noisy.records(seed), operator) for seed in range(30)]
    truth = state.expectation_value(operator).real
    costs = {
        "error": np.mean([(result.evs - truth) ** 2 for result in results]),
        "bar": np.mean([result.stds**2 for result in results]),
    }
    return costs[cost]


def with_a_poor_day(operator, control, state):
    plan, rng = hw.make_plan(operator, control, shots=5000), np.random.default_rng(0)
    good, bad = samples(state, plan, 2)
    poor = hw.Records.from_bits(plan, bad.bits ^ (rng.random(bad.bits.shape) < 0.3))
    merged = good.with_readout_errors([0, 0]) + poor.with_readout_errors([0.3, 0.3])
    return hw.estimate(merged, operator).stds ** 2


def fidelity(ones, flips):
    target = Statevector(1.0 * (np.bitwise_count(np.arange(2**SIZE)) == ones))
    target /= np.linalg.norm(target)
    state = DensityMatrix(target)
    for qubit in range(SIZE):
        state = (1 - flips) * state + flips * state.evolve(Pauli("X"), [qubit])
    projector = hw.SymmetricProjector.dicke(SIZE, ones)
    return variance(hw.make_plan(projector, shots=10**5, state=target), projector, state)


def wide_fidelity(size, ones):
    return float(hw.make_plan(hw.SymmetricProjector.dicke(size, ones), shots=10**5).variances)


def squeezing(twist, guessed_twist):
    def twisted(angle):
        circuit = QuantumCircuit(10)
        circuit.h(range(10))
        circuit.rzz(angle, *zip(*itertools.combinations(range(10), 2), strict=True))
        return Statevector(circuit)

    plan = hw.make_plan(hw.spin_observables(10), shots=10_000, state=twisted(guessed_twist))
    runs = samples(twisted(twist), plan, RUNS)
    return np.mean([hw.collective_spin(run).squeezing_std ** 2 for run in runs])


def many_strings(size, count):
    rng = np.random.default_rng(size)
    labels = [
        "".join(rng.choice(list("IXYZ"), size, p=[0.55, 0.15, 0.15, 0.15])) for _ in range(count)
    ]
    strings = SparsePauliOp(labels, rng.lognormal(0, 1, count))
    return float(hw.make_plan(strings, hw.LocalPauli(), shots=10**5).variances)


def mitigated(operator, control, state):
    """The variance for each execution, the calibration's included."""
    noise = NoiseModel()
    noise.add_all_qubit_readout_error([[0.99, 0.01], [0.04, 0.96]])
    backend = AerSimulator(noise_model=noise)
    circuit = QuantumCircuit(SIZE)
    circuit.initialize(state, normalize=True)
    plan = hw.make_plan(operator, control, shots=50_000)
    records = hw.run(circuit, plan, backend, mitigate_readout=True, seed=1)
    cost = hw.estimate_cost(circuit, plan, backend, mitigate_readout=True)
    return hw.estimate(records, operator).stds ** 2 * cost.executions


def pulse_plan(positions, letters, shots):
    size = len(positions)
    starts = range(size - len(letters) + 1)
    terms = [(letters, range(i, i + len(letters)), 1 / size) for i in starts]
    observable = SparsePauliOp.from_sparse_list(terms, size)
    control = hw.GlobalPulses.rydberg(positions, c6=dense_pulses.C6, **dense_pulses.LIMITS)
    return observable, hw.make_plan(observable, control, shots=shots, allow_bias=True)


def pulse_bound(*case):
    plan = pulse_plan(*case)[1]
    return plan.bias_bounds + 2 * np.sqrt(plan.variances / plan.num_shots)


def pulse_error(*case):
    observable, plan = pulse_plan(*case)
    errors = []
    for seed in range(16):
        circuit = tilted_circuit(plan.num_qubits, seed)
        found = hw.estimate(hw.run(circuit, plan, seed=seed), observable)
        errors.append(found.evs - Statevector(circuit).expectation_value(observable).real)
    return np.mean(np.square(errors))


def on_sphere(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def with_rounded_angles(axes, decimals):
    theta = np.round(np.arccos(axes[:, 2]), decimals)
    phi = np.round(np.arctan2(axes[:, 1], axes[:, 0]), decimals)
    return np.c_[np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]


def understated(write, count):
    """The share of axes that rounding has tilted by more than their bound."""
    misses = []
    for seed in range(20):
        exact = random_axes(count, seed)
        axes, bounds = read_axes(write(exact))
        misses.append(np.linalg.norm(axes - exact, axis=1) > bounds + 1e-12)
    return (np.sum(misses) + 1) / (np.size(misses) + 1)


def widest_bound(write, count):
    return np.mean([read_axes(write(random_axes(count, seed)))[1].max() for seed in range(20)])


def same(state):
    return state


USES = {
    "exact guess": partial(with_guess, same, same),
    "noisy state": partial(with_guess, same, depolarised),
    "mean field": partial(with_guess, mean_field, same),
    "pilot": with_pilot,
    "kernel, 60 settings": partial(tuned_kernel, 60, 100),
    "kernel, 6,000 single shots": partial(tuned_kernel, 6000, 1),
    "kernel, 100 single shots": partial(tuned_kernel, 100, 1),
    "Estimator, precision": to_a_precision,
    "Estimator, 7,000": partial(by_estimator, 7000),
    "Estimator, 100,000": partial(by_estimator, 100_000),
    "no guess": without_guess,
    "many strings": many_strings,
    "mitigated": mitigated,
    "pulses, bound and noise": pulse_bound,
    "pulses, squared error": pulse_error,
    "rounded axes, understated": understated,
    "rounded axes, widest bound": widest_bound,
    "400 strings, 200 shots": partial(tight_budget, 200),
    "400 strings, 240 shots": partial(tight_budget, 240),
    "400 strings, 480 shots": partial(tight_budget, 480),
    "400 strings, 800 shots": partial(tight_budget, 800),
    "misses, 8 draws": few_draws,
    "misses, 60 shots": few_shots,
    "extrapolated, squared error": partial(extrapolated, "error"),
    "extrapolated, squared error bar": partial(extrapolated, "bar"),
    "extrapolated, weak noise": partial(extrapolated, "error", strength=0.25),
    "merged with a poor day": with_a_poor_day,
    "fidelity": fidelity,
    "wide fidelity": wide_fidelity,
    "squeezing": squeezing,
}
ATOMS = [
    ([(7.2 * i, 4.5 * (i % 2)) for i in range(6)], "Y", 10**5),
    (7.5 * np.arange(6), "X", 2000),
    (np.cumsum([8.8, 7.4, 9.1, 8.0, 7.7]), "X", 10**6),
    (9.0 * np.arange(5), "XY", 10**4),
    (10.4 * np.arange(6), "Y", 10**6),
    (6.6 * np.arange(6), "X", 10**5),
    (8.3 * np.arange(5), "Y", 200),
]
WRITINGS = [
    lambda axes: np.round(axes, 2),
    lambda axes: on_sphere(np.round(axes, 4)),
    lambda axes: with_rounded_angles(axes, 3),
]
OWN_CASES = {
    "many strings": [(8, 150), (10, 400), (14, 600)],
    "pulses, bound and noise": ATOMS,
    "pulses, squared error": ATOMS,
    "rounded axes, widest bound": list(itertools.product(WRITINGS, [500])),
    "rounded axes, understated": list(itertools.product(WRITINGS, [30, 500])),
    "fidelity": list(itertools.product([1, 2], [0.002, 0.03])),
    "wide fidelity": [(13, 1), (16, 5)],
    "squeezing": [(0.1, 0.1), (0.25, 0.25), (0.2, 0.15), (0.15, 0.3)],
}
