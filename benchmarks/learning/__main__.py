"""Consistent states, Hamiltonians from quenches, and fits of a simulation.

Run from the top of the repository as `python -m benchmarks.learning [part ...]`. All parts together
take about 45 minutes.
"""

import sys

from benchmarks.learning import hamiltonian, ions, states

PARTS = {
    "tightness": states.tightness,
    "speed": states.speed,
    "coverage": states.coverage,
    "chain": hamiltonian.chain,
    "other-states": hamiltonian.other_states,
    "stray": hamiltonian.stray_terms,
    "integration": hamiltonian.integration,
    "long": hamiltonian.long_chain,
    "ions": ions.ions,
}

for name in sys.argv[1:] or PARTS:
    PARTS[name]()
