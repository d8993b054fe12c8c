"""Simulated experiments, and exact means over all that an experiment can give."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from qiskit.quantum_info import partial_trace

import qiskit_hwlearn as hw
from tests.reference import draw_bits, probabilities

ERRORS = np.array([[0.02, 0.09], [0.06, 0.03], [0.01, 0.12], [0.04, 0.07]])


def reduced(state, qubits):
    """With the qubits in rising order."""
    return partial_trace(state, sorted(set(range(state.num_qubits)) - set(qubits))).data


def true_overlap(first, second, qubits):
    return np.trace(reduced(first, qubits) @ reduced(second, qubits)).real


def misread(bits, errors, rng):
    errors = np.broadcast_to(errors, (bits.shape[1], 2))
    return bits ^ (rng.random(bits.shape) < np.where(bits, errors[:, 1], errors[:, 0]))


def measure(state, plan, rng, errors=None, calibration=None, loss=0.0, odds=None):
    """With ``calibration`` shots the errors are measured, and otherwise stated."""
    bits = draw_bits(probabilities(state, plan) if odds is None else odds, plan.shots, rng)
    missing = rng.random(bits.shape) < loss
    if errors is None:
        return hw.Records.from_bits(plan, bits, missing=missing)
    errors = errors[: plan.num_qubits]
    records = hw.Records.from_bits(plan, misread(bits, errors, rng), missing=missing)
    if calibration is None:
        return records.with_readout_errors(errors)
    zeros = np.zeros((calibration, plan.num_qubits), dtype=int)
    return records.with_calibration(misread(zeros, errors, rng), misread(1 - zeros, errors, rng))


def with_fields(records, **fields):
    """Mark shots as the runner does, as with ``twirl_of`` or ``noise_factor``."""
    return hw.Records(replace(batch, **fields) for batch in records._batches)


def repeated(records, times):
    """Each shot several times, as one randomization: the copies tell nothing new."""
    (batch,) = records._batches
    shots = np.arange(len(batch)).repeat(times)
    return hw.Records(
        [replace(batch.take(shots), twirl_of=shots, twirls_readout=False, subset=None)]
    )


def joined(*pairs):
    """One result from several pairs of values and errors."""
    evs, stds = (np.concatenate([np.ravel(pair[side]) for pair in pairs]) for side in (0, 1))
    return SimpleNamespace(evs=evs, stds=stds)


def assert_calibration_noise(analyse, records, errors):
    """The variance that uncertain rates add is that from finite differences."""
    stds = np.full(errors.shape, 0.004)
    plain = analyse(records.with_readout_errors(errors))
    added = 0
    for step in 1e-3 * np.eye(errors.size).reshape(-1, *errors.shape):
        above, below = (analyse(records.with_readout_errors(errors + s)) for s in (step, -step))
        added += ((above.evs - below.evs) / 2e-3 * 0.004) ** 2
    found = analyse(records.with_readout_errors(errors, stds)).stds ** 2 - plain.stds**2
    np.testing.assert_allclose(found, added, rtol=0.03, atol=0.003 * added.max())
