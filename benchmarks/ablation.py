"""What each heuristic is worth: a cost without it, over that with it.

Run from the top of the repository as `python -m benchmarks.ablation [word ...]`. None of the cases
had a part in setting a constant. The cost is a variance, unless the name of the use says otherwise.
A row gives the geometric mean over the cases, and then the least and the largest ratio.
"""

import itertools
import sys
import warnings
from contextlib import ExitStack
from functools import cache, partial
from unittest.mock import patch

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Pauli, SparsePauliOp, Statevector

import qiskit_hwlearn as hw
from benchmarks.shots import chain
from benchmarks.tuning import estimator_variance, samples, variance
from qiskit_hwlearn.kernels.tuned import learning
from qiskit_hwlearn.planning.tuning.tuned_plan import tuned_plan
from qiskit_hwlearn.planning.tuning.tuner import QUICK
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


def extrapolated(cost, operator, control, state):
    """Each qubit has a rate of its own."""
    noisy = Decaying(
        state, hw.make_plan(operator, control, shots=9000), np.linspace(0.05, 0.3, SIZE)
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
    "400 strings, 480 shots": partial(tight_budget, 480),
    "400 strings, 800 shots": partial(tight_budget, 800),
    "misses, 8 draws": few_draws,
    "misses, 60 shots": few_shots,
    "extrapolated, squared error": partial(extrapolated, "error"),
    "extrapolated, squared error bar": partial(extrapolated, "bar"),
    "merged with a poor day": with_a_poor_day,
    "fidelity": fidelity,
    "wide fidelity": wide_fidelity,
    "squeezing": squeezing,
}
OWN_CASES = {
    "fidelity": list(itertools.product([1, 2], [0.002, 0.03])),
    "wide fidelity": [(13, 1), (16, 5)],
    "squeezing": [(0.1, 0.1), (0.25, 0.25), (0.2, 0.15), (0.15, 0.3)],
}
EXTRAPOLATED = ["extrapolated, squared error", "extrapolated, squared error bar"]
GUESSES = ["exact guess", "noisy state", "mean field"]
KERNELS = ["kernel, 60 settings", "kernel, 6,000 single shots"]
ESTIMATORS = ["Estimator, 7,000", "Estimator, 100,000"]
LEARNING = ["pilot", *KERNELS, *ESTIMATORS]


def hardly_raised(model, trend, margin, original=learning._with_margins):
    return original(model, trend, 1e-3)


def nothing(*arguments):
    return 0.0


# name: the uses that it bears on, and the values that switch it off
HEURISTICS = {
    "Shrinkage of a mean field": (
        ["mean field"],
        {"planning.tuning.states._MEAN_FIELD_SHRINKAGE": 1e-3},
    ),
    "Second search": (ESTIMATORS, {"estimator.plans._CLEAR_GAIN": -np.inf}),
    "Polynomial trend": (LEARNING, {"kernels.tuned.learning._fit_polynomials": nothing}),
    "Margin on learnt variances": (
        LEARNING,
        {"kernels.tuned.learning._with_margins": hardly_raised},
    ),
    "Prior shots for rare outcomes": (LEARNING, {"kernels.tuned.learning.UNSEEN_SHOTS": 0}),
    "Guard against overfitting": (
        ["kernel, 100 single shots", *KERNELS],
        {"kernels.tuned.cross_fitting._overfit": nothing},
    ),
    "Proposals near the settings in use": (
        ["exact guess", "pilot"],
        {"planning.tuning.tuner.Tuner._next_choice": lambda *_: None},
    ),
    "Cap on a wrong guess": (GUESSES, {"planning.tuning.tuner.MAX_REGRET": 1e6}),
    "Small second round": (["Estimator, precision"], {"estimator.task._SECOND_PART": 1.0}),
    "Pilot as a part of the budget": (ESTIMATORS[1:], {"estimator.task._PILOT_PART": 0.0}),
    "Thorough search": (
        ["exact guess", "mean field", "pilot"],
        {"planning.make_plan.tuned_plan": partial(tuned_plan, effort=QUICK)},
    ),
    "Prior shots beside a setting's own": (
        ["pilot", *KERNELS],
        {"kernels.tuned.learning._PRIOR_SHOTS": 0.01},
    ),
    "Width of the trend's prior": (
        ["pilot", *KERNELS],
        {"kernels.tuned.learning._PRIOR_WIDTH": 1e3},
    ),
    "Flips in the guess of a fidelity": (
        ["fidelity"],
        {"planning.tuning.guess._PROJECTOR_FLIPS": 0},
    ),
    "Shots for all spin moments": (
        ["squeezing"],
        {"planning.tuning.tuned_plan._FOR_ALL_MOMENTS": 1e-3},
    ),
    "Guesses near that of a spin": (["squeezing"], {"planning.tuning.squeezing._SHIFTS": 0}),
    "Moving axes off the grid": (
        ["no guess"],
        {"measurements.axes.optimiser._MAX_REFINED_FEATURES": 0},
    ),
    "Plans shot by shot": (
        ["400 strings, 480 shots", "400 strings, 800 shots"],
        {"planning.adapted.FEW_SHOTS_PER_SETTING": 2},
    ),
    "Second kernel of a projector": (
        ["wide fidelity"],
        {"measurements.axes.multipoles._PAULI_KERNEL_QUBITS": 64},
    ),
    "Poor readout apart": (["merged with a poor day"], {"postprocessing.shots._POOR_CONTRAST": 0}),
    "Settings that were not drawn": (["misses, 8 draws"], {"kernels.shadow._MANY_DRAWS": 0}),
    "Few-shot rule": (
        ["misses, 60 shots"],
        {"postprocessing.uncertainty.few_shots.Scatter.addition": property(lambda s: 0 * s.seen)},
    ),
    "Weights 1/λ² of the factors": (
        EXTRAPOLATED,
        {"postprocessing.extrapolation.extrapolated.fit_weights": lambda factors, shots: shots},
    ),
    "Weak terms fitted as one": (
        EXTRAPOLATED,
        {"postprocessing.extrapolation.extrapolated.Extrapolated._pooled": lambda _, *both: both},
    ),
}


def measured(use):
    return np.array([USES[use](*case) for case in OWN_CASES.get(use, CASES)])


with_all = cache(measured)


def report(name, uses, values):
    before = {use: with_all(use) for use in uses}
    with ExitStack() as stack:
        for path, value in values.items():
            stack.enter_context(patch(f"qiskit_hwlearn.{path}", value))
        for use in uses:
            ratios = measured(use) / before[use]
            mean = np.exp(np.log(ratios).mean())
            print(
                f"| {name} | {use} | {mean:.2f} | {ratios.min():.2f} to {ratios.max():.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, (uses, values) in HEURISTICS.items():
        if any(word in name for word in sys.argv[1:] or [""]):
            report(name, uses, values)
