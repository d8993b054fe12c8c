"""Orbital rotations beside LocalPauli and double factorisation, and double wells on a lattice.

Run from the top of the repository as `python -m benchmarks.fermions [part ...]`. All parts together
take about half an hour.
"""

import sys

from benchmarks.fermions import lattice, molecules, noise

PARTS = {
    "shots": molecules.compare_shots,
    "noise": noise.compare_errors,
    "lattice": lattice.time_free_fermions,
    "large": molecules.plan_twelve_orbitals,
}

for name in sys.argv[1:] or PARTS:
    PARTS[name]()
