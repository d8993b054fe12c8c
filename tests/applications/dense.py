"""Slow patch features from a state vector."""

from itertools import permutations

import numpy as np
from qiskit.quantum_info import SparsePauliOp, Statevector


def basis_operator(label):
    """Sum the rearrangements of a label's letters that leave each I in place, at unit norm."""
    blanks = [letter == "I" for letter in label]
    strings = {"".join(p) for p in permutations(label) if [c == "I" for c in p] == blanks}
    return SparsePauliOp(sorted(strings)) / np.sqrt(2 ** len(label) * len(strings))


def exact_features(state, patches, labels):
    state, operators = Statevector(state), [basis_operator(label) for label in labels]
    return np.array(
        [[state.expectation_value(op, list(patch)).real for op in operators] for patch in patches]
    )
