"""How often ±1.96 errors hold the truth, and the error bar over the true scatter.

Run it with a number of seeds, and words to pick rows by. Each cell is the mean over the values of
one result: its coverage, and its median error bar over its root-mean-square error.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
from qiskit.quantum_info import SparsePauliOp, Statevector, partial_trace

import qiskit_hwlearn as hw
from tests.reference import draw_bits, exact, probabilities, tilted_state

SHOTS = (30, 200, 2000)
STATE, OTHER, PAIR = tilted_state(4, 11), tilted_state(4, 12), tilted_state(2, 13)
RATES = np.array([0.02, 0.08])


def operator(*terms):
    return SparsePauliOp.from_sparse_list(terms, 4)


CHAIN = operator(
    *(("ZZ", [i, i + 1], -1) for i in range(3)),
    *(("X", [i], -0.7) for i in range(4)),
    ("YY", [0, 1], 0.3),
)
GROUND = Statevector(np.linalg.eigh(CHAIN.to_matrix())[1][:, 0].copy())
SPIN = [operator(*((letter, [i], 0.5) for i in range(4))) for letter in "XYZ"]
Z = [operator(("Z", [i], 1)) for i in range(4)]
W_STATE = Statevector(np.isin(np.arange(16), [1, 2, 4, 8]) / 2)


@cache
def adapted(name, shots):
    """A plan needs two shots for each setting, so it may have a few more than were asked for."""
    plans = {
        "chain": lambda: hw.make_plan(CHAIN, shots=shots),
        "guess": lambda: hw.make_plan(CHAIN, shots=shots, state=GROUND),
        "wrong guess": lambda: hw.make_plan(
            CHAIN, shots=shots, state=Statevector.from_label("0000")
        ),
        "spin": lambda: hw.make_plan(hw.spin_observables(4), shots=shots),
        "z": lambda: hw.make_plan(Z, shots=shots),
        "w": lambda: hw.make_plan(hw.SymmetricProjector([0, 1, 0, 0, 0]), shots=shots),
        "xyz": lambda: hw.Plan.from_axes(np.eye(3), shots // 3, num_qubits=4),
    }
    try:
        return plans[name]()
    except ValueError:
        return adapted(name, shots + 2)


def drawn(control, shots, each, rng, size=4):
    seed = rng.integers(2**31)
    return hw.random_plan(size, control, settings=shots // each, shots_per_setting=each, seed=seed)


def misread(bits, rng):
    return bits ^ (rng.random(bits.shape) < RATES[bits])


def taken(state, plan, rng, noisy=False):
    """If ``noisy``, with readout errors, a calibration of as many shots, and 3% loss."""
    bits = draw_bits(probabilities(state, plan), plan.shots, rng)
    if not noisy:
        return hw.Records.from_bits(plan, bits)
    lost, zeros = rng.random(bits.shape) < 0.03, np.zeros((max(len(bits), 100), 4), dtype=int)
    records = hw.Records.from_bits(plan, misread(bits, rng), missing=lost)
    return records.with_calibration(misread(zeros, rng), misread(zeros + 1, rng))


def twirled(plan, rng, size=5):
    """Each randomization turns the state by an angle of its own."""
    tilts = rng.normal(0, 0.3, -(-plan.num_shots // size)).repeat(size)[: plan.num_shots]
    bits = rng.random((plan.num_shots, 4)) < np.sin((1 + tilts[:, None]) / 2) ** 2
    (batch,) = hw.Records.from_bits(plan, bits)._batches
    return hw.Records([replace(batch, twirl_of=np.arange(len(bits)) // size)])


def decayed(shots, rng):
    factors = np.repeat([1, 3, 5], [shots - shots // 3, shots // 6, shots // 3 - shots // 6])
    bits = rng.random((shots, 1)) > (1 + 0.8 * 0.85 ** factors[:, None]) / 2
    return hw.Records.from_bits("Z", bits, labels={"noise_factor": factors})


def energy(state, plan, noisy=False, **options):
    def case(shots, rng):
        own = adapted(plan, shots) if isinstance(plan, str) else plan(shots, rng)
        return hw.estimate(taken(state, own, rng, noisy), CHAIN, **options), exact(state, CHAIN)

    return case


def rare(chance):
    def case(shots, rng):
        bits = (rng.random((shots, 1)) < chance(shots)).repeat(4, axis=1)
        return hw.estimate(hw.Records.from_bits("Z", bits), [Z[0], sum(Z) / 4]), 1 - 2 * chance(
            shots
        )

    return case


def jobs(shots, rng):
    parts = (taken(STATE, adapted("z", shots // 5), rng) for _ in range(5))
    return hw.estimate(hw.Records.merge(*parts), Z, errors="settings"), exact(STATE, Z)


def spin(noisy):
    def case(shots, rng):
        result = hw.collective_spin(taken(STATE, adapted("spin", shots), rng, noisy))
        variances = exact(STATE, [part @ part for part in SPIN]) - exact(STATE, SPIN) ** 2
        found = np.append(result.mean, result.covariance.diagonal())
        stds = np.append(result.mean_stds, result.covariance_stds.diagonal())
        return hw.PurityResult(found, stds), np.append(exact(STATE, SPIN), variances)

    return case


def connected(noisy):
    def case(shots, rng):
        result = hw.correlations(taken(STATE, adapted("z", shots), rng, noisy))
        truth = exact(STATE, [Z[0] @ z for z in Z]) - exact(STATE, Z[0]) * exact(STATE, Z)
        return hw.PurityResult(result.evs[0, 1:], result.stds[0, 1:]), truth[1:]

    return case


def counting(noisy):
    def case(shots, rng):
        truth = np.bincount(np.bitwise_count(np.arange(16)), STATE.probabilities())
        return hw.counting_statistics(taken(STATE, adapted("z", shots), rng, noisy)), truth

    return case


def pauli_purity(shots, rng):
    result = hw.purity(taken(STATE, adapted("xyz", shots), rng), [[0], [2]])
    return result, [partial_trace(STATE, rest).purity().real for rest in ([1, 2, 3], [0, 1, 3])]


def few_draws(shots, rng):
    return drawn(hw.LocalSU2(), shots, 3 if shots < 1000 else 20, rng, 2)


def hamming_purity(shots, rng):
    result = hw.purity(taken(PAIR, few_draws(shots, rng), rng), [[0], [0, 1]], method="hamming")
    return result, [partial_trace(PAIR, [1]).purity().real, 1]


def overlap(shots, rng):
    plan = few_draws(shots, rng)
    return hw.overlap(taken(PAIR, plan, rng), taken(PAIR, plan, rng), [0, 1]), 1


def binder(shots, rng):
    moments = [(SPIN[2] ** power).simplify() for power in (2, 4)]
    result = hw.estimate(taken(GROUND, adapted("z", shots), rng), moments)
    second, fourth = exact(GROUND, moments)
    return hw.derive(lambda m: 1 - m[1] / (3 * m[0] ** 2), result), 1 - fourth / (3 * second**2)


def on_sphere(each):
    return lambda shots, rng: drawn(hw.GlobalSU2(), shots, min(each, shots // 10), rng)


def on_paulis(shots, rng):
    return drawn(hw.LocalPauli(), shots, 1, rng)


CASES = {
    "Energy, adapted plan": energy(STATE, "chain"),
    "Energy, mitigated and lossy": energy(STATE, "chain", True),
    "Energy, plan tuned to the state": energy(GROUND, "guess"),
    "Energy, plan tuned to a wrong guess": energy(GROUND, "wrong guess"),
    "Energy, tuned kernel": energy(GROUND, on_sphere(50), kernel="tuned"),
    "Energy, random axes": energy(STATE, on_sphere(1)),
    "Energy, random Paulis": energy(STATE, on_paulis),
    "Energy, shadow kernel": energy(STATE, on_sphere(1), kernel="shadow"),
    "Energy, shadow kernel, repeated draws": energy(STATE, on_sphere(20), kernel="shadow"),
    "Energy, shadow kernel, Paulis": energy(STATE, on_paulis, kernel="shadow"),
    "Z, twirled": lambda shots, rng: (
        hw.estimate(twirled(adapted("z", shots), rng), [Z[0], sum(Z) / 4]),
        np.cos(1) * np.exp(-(0.3**2) / 2),
    ),
    "Z, errors over five jobs": jobs,
    "Z, extrapolated": lambda shots, rng: (hw.estimate(decayed(shots, rng), "Z"), 0.8),
    "Z, rare: one flip expected": rare(lambda shots: 1 / shots),
    "Z, rare: four flips expected": rare(lambda shots: 4 / shots),
    "Fidelity with a W state": lambda shots, rng: (
        hw.estimate(
            taken(W_STATE, adapted("w", shots), rng), hw.SymmetricProjector([0, 1, 0, 0, 0])
        ),
        1,
    ),
    "Collective spin": spin(False),
    "Collective spin, mitigated and lossy": spin(True),
    "Connected correlators": connected(False),
    "Connected correlators, mitigated and lossy": connected(True),
    "Counting statistics": counting(False),
    "Counting statistics, mitigated and lossy": counting(True),
    "Purity from Pauli strings": pauli_purity,
    "Purity from Hamming distances": hamming_purity,
    "Overlap": overlap,
    "Binder cumulant, derived": binder,
}


def cell(name, shots, seeds):
    """Return the coverage and the ratio. Runs that do not see the quantity are left out."""
    errors, stds = [], []
    for seed in range(seeds):
        with warnings.catch_warnings(action="ignore"):
            try:
                result, truth = CASES[name](shots, np.random.default_rng([shots, seed]))
            except hw.InvisibleObservableError:
                continue
        errors.append(np.ravel(result.evs - truth))
        stds.append(np.ravel(result.stds))
    scatter = np.sqrt(np.mean(np.square(errors), axis=0))
    covered = np.abs(errors) <= 1.96 * np.array(stds)
    return covered.mean(), np.mean(np.median(stds, axis=0) / scatter)


def row(name, seeds):
    cells = (cell(name, shots, seeds) for shots in SHOTS)
    return f"| {name} | " + " | ".join(f"{part:.1%}, {ratio:.2f}" for part, ratio in cells) + " |"


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    names = [name for name in CASES if any(word in name for word in sys.argv[2:] or [""])]
    with ProcessPoolExecutor(2) as pool:
        for line in pool.map(row, names, [count] * len(names)):
            print(line, flush=True)
