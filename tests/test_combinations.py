"""Each kind of plan, record and analysis with the others: the right value, or a clear refusal."""

from functools import cache

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, partial_trace

import qiskit_hwlearn as hw
from tests.noise.synthetic import Decaying, twirled_records, uneven, with_crosstalk
from tests.reference import draw_bits, exact, probabilities, tilted_state

STATE = tilted_state(3, 4)
SPIN = [SparsePauliOp.from_sparse_list([(a, [q], 0.5) for q in range(3)], 3) for a in "XYZ"]
SYMMETRIC = (SPIN[1] @ SPIN[1] + SPIN[0]).simplify()
ENERGY = SparsePauliOp(["IIY", "IXI", "ZII", "IYY", "ZZI", "III"], [1, -0.7, 0.6, 0.8, 0.5, 2])
SHOTS = 60_000
PLANS = {
    "global": lambda: hw.random_plan(3, settings=20, shots_per_setting=SHOTS // 20, seed=1),
    "tuned": lambda: hw.make_plan([ENERGY, *hw.spin_observables(3)], shots=SHOTS, state=STATE),
    "local": lambda: hw.random_plan(
        3, hw.LocalPauli(), settings=200, shots_per_setting=300, seed=1
    ),
}


@cache
def planned(name):
    plan = PLANS[name]()
    return plan, probabilities(STATE, plan)


def misread(plan, odds, rng):
    return uneven(draw_bits(odds, plan.shots, rng), rng)


def lossy_scan(plan, odds, rng):
    """Lost atoms and the lab's own calibration, split by a label and merged again."""
    bits, zeros = misread(plan, odds, rng), np.zeros((20_000, 3), dtype=int)
    labels = {"day": rng.integers(2, size=len(bits))}
    records = hw.Records.from_bits(plan, bits, missing=rng.random(bits.shape) < 0.08, labels=labels)
    records = records.with_calibration(uneven(zeros, rng), uneven(zeros + 1, rng))
    first, second = records.split("day").values()
    return first.merge(second)


def totals(plan, odds, rng):
    ones = misread(plan, odds, rng).sum(axis=1)
    return hw.Records.from_totals(plan, ones, num_qubits=3).with_readout_errors([0.02, 0.12])


def folded_and_selected(plan, odds, rng):
    records = Decaying(STATE, plan, 0.06).records(0, uneven)
    return records.select(rng.random(records.num_shots) < 0.7)


def twirled(plan, odds, rng):
    return twirled_records(odds, plan, with_crosstalk, 50, 0)


def estimated(observable, **options):
    def analysis(records):
        result = hw.estimate(records, observable, **options)
        return result.evs, result.stds, exact(STATE, observable)

    return analysis


def spin(records):
    result = hw.collective_spin(records)
    variances = exact(STATE, [part @ part for part in SPIN]) - exact(STATE, SPIN) ** 2
    return result.covariance.diagonal(), result.covariance_stds.diagonal(), variances


def correlator(records):
    result = hw.correlations(records, "YY")
    pair, first, second = exact(STATE, ["IYY", "IIY", "IYI"])
    return result.evs[0, 1], result.stds[0, 1], pair - first * second


def purity(records):
    result = hw.purity(records, [0])
    return result.evs, result.stds, partial_trace(STATE, [1, 2]).purity().real


ANALYSES = {
    "energy": estimated(ENERGY),
    "tuned energy": estimated(ENERGY, kernel="tuned"),
    "tuned moment": estimated(SYMMETRIC, kernel="tuned"),
    "median": estimated(SYMMETRIC, median_of_means=5),
    "by settings": estimated(SYMMETRIC, errors="settings"),
    "spin": spin,
    "correlator": correlator,
    "purity": purity,
}
REFUSED = {
    totals: ("only totals", {"energy", "tuned energy", "correlator", "purity"}),
    folded_and_selected: ("cannot be extrapolated", {"median", "correlator", "purity"}),
}
CASES = [
    (plan, kind)
    for plan in PLANS
    for kind in (lossy_scan, totals, folded_and_selected, twirled)
    if (plan, kind) != ("local", totals)
]


@pytest.mark.filterwarnings("ignore:The calibration shows readout crosstalk")
@pytest.mark.parametrize(("plan", "kind"), CASES)
def test_saved_records_give_the_truth_or_refuse(plan, kind, tmp_path):
    kind(*planned(plan), np.random.default_rng(0)).save(tmp_path / "shots")
    records = hw.Records.load(tmp_path / "shots")
    reason, refused = REFUSED.get(kind, ("", ()))
    for name, analysis in ANALYSES.items():
        if name in refused:
            with pytest.raises(ValueError, match=reason):
                analysis(records)
        else:
            values, stds, truth = analysis(records)
            assert np.all(np.abs(values - truth) < 4 * stds), name
            assert name == "by settings" or np.max(stds) < 0.1, name
