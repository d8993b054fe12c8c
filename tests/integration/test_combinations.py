"""Each kind of records with each analysis: the right value, or a clear refusal."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, partial_trace

import qiskit_hwlearn as hw
from tests.reference import draw_bits, exact, probabilities, tilted_state
from tests.synthetic import Decaying, twirled_records, uneven, with_crosstalk

STATE = tilted_state(3, 4)
SPIN = [SparsePauliOp.from_sparse_list([(a, [q], 0.5) for q in range(3)], 3) for a in "XYZ"]
SYMMETRIC = (SPIN[1] @ SPIN[1] + SPIN[0]).simplify()
ENERGY = SparsePauliOp(["IIY", "IXI", "ZII", "IYY", "ZZI", "III"], [1, -0.7, 0.6, 0.8, 0.5, 2])
SHOTS = 30_000
AXES = np.vstack([np.eye(3), hw.random_plan(3, settings=17, seed=1).axes[:, 0]])
PLANS = {
    "global": lambda: hw.Plan.from_axes(AXES, SHOTS // 20, num_qubits=3),
    "tuned": lambda: hw.make_plan([ENERGY, *hw.spin_observables(3)], shots=SHOTS, state=STATE),
    "paired": lambda: hw.make_plan(
        [ENERGY, *hw.spin_observables(3)], shots=SHOTS, state=STATE, amplitude_error=0.002
    ),
    "local": lambda: hw.random_plan(
        3, hw.LocalPauli(), settings=200, shots_per_setting=150, seed=1
    ),
}


@cache
def planned(name):
    plan = PLANS[name]()
    return plan, probabilities(STATE, plan)


def misread(plan, odds, rng):
    return uneven(draw_bits(odds, plan.shots, rng), rng)


def lossy(plan, odds, rng):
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
    records = Decaying(STATE, plan, 0.06).records(rng.integers(2**31), uneven)
    return records.select(rng.random(records.num_shots) < 0.8, independent_of_outcomes=True)


def twirled(plan, odds, rng):
    return twirled_records(odds, plan, uneven, 10, rng.integers(2**31))


def all_at_once(plan, odds, rng):
    """Noise factors, twirls, a calibration and lost atoms."""
    batches = []
    for batch in Decaying(STATE, plan, 0.06).records(rng.integers(2**31), uneven)._batches:
        bits = hw.Records([batch]).bits
        (own,) = hw.Records.from_bits("Z", bits, missing=rng.random(bits.shape) < 0.05)._batches
        twirl_of = batch.setting_of.astype(int) * 9 + rng.integers(9, size=len(bits))
        batches.append(replace(batch, words=own.words, missing=own.missing, twirl_of=twirl_of))
    return hw.Records(batches)


def estimated(observable, **fixed):
    def analysis(records, other, **options):
        return hw.estimate(records, observable, **fixed, **options), exact(STATE, observable)

    return analysis


def spin(records, other, **options):
    variances = exact(STATE, [part @ part for part in SPIN]) - exact(STATE, SPIN) ** 2
    result = hw.collective_spin(records, **options)
    return hw.derive(lambda pair: pair[1].diagonal(axis1=-1, axis2=-2), result), variances


def correlator(records, other, **options):
    pair, first, second = exact(STATE, ["IYY", "IIY", "IYI"])
    matrix = hw.correlations(records, "YY", qubits=[0, 1], **options)
    return matrix.by_distance(), pair - first * second


def counting(records, other, **options):
    axis = records.axes[0, 0] if records.axes[:, 1:].std(axis=1).max() < 1e-9 else np.eye(3)[1]
    odds = probabilities(STATE, hw.Plan.from_axes([axis], 2, num_qubits=3))[0]
    truth = np.bincount(np.bitwise_count(np.arange(8)), odds)
    return hw.counting_statistics(records, axis, **options), truth


def purity(qubits, method):
    def analysis(records, other, **options):
        truth = partial_trace(STATE, list({0, 1, 2} - set(qubits))).purity().real
        return hw.purity(records, qubits, method=method, **options), truth

    return analysis


def overlap(with_records):
    def analysis(records, other, **options):
        truth = partial_trace(STATE, [1, 2]).purity().real
        return hw.overlap(records, other if with_records else STATE, [0], **options), truth

    return analysis


def state(records, other, **options):
    found = np.reshape(
        [*np.array(hw.reduced_state(records, [0], physical=False, **options))], (-1, 2, 2)
    )
    return hw.PurityResult(found[:, 0, 1].imag, 0.02), partial_trace(STATE, [1, 2]).data[0, 1].imag


def features(records, other, **options):
    found = hw.patch_features(records, [[0]], **options)[..., 2] * 2**0.5
    return hw.PurityResult(found, 0.03), exact(STATE, "IIY")


ANALYSES = {
    "energy": estimated(ENERGY),
    "tuned energy": estimated(ENERGY, kernel="tuned"),
    "shadow": estimated(SYMMETRIC, kernel="shadow"),
    "tuned moment": estimated(SYMMETRIC, kernel="tuned"),
    "median": estimated(SYMMETRIC, median_of_means=5),
    "spin": spin,
    "correlator": correlator,
    "counting": counting,
    "purity": purity([0], "pauli"),
    "hamming": purity([0, 1], "hamming"),
    "overlap": overlap(True),
    "overlap with a state": overlap(False),
    "state": state,
    "features": features,
}
SEE_TOTALS = {"shadow", "tuned moment", "median", "spin", "counting"}
KINDS = (lossy, totals, folded_and_selected, twirled, all_at_once)
CASES = [(plan, kind) for plan in PLANS for kind in KINDS if (plan, kind) != ("local", totals)]


def refusal(plan, kind, name):
    """The words of the refusal, for the combinations that have one."""
    if kind is totals and name not in SEE_TOTALS:
        return "only totals"
    if name in ("hamming", "overlap") and plan != "local":
        return "share a rotation|locally random"
    if name == "median" and kind in (folded_and_selected, all_at_once):
        return "cannot be extrapolated"
    return None


@pytest.mark.filterwarnings("ignore:.*(The extrapolated value|too large to tune)")
@pytest.mark.parametrize("options", [{}, {"errors": "settings", "by": "time"}], ids=str)
@pytest.mark.parametrize(("plan", "kind"), CASES)
def test_saved_records_give_the_truth_or_refuse(plan, kind, options, tmp_path):
    rng = np.random.default_rng(0)

    def job(time):
        batches = kind(*planned(plan), rng)._batches
        return hw.Records(
            replace(b, labels=b.labels | {"time": np.full(len(b), time)}) for b in batches
        )

    hw.Records.merge(*map(job, [2, 1, 2, 1] if options else [1])).save(tmp_path / "shots")
    records, other = hw.Records.load(tmp_path / "shots"), job(1).merge(*[job(2)] * bool(options))
    for name, analysis in ANALYSES.items():
        if words := refusal(plan, kind, name):
            with pytest.raises(ValueError, match=words):
                analysis(records, other, **options)
            continue
        result, truth = analysis(records, other, **options)
        assert np.all(np.abs(result.evs - truth) < 4 * result.stds), name
        assert np.max(result.stds) < 0.3, name
        assert not options or len(result.evs) == 2, name


@pytest.mark.parametrize("plan", PLANS)
def test_what_goes_by_pauli_strings_is_corrected_for_crosstalk(plan):
    records = twirled_records(planned(plan)[1], planned(plan)[0], with_crosstalk, 50, 0)
    for name in (
        "energy",
        "tuned energy",
        "tuned moment",
        "median",
        "spin",
        "correlator",
        "purity",
    ):
        result, truth = ANALYSES[name](records, None)
        assert np.all(np.abs(result.evs - truth) < 4 * result.stds), name
        assert np.max(result.stds) < 0.1, name
