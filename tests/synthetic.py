"""Records with noise of a known form, made without a simulator."""

from dataclasses import replace

import numpy as np

import qiskit_hwlearn as hw
from qiskit_hwlearn.plans.noise_factors import divided
from qiskit_hwlearn.records.calibration import Calibration
from tests.reference import draw_bits, probabilities

FACTORS = (1.0, 3.0, 5.0)


class Decaying:
    """At noise factor λ, each qubit is depolarised so that its Paulis shrink by exp(−rate · λ)."""

    def __init__(self, state, plan, rates, factors=FACTORS):
        self.factors, self.rates = factors, np.asarray(rates)
        self.plans = divided(plan, factors)
        self.odds = [probabilities(state, part) for part in self.plans]

    def records(self, seed, misread=None):
        rng, batches = np.random.default_rng(seed), []
        calibration = None if misread is None else calibrated(misread, rng, 2000)
        for factor, plan, odds in zip(self.factors, self.plans, self.odds, strict=True):
            bits = draw_bits(odds, plan.shots, rng)
            bits ^= rng.random(bits.shape) < (1 - np.exp(-self.rates * factor)) / 2
            bits = bits if misread is None else misread(bits, rng)
            (batch,) = hw.Records.from_bits(plan, bits)._batches
            batches.append(replace(batch, noise_factor=factor, calibration=calibration))
        return hw.Records(batches)


def shot_noise(result):
    """The error bar of a value at zero noise, without what its model can miss."""
    return np.sqrt(result.stds**2 - result.extrapolation.model_error**2)


def uneven(bits, rng):
    """Read 0 as 1 in 2% of the shots, and 1 as 0 in 12%."""
    return bits ^ (rng.random(bits.shape) < np.where(bits, 0.12, 0.02))


def with_crosstalk(bits, rng):
    """The same, and in 6% of the shots qubits 0 and 1 both flip."""
    bits = uneven(bits, rng)
    bits[:, :2] ^= rng.random((len(bits), 1)) < 0.06
    return bits


def twirled(misread, size):
    def read(bits, rng):
        flips = rng.integers(2, size=(len(bits) // size, bits.shape[1])).repeat(size, axis=0)
        return misread(bits ^ flips, rng) ^ flips

    return read


def calibrated(misread, rng, shots, width=3, per_twirl=None):
    zeros = np.zeros((shots, width), dtype=int)
    calibration = Calibration.from_bits(misread(zeros, rng), misread(zeros + 1, rng))
    return replace(calibration, shots_per_twirl=per_twirl)


def twirled_records(odds, plan, misread, size, seed, calibrate=True):
    rng, read = np.random.default_rng(seed), twirled(misread, size)
    bits = read(draw_bits(odds, plan.shots, rng), rng)
    calibration = calibrated(read, rng, 40 * size, per_twirl=size) if calibrate else None
    (batch,) = hw.Records.from_bits(plan, bits)._batches
    twirl_of = np.arange(len(bits)) // size
    return hw.Records([replace(batch, calibration=calibration, twirl_of=twirl_of)])
