"""Free fermions with a flux on 32 × 32 sites, measured in double wells."""

import time

import ffsim
import numpy as np

import qiskit_hwlearn as hw

SIDE = 32
SHOTS = 10**5
FLUX = 1 / 8
ATOMS = 128  # of each spin, which fill the lowest band


def coverings():
    sites = np.arange(SIDE**2).reshape(SIDE, SIDE)
    return [
        np.column_stack([own[first::2].ravel(), np.roll(own, -1, axis=0)[first::2].ravel()])
        for own in (sites.T, sites)
        for first in (0, 1)
    ]


def as_operator(matrix):
    pairs = np.argwhere(matrix).tolist()
    terms = ((spin, a, b) for spin in (False, True) for a, b in pairs)
    return ffsim.FermionOperator(
        {(ffsim.cre(s, a), ffsim.des(s, b)): matrix[a, b] for s, a, b in terms}
    )


def draw(density, shots, rng):
    """Each site is filled with its exact chance. Correlations between sites are left out."""
    return rng.random((shots, 2 * len(density)), dtype=np.float32) < np.tile(density, 2)


def time_free_fermions():
    hopping = np.zeros((SIDE**2,) * 2, dtype=complex)
    for number, (a, b) in enumerate(pairs.T for pairs in coverings()):
        hopping[a, b] = -np.exp(2j * np.pi * FLUX * (a // SIDE) * (number < 2))
    trap = np.diag(0.002 * (np.arange(SIDE**2) % SIDE - 12.0) ** 2)
    matrix = hopping + hopping.conj().T + trap
    levels, orbitals = np.linalg.eigh(matrix)
    energy = as_operator(matrix)

    start = time.perf_counter()
    plan = hw.make_plan(energy, hw.DoubleWells(SIDE**2, coverings()), shots=SHOTS)
    planning = time.perf_counter() - start
    densities = (np.abs(plan.orbital_rotations @ orbitals[:, :ATOMS]) ** 2).sum(axis=2)
    rng = np.random.default_rng(0)
    bits = np.vstack([draw(*own, rng) for own in zip(densities, plan.shots, strict=True)])
    start = time.perf_counter()
    result = hw.estimate(hw.Records.from_bits(plan, bits), energy)
    estimating = time.perf_counter() - start
    print(f"{SIDE} × {SIDE} sites in {len(plan.shots)} settings, planned in {planning:.1f} s")
    print(f"Estimated in {estimating:.1f} s: {result} for {2 * levels[:ATOMS].sum():.2f}")
