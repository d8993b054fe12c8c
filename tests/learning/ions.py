"""A chain of ions with all couplings, fields and decay, by its density matrix."""

import itertools

import numpy as np
from scipy.sparse import vstack

import qiskit_hwlearn as hw
from tests.learning.quenches import along, on, product_state, records_of, uniform_angles
from tests.reference import unitaries

TIMES = np.linspace(0.25, 2, 8)
_STEPS = 2  # between two times


class Ions:
    """The parameters are each pair's ZZ, each ion's Z, a common X, the dephasing and the decay."""

    def __init__(self, size, seed=0):
        rng = np.random.default_rng(seed)
        self.size = size
        pairs = list(itertools.combinations(range(size), 2))
        terms = [on(size, "ZZ", *pair) for pair in pairs] + [on(size, "Z", i) for i in range(size)]
        self.terms = np.array([term.to_matrix().real for term in [*terms, along(size, "X")]])
        self.start = np.array([0.8 / (j - i) for i, j in pairs] + [0.2] * size + [0.7, 0.05, 0.05])
        self.truth = self.start + rng.normal(size=len(self.start)) * 0.05
        self.truth[-2:] = 0.08, 0.04
        self.num_couplings = len(pairs)
        vectors = np.array([product_state(own) for own in uniform_angles(size)])
        self.initial = vectors[:, :, None] * vectors[:, None].conj()
        self.singles = [on(size, letter, i) for i in range(size) for letter in "XYZ"]
        self.alike = [on(size, 2 * letter, *pair) for pair in pairs for letter in "XYZ"]
        self.unlike = [
            on(size, letters, i, j) + on(size, letters, j, i)
            for i, j in pairs
            for letters in ("XY", "XZ", "YZ")
        ]

    def states(self, parameters):
        """Shape (initial states, times, d, d). Evolution and decay alternate in short steps."""
        *coefficients, dephasing, decay = parameters
        step = TIMES[0] / _STEPS
        energies, vectors = np.linalg.eigh(np.tensordot(coefficients, self.terms, axes=1))
        turn = (vectors * np.exp(-1j * step * energies)) @ vectors.T
        numbers = np.arange(2**self.size)
        ones = np.bitwise_count(numbers)
        kept = np.exp(-step * dephasing * np.bitwise_count(numbers ^ numbers[:, None]))
        kept = kept * np.exp(-step * decay * (ones + ones[:, None]) / 2)
        states = self.initial
        found = []
        for _ in range(len(TIMES) * _STEPS):
            states = turn @ states @ turn.conj().T
            for ion in range(self.size):
                view = states.reshape(4, -1, 2, 2**ion, 2 ** (self.size - ion - 1), 2, 2**ion)
                view[:, :, 0, :, :, 0] -= np.expm1(-step * decay) * view[:, :, 1, :, :, 1]
            states = states * kept
            found.append(states)
        return np.stack(found[_STEPS - 1 :: _STEPS], axis=1)

    def model(self, observables):
        rows = vstack([own.to_matrix(sparse=True).T.reshape(1, -1) for own in observables]).tocsr()

        def expected(parameters):
            states = self.states(parameters).reshape(4 * len(TIMES), -1)
            return (rows @ states.T).T.reshape(4, len(TIMES), -1)

        return expected

    def experiment(self, observables, shots):
        """A function from a seed to the estimates."""
        plan = hw.make_plan(observables, shots=shots // (4 * len(TIMES)))
        turns = np.array(unitaries(plan))
        states = self.states(self.truth)
        odds = {
            (number, time): ((turns @ states[number, place]) * turns.conj())
            .sum(axis=2)
            .real.clip(0)
            for number in range(4)
            for place, time in enumerate(TIMES)
        }
        by = ("state", "time")
        return lambda seed: hw.estimate(records_of(odds, plan, seed), observables, by=by)
