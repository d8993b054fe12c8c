"""Compare raw shots with dense probabilities, without the package's estimators."""

import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix
from scipy.stats import chi2

import qiskit_hwlearn as hw
from tests import reference


def local_plan(num_qubits, shots, seed=0):
    """A plan with its own random axis for every qubit and setting."""
    axes = reference.random_axes(len(shots) * num_qubits, seed).reshape(-1, num_qubits, 3)
    return hw.Plan.from_axes(axes, shots)


def global_plan(num_qubits, shots, seed=0):
    return hw.Plan.from_axes(reference.random_axes(len(shots), seed), shots, num_qubits=num_qubits)


def setting_of(records):
    return np.concatenate([batch.setting_of for batch in records._batches]).astype(int)


def shots_per_setting(records, plan):
    return np.bincount(setting_of(records), minlength=len(plan.shots))


def odds_of(state, plan):
    if not isinstance(state, DensityMatrix):
        return reference.probabilities(state, plan)
    return np.array([np.diag(v @ state.data @ v.conj().T).real for v in reference.unitaries(plan)])


def assert_follows(records, plan, state, qubits=None):
    """A two-sided chi-squared test of each setting's counts, on ``qubits`` if given."""
    bits = records.bits if qubits is None else records.bits[:, qubits]
    odds = odds_of(state, plan)
    counts = np.zeros_like(odds)
    np.add.at(counts, (setting_of(records), bits @ (1 << np.arange(bits.shape[1]))), 1)
    assert (counts.sum(axis=1) >= plan.shots).all()
    assert not counts[odds < 1e-14].any()
    expected = odds * counts.sum(axis=1, keepdims=True)
    statistic = freedom = 0
    for seen, wanted in zip(counts, expected, strict=True):
        rare = wanted < 5
        seen, wanted = (np.append(row[~rare], row[rare].sum()) for row in (seen, wanted))
        possible = wanted > 1e-9
        statistic += ((seen - wanted)[possible] ** 2 / wanted[possible]).sum()
        freedom += possible.sum() - 1
    assert 1e-6 < chi2.sf(statistic, freedom) < 1 - 1e-6, (statistic, freedom)


def assert_no_repeats(*columns, window=48):
    """No stretch of shots recurs, in or between these sequences of fair random bits."""
    windows = [np.lib.stride_tricks.sliding_window_view(column, window) for column in columns]
    codes = np.concatenate(windows).astype(np.int64) @ (1 << np.arange(window))
    assert len(np.unique(codes)) == len(codes)


def assert_not_sent_again(job, reason):
    before = job.job_ids
    with pytest.warns(UserWarning, match="not sent again"):
        assert job.retry().job_ids == before
    with pytest.raises(hw.JobError, match=reason):
        job.result(timeout=5)
