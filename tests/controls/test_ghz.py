"""GHZ projectors past the limit of other symmetric ones."""

import numpy as np
import pytest
from qiskit import QuantumCircuit

import qiskit_hwlearn as hw
from qiskit_hwlearn.controls.axes import blocks, unexpanded
from qiskit_hwlearn.controls.axes.table import axes_at, polar_angles
from tests.reference import assert_unbiased_and_covering, probabilities, random_state

SIZE = 67
TARGET = hw.SymmetricProjector.ghz(SIZE, 0.7)
COHERENCE, PHASE, ALL_ONES = 0.6, 1.0, 0.35
FIDELITY = (1 + COHERENCE * np.cos(PHASE - 0.7)) / 2


def measured(plan, rng, flips=(0, 0), **options):
    """A dephased and lopsided GHZ state, along ±Z and on the equator."""
    axes = plan.axes[:, 0].repeat(plan.shots, axis=0)
    bits = rng.integers(2, size=(len(axes), plan.num_qubits))
    mean = COHERENCE * np.cos(plan.num_qubits * polar_angles(axes)[1] - PHASE)
    bits[:, 0] ^= (bits.sum(axis=1) + (rng.random(len(axes)) > (1 + mean) / 2)) % 2
    along_z = np.abs(axes[:, 2]) > 0.5
    bits[along_z] = ((rng.random(len(axes)) < ALL_ONES) ^ (axes[:, 2] < 0))[along_z, None]
    bits ^= rng.random(bits.shape) < np.take(flips, bits)
    return hw.Records.from_bits(plan, bits, **options)


@pytest.mark.parametrize("size", [4, 5])
def test_populations_and_parities_give_the_fidelity_of_any_state(size, monkeypatch):
    for module in (blocks, unexpanded):
        monkeypatch.setattr(module, "is_wide_ghz", lambda _: True)
    amplitudes = np.zeros(size + 1, complex)
    amplitudes[[0, -1]] = 0.6j, 0.8 * np.exp(0.4j)
    target = hw.SymmetricProjector(amplitudes)
    state = random_state(size, 1)
    scan = np.vstack([(0, 0, -1), (0.6, 0, 0.8), axes_at(np.pi / 2, np.sqrt(np.arange(size + 2)))])
    for plan in (
        hw.make_plan(target, shots=10**6),
        hw.Plan.from_axes(scan, 10**5, num_qubits=size),
    ):
        counts = np.rint(probabilities(state, plan) * plan.shots[:, None]).astype(int)
        found = hw.estimate(hw.Records.from_counts(plan, counts), target)
        assert found.evs == pytest.approx(
            abs(amplitudes[[0, -1]].conj() @ state.data[[0, -1]]) ** 2, abs=1e-4
        )


def test_error_bars_are_true_with_readout_errors():
    plan = hw.make_plan(TARGET, shots=2000)
    assert len(plan.shots) == SIZE + 1
    rng = np.random.default_rng(0)
    flips = (0.001, 0.004)
    runs = (measured(plan, rng, flips).with_readout_errors(flips) for _ in range(100))
    assert_unbiased_and_covering([hw.estimate(run, TARGET) for run in runs], FIDELITY, 0.9, 1)


def test_it_works_with_pairs_lost_atoms_guarantees_guesses_and_files(tmp_path):
    hw.make_plan(TARGET, epsilon=0.03, amplitude_error=0.001).save(tmp_path / "plan")
    plan = hw.Plan.load(tmp_path / "plan")
    rng = np.random.default_rng(0)
    records = measured(plan, rng, missing=rng.random((plan.num_shots, SIZE)) < 0.002)
    for kernel in (None, "tuned"):
        found = hw.estimate(records, TARGET, kernel=kernel)
        assert abs(found.evs - FIDELITY) < 4 * found.stds < 0.04
    with pytest.warns(hw.HWLearnWarning, match="guess of the state is not used"):
        hw.make_plan(TARGET, shots=1000, state=QuantumCircuit(SIZE))


def test_what_cannot_see_it_is_refused():
    with pytest.raises(hw.InvisibleObservableError):
        hw.make_plan(TARGET, hw.LocalPauli(), shots=1000)
    records = measured(
        hw.make_plan(hw.SymmetricProjector.ghz(SIZE), shots=500), np.random.default_rng(0)
    )
    with pytest.raises(hw.InvisibleObservableError, match="around the equator"):
        hw.estimate(records, TARGET)
    with pytest.raises(ValueError, match="records of totals"):
        hw.estimate(hw.Records.from_totals("Z", [0, 1], num_qubits=SIZE), TARGET)
    with pytest.raises(ValueError, match="limit of 2,000"):
        hw.SymmetricProjector.ghz(2001)
