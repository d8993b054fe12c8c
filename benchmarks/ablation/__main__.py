"""What each heuristic is worth: a cost without it, over that with it.

Run from the top of the repository as `python -m benchmarks.ablation [word ...]`. None of the cases
had a part in setting a constant. The cost is a variance, unless the name of the use says otherwise.
A row gives the geometric mean over the cases, and then the least and the largest ratio.
"""

import sys
import warnings
from contextlib import ExitStack
from functools import cache, partial
from unittest.mock import patch

import numpy as np

from benchmarks.ablation.uses import CASES, OWN_CASES, USES
from qiskit_hwlearn.kernels.tuned import learning
from qiskit_hwlearn.measurements.pulses import ridge
from qiskit_hwlearn.planning.tuning.tuned_plan import tuned_plan
from qiskit_hwlearn.planning.tuning.tuner import QUICK
from qiskit_hwlearn.plans import noise_factors

EXTRAPOLATED = ["extrapolated, squared error", "extrapolated, squared error bar"]
GUESSES = ["exact guess", "noisy state", "mean field"]
KERNELS = ["kernel, 60 settings", "kernel, 6,000 single shots"]
ESTIMATORS = ["Estimator, 7,000", "Estimator, 100,000"]
TIGHT = [
    "400 strings, 200 shots",
    "400 strings, 240 shots",
    "400 strings, 480 shots",
    "400 strings, 800 shots",
]
LEARNING = ["pilot", *KERNELS, *ESTIMATORS]


def hardly_raised(model, trend, margin, original=learning._with_margins):
    return original(model, trend, 1e-3)


def nothing(*arguments):
    return 0.0


def unchanged(self, *arguments):
    return arguments[:2]


def pulses(constant, value):
    return ["pulses, bound and noise"], {f"measurements.pulses.{constant}": value}


def few_shots(constant, value):
    return TIGHT, {f"measurements.paulis.search.{constant}": value}


def rounding(function, stand_in):
    return ["rounded axes, understated"], {f"measurements.axes.{function}": stand_in}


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
    "Reshaping pulses": pulses("search.PulseSearch.reshaped", lambda _, start, advance: start),
    "Detunings mostly on one side": pulses("shapes._FAR_SIDE", 0.5),
    "Parities of weaker neighbours": pulses("windows._NEIGHBOURLY", 2.0),
    "Price of a pulse": pulses("allocation._PRICE_OF_A_PULSE", -1.0),
    "Price of variance": (
        ["pulses, squared error"],
        {"measurements.pulses.ridge._PRICE_OF_VARIANCE": 1.0},
    ),
    "Largest ridge": (["pulses, squared error"], {"measurements.pulses.ridge._LARGEST_RIDGE": 1.0}),
    "Reworking Pauli settings": (
        ["many strings"],
        {"measurements.paulis.search.PauliSearch._reworked": unchanged},
    ),
    "Rare Pauli settings dropped": (
        ["many strings"],
        {"measurements.paulis.search.PauliSearch._without_rare": unchanged},
    ),
    "Smaller cover of a short budget": few_shots("_TRUNCATED_COVER", 0.9),
    "Room beside a cover": few_shots("_MAX_COVER", 1.0),
    "Shots added in growing steps": few_shots("_GROWTH", 0.0),
    "Calibration sized to the plan": (
        ["mitigated"],
        {"runner.experiments.calibration_ratio": lambda *_: 0.25},
    ),
    "Unequal shots for the factors": (
        [EXTRAPOLATED[0], "extrapolated, weak noise"],
        {"plans.noise_factors._SPREAD": 1.0},
    ),
    "Rounding inherited by round axes": rounding("rounding._CHANCE_TO_LOOK_EXACT", 0.0),
    "Trailing zeros put down to chance": (
        ["rounded axes, widest bound"],
        {"measurements.axes.digits._without_chance": lambda digits, *_: digits},
    ),
    "Rounding before normalising": rounding(
        "rounding._before_normalising", lambda vectors: vectors
    ),
    "Rounding of angles": rounding(
        "rounding._from_angles", lambda v, _: (np.zeros(len(v)), np.zeros(len(v), bool))
    ),
    "Rarest settings get no proposals": (
        ["exact guess", "pilot"],
        {"planning.tuning.tuner._RARE": 0.0},
    ),
    "Stop at a small gain": (
        ["exact guess", "pilot"],
        {"planning.tuning.tuner._WORTHWHILE": -np.inf},
    ),
    "Strata of little weight left out": (
        ["merged with a poor day"],
        {"kernels.strata._LEAST_WEIGHT": 0.0},
    ),
}


def measured(use):
    for cached in (ridge.solved, noise_factors._best_shares):
        cached.cache_clear()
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
