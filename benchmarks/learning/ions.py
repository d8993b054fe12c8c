"""Couplings site by site, fields and rates, by fitting a simulation."""

import numpy as np

import qiskit_hwlearn as hw
from benchmarks.measuring import timed, verdict
from tests.learning.ions import Ions


def ions(runs=40):
    print("shots, axes: RMS of the couplings (worst), fields, rates; hold (worst); bias of rates")
    chain = Ions(6)
    paulis = chain.singles + chain.alike
    for shots, name, observables in (
        (12_000, "tilted", paulis + chain.unlike),
        (120_000, "tilted", paulis + chain.unlike),
        (120_000, "X, Y, Z", paulis),
    ):
        measure = chain.experiment(observables, shots)
        model = chain.model(observables)
        calls = []

        def counted(parameters, calls=calls, model=model):
            calls.append(parameters)
            return model(parameters)

        seconds, fits = zip(
            *(timed(hw.fit, counted, measure(seed), chain.start) for seed in range(runs)),
            strict=True,
        )
        errors = np.array([own.evs for own in fits]) - chain.truth
        stds = np.array([own.stds for own in fits])
        rms = np.sqrt((errors**2).mean(axis=0))
        couplings, fields = rms[: chain.num_couplings], rms[chain.num_couplings : -2]
        hold = (np.abs(errors) < 1.96 * stds).mean(axis=0)
        typical = np.sqrt((couplings**2).mean())
        print(
            f"{shots:,}, {name}: {typical:.4f} ({couplings.max():.4f}), "
            f"{np.sqrt((fields**2).mean()):.4f}, {rms[-2:].round(4)}; {hold.mean():.1%} "
            f"({hold.min():.0%}); {(errors / stds).mean(axis=0)[-2:].round(2)} bars; "
            f"χ² {np.mean([own.chi_squared for own in fits]):.3f}, below 5% in "
            f"{np.mean([own.p_value < 0.05 for own in fits]):.0%}; {len(calls) / runs:.0f} calls, "
            f"{np.mean(seconds):.1f} s",
            verdict(typical <= 0.008 if shots > 10**5 else hold.mean() >= 0.9),
            flush=True,
        )
